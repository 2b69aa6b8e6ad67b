"""The BAOAB splitting of Leimkuhler and Matthews."""

from __future__ import annotations

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .._dynamics.thermal import Kinetic
from ..kernels import sent_like
from .scheme import Scheme, Step


class Baoab(Scheme):
    """For Langevin dynamics. The friction is exact, so it is stable for dt < 2/ω at any friction."""

    order = 2
    dynamics: Kinetic

    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__(dynamics)
        self.carried = dynamics.dim

    @staticmethod
    def fits(dynamics: Dynamics) -> bool:
        return isinstance(dynamics, Kinetic)

    def with_carried(self, x: Tensor) -> Tensor:
        """The force is carried along, so that a step evaluates it once."""
        return torch.cat([x, self.dynamics.force(x[:, : self.dynamics.dim])], 1)

    def explicit_drift(self, x: Tensor) -> Tensor:
        return self.dynamics.hamiltonian_drift(x)

    def stepper(self, dt: float, like: Tensor) -> Step:
        dynamics = self.dynamics
        mass = dynamics.mass.detach().double()
        rate = dynamics.friction.detach().double().to(mass) / mass
        kick, glide = sent_like(dt / 2, like), sent_like(dt / 2 / mass, like)
        # exp(−γ dt/m) itself would lose most of its digits to the leading 1.
        decay = sent_like((-rate * dt).expm1(), like)
        variance = -(-2 * rate * dt).expm1() * mass / dynamics.beta.detach().to(mass)
        shake, wrap = (
            sent_like(variance.sqrt(), like),
            dynamics.geometry.wrapper(like, dynamics.dim),
        )

        def baoab(state: Tensor, normals: Tensor) -> Tensor:
            q, p, force = state.chunk(3, 1)
            p = p + kick * force  # B
            q = q + glide * p  # A
            p = p + (shake * normals + decay * p)  # O
            q = wrap(q + glide * p)  # A
            force = dynamics.force(q)
            p = p + kick * force  # B
            return torch.cat([q, p, force], 1)

        return baoab
