"""Cholesky's factor from plain operations, which a tape records as two loops for each panel."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

# So many columns are taken out of the rest of the matrix in one pass.
_PANEL = 4


def cholesky(matrix: Tensor, scale: Callable[[Tensor, int], Tensor]) -> Tensor:
    """The lower factor of (..., d, d), of which only the lower triangle is read.

    `scale` gives 1/√pivot, from the pivot (..., 1) of a column and its number.
    """
    size, device = matrix.shape[-1], matrix.device
    across, down = torch.triu_indices(size, size, device=device)
    # What is left of the lower triangle, one column after another.
    rest, whole = matrix[..., down, across], []
    for first in range(0, size, _PANEL):
        left, width = size - first, min(_PANEL, size - first)
        rows, start = torch.arange(left, device=device), 0
        # The block on the diagonal is done in single numbers, so that the panel takes one pass.
        columns, tops = list[Tensor](), list[dict[int, Tensor]]()
        for own in range(width):
            # The columns of a panel are equally long and share their tables. Their tops are unused.
            column = rest[..., (rows - own).clamp_min(0) + start]
            top = {row: rest[..., start + row - own, None] for row in range(own, width)}
            for earlier, above in zip(columns, tops, strict=True):
                column = column - earlier * above[own]
                top = {row: entry - above[row] * above[own] for row, entry in top.items()}
            factor, start = scale(top.pop(own), first + own), start + left - own
            columns.append(column * factor)
            tops.append({row: entry * factor for row, entry in top.items()})
            whole.append(torch.nn.functional.pad(columns[-1][..., own:], (first + own, 0)))
        if left > width:
            across, down = torch.triu_indices(left - width, left - width, device=device) + width
            rest = rest[..., start:]
            for column in columns:
                rest = rest - column[..., down] * column[..., across]
    return torch.stack(whole, -1)
