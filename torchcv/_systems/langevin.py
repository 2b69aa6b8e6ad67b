"""Underdamped Langevin dynamics and the BAOAB scheme."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .. import _arguments
from .._functions import Function, gradient, require_periodic
from .system import Period, Sampler, Step, System


class Langevin(System):
    """dq = M⁻¹p dt, dp = −∇V dt − γM⁻¹p dt + √(2γ/β) dW, with the state (q, p) of size 2·dim.

    It is integrated by BAOAB, which has weak order 2 and is stable for dt < 2/ω, where ω is the
    highest frequency of the potential.

    Args:
        potential: V, from positions (..., dim) to (...).
        beta: the inverse temperature.
        friction, mass: γ and the diagonal of M, each a number or one for each coordinate.
        period: one for all positions, or one each, with None where there is none.
        sampler: `sampler(n)` returns n stationary states, or only their positions.
    """

    _order = 2

    def __init__(
        self,
        potential: Function,
        dim: int,
        *,
        beta: Any = 1,
        friction: Any = 1,
        mass: Any = 1,
        period: Period = None,
        sampler: Sampler | None = None,
    ) -> None:
        super().__init__(dim, period, sampler, gaussian=True)
        self._draws = self._carried = self.dim
        self._beta = _arguments.positive_tensor("beta", beta)
        self._friction = _arguments.positive_tensor("friction", friction, self.dim)
        self._mass = _arguments.positive_tensor("mass", mass, self.dim)
        self._potential = self._scalar_function("potential", potential)

    def velocity(self, x: Tensor) -> Tensor:
        """The observable M⁻¹p."""
        return x[..., self.dim :] * self._held(self._mass, x).reciprocal()

    def _force(self, q: Tensor) -> Tensor:
        return -gradient(self._potential, q)

    def _explicit_drift(self, x: Tensor) -> Tensor:
        return torch.cat([self.velocity(x), self._force(x[:, : self.dim])], 1)

    def _damping(self, x: Tensor) -> Tensor:
        drag = self._held(self._friction, x) * self.velocity(x)
        return torch.cat([torch.zeros_like(drag), drag], 1)

    def _drift(self, x: Tensor) -> Tensor:
        return self._explicit_drift(x) - self._damping(x)

    def _adjoint_drift(self, x: Tensor) -> Tensor:
        return -self._explicit_drift(x) - self._damping(x)

    def _noise(self, x: Tensor) -> Tensor:
        strength = (2 * self._held(self._friction, x) / self._held(self._beta, x)).sqrt()
        return torch.cat(
            [x.new_zeros(self.dim, self.dim), strength.expand(self.dim).diag_embed()], 1
        )

    def _log_density(self, q: Tensor) -> Tensor:
        return -self._held(self._beta, q) * self._potential(q)[:, 0]

    def _thermal_spread(self, like: Tensor) -> Tensor:
        return (self._held(self._mass, like) / self._held(self._beta, like)).sqrt().expand(self.dim)

    def _reflection(self, states: Tensor) -> Tensor:
        return states.new_tensor([1] * self.dim + [-1] * self.dim)

    def _definition(self, x: Tensor) -> list[Tensor]:
        return [self._potential(x[:, : self.dim]), self._beta, self._friction, self._mass]

    def _require_consistent(self, states: Tensor, resolution: Tensor) -> None:
        require_periodic(
            "potential", self._potential, states[:, : self.dim], self._periods[: self.dim]
        )

    def _require_valid(self) -> None:
        for name in ("beta", "friction", "mass"):
            _arguments.positive_tensor(name, getattr(self, f"_{name}"), self.dim)

    def _with_carried(self, x: Tensor) -> Tensor:
        """The force is carried along, so that a step evaluates it once."""
        return torch.cat([x, self._force(x[:, : self.dim])], 1)

    def _stepper(self, dt: float, like: Tensor) -> Step:
        mass = self._mass.detach().double()
        rate = self._friction.detach().double().to(mass) / mass
        kick, glide = like.new_tensor(dt / 2), (dt / 2 / mass).to(like)
        # exp(−γ dt/m) itself would lose most of its digits to the leading 1.
        decay = (-rate * dt).expm1().to(like)
        variance = -(-2 * rate * dt).expm1() * mass / self._beta.detach().to(mass)
        shake, wrap = variance.sqrt().to(like), self._wrapper(like)

        def baoab(state: Tensor, normals: Tensor) -> Tensor:
            q, p, force = state.chunk(3, 1)
            p = p + kick * force  # B
            q = q + glide * p  # A
            p = p + (shake * normals + decay * p)  # O
            q = wrap(q + glide * p)  # A
            force = self._force(q)
            p = p + kick * force  # B
            return torch.cat([q, p, force], 1)

        return baoab
