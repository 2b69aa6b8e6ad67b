"""Euler's scheme, with noise that is skewed away from the ends of the domain."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .._dynamics.matrices import times
from ..kernels import sent_like
from .scheme import Scheme, Step


class SkewedEuler(Scheme):
    """The distance from the nearer end is drawn as a square, with Euler's mean and variance.

    Mirroring adds to the mean, and loses half an order where the density is large at the end.
    """

    name, order, usual_step = "skewed-euler", 1, 0.02

    @staticmethod
    def fits(dynamics: Dynamics) -> bool:
        return bool(dynamics.geometry.ends) and not dynamics.has_momenta

    def stepper(self, dt: float, like: Tensor) -> Step:
        dynamics, confined = self.dynamics, self._confiner(like)
        step, root = sent_like(dt, like), sent_like(math.sqrt(dt), like)
        tiny = torch.finfo(like.dtype).tiny ** 0.5

        def skewed_euler(x: Tensor, normals: Tensor) -> Tensor:
            low, high = dynamics.geometry.ends.limits(x)
            ended, sigma = low.isfinite() | high.isfinite(), dynamics.diffusion(x) * root
            shake = times(sigma, normals)
            spread = sigma.abs() if sigma.ndim == 2 else sigma.square().sum(2).sqrt()
            lower = x - low < high - x
            end, inwards = torch.where(lower, low, high), torch.where(lower, 1.0, -1.0).to(x)
            # A drift that is infinite at the end is read no closer to it than a step resolves.
            clear = x + inwards * (spread - (x - end).abs()).clamp_min(0)
            mean = x + dynamics.drift(clear) * step
            distance = (mean - end).abs() + tiny
            # m(√(1 − t) + √t·z)² has the mean m and the variance m²(4t − 2t²).
            ratio = (spread / distance).square().clamp_max(2) / 2
            share = ratio / (1 + (1 - ratio).sqrt())
            z = inwards * shake / (spread + tiny)
            change = distance * (2 * (share * (1 - share)).sqrt() * z + share * (z * z - 1))
            return confined(mean + torch.where(ended, inwards * change, shake))

        return skewed_euler
