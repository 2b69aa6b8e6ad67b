"""Takes any rule into rare wells and onto barriers, by moving copies of its points there.

The copies are weighted by Veach and Guibas's balance heuristic. So no weight exceeds 1, in any
dimension, and every mean stays exact.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .._foundation.functions import Function
from .._structure.wells import LogDensity
from ..kernels import sent_like

# A user's function may overflow where the weight is less.
_LEAST_WEIGHT = 1e-30


@dataclass(frozen=True, eq=False)
class Shifts:
    """`rows` are in the coordinates of the density's chart, and the first is zero."""

    density: LogDensity
    rows: Tensor

    def copies(self, x: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Of the states, each with its weights (K, 1)."""
        chart, rows = self.density.chart, sent_like(self.rows, x)
        y = chart.coordinates(x[:, : rows.shape[1]])
        for row in rows:
            weights = (
                self.density.at(y + (row - rows)[:, None]).softmax(0)[0].nan_to_num(0)[:, None]
            )
            moved = torch.cat([chart.wrapped_positions(y + row), x[:, rows.shape[1] :]], 1)
            yield moved.where(weights > _LEAST_WEIGHT, x), weights

    def summed(self, function: Function, x: Tensor) -> Tensor:
        """The weighted sum of `function` over the copies of each state, and last the weights' sum."""
        total = x.new_zeros(())
        for moved, weights in self.copies(x):
            total = total + weights * torch.cat([function(moved), torch.ones_like(weights)], 1)
        return total
