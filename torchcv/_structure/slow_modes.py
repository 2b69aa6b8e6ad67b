"""The combinations of given functions that decorrelate most slowly, known as TICA.

No linear change of the functions alters them, so a slow mode shows however little it weighs in each.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._foundation.precision import ROUNDING
from ..kernels import sent_like

MODES = 4
# Combinations with less than this share of the variance may be conserved, but for rounding.
_LEAST_VARIANCE = ROUNDING / 100
# The cost grows with the cube of the functions. Beyond so many, a pilot is too short to fit them.
_MOST_FUNCTIONS = 512


def _slowest(equal_time: Tensor, lagged: Tensor) -> Tensor:
    """By singular values, so that a mode that oscillates counts by its envelope."""
    scale = equal_time.diagonal().rsqrt().nan_to_num(0, 0, 0)[:, None]
    variances, axes = torch.linalg.eigh(scale * equal_time * scale.T)
    whitening = scale * axes * variances.rsqrt().where(variances > _LEAST_VARIANCE, 0)
    return whitening @ torch.linalg.svd(whitening.T @ lagged @ whitening).U[:, :MODES]


def with_slow_modes(series: Tensor, lag: int) -> Tensor:
    """From (time, replicas, n) to the same with the slowest combinations in front.

    Each half of the replicas gets those of the other half, so that chance makes nothing look slow.
    """
    if not 1 < series.shape[2] <= _MOST_FUNCTIONS or series.shape[1] < 2:
        return series
    centred = series - series[:1, :1]
    centred = (centred - centred.mean((0, 1))).nan_to_num(0, 0, 0)
    halves = [centred[:, first::2].contiguous() for first in (1, 0)]
    pairs = [(half[: len(half) - gap], half[gap:]) for half in halves for gap in (0, lag)]
    grams = torch.stack([early.flatten(0, 1).T @ late.flatten(0, 1) for early, late in pairs])
    grams = grams.cpu().nan_to_num(0, 0, 0)
    even, odd = _slowest(*grams[:2]), _slowest(*grams[2:])
    odd = odd * ((grams[0] @ even * odd).sum(0) < 0).mul(-2).add(1)
    weights = sent_like(torch.stack([even, odd]), series)
    modes = series.new_empty(*series.shape[:2], weights.shape[2])
    modes[:, ::2], modes[:, 1::2] = halves[1] @ weights[0], halves[0] @ weights[1]
    return torch.cat([modes, series], 2)
