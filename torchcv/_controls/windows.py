"""Finds the sites of the interaction graph, a window round each, and how they differ."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from .._dynamics.geometry import with_momenta
from .._foundation.caching import cached
from .._foundation.functions import Function
from .._structure.interactions import (
    changes_partners,
    drift_and_noise,
    source_coupling,
    source_slopes,
)
from .._structure.particles import AXES_OF_SPACE
from .._structure.structure import Structure
from .lattice import Lattice, Ring, ignores_free, unlike_first

_LEAST_SITES, _MOST_PER_SITE = 4, 8
# A network on a wider window costs more than it gains.
_MOST_POSITIONS = 24
# Sites are compared at so many states, and may differ in so many ways.
_PROBES, _MOST_SHARES = 16, 6
# A difference of this relative size leaves less of the source's variance than a network does.
_NEGLIGIBLE = 0.01
# Of the source's variance, what those ways must hold for one network to serve all sites.
_LEAST_HELD = 0.9


def _shapes(sites: int, axes: int = AXES_OF_SPACE) -> Iterator[tuple[int, ...]]:
    """The boxes that so many sites fill."""
    yield (sites,)
    for last in range(_LEAST_SITES, sites // _LEAST_SITES + 1) if axes > 1 else ():
        if not sites % last:
            yield from ((*rest, last) for rest in _shapes(sites // last, axes - 1))


def _shifted(shape: tuple[int, ...], sites: Tensor, offsets: Tensor, sign: int = 1) -> Tensor:
    """Round a box, in which both are counted row by row."""
    pairs = zip(*(np.unravel_index(each.numpy(), shape) for each in (sites, offsets)), strict=True)
    return torch.from_numpy(np.ravel_multi_index([a + sign * b for a, b in pairs], shape, "wrap"))


def _principal(columns: Tensor) -> tuple[Tensor, float]:
    """The few profiles over the sites that the `columns` are made of, and the share that they hold."""
    profiles, sizes, _ = torch.linalg.svd(columns, full_matrices=False)
    count = min(_MOST_SHARES, int((sizes > _NEGLIGIBLE * sizes[0]).sum()))
    kept = profiles[:, :count] * sizes[:count] / sizes[0]
    return kept, float(sizes[:count].square().sum() / sizes.square().sum())


def products(first: Tensor, second: Tensor) -> Tensor | None:
    """Shares that span the products of these, or None if all sites then have the same."""
    shares = _principal((first[:, :, None] * second[:, None]).flatten(1))[0]
    shares = shares / shares[shares[:, 0].abs().argmax(), 0]
    return None if shares.shape[1] == 1 and shares.std().nan_to_num(0) < _NEGLIGIBLE else shares


@dataclass(frozen=True, eq=False)
class SiteWindows:
    """`graph` joins the sites of a `layout`, each also to itself, and `width` holds all neighbours.

    If they fill a box of some `shape`, a column of the windows is one offset in it. Otherwise it is
    a rank among the neighbours. A site stands in for a neighbour that it lacks, as at a free end.
    """

    structure: Structure
    layout: Ring
    graph: Tensor
    shape: tuple[int, ...] | None
    width: int
    shares: Tensor | None = None

    @classmethod
    def of(cls, structure: Structure, layout: Ring, felt: Tensor) -> SiteWindows:
        places = layout.places(len(felt))
        graph = felt[places].any(1)[:, places].any(2)
        starts, ends = graph.nonzero().T
        offsets = {s: len(_shifted(s, ends, starts, -1).unique()) for s in _shapes(len(graph))}
        shape, most = min(offsets, key=offsets.__getitem__), int(graph.sum(1).max())
        if offsets[shape] < 2 * most - 1 or most == 1:
            return cls(structure, layout, graph, shape, offsets[shape])
        return cls(structure, layout, graph, None, most)

    @property
    def work(self) -> int:
        """Of all the networks. Columns that do not mean the same at every site count twice."""
        return len(self.graph) * (self.width * self.layout.per_site * (2 - bool(self.shape))) ** 2

    @property
    def is_ring(self) -> bool:
        is_full = self.graph.sum() == len(self.graph) * self.width
        return self.shape == (len(self.graph),) and bool(is_full) and self.shares is None

    @property
    def serves(self) -> bool:
        # Particles that met by chance make a graph too, but never one that fills a box.
        is_lattice = self.shape or not changes_partners(self.structure)
        return bool(is_lattice and self.width < len(self.graph) and self.lattice(self.width))

    @cached_property
    def _places(self) -> Tensor:
        return self.layout.places(self.structure.dynamics.dim)

    def _sites(self, width: int) -> Tensor:
        """For each site, up to so many within two edges of it."""
        near, own = self.graph.double(), torch.arange(len(self.graph))[:, None]
        if width > self.width:
            # Neighbours come first, and then those to which most paths lead.
            near = near * near.numel() + near @ near
        if self.shape is None:
            table = near.fill_diagonal_(math.inf).argsort(dim=1, descending=True, stable=True)
            table = table[:, : min(width, int((near > 0).sum(1).max()))]
        else:
            starts, ends = near.nonzero().T
            totals = _shifted(self.shape, ends, starts, -1).bincount(near[starts, ends])
            offsets = totals.argsort(descending=True, stable=True)[
                : min(width, int(totals.count_nonzero()))
            ]
            offsets = offsets[((offsets + (len(near) - 1) // 2) % len(near)).argsort()]
            table = _shifted(self.shape, own, offsets)
        return table.where(near.gather(1, table) > 0, own)

    def lattice(self, width: int) -> Lattice | None:
        """With windows of up to so many sites, if those can serve. The fullest is the first."""
        sites, shares, geometry = self._sites(width), self.shares, self.structure.dynamics.geometry
        lacking = (sites == torch.arange(len(sites))[:, None]).sum(1) - 1
        rows, ring = lacking.argsort(stable=True), None
        if shares is not None:
            rows = rows[shares[rows].norm(dim=1) > _NEGLIGIBLE]
        elif self.is_ring and not lacking.any():
            signed = sites[0].where(sites[0] <= len(sites) // 2, sites[0] - len(sites))
            ring = self.layout._replace(offsets=tuple(signed.tolist()))
        table = self._places[sites[rows]].flatten(1)
        if table.shape[1] > _MOST_POSITIONS or unlike_first(table, geometry).any():
            return None
        shares = None if shares is None else shares[rows]
        return Lattice(table, ring, shares) if ignores_free(geometry.free, table) else None

    def _responses(self, quantities: Callable[[int, Tensor], Tensor]) -> Tensor:
        """Each site's own `quantities` when its window holds what the fullest one did.

        They depend on nothing else, so sites that are alike agree exactly.
        """
        dynamics, sites, found = self.structure.dynamics, self._sites(self.width), []
        every = torch.arange(len(sites))
        model = int((sites == every[:, None]).sum(1).argmin())
        for turn, state in enumerate(self.structure.states[:_PROBES]):
            x = state.repeat(len(sites), 1)
            # A site's own values come last, since it may stand in for a neighbour.
            for each in (sites, every[:, None]):
                columns = with_momenta(self._places[each].flatten(1), dynamics.dim, dynamics.size)
                x.scatter_(1, columns, state[columns[model]].expand_as(columns))
            own = quantities(turn, dynamics.geometry.inside(x))
            found.append(own.take_along_dim(self._places[:, None], 2).nan_to_num(0, 0, 0))
        both = torch.cat(found, 2)
        return (both / both.norm(dim=(0, 2), keepdim=True)).nan_to_num(0).flatten(1)

    def told_apart(self, sources: Sequence[Function]) -> SiteWindows | None:
        """With shares: ψ is linear in each site's part of the source, and nearly so in its forces."""
        structure = self.structure
        forces = self._responses(lambda _, x: drift_and_noise(structure.dynamics, x))
        slopes = self._responses(partial(source_slopes, structure, sources))
        parts, held = _principal(slopes if slopes.any() else torch.ones_like(slopes))
        if held < _LEAST_HELD:
            return None
        return replace(self, shares=products(parts, _principal(forces)[0]))


@cached
def found_windows(structure: Structure, *sources: Function) -> SiteWindows | None:
    """The cheapest that hold every term of the SDE and of the `sources`, and not the whole state."""
    dim = structure.dynamics.dim
    if dim < _LEAST_SITES or structure.dynamics.own_noise(structure.states[:1]) is None:
        return None
    if structure.coupling.sum(1).max() > _MOST_POSITIONS:
        return None
    felt = structure.coupling | source_coupling(structure, sources)
    if (felt := felt | felt.T).sum(1).max() > min(_MOST_POSITIONS, dim - 1):
        return None
    counts = [n for n in range(1, min(_MOST_PER_SITE, dim // _LEAST_SITES) + 1) if not dim % n]
    layouts = (Ring(n, blocked, ()) for n in counts for blocked in (False, True)[:n])
    every = sorted(
        (SiteWindows.of(structure, each, felt) for each in layouts), key=lambda w: w.work
    )
    if (cheapest := next((each for each in every if each.serves), None)) is None:
        return None
    if (found := cheapest.told_apart(sources)) and found.shares is None:
        return found
    # Sites that differ may make larger cells that do not, and a ring of those serves any length.
    cells = (w.told_apart(sources) for w in every if w is not cheapest and w.is_ring and w.serves)
    return next((each for each in cells if each and each.is_ring), found)


def widened(lattice: Lattice, share: float, windows: SiteWindows | None) -> Lattice | None:
    """Reaching further by this share, if it is made of these `windows` and they have room for that."""
    if windows is None:
        return None
    width = lattice.table.shape[1] // windows.layout.per_site
    same = windows.lattice(width)
    if not (same and torch.equal(same.table, lattice.table)):
        return None
    wider = windows.lattice(width + math.ceil(share * (width - 1)))
    return wider if wider and wider.table.shape != lattice.table.shape else None
