"""The BAOAB splitting of Leimkuhler and Matthews."""

from __future__ import annotations

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .._dynamics.kinetic import Kinetic
from .._dynamics.matrices import as_matrix
from ..kernels import sent_like
from .scheme import Scheme, Step
from .thermostat import applying, thermostat


class Baoab(Scheme):
    """For Langevin dynamics. It is stable for dt < 2/ω at any friction."""

    name, order, usual_step = "baoab", 2, 0.33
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
        dynamics, mass = self.dynamics, self.dynamics.mass.double()
        kick = sent_like(dt / 2, like)
        inverse = as_matrix(mass, dynamics.dim).cpu().inverse() if mass.ndim == 2 else None
        glide = applying(dt / 2 / mass if inverse is None else dt / 2 * inverse, like)
        relaxed, wrap = thermostat(dynamics, dt, like), self._wrapper(like, dynamics.dim)

        def baoab(state: Tensor, normals: Tensor) -> Tensor:
            q, p, force = state.chunk(3, 1)
            p = p + kick * force  # B
            q, p = dynamics.bounced(q + glide(p), p)  # A
            p = relaxed(q, p, normals)  # O
            q, p = dynamics.bounced(q + glide(p), p)  # A
            q = wrap(q)
            force = dynamics.force(q)
            p = p + kick * force  # B
            return torch.cat([q, p, force], 1)

        return baoab
