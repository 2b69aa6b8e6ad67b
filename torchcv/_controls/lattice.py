"""Sites, and the positions that each one's share of ψ depends on."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._dynamics.freedom import Free
from .._dynamics.geometry import Geometry
from .._structure.interactions import kinds

_MOST_NEIGHBOURS = 64


class Ring(NamedTuple):
    """A site's positions lie side by side, or if `blocked` a ring's length apart."""

    per_site: int
    blocked: bool
    offsets: tuple[int, ...]

    def places(self, dim: int) -> Tensor:
        """The positions of each site."""
        every = torch.arange(dim, device="cpu")
        return every.view(self.per_site, -1).T if self.blocked else every.view(-1, self.per_site)

    def table(self, dim: int) -> Tensor:
        places = self.places(dim)
        return torch.cat([places.roll(-offset, 0) for offset in self.offsets], 1)


class Lattice(NamedTuple):
    """`table` is (sites, k). A `ring` can make it anew for any number of sites.

    Where the sites differ, each has its own `shares`, (sites, c), of c functions that all have.
    """

    table: Tensor
    ring: Ring | None = None
    shares: Tensor | None = None


def declared(neighbours: Any, dim: int) -> Lattice | None:
    """From the user's argument."""
    if neighbours is None:
        return None
    expected = f"neighbours must be an integer table (sites, k) with k from 1 to {_MOST_NEIGHBOURS}"
    try:
        table = np.asarray(neighbours.cpu() if isinstance(neighbours, Tensor) else neighbours)
    except ValueError:
        raise ValueError(f"{expected}, found rows of different lengths") from None
    if table.dtype.kind not in "iu":
        raise TypeError(f"{expected}, found entries of type {table.dtype}")
    if table.ndim != 2 or not table.size or table.shape[1] > _MOST_NEIGHBOURS:
        raise ValueError(f"{expected}, found shape {table.shape}")
    if table.min() < 0 or table.max() >= dim:
        found = table.min() if table.min() < 0 else table.max()
        raise ValueError(f"neighbours must number positions from 0 to {dim - 1}, found {found}")
    return Lattice(torch.from_numpy(table.astype(np.int64)))


def unlike_first(table: Tensor, geometry: Geometry) -> Tensor:
    """Where a position has another period or other walls than that at the top of its column."""
    found = kinds(geometry)[table]
    return (found != found[0]).any(2)


def require_alike(table: Tensor, geometry: Geometry) -> None:
    if (unlike := unlike_first(table, geometry)).any():
        site, column = unlike.nonzero()[0].tolist()
        raise ValueError(
            "neighbours must hold positions with the same period and walls all down each column, "
            f"found {int(table[0, column])} and {int(table[site, column])} in column {column}"
        )


def within_window(idle: Free, table: Tensor) -> Free:
    """The same directions for every window. Those that differ between windows cannot be left out."""
    axes = [place for place, each in enumerate(table.T.tolist()) if {*each} <= {*idle.axes}]
    pivots, rows = list[int](), list[list[float]]()
    for whole in idle.rows:
        windows = torch.tensor(whole, dtype=torch.float64)[table]
        pivot = int(windows[0].abs().argmax())
        is_apart = not any(row[pivot] for row in rows) and not windows[0, pivots].any()
        if windows[0].any() and is_apart and torch.allclose(windows, windows[:1]):
            pivots.append(pivot)
            rows.append((windows[0] / windows[0, pivot]).tolist())
    return Free.of_lists(axes, pivots, rows)


def ignores_free(free: Free, table: Tensor) -> bool:
    """Whether windows can be made to, as they must: nothing along those directions is stationary."""
    return len(within_window(free, table).rows) == len(free.rows)
