"""Cholesky's factor from plain operations, which a tape records as a few loops for each column."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

# So many columns are taken out of the rest of the matrix in one pass over it.
_PANEL = 8


def cholesky(matrix: Tensor, scale: Callable[[Tensor, int], Tensor]) -> Tensor:
    """The lower factor of (..., d, d), of which only the lower triangle is read.

    `scale` gives 1/√pivot, from the pivot (..., 1) of a column and its number.
    """
    size, device = matrix.shape[-1], matrix.device
    across, down = torch.triu_indices(size, size, device=device)
    # The lower triangle, one column after another.
    rest, columns = matrix[..., down, across], list[Tensor]()
    for first in range(0, size, _PANEL):
        left, panel = size - first, list[Tensor]()
        rows, start = torch.arange(left, device=device), 0
        for own in range(min(_PANEL, left)):
            # All of a panel are equally long, and share their tables. Their tops are never used.
            column = rest[..., (rows - own).clamp_min(0) + start]
            for earlier in panel:
                column = column - earlier * earlier[..., own, None]
            panel.append(column * scale(column[..., own, None], first + own))
            columns.append(torch.nn.functional.pad(panel[-1][..., own:], (first + own, 0)))
            start += left - own
        if left > _PANEL:
            across, down = torch.triu_indices(left - _PANEL, left - _PANEL, device=device) + _PANEL
            rest = rest[..., start:]
            for column in panel:
                rest = rest - column[..., down] * column[..., across]
    return torch.stack(columns, -1)
