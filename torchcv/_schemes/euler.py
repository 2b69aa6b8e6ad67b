"""The Euler–Maruyama scheme."""

from __future__ import annotations

import math

from torch import Tensor

from ..kernels import sent_like
from .scheme import Scheme, Step


class EulerMaruyama(Scheme):
    """X + b dt + σ ΔW, for any dynamics."""

    order = 1

    def stepper(self, dt: float, like: Tensor) -> Step:
        dynamics, wrap = self.dynamics, self.dynamics.geometry.wrapper(like, self.dynamics.size)
        step, root = sent_like(dt, like), sent_like(math.sqrt(dt), like)

        def euler_maruyama(x: Tensor, normals: Tensor) -> Tensor:
            sigma = dynamics.diffusion(x) * root
            shake = sigma * normals if sigma.ndim == 2 else (sigma * normals[:, None]).sum(-1)
            return wrap(x + (shake + dynamics.drift(x) * step))

        return euler_maruyama
