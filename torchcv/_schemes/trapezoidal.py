"""The weak trapezoidal scheme of Anderson and Mattingly, for a mobility that varies."""

from __future__ import annotations

import math

from torch import Tensor

from .._dynamics.brownian import Brownian
from .._dynamics.dynamics import Dynamics
from .._dynamics.matrices import times
from ..kernels import sent_like
from .scheme import Scheme, Step


class Trapezoidal(Scheme):
    """Half a step of Euler's, and half a step with b and M extrapolated to the step's end.

    It has order 2 from two factors of M, where Taylor terms would differentiate one along every column.
    """

    name, order, usual_step = "trapezoidal", 2, 0.14
    draws_per_noise = 2
    dynamics: Brownian

    @staticmethod
    def fits(dynamics: Dynamics) -> bool:
        return isinstance(dynamics, Brownian) and not dynamics.is_additive

    def _is_definite(self, root: Tensor) -> Tensor:
        """For each coordinate of a diagonal, or for a matrix as a whole."""
        if root.ndim == 2:
            return root > 0
        return self.dynamics.geometry.unclocked(root.diagonal(0, 1, 2)).amin(1, keepdim=True) > 0

    def stepper(self, dt: float, like: Tensor) -> Step:
        dynamics, confined, drift_at = self.dynamics, self._confiner(like), self._drift(dt, like)
        half, root = sent_like(dt / 2, like), sent_like(math.sqrt(dt / 4), like)

        def trapezoidal(x: Tensor, draws: Tensor) -> Tensor:
            # The first draws are the whole Brownian increment, and the others its bridge.
            (whole, bridge), strength = draws.chunk(2, 1), dynamics.strength(x) * root
            early, late = (whole + bridge) * strength, (whole - bridge) * strength
            drift, mobility = drift_at(x), dynamics.mobility_at(x)
            lower = dynamics.root_of(mobility)
            move = times(lower, early) + drift * half
            ahead = dynamics.root_of(
                2 * dynamics.mobility_at(x + move) - mobility, is_checked=False
            )
            # Where M has halved within the step, which is rare, the extrapolation is indefinite.
            shake = times(ahead, late).where(self._is_definite(ahead), times(lower, late))
            return confined(x + (move + shake + (2 * drift_at(x + move) - drift) * half))

        return trapezoidal
