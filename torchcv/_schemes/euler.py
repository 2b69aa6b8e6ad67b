"""The Euler–Maruyama scheme."""

from __future__ import annotations

import math

from torch import Tensor

from .._dynamics.matrices import times
from ..kernels import sent_like
from .scheme import Scheme, Step


class EulerMaruyama(Scheme):
    """X + b dt + σ ΔW, for any dynamics."""

    name, order, usual_step = "euler", 1, 0.02

    def stepper(self, dt: float, like: Tensor) -> Step:
        dynamics, confined, drift = self.dynamics, self._confiner(like), self._drift(dt, like)
        step, root = sent_like(dt, like), sent_like(math.sqrt(dt), like)

        def euler_maruyama(x: Tensor, normals: Tensor) -> Tensor:
            shake = times(dynamics.diffusion(x) * root, normals)
            return confined(x + (shake + drift(x) * step))

        return euler_maruyama
