"""The dynamics as seen along each position alone: a chain of cells, which can be solved exactly.

For reversible dynamics in one dimension this is the dynamics itself, and in more it is a lower
bound on the times. It knows of wells and tails that trajectories are too short or too few to meet.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._foundation.seeds import fixed_normals
from .._structure.structure import Structure
from .finite_volume import GAP
from .product import ProductRule

# Cells along each axis, by the number of positions; any more would take longer than a pilot.
_CELLS = {1: 384, 2: 72, 3: 24}
# A cell with less of the mass than this has none, and is given this much.
_EMPTY = 1e-40
_SLOW_MODES = 8


class BirthDeathChain(NamedTuple):
    """Cells along one axis in their `order`, with the resistance between each and the next.

    The relaxation `times` belong to the columns of `modes`, which live on the edges.
    """

    axis: int
    order: Tensor
    masses: Tensor
    resistances: Tensor
    times: Tensor
    modes: Tensor

    def centred(self, sources: Tensor) -> Tensor:
        """From ∫hμ in each cell, (cells, n), to the same for h less its mean."""
        return sources - self.masses[:, None] * sources.sum(0)

    def currents(self, sources: Tensor) -> Tensor:
        """From ∫hμ in each cell, (cells, n), to edges whose products sum to ρ(h, h′)."""
        below, above = _either_side(self.centred(sources))
        # Summed from the lighter side, a current keeps its digits far out in a tail.
        lighter = torch.lt(*_either_side(self.masses))[:, None]
        return below.where(lighter, -above) * self.resistances.sqrt()[:, None]

    @property
    def waits(self) -> Tensor:
        """The mean time between two excursions from the middle to each cell."""
        total = torch.cat([self.resistances.new_zeros(1), self.resistances])
        middle = int((self.masses.cumsum(0) < 0.5).sum())
        inwards = self.resistances[:middle].flip(0).cumsum(0).flip(0)
        return torch.cat([inwards, total[:1], total[middle + 1 :].cumsum(0)])


class Marginals(NamedTuple):
    """A grid of `states`, with `weights` of shape (copies, *cells), and a chain for each axis."""

    states: Tensor
    weights: Tensor
    chains: list[BirthDeathChain]

    @property
    def has_barrier(self) -> bool:
        """One sets a few slow modes apart from the rest."""
        slowest = (chain.times[-_SLOW_MODES:] for chain in self.chains)
        return any(bool((times[1:] > GAP * times[:-1]).any()) for times in slowest)

    def sources(self, values: Tensor) -> list[Tensor]:
        """From a function's values at the states to its integral over each chain's cells."""
        weighted = self.weights[..., None] * values.nan_to_num(0, 0, 0).view(
            *self.weights.shape, -1
        )
        return [_along(weighted, chain.axis)[chain.order] for chain in self.chains]


def _either_side(cells: Tensor) -> tuple[Tensor, Tensor]:
    """The sums below and above each edge."""
    return cells[:-1].cumsum(0), cells[1:].flip(0).cumsum(0).flip(0)


def _along(grid: Tensor, axis: int) -> Tensor:
    """From (copies, *cells, n) to the sums over all other axes, (cells, n)."""
    return grid.movedim(axis + 1, 0).flatten(1, -2).sum(1)


def _chain(
    axis: int, nodes: Tensor, masses: Tensor, conductances: Tensor, period: float
) -> BirthDeathChain:
    # A circle is cut where it conducts worst.
    first = int(conductances.argmin()) if period else 0
    order = torch.arange(len(nodes)).roll(-first)
    masses, conductances = (each[order].clamp_min(_EMPTY) for each in (masses, conductances))
    gaps = nodes[order].diff() % period if period else nodes.diff()
    resistances = gaps.square() / (conductances[:-1] * conductances[1:]).sqrt()
    below, above = _either_side(masses)
    # Where one side is empty, nothing is there to relax.
    resistances = resistances * (below.minimum(above) > len(masses) * _EMPTY)
    green = torch.outer(below * resistances.sqrt(), above * resistances.sqrt()).triu()
    times, modes = torch.linalg.eigh(green, "U")
    return BirthDeathChain(axis, order, masses, resistances, times.clamp_min(0), modes)


def find_marginals(structure: Structure, rule: ProductRule) -> Marginals | None:
    """None unless the dynamics is reversible, up to its momenta, and a grid resolves its density."""
    dynamics, count = structure.dynamics, _CELLS.get(structure.dynamics.dim, 0)
    if max(rule.least_counts) > count or structure.reflection is None:
        return None
    nodes, q, weights = rule.position_grid([count] * dynamics.dim)
    spread = dynamics.thermal_spread(q)
    momenta = dynamics.momenta(fixed_normals(len(q), len(spread)))
    # Both signs of the momenta, so that what is odd in them has no marginal.
    copies = [torch.cat([q, sign * momenta], 1) for sign in (1, -1)[: 1 + bool(len(spread))]]
    states, shape = torch.cat(copies), (len(copies), *map(len, nodes))
    weights = (weights / weights.sum() / len(copies)).repeat(len(copies))
    diffusivity = dynamics.diffusivity(states)
    conductances = (weights[:, None] * diffusivity).nan_to_num(0).view(*shape, -1)
    # Without friction a position has no overdamped limit.
    if not conductances.flatten(0, -2).any(0).all() or not diffusivity.isfinite().any(0).all():
        return None
    weights = weights.view(shape)
    chains = [
        _chain(
            axis,
            nodes[axis],
            _along(weights[..., None], axis)[:, 0],
            _along(conductances, axis)[:, axis],
            dynamics.geometry.periods[axis],
        )
        for axis in range(dynamics.dim)
        if axis not in dynamics.geometry.free.fixed
    ]
    return Marginals(states, weights, chains)
