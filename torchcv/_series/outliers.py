"""A test that a series has a variance at all."""

from __future__ import annotations

import math

from torch import Tensor
from torch.nn.functional import pad

from .._results.evidence import CHANCE
from .blocks import Blocks
from .reading import Series

# Hill's estimate of 1/α, for a tail P(|x| > s) ∝ s^−α. The variance is infinite from here up.
_CRITICAL = 1 / 2
# Rare events of a bounded size look heavy against the background, but stay below this among
# themselves.
_BOUNDED = 0.35
# With more events than this sharing the sum of squares, the variance has settled.
_MOST_CARRIERS = 30
_LEAST_EXTREMES = 12


def variance_warnings(series: Series, blocks: Blocks) -> list[str]:
    for component in range(series.components):
        if _is_heavy(blocks.jumps[:, component]):
            return [
                f"the variance of {series.label(component)} does not settle: a few outliers carry "
                "it, and its tails are so heavy that ρ may be infinite"
            ]
    return []


def _is_heavy(jumps: Tensor) -> bool:
    """Jumps have the tail of the series, without its centre and with little of its memory."""
    # An event counts once, however long it takes to die away.
    around = pad(jumps, (1, 1))
    sizes = jumps[(jumps > around[:, :-2]) & (jumps >= around[:, 2:])]
    count = min(round(4 * math.sqrt(len(sizes))), len(sizes) // 3)
    if count < _LEAST_EXTREMES or sizes.square().sum() ** 2 > _MOST_CARRIERS * sizes.pow(4).sum():
        return False
    logs = sizes.topk(count + 1).values.log()
    wide, narrow = (float(logs[:k].mean() - logs[k]) for k in (count, count // 4))
    return wide > _CRITICAL * (1 + CHANCE / math.sqrt(count)) and narrow > _BOUNDED
