"""What all systems have in common."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .._dynamics.generator import apply_generator
from .._dynamics.smoothness import require_smooth
from .._foundation import arguments
from .._foundation.call import DERIVATIVES, Options, calling
from .._foundation.docstrings import with_shared_arguments
from .._foundation.entry import entry_point
from .._foundation.functions import Function, UserFunction
from .._foundation.torch_state import plain_torch
from .._sampling.given import Sampler
from .._sampling.wells import NotConfining
from .migration import rebuild
from .model import Model

if TYPE_CHECKING:
    from typing_extensions import Unpack


class System:
    """An SDE with a stationary law μ."""

    def __init__(self, dynamics: Dynamics, sampler: Sampler | None) -> None:
        if sampler is not None:
            arguments.function("sampler", sampler)
        self.dim = dynamics.dim
        self._model = Model(dynamics, sampler)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state if "_model" in state else rebuild(self, state))

    @entry_point
    @with_shared_arguments
    def sample(self, n: int, **options: Unpack[Options]) -> Tensor:
        """Independent states from the stationary law, of shape (n, d). Free coordinates are 0.

        Args:
            n: how many.

        Example:
            >>> import torchcv as cv
            >>> system = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
            >>> system.sample(3, seed=0).shape
            torch.Size([3, 1])
        """
        n = arguments.whole("n", n)
        with calling(options) as call:
            law = self._model.law_for(call)
            return law.draw(call.stream("starts"), range(n), n, call.device).to(call.dtype)

    @entry_point
    def generator(self, psi: Function, x: Any, *, derivatives: str = "finite-difference") -> Tensor:
        """Lψ = b·∇ψ + ½σσᵀ:∇²ψ, in the shape of ψ(x).

        Args:
            psi: a twice differentiable function, from states (..., d) to (...) or (..., m).
            x: states (..., d).
            derivatives: "finite-difference" or "exact".

        Example:
            >>> import torchcv as cv
            >>> system = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
            >>> system.generator(lambda x: x[..., 0] ** 2, [[2.0]], derivatives="exact").tolist()
            [-6.0]
        """
        return self._generated(self._model.dynamics.drift, psi, x, derivatives)

    @entry_point
    def adjoint_generator(
        self, psi: Function, x: Any, *, derivatives: str = "finite-difference"
    ) -> Tensor:
        """L*ψ, in the shape of ψ(x), where L* is the adjoint of L in L²(μ). It needs the density.

        Args:
            psi: a twice differentiable function, from states (..., d) to (...) or (..., m).
            x: states (..., d).
            derivatives: "finite-difference" or "exact".

        Example:
            >>> import torchcv as cv
            >>> system = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
            >>> system.adjoint_generator(lambda x: x[..., 0] ** 2, [[2.0]], derivatives="exact").tolist()
            [-6.0]
        """
        with plain_torch():
            self._model.current()
        self._model.dynamics.require_density("adjoint_generator")
        return self._generated(self._model.dynamics.adjoint_drift, psi, x, derivatives)

    def _generated(self, drift: Function, psi: Function, x: Any, derivatives: str) -> Tensor:
        arguments.choice("derivatives", derivatives, DERIVATIVES)
        dynamics = self._model.dynamics
        with plain_torch(torch.is_grad_enabled()):
            x = arguments.states("x", x, dynamics.size).clone()
            # Differences are taken in float64, which nothing here is large enough to make costly.
            flat = x.reshape(-1, dynamics.size).double()
            with torch.no_grad():
                try:
                    law = self._model.law()
                    probes, resolution = law.probes, law.resolution
                except NotConfining:
                    # L exists without a stationary law.
                    probes, resolution = dynamics.generic_states[:5], flat.new_ones(dynamics.size)
                adapted = UserFunction("psi", psi, probes[:7])
                require_smooth(adapted, probes)
            _, result = apply_generator(
                adapted, flat, drift(flat), dynamics.noise(flat), resolution.to(flat), derivatives
            )
            return result.reshape((*x.shape[:-1], *adapted.shape)).to(x.dtype)


def model_of(system: Any, name: str = "system") -> Model:
    """What is behind the user's argument `name`."""
    if not isinstance(system, System):
        raise TypeError(
            f"{name} must be a Langevin, Overdamped or SDE, found {type(system).__name__}"
        )
    return system._model
