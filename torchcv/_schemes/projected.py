"""Any scheme, kept on the surface that the SDE itself never leaves."""

from __future__ import annotations

import torch
from torch import Tensor

from .._structure.invariants import Invariants
from .euler import EulerMaruyama
from .scheme import Extended, Scheme, Step


class Projected(Extended):
    """Each step of `inner`, which carries nothing, is followed by one towards `surface`.

    Left to itself a scheme drifts off a curved surface, and nothing ever brings it back.
    """

    def __init__(self, inner: Scheme, surface: Invariants) -> None:
        super().__init__(inner)
        self._surface = surface
        # The pull back to the surface adds an error of first order, so it takes Euler's step.
        self.order, self.usual_step = 1, EulerMaruyama.usual_step

    def stepper(self, dt: float, like: Tensor) -> Step:
        step, surface = self.inner.stepper(dt, like), self._surface.to(like)
        axes = torch.eye(self.dynamics.size).to(like)
        origin = torch.zeros_like(axes[:1, None])
        # The gradients are affine in z: (d, k) at the origin, and (d, d·k) for each unit of z.
        first = (surface.slopes(origin, axes) @ surface.weights.T)[0]
        second = (surface.slopes(axes[:, None], axes) @ surface.weights.T - first).flatten(1)

        def projected(x: Tensor, normals: Tensor) -> Tensor:
            x = step(x, normals)
            z = (x - surface.centre) / surface.spread
            gaps = surface.monomials(z) @ surface.weights.T - surface.levels
            slopes = first + (z @ second).unflatten(1, first.shape)
            # Newton's step for one constraint, and a contraction for any number of them.
            move = (slopes * gaps[:, None]).sum(2) / slopes.square().sum((1, 2))[:, None]
            return x - move * surface.spread

        return projected
