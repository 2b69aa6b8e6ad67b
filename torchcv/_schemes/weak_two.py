"""A scheme of weak order 2 for any SDE."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .._dynamics.matrices import as_rows, times
from ..kernels import sent_like
from .scheme import Scheme, Step


class WeakTwo(Scheme):
    """Heun's average of two drifts. Noise that depends on the state adds its Taylor terms."""

    name, order, usual_step = "weak-2", 2, 0.14

    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__(dynamics)
        if not dynamics.is_additive and dynamics.noises > 1:
            # As many again stand in for the areas between the Brownian motions.
            self.draws *= 2

    def _shakes(self, x: Tensor, drift: Tensor, draws: Tensor, root: Tensor) -> list[Tensor]:
        """σΔW, and the same with the terms of the next order."""
        dynamics, count = self.dynamics, self.dynamics.noises
        normals = draws[:, :count]
        if dynamics.is_additive:
            return [times(dynamics.diffusion(x) * root, normals)] * 2
        sigma, slopes, generated = dynamics.noise_slopes(x, drift)
        shake, step = times(sigma, normals) * root, root * root
        # Twice the iterated integrals over a unit of time, or numbers with the moments that matter.
        iterated = normals[:, :, None] * normals[:, None] - torch.eye(count).to(x)
        if count > 1:
            upper = (draws[:, count:, None] * draws[:, None, count:]).triu(1)
            iterated = iterated + upper - upper.mT
        terms = slopes * (iterated if sigma.ndim == 2 else iterated[:, :, None])
        bent = (terms if sigma.ndim == 2 else terms.sum(3)).sum(1) * (step / 2)
        # Beside a root's singularity the series diverges, and its terms are left out.
        change = generated * (step / 2)
        rows = (as_rows(each).square().sum(2) for each in (change, sigma))
        later = torch.where(torch.le(*rows), times(change, normals) * root, 0)
        return [shake, shake + later + bent.nan_to_num(0, 0, 0)]

    def stepper(self, dt: float, like: Tensor) -> Step:
        drift_at, confined = self._drift(dt, like), self._confiner(like)
        step, half, root = (sent_like(each, like) for each in (dt, dt / 2, math.sqrt(dt)))

        def weak_two(x: Tensor, draws: Tensor) -> Tensor:
            drift = drift_at(x)
            rough, shake = self._shakes(x, drift, draws, root)
            ahead = drift_at(x + (rough + drift * step))
            return confined(x + (shake + (drift + ahead) * half))

        return weak_two
