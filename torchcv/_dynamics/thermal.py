"""Particles in a potential V, in a heat bath at the inverse temperature β."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._foundation import arguments
from .._foundation.functions import Function, gradient
from .dynamics import Dynamics
from .geometry import Geometry, Period


class Thermal(Dynamics):
    """The positions have the density exp(−βV)."""

    def __init__(self, potential: Function, beta: Any, geometry: Geometry) -> None:
        super().__init__(geometry)
        self.beta = arguments.positive_tensor("beta", beta)
        self._potential = self._scalar_function("potential", potential)

    def force(self, q: Tensor) -> Tensor:
        """−∇V."""
        return -gradient(self._potential, q)

    def log_density(self, q: Tensor) -> Tensor:
        return -self.held(self.beta, q) * self._potential(q)[:, 0]

    def definition(self, x: Tensor) -> list[Tensor]:
        return [self._potential(x[:, : self.dim]), self.beta]

    def require_valid(self) -> None:
        arguments.positive_tensor("beta", self.beta)

    def require_periodic(self, states: Tensor) -> None:
        self.geometry.require_periodic("potential", self._potential, states[:, : self.dim])


class Brownian(Thermal):
    """dX = −∇V dt + √(2/β) dW."""

    def __init__(self, potential: Function, dim: int, beta: Any, period: Period) -> None:
        super().__init__(potential, beta, Geometry.of(dim, period))

    def drift(self, x: Tensor) -> Tensor:
        return self.force(x)

    adjoint_drift = drift

    def diffusion(self, x: Tensor) -> Tensor:
        return (2 / self.held(self.beta, x)).sqrt().expand(1, self.dim)

    def reflection(self, states: Tensor) -> Tensor:
        return states.new_ones(self.dim)


class Kinetic(Thermal):
    """dq = M⁻¹p dt, dp = −∇V dt − γM⁻¹p dt + √(2γ/β) dW."""

    def __init__(
        self, potential: Function, dim: int, beta: Any, friction: Any, mass: Any, period: Period
    ) -> None:
        super().__init__(potential, beta, Geometry.of(dim, period, momenta=True))
        self.friction = arguments.positive_tensor("friction", friction, self.dim)
        self.mass = arguments.positive_tensor("mass", mass, self.dim)

    def velocity(self, x: Tensor) -> Tensor:
        """M⁻¹p, for states of any batch shape."""
        return x[..., self.dim :] * self.held(self.mass, x).reciprocal()

    def hamiltonian_drift(self, x: Tensor) -> Tensor:
        """The drift without the friction."""
        return torch.cat([self.velocity(x), self.force(x[:, : self.dim])], 1)

    def _damping(self, x: Tensor) -> Tensor:
        drag = self.held(self.friction, x) * self.velocity(x)
        return torch.cat([torch.zeros_like(drag), drag], 1)

    def drift(self, x: Tensor) -> Tensor:
        return self.hamiltonian_drift(x) - self._damping(x)

    def adjoint_drift(self, x: Tensor) -> Tensor:
        return -self.hamiltonian_drift(x) - self._damping(x)

    def diffusion(self, x: Tensor) -> Tensor:
        strength = (2 * self.held(self.friction, x) / self.held(self.beta, x)).sqrt()
        rows = [x.new_zeros(self.dim, self.dim), strength.expand(self.dim).diag_embed()]
        return torch.cat(rows, 1).T[None]

    def diffusivity(self, x: Tensor) -> Tensor:
        return (
            (self.held(self.friction, x) * self.held(self.beta, x)).reciprocal().expand(1, self.dim)
        )

    def thermal_spread(self, like: Tensor) -> Tensor:
        return (self.held(self.mass, like) / self.held(self.beta, like)).sqrt().expand(self.dim)

    def reflection(self, states: Tensor) -> Tensor:
        return states.new_tensor([1] * self.dim + [-1] * self.dim)

    def definition(self, x: Tensor) -> list[Tensor]:
        return [*super().definition(x), self.friction, self.mass]

    def require_valid(self) -> None:
        super().require_valid()
        for name in ("friction", "mass"):
            arguments.positive_tensor(name, getattr(self, name), self.dim)
