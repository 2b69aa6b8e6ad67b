"""Whether Markov chains have forgotten where they began."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..kernels import sent_like


def slow_features(
    states: Tensor, centre: Tensor, spread: Tensor, periods: Sequence[float]
) -> Tensor:
    """Two functions of each coordinate, in which a slow mode of the dynamics would show."""
    z = (states - centre) / spread
    periodic = sent_like(periods, states) > 0
    return torch.cat(
        [torch.where(periodic, z.sin(), z), torch.where(periodic, z.cos(), (z * z / 4).tanh())], -1
    )


def is_settled(before: Tensor, after: Tensor) -> bool:
    """Whether chains have forgotten their start, judged from features of shape (chains, n).

    The two halves of the chains began in different places, and must now look alike.
    """
    spread = after.std(0)
    varying = spread > 1e-9 * after.abs().amax(0)
    if not varying.any():
        return True
    before, after = ((x - x.mean(0))[:, varying] / spread[varying] for x in (before, after))
    noise = (2.5 + math.sqrt(2 * math.log(1 + after.shape[1]))) / math.sqrt(len(after))
    first, second = after.chunk(2)
    correlation = (before * after).mean(0) / (before * after).square().mean(0).sqrt().clamp_min(
        1e-300
    )
    growth = before.std(0) < 0.7
    return bool(
        ((first.mean(0) - second.mean(0)).abs() < 2 * noise).all()
        and (correlation.abs() < noise).all()
        and not growth.any()
    )
