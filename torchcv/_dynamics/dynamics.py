"""What all SDEs have in common."""

from __future__ import annotations

import abc
from typing import Any

import torch
from torch import Tensor

from .._foundation.functions import UserFunction, fingerprint, generic_states
from .._foundation.torch_state import plain_torch
from ..kernels import Tape, sent, sent_like
from .geometry import Geometry


class Dynamics(abc.ABC):
    """An Itô SDE dX = b dt + σ dW with a stationary law μ. Methods take states (K, size).

    The law of the first `dim` coordinates is `log_density`. Any others are independent centred
    Gaussians with the standard deviations `thermal_spread`.

    Attributes:
        noises: the number m of Brownian motions.
        has_density: whether `log_density` and `adjoint_drift` are known.
        density_name: the user's argument that the density comes from.
        generic_states: states of many sizes, for when the scales are not known yet.
    """

    has_density = True
    density_name = "potential"

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, self.dim, self.size = geometry, geometry.dim, len(geometry.periods)
        self.noises = self.dim
        with plain_torch():
            self.generic_states = generic_states(self.size)
        self._on_device: dict[tuple[int, torch.device], Tensor] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_on_device": {}}

    @abc.abstractmethod
    def drift(self, x: Tensor) -> Tensor:
        """b."""

    @abc.abstractmethod
    def adjoint_drift(self, x: Tensor) -> Tensor:
        """The drift of L*, whose noise is that of L."""

    @abc.abstractmethod
    def diffusion(self, x: Tensor) -> Tensor:
        """σ as its diagonal, (K or 1, size), or in full, (K or 1, size, m)."""

    @abc.abstractmethod
    def log_density(self, q: Tensor) -> Tensor:
        """log μ of the positions (K, dim), up to a constant."""

    @abc.abstractmethod
    def definition(self, x: Tensor) -> list[Tensor]:
        """All that defines the SDE, evaluated as cheaply as possible."""

    def noise(self, x: Tensor) -> Tensor:
        """The columns of σ as rows: (K or 1, m, size)."""
        sigma = self.diffusion(x)
        return sigma.diag_embed() if sigma.ndim == 2 else sigma.mT

    def diffusivity(self, x: Tensor) -> Tensor:
        """How fast each position diffuses where no force acts, (K or 1, dim)."""
        sigma = self.diffusion(x)
        return sigma.reshape(*sigma.shape[:2], -1).square().sum(2) / 2

    def thermal_spread(self, like: Tensor) -> Tensor:
        """The standard deviation of each momentum."""
        return like.new_empty(0)

    def reflection(self, states: Tensor) -> Tensor | None:
        """Signs s such that L* is L in the coordinates s·x, if there are any."""
        return None

    def require_valid(self) -> None:  # noqa: B027
        """Raise if an optimizer has moved a parameter out of its range."""

    def require_periodic(self, states: Tensor) -> None:  # noqa: B027
        """Raise if a function of the user's does not have the period given."""

    def require_consistent(self, states: Tensor, resolution: Tensor) -> None:  # noqa: B027
        """Raise if the noise or the density does not belong to a stationary dynamics."""

    def require_density(self, what: str) -> None:
        """Raise, saying that `what` needs it, if μ is not known."""
        if not self.has_density:
            raise ValueError(f"{what} needs the adjoint generator: give the SDE its log_density")

    def density_follows(self, parameters: list[Tensor], states: Tensor, resolution: Tensor) -> bool:
        """Whether autograd sees how the density changes with these parameters."""
        return True

    def fingerprint(self) -> tuple[Any, Tape]:
        """A value that changes whenever the SDE does, and what its functions did."""
        self._on_device.clear()
        return fingerprint(self.definition, self.generic_states)

    def held(self, tensor: Tensor, x: Tensor) -> Tensor:
        """One of its own tensors, like `x`, with no copy from the host inside a run."""
        if tensor.device != x.device and not torch.is_grad_enabled():
            key = (id(tensor), x.device)
            if key not in self._on_device:
                self._on_device[key] = sent(tensor, x.device)
            tensor = self._on_device[key]
        return sent_like(tensor, x)

    def _scalar_function(self, name: str, function: Any) -> UserFunction:
        with plain_torch():
            adapted = UserFunction(name, function, generic_states(self.dim))
            adapted.require_shape([(), (1,)], f"(...) for positions of shape (..., {self.dim})")
            adapted.require_gradient(generic_states(self.dim))
        return adapted
