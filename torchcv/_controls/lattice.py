"""Equivalent sites, and the positions that each one's share of ψ depends on."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._dynamics.freedom import Free
from .._dynamics.geometry import Geometry
from .._foundation.caching import cached
from .._foundation.functions import Function
from .._structure.interactions import is_symmetry, kinds
from .._structure.scales import FEW
from .._structure.structure import Structure

_LEAST_SITES, _MOST_PER_SITE = 4, 8
# A network on a wider window costs more than it gains.
_MOST_POSITIONS = 24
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

    def with_width(self, width: int, dim: int) -> Lattice | None:
        """With windows of so many sites, or all of them; None if they would be too large."""
        width = min(width, dim // self.per_site)
        ring = self._replace(offsets=tuple(range(-((width - 1) // 2), width // 2 + 1)))
        return Lattice(ring.table(dim), ring) if width * self.per_site <= _MOST_POSITIONS else None

    def table(self, dim: int) -> Tensor:
        places = self.places(dim)
        return torch.cat([places.roll(-offset, 0) for offset in self.offsets], 1)


class Lattice(NamedTuple):
    """`table` is (sites, k). A `ring` can make it anew for any number of sites."""

    table: Tensor
    ring: Ring | None = None

    def widened(self, share: float) -> Lattice | None:
        """Reaching further by this share, if it is a ring that has room for that."""
        if self.ring is None:
            return None
        width, dim = len(self.ring.offsets), len(self.table) * self.ring.per_site
        wider = self.ring.with_width(width + math.ceil(share * (width - 1)), dim)
        return wider if wider and wider.ring != self.ring else None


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


def require_alike(table: Tensor, geometry: Geometry) -> None:
    found = kinds(geometry)[table]
    if (unlike := (found != found[0]).any(2)).any():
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


def _reach(structure: Structure, ring: Ring) -> int:
    """Of the forces, in sites."""
    places, felt = ring.places(structure.dynamics.dim), structure.coupling
    partners = (felt | felt.T)[places[0]].any(0)[places].any(1).nonzero()[:, 0]
    return int(torch.minimum(partners, len(places) - partners).max())


@cached
def found_ring(structure: Structure, *sources: Function) -> Lattice | None:
    """If a shift of the sites is seen to leave the SDE and the `sources` as they are.

    Its windows reach as far as the forces do.
    """
    dim = structure.dynamics.dim
    if dim < _LEAST_SITES or structure.dynamics.own_noise(structure.states[:1]) is None:
        return None
    counts = [n for n in range(1, min(_MOST_PER_SITE, dim // _LEAST_SITES) + 1) if not dim % n]
    for ring in (Ring(n, blocked, ()) for n in counts for blocked in (False, True)[:n]):
        places, order = ring.places(dim), torch.empty(dim, dtype=torch.long)
        order[places] = places.roll(1, 0)
        if is_symmetry(structure, order, sources, structure.states[:FEW]):
            felt, width = structure.coupling, 2 * _reach(structure, ring) + 1
            # Like particles have this symmetry too, but no partners that they keep.
            if width >= len(places) or not torch.equal(felt[order][:, order], felt):
                return None
            found = ring.with_width(width, dim)
            return (
                found
                if found and ignores_free(structure.dynamics.geometry.free, found.table)
                else None
            )
    return None
