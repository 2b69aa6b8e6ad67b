"""Tests for what was done to a series before it came here: wrapping, or a running average."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .blocks import Blocks
from .reading import Series

# In medians of the steps' sizes, which normal ones reach once in 10¹¹. So many give that median.
_OUTLYING, _LEAST_STEPS = 10, 30
# A running average's steps fall as 1/t. These bound the exponent, and the scatter about that law.
_EXPONENTS, _LEAST_CORRELATION = (-1.4, -0.7), 0.6
_LEAST_BLOCKS = 64


def artefact_warnings(series: Series, blocks: Blocks) -> list[str]:
    faults = {
        "looks like a running average, as from `ave running`: store the values themselves": (
            _is_running_average(blocks.jumps)
        ),
        "looks like differences of wrapped positions, since rare jumps undo its whole sum: pass "
        "the positions and their box to from_positions": _is_wrapped_difference(series),
    }
    return [
        f"{series.label(int(found.byte().argmax()))} {fault}"
        for fault, found in faults.items()
        if found.any()
    ]


def is_wrap(steps: Tensor, spans: Tensor) -> Tensor:
    """For each row of `steps`, whether an outlier crosses most of the range of their sums."""
    sizes = steps.abs()
    largest = sizes.amax(-1)
    crosses = largest > spans / 2
    crosses &= (sizes > 0).sum(-1) >= _LEAST_STEPS
    if not crosses.any():
        return crosses
    return crosses & (largest > _OUTLYING * sizes.where(sizes > 0, math.nan).nanmedian(-1).values)


def _is_wrapped_difference(series: Series) -> Tensor:
    found = torch.zeros_like(series.scale, dtype=torch.bool)
    for chunk in series.chunks():
        steps = chunk.detach() + series.offset
        sums = steps.cumsum(-1)
        spans = (sums.amax(-1) - sums.amin(-1)).amax(0)
        # A few large events leave the sum where they took it, and a wrap takes it back.
        lively = (steps.abs() > 1e-12).double().mean((0, 2)) > 1 / 2
        found |= lively & is_wrap(steps.transpose(0, 1).flatten(1), 1.8 * spans)
    return found


def _is_running_average(jumps: Tensor) -> Tensor:
    count = jumps.shape[-1]
    if count < _LEAST_BLOCKS:
        return jumps.new_zeros(1, dtype=torch.bool)
    times = torch.arange(count, device=jumps.device).to(jumps).add(0.5).log()
    sizes = jumps.mean(0).log()
    times, sizes = times - times.mean(), sizes - sizes.mean(-1, keepdim=True)
    exponent = sizes @ times / (times @ times)
    fits = -exponent * times.norm() > _LEAST_CORRELATION * sizes.norm(dim=-1)
    return fits & (exponent > _EXPONENTS[0]) & (exponent < _EXPONENTS[1])
