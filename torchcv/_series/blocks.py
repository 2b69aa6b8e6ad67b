"""A summary of each replica in blocks of time, which is all that the checks read."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .reading import Series
from .sums import in_blocks

# Very many replicas get fewer blocks, so that the summary stays small.
_MOST_BLOCKS, _LEAST_BLOCKS, _WANTED_NUMBERS = 512, 64, 2**21
# Of each check, for good data.
FALSE_ALARM_RATE = 5e-4


class Blocks(NamedTuple):
    """Tensors of shape (replicas, components, blocks).

    Attributes:
        means, squares: the means of x and of x².
        jumps: the largest change from one sample to the next.
    """

    means: Tensor
    squares: Tensor
    jumps: Tensor


def summarise(series: Series) -> Blocks:
    affordable = max(_WANTED_NUMBERS // (series.replicas * series.components), _LEAST_BLOCKS)
    count = min(_MOST_BLOCKS, affordable, series.length)
    widths = in_blocks(series.scale.new_ones(series.length), count).sum(-1)
    parts = []
    for chunk in series.chunks():
        pieces = in_blocks(chunk, count)
        jumps = in_blocks(chunk.diff(prepend=chunk[..., 1:2]).abs_(), count).amax(-1)
        parts.append((pieces.sum(-1) / widths, pieces.square().sum(-1) / widths, jumps))
    return Blocks(*(torch.cat(part) for part in zip(*parts, strict=True)))
