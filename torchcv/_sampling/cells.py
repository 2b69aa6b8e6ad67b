"""Reversible dynamics in a few positions as jumps between the cells of a grid, which can be solved.

It is a few percent off, so no result comes from it. It knows the slow modes, which trajectories
that cross no barrier cannot measure, and how much of a residual lies in them.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels import beat
from .law import Law

# Along an axis, by the number of positions; and at least this multiple of what resolves μ.
_LEAST_COUNTS, _FINER, _LARGEST_GRID = {1: 384, 2: 64, 3: 20}, 1.5, 200_000
# Beyond so many occupied cells a factorisation takes seconds.
_MOST_CELLS = 40_000
# Of the heaviest cell: lighter ones are left out, and so are barriers that are higher than this.
_LIGHTEST = 1e-13
# Of the mass: what may be cut off from the rest.
_NEGLIGIBLE = 1e-9
# Modes are slow if the next is so many times faster; in a flat box that factor is 4.
_GAP, _MODES, _ITERATIONS = 8, 16, 12
# In kT. On a circle a barrier sets no mode apart, but ψ bends on top of it all the same.
_LEAST_BARRIER = 4.0
# A mode is this large in a well that holds a hundredth of the mass.
_RARE_AMPLITUDE = 10


class Cells:
    """`states` are the occupied cells, and `times` those of the slow modes, which may be none.

    `fast_time` is that of the slowest other mode.
    """

    def __init__(self, states: Tensor, masses: Tensor, conductances: Any) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        self.states, self.masses = states, masses / masses.sum()
        self._conductances = conductances = conductances / float(masses.sum())
        outflow = np.asarray(conductances.sum(1)).ravel()
        # Tying one cell to the ground fixes the constant, and carries no current.
        outflow[int(masses.argmax())] *= 2
        self._factors = splu(
            sparse.csc_matrix(sparse.diags(outflow) - conductances),
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        times, modes = self._slowest()
        gaps = (times[:-1] > _GAP * times[1:])[: _MODES - 4].nonzero()
        slow = int(gaps.max()) + 1 if len(gaps) else 0
        self.times, self._modes, self.fast_time = times[:slow], modes[:, :slow], float(times[slow])

    @property
    def is_two_wells(self) -> bool:
        """Whether there is one slow mode at most, and neither of its sides is rare."""
        return len(self.times) < 2 and not (self._modes.abs() > _RARE_AMPLITUDE).any()

    def _centred(self, values: Tensor) -> Tensor:
        return values - self.masses @ values

    def _loads(self, sources: Tensor) -> Tensor:
        return self.masses[:, None] * self._centred(sources.nan_to_num(0, 0, 0))

    def solved(self, sources: Tensor) -> Tensor:
        """−L⁻¹ of each column of values in the cells."""
        return self._centred(torch.from_numpy(self._factors.solve(self._loads(sources).numpy())))

    def _slowest(self) -> tuple[Tensor, Tensor]:
        """By inverse iteration on a subspace. The modes have a variance of 1."""
        root, generator = self.masses.sqrt()[:, None], torch.Generator().manual_seed(0)
        images = torch.randn(len(root), _MODES, dtype=root.dtype, generator=generator)
        for _ in range(_ITERATIONS):
            beat()
            basis = torch.linalg.qr(root * images).Q / root
            images = self.solved(basis)
        times, mixing = torch.linalg.eigh((root * basis).T @ (root * images))
        return times.flip(0).abs(), basis @ mixing.flip(1)

    def integrals(self, sources: Tensor) -> Tensor:
        """ρ(h, h) for each column h."""
        sources = sources.nan_to_num(0, 0, 0)
        return (self.masses @ (self._centred(sources) * self.solved(sources))).abs()

    def energies(self, values: Tensor) -> Tensor:
        """Each cell's share in the mean square slope of each column."""
        edges = self._conductances.tocoo()
        starts, ends, sizes = map(torch.from_numpy, (edges.row, edges.col, edges.data))
        terms = sizes[:, None] * (values[starts.long()] - values[ends.long()]).square()
        return (
            torch.zeros_like(values).index_add(0, starts.long(), terms / terms.sum(0)).nan_to_num(0)
        )

    def amplitudes(self, sources: Tensor) -> Tensor:
        """(modes, n), whose products sum to what the slow modes add to ρ."""
        return self.times.sqrt()[:, None] * (self._modes.T @ self._loads(sources))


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


def _has_ridge(masses: Tensor, periods: tuple[float, ...]) -> bool:
    """Whether a barrier lies all across some circle."""
    circles = (masses.movedim(axis, 0) for axis in range(masses.ndim) if periods[axis])
    marginals = (each.reshape(len(each), -1).sum(1) for each in circles)
    return any(each.min() < math.exp(-_LEAST_BARRIER) * each.max() for each in marginals)


def _grid(law: Law) -> tuple[list[Tensor], Tensor, Tensor] | None:
    if (quadrature := law.quadrature) is None:
        return None
    least = _LEAST_COUNTS[law.dynamics.dim]
    counts = [max(least, math.ceil(_FINER * count)) for count in quadrature.least_counts]
    return quadrature.position_grid(counts) if math.prod(counts) <= _LARGEST_GRID else None


def _barriers(law: Law) -> Cells | None:
    dynamics, periods = law.dynamics, law.dynamics.geometry.periods
    if dynamics.has_momenta or dynamics.dim not in _LEAST_COUNTS or not dynamics.has_density:
        return None
    if law.has_one_well or dynamics.own_noise(law.probes[:1]) is None:
        return None
    if dynamics.reflection(law.probes[:256]) is None or not (grid := _grid(law)):
        return None
    nodes, states, masses = grid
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
    cells = Cells(states[kept], masses[kept], conductances[kept.numpy()][:, kept.numpy()])
    return cells if len(cells.times) or _has_ridge(masses.view(flows.shape[:-1]), periods) else None


def barriers(law: Law) -> Cells | None:
    """None unless the dynamics is reversible, a grid resolves it, and it has a barrier."""
    return law.remember("barriers", lambda: _barriers(law))
