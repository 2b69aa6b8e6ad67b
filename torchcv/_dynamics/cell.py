"""Periods that do not lie along the axes, and the coordinates in which they do.

Everything inside the package works in those coordinates, so it knows only a period for each axis.
States are turned into the user's wherever they meet the user's functions or are handed out.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._foundation import arguments
from .._foundation.functions import UserFunction
from .._foundation.precision import LOOSE_ROUNDING, ROUNDING
from ..kernels import sent_like

# The arguments that change with the coordinates, and whether like a velocity or like a force.
_IS_LIKE_A_VELOCITY = {
    **dict.fromkeys(("drift", "diffusion", "mobility"), True),
    **dict.fromkeys(("force", "friction", "mass"), False),
}


@dataclass(frozen=True, eq=False)
class Cell:
    """The user's positions are y·`edges`. Momenta, which belong to the last positions, are dual.

    The rows of `edges` are the shifts' directions, and an orthonormal basis of what those leave.
    A position that no shift moves stays as it is, and so can have walls.
    """

    edges: Tensor

    @classmethod
    def of(cls, period: Any, dim: int) -> tuple[tuple[float, ...], Cell | None]:
        """From the user's shifts: the period of each y, and no cell if y is the position itself."""
        shifts = arguments.real_tensor("period", period).detach().to("cpu", torch.float64)
        if shifts.ndim != 2 or shifts.shape[1] != dim or not len(shifts):
            raise ValueError(
                f"period must have shape (k, {dim}) as a matrix of shifts, found {tuple(shifts.shape)}"
            )
        lengths = shifts.norm(dim=1)
        ways = (shifts / lengths[:, None]).nan_to_num(0)
        if (rank := int(torch.linalg.matrix_rank(ways, rtol=LOOSE_ROUNDING))) < len(ways):
            raise ValueError(
                f"period must have rows that are linearly independent, found {len(ways)} that span "
                f"{rank} dimensions. Give a basis of the shifts"
            )
        pivots, periods = _pivots(ways), lengths.new_zeros(dim)
        periods[pivots] = lengths
        if (ways != 0).sum() == len(ways):
            return tuple(periods.tolist()), None
        edges, rest = torch.eye(dim, dtype=torch.float64), ways.any(0) & (periods == 0)
        # Löwdin's basis, which stays nearest to the axes.
        across = torch.linalg.svd(edges[rest] - (ways.pinverse() @ ways)[rest], False)
        edges[pivots], edges[rest] = ways, across.U @ across.Vh * ways.any(0)
        return tuple(periods.tolist()), cls(edges)

    def padded(self, before: int, after: int) -> Cell:
        """Between so many other positions."""
        eye = lambda count: torch.eye(count, dtype=torch.float64)
        return Cell(torch.block_diag(eye(before), self.edges, eye(after)))

    @cached_property
    def _inverse(self) -> Tensor:
        return self.edges.inverse()

    @property
    def moved(self) -> list[bool]:
        """For each position, whether a shift mixes it with others."""
        return ((self.edges != 0).sum(0) + (self.edges != 0).sum(1) > 2).tolist()

    def outward(self, y: Tensor) -> Tensor:
        """The user's states, positions or velocities."""
        return _changed(y, self.edges, self._inverse.T)

    def inward(self, x: Tensor) -> Tensor:
        """From the same."""
        return _changed(x, self._inverse, self.edges.T)

    def argument(self, name: str, values: Tensor, dim: int) -> Tensor:
        """From `values` (K, ...) of the user's argument `name`, for the first `dim` positions."""
        if (is_velocity := _IS_LIKE_A_VELOCITY.get(name)) is None:
            return values
        change = (self._inverse.T if is_velocity else self.edges)[:dim, :dim]
        is_turn = name not in ("drift", "force") and self._is_orthogonal
        if is_turn and values[0].numel() == 1:
            return values
        change = sent_like(change, values)
        rows = values if values.ndim == 3 else values.reshape(len(values), -1).expand(-1, dim)
        if name in ("drift", "force"):
            return rows @ change.T
        columns = change @ rows if rows.ndim == 3 else change * rows[:, None]
        return columns if name == "diffusion" else columns @ change.T

    @cached_property
    def _is_orthogonal(self) -> bool:
        return bool((self._inverse - self.edges.T).abs().max() < ROUNDING**2)


def _pivots(ways: Tensor) -> list[int]:
    """An axis for each of the independent `ways`, as elimination chooses them."""
    pivots = []
    for number in range(len(ways)):
        row = ways[number]
        pivots.append(int((row.abs() > (1 - ROUNDING) * row.abs().max()).int().argmax()))
        ways = ways - ways[:, pivots[-1], None] * row / row[pivots[-1]]
    return pivots


def _changed(x: Tensor, of_positions: Tensor, of_momenta: Tensor) -> Tensor:
    dim = len(of_positions)
    q, count = x[..., :dim] @ sent_like(of_positions, x), x.shape[-1] - dim
    if not count:
        return q
    return torch.cat([q, x[..., dim:] @ sent_like(of_momenta[-count:, -count:], x)], -1)


class InCell:
    """The user's `function`, as one of states in the cell's coordinates."""

    def __init__(self, function: Callable[..., Any], cell: Cell) -> None:
        self._function, self._cell = function, cell

    def __call__(self, y: Tensor) -> Any:
        return self._function(self._cell.outward(y))


class CellArgument:
    """The values of such a `function`, in the cell's coordinates too."""

    acts_on_each_state = True

    def __init__(self, function: UserFunction, cell: Cell, dim: int) -> None:
        self._function, self._cell, self._dim = function, cell, dim

    def __call__(self, y: Tensor) -> Tensor:
        values = self._function(y).reshape(len(y), *self._function.shape)
        return self._cell.argument(self._function.name, values, self._dim)
