"""Cholesky's factor from plain operations, which a tape records as two loops for each panel."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

# So many columns are taken out of the rest of the matrix in one pass. An axis this short is unrolled.
_PANEL = 4


def cholesky(matrix: Tensor, scale: Callable[[Tensor, int], Tensor]) -> Tensor:
    """The lower factor of (..., d, d), of which only the lower triangle is read.

    `scale` gives 1/√pivot, from the pivot (..., 1) of a column and its number.
    """
    size, device = matrix.shape[-1], matrix.device
    across, down = torch.triu_indices(size, size, device=device)
    # What is left of the lower triangle, one column after another.
    rest, panels = matrix[..., down, across], []
    for first in range(0, size, _PANEL):
        left, width = size - first, min(_PANEL, size - first)
        rows, own = torch.arange(left, device=device)[:, None], torch.arange(width, device=device)
        low, high = rows.minimum(own), rows.maximum(own)
        given = rest[..., low * (2 * left - low - 1) // 2 + high]
        # The block on the diagonal goes first, so that the whole panel then takes one pass.
        block, tops, columns = given[..., :width, :], list[Tensor](), list[Tensor]()
        for number, column in enumerate(given.unbind(-1)):
            factor = scale(block[..., number, number, None], first + number)
            for earlier, top in zip(columns, tops, strict=True):
                column = column - earlier * top[..., number, None]
            columns.append(column * factor)
            tops.append(top := block[..., number] * factor)
            block = block - top[..., None] * top[..., None, :]
        panel = torch.stack(columns, -1)
        panels.append(torch.nn.functional.pad(panel.tril(), (0, 0, first, 0)))
        if left > width:
            across, down = torch.triu_indices(left - width, left - width, device=device) + width
            taken = (panel[..., down, :] * panel[..., across, :]).sum(-1)
            rest = rest[..., -len(down) :] - taken
    return torch.cat(panels, -1)
