"""Lψ = b·∇ψ + ½ Σₖ σₖσₖᵀ:∇²ψ, by finite differences or exactly."""

from __future__ import annotations

import torch
from torch import Tensor

from .._foundation.functions import Function
from ..kernels import jet


class Stencil:
    """Central differences along the drift and along each noise column: 3 + 2m points.

    `resolution` is the length on which functions vary, in each coordinate.
    """

    def __init__(self, x: Tensor, drift: Tensor, noise: Tensor, resolution: Tensor) -> None:
        limits = torch.finfo(x.dtype)

        def step(direction: Tensor, power: float) -> Tensor:
            # Any step gives the same derivative, so it carries no gradient.
            size = (direction.detach() * resolution.reciprocal()).square().sum(-1, keepdim=True)
            return limits.eps**power * (size + limits.tiny**0.5).rsqrt()

        self._along, self._across = step(drift, 1 / 3), step(noise, 1 / 4)
        spread = (self._across * noise).expand(len(x), -1, -1)
        offsets = torch.cat([(self._along * drift)[:, None], spread], 1)
        self.points = torch.cat([x[:, None], x[:, None] + offsets, x[:, None] - offsets], 1)

    def combine(self, values: Tensor) -> Tensor:
        """From ψ at the points, (K, 3 + 2m, n), to Lψ."""
        ahead, behind = (values[:, 1:] - values[:, :1]).chunk(2, 1)
        first = (ahead[:, 0] - behind[:, 0]) * (0.5 / self._along)
        return first + ((ahead + behind)[:, 1:] * (0.5 / self._across.square())).sum(1)

    def slopes(self, values: Tensor) -> Tensor:
        """From the same to ψ's slopes along the noise's columns, (K, m, n)."""
        ahead, behind = values[:, 1:].chunk(2, 1)
        return (ahead - behind)[:, 1:] * (0.5 / self._across)


def apply_generator(
    psi: Function,
    x: Tensor,
    drift: Tensor,
    noise: Tensor,
    resolution: Tensor,
    derivatives: str | None,
) -> tuple[Tensor, Tensor]:
    """ψ and Lψ, each (K, n). The columns of σ are the rows of `noise`, (m, d) or (K, m, d)."""
    if derivatives == "exact":
        value, _, generated = jet(psi, x, noise, drift)
        return value, generated
    stencil = Stencil(x, drift, noise, resolution)
    values = psi(stencil.points.flatten(0, 1)).unflatten(0, (len(x), -1))
    return values[:, 0], stencil.combine(values)
