"""Directions in which nothing depends on the position, such as the centre of mass of a pair."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..kernels import sent_like


class Free(NamedTuple):
    """Free directions: single `axes`, and `rows` that combine several.

    Row k is 1 at the coordinate `pivots[k]`, and 0 at the other pivots.
    """

    axes: tuple[int, ...] = ()
    pivots: tuple[int, ...] = ()
    rows: tuple[tuple[float, ...], ...] = ()

    @classmethod
    def of_lists(cls, axes: Any, pivots: Any, rows: Any) -> Free:
        return cls(tuple(axes), tuple(pivots), tuple(map(tuple, rows)))

    def __bool__(self) -> bool:
        return bool(self.axes or self.pivots)

    def joined(self, other: Free) -> Free:
        """With directions that share no coordinate with these."""
        return Free(self.axes + other.axes, self.pivots + other.pivots, self.rows + other.rows)

    def after(self, count: int) -> Free:
        """With so many other positions in front."""
        axes, pivots = ([count + axis for axis in each] for each in (self.axes, self.pivots))
        return Free.of_lists(axes, pivots, [(0.0,) * count + row for row in self.rows])

    @property
    def fixed(self) -> list[int]:
        """The coordinates that `reduced` sets to zero."""
        return sorted(self.axes + self.pivots)

    @property
    def moved(self) -> list[int]:
        """The coordinates that change along some direction."""
        return sorted({*self.axes, *(i for row in self.rows for i, e in enumerate(row) if e)})

    def directions(self, size: int) -> Tensor:
        """As rows, for states of this size."""
        rows = [[*row, *[0] * size][:size] for row in self.rows]
        oblique = torch.tensor(rows, dtype=torch.float64).view(-1, size)
        return torch.cat([torch.eye(size, dtype=torch.float64)[list(self.axes)], oblique])

    def felt(self, x: Tensor) -> Tensor:
        """0 for each coordinate of `x` that is free by itself, and 1 for the others."""
        axes = set(self.axes)
        return sent_like([axis not in axes for axis in range(x.shape[-1])], x)

    def reduced(self, x: Tensor) -> Tensor:
        """`x`, moved along the free directions until the `fixed` coordinates are zero."""
        for pivot, row in zip(self.pivots, self.rows, strict=True):
            x = x - x[..., pivot, None] * sent_like([*row, *[0] * x.shape[-1]][: x.shape[-1]], x)
        return x * self.felt(x) if self.axes else x
