"""Reversible dynamics in a few positions as jumps between the cells of a grid, which can be solved.

It is a few percent off, so no result comes from it. It knows the slow modes, which trajectories
that cross no barrier cannot measure, and how much of a residual lies in them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._dynamics.geometry import nearest_image
from .._foundation.seeds import fixed_normals
from .._structure.structure import Structure
from ..kernels import beat
from .product import ProductRule

# The fewest cells along an axis, by the number of positions, and as a multiple of what resolves μ.
_LEAST_COUNTS, _FINER, _LARGEST_GRID = {1: 384, 2: 64, 3: 20}, 1.5, 200_000
# Beyond so many occupied cells a factorisation takes seconds.
_MOST_CELLS = 40_000
# Of the heaviest cell: lighter ones are left out, and so are barriers that are higher than this.
_LIGHTEST = 1e-13
# Of the mass: what may be cut off from the rest.
_NEGLIGIBLE = 1e-9
# Modes are slow if the next is so many times faster; in a flat box that factor is 4.
_GAP, _MODES = 8, 13
# In kT. On a circle a barrier sets no mode apart, but ψ bends on top of it all the same.
_LEAST_BARRIER = 4.0
# A mode is this large in a well that holds a hundredth of the mass.
_RARE_AMPLITUDE = 10
# In kT. An edge whose middle lies so far above its ends has its resistance summed at so many points.
_SLIGHT_DIP, _ALONG_AN_EDGE = 0.25, 8


class SlowModes(NamedTuple):
    """There may be none. Each of the `shapes` has variance 1, and `fast_time` is the next mode's."""

    times: Tensor
    shapes: Tensor
    fast_time: float


@dataclass(frozen=True, eq=False)
class FiniteVolumeGenerator:
    """`states` are the occupied cells. The sparse `conductances` join each to its neighbours."""

    states: Tensor
    masses: Tensor
    conductances: Any

    @cached_property
    def _factors(self) -> Any:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        outflow = np.asarray(self.conductances.sum(1)).ravel()
        # Tying one cell to the ground fixes the constant, and carries no current.
        outflow[int(self.masses.argmax())] *= 2
        matrix = sparse.csc_matrix(sparse.diags(outflow) - self.conductances)
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    @cached_property
    def slow(self) -> SlowModes:
        times, modes = self._slowest()
        gaps = (times[:-1] > _GAP * times[1:]).nonzero()
        count = int(gaps.max()) + 1 if len(gaps) else 0
        return SlowModes(times[:count], modes[:, :count], float(times[count]))

    @property
    def times(self) -> Tensor:
        return self.slow.times

    @property
    def waits(self) -> Tensor:
        """For each slow mode, the time between two visits to its rarer side."""
        return self.slow.times * self.slow.shapes.square().amax(0)

    @property
    def is_two_wells(self) -> bool:
        """Whether there is one slow mode at most, and neither of its sides is rare."""
        return len(self.slow.times) < 2 and not (self.slow.shapes.abs() > _RARE_AMPLITUDE).any()

    def _centred(self, values: Tensor) -> Tensor:
        return values - self.masses @ values

    def _loads(self, sources: Tensor) -> Tensor:
        return self.masses[:, None] * self._centred(sources.nan_to_num(0, 0, 0))

    def solved(self, sources: Tensor) -> Tensor:
        """−L⁻¹ of each column of values in the cells."""
        return self._centred(torch.from_numpy(self._factors.solve(self._loads(sources).numpy())))

    def _slowest(self) -> tuple[Tensor, Tensor]:
        """By Lanczos's method on −L⁻¹. The modes have a variance of 1."""
        from scipy.sparse.linalg import LinearOperator, eigsh

        root = self.masses.sqrt()[:, None]

        def inverse(vector: np.ndarray) -> np.ndarray:
            beat()
            return (root * self.solved(torch.from_numpy(vector).view(-1, 1) / root)).numpy()

        operator = LinearOperator((len(root),) * 2, inverse, dtype=float)
        start = fixed_normals(len(root))
        times, vectors = map(torch.from_numpy, eigsh(operator, _MODES, v0=start.numpy(), tol=1e-3))
        return times.flip(0).abs(), vectors.flip(1) / root

    def integrals(self, sources: Tensor) -> Tensor:
        """ρ(h, h) for each column h."""
        sources = sources.nan_to_num(0, 0, 0)
        return (self.masses @ (self._centred(sources) * self.solved(sources))).abs()

    def energies(self, values: Tensor) -> Tensor:
        """Each cell's share in the mean square slope of each column."""
        edges = self.conductances.tocoo()
        starts, ends, sizes = map(torch.from_numpy, (edges.row, edges.col, edges.data))
        terms = sizes[:, None] * (values[starts] - values[ends]).square()
        return torch.zeros_like(values).index_add(0, starts, terms / terms.sum(0)).nan_to_num(0)

    def amplitudes(self, sources: Tensor) -> Tensor:
        """(modes, n), whose products sum to what the slow modes add to ρ."""
        return self.slow.times.sqrt()[:, None] * (self.slow.shapes.T @ self._loads(sources))


def _conductances(nodes: list[Tensor], flows: Tensor, periods: tuple[float, ...]) -> Any:
    """Between neighbours. `flows`, (*cells, dim), is each cell's mass times its diffusivities."""
    from scipy import sparse

    count = math.prod(flows.shape[:-1])
    numbers, matrix = torch.arange(count).view(flows.shape[:-1]), sparse.csr_matrix((count, count))
    for axis, (places, period) in enumerate(zip(nodes, periods, strict=False)):
        gaps = places.roll(-1) - places
        gaps[-1] = gaps[-1] + period if period and len(places) > 1 else math.inf
        own, starts = flows[..., axis].movedim(axis, -1), numbers.movedim(axis, -1)
        values = ((own * own.roll(-1, -1)).sqrt() / gaps.square()).nan_to_num(0, 0, 0)
        places_in_matrix = starts.flatten().numpy(), starts.roll(-1, -1).flatten().numpy()
        matrix = matrix + sparse.csr_matrix(
            (values.flatten().numpy(), places_in_matrix), matrix.shape
        )
    return matrix + matrix.T


def _with_ridges(conductances: Any, states: Tensor, structure: Structure) -> Any:
    """Lowered where a barrier lies between two cells, as a sharp one across the axes mostly does."""
    edges, log_density = conductances.tocoo(), structure.dynamics.log_density
    starts, ends = map(torch.from_numpy, (edges.row, edges.col))
    logs = log_density(states)
    steps = nearest_image(states[ends] - states[starts], structure.periods)
    level, starts = (logs[starts] + logs[ends]) / 2, states[starts]
    dips = level - log_density(starts + steps / 2) > _SLIGHT_DIP
    if dips.any():
        along = ((torch.arange(_ALONG_AN_EDGE) + 0.5) / _ALONG_AN_EDGE).tolist()
        depths = torch.stack(
            [level[dips] - log_density(starts[dips] + t * steps[dips]) for t in along]
        )
        edges.data[dips.numpy()] /= depths.clamp_max(-math.log(_LIGHTEST)).exp().nanmean(0).numpy()
    return edges.tocsr()


def _has_ridge(masses: Tensor, periods: tuple[float, ...]) -> bool:
    """Whether a barrier lies all across some circle."""
    circles = (masses.movedim(axis, 0) for axis in range(masses.ndim) if periods[axis])
    marginals = (each.reshape(len(each), -1).sum(1) for each in circles)
    return any(each.min() < math.exp(-_LEAST_BARRIER) * each.max() for each in marginals)


def across_barriers(structure: Structure, rule: ProductRule) -> FiniteVolumeGenerator | None:
    """None unless the dynamics is reversible, a grid resolves it, and it has a barrier."""
    dynamics, periods = structure.dynamics, structure.dynamics.geometry.periods
    if dynamics.has_momenta or dynamics.dim not in _LEAST_COUNTS or structure.reflection is None:
        return None
    counts = [max(_LEAST_COUNTS[dynamics.dim], math.ceil(_FINER * n)) for n in rule.least_counts]
    if dynamics.own_noise(structure.states[:1]) is None or math.prod(counts) > _LARGEST_GRID:
        return None
    nodes, states, masses = rule.position_grid(counts)
    if all(periods) and masses.min() > math.exp(-_LEAST_BARRIER) * masses.max():
        return None
    from scipy.sparse.csgraph import connected_components

    masses = masses * (masses > _LIGHTEST * masses.max())
    flows = (masses[:, None] * dynamics.diffusivity(states)).view(*map(len, nodes), -1)
    conductances = _conductances(nodes, flows, periods)
    conductances.eliminate_zeros()
    labels = connected_components(conductances, directed=False)[1]
    kept = torch.from_numpy(labels == labels[int(masses.argmax())])
    if masses[~kept].sum() > _NEGLIGIBLE * masses.sum() or not _MODES < kept.sum() <= _MOST_CELLS:
        return None
    total, conductances = masses[kept].sum(), conductances[kept.numpy()][:, kept.numpy()]
    conductances = _with_ridges(conductances, states[kept], structure)
    cells = FiniteVolumeGenerator(states[kept], masses[kept] / total, conductances / float(total))
    return (
        cells
        if len(cells.slow.times) or _has_ridge(masses.view(flows.shape[:-1]), periods)
        else None
    )
