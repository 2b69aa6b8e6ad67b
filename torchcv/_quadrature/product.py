"""The rule for a few coordinates: a grid."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional

from .._foundation.functions import Function
from .._foundation.seeds import stream
from .._structure.chart import Chart
from ..kernels import beat, sent, sent_like
from .rules import WeightedRule

# A Gaussian holds 1e-10 of its variance beyond this many standard deviations.
_GAUSSIAN_REACH = 7.0
# A wider rule reaches so many times further, and keeps points this far below the largest log-weight.
_WIDENING, _WIDER_DEPTH = 1.5, 500


class ProductRule(WeightedRule):
    """A product of randomly shifted trapezoid rules; on a line, through x = centre + scale·sinh t.

    They converge spectrally on a circle and, for a decaying integrand, on a line. `box` holds
    (low, high, centre, scale, finest length) for each of the first `dim` coordinates.
    """

    name, order = "quadrature", 1.5

    def __init__(self, chart: Chart, peak: float, box: list[list[float]]) -> None:
        super().__init__(chart, peak)
        dynamics, momenta = chart.dynamics, chart.dynamics.size - chart.dynamics.dim
        self._box = box + [[-_GAUSSIAN_REACH, _GAUSSIAN_REACH, 0, 3, 1]] * momenta
        self._periods = chart.periods + (0.0,) * momenta
        self._real = dynamics.size - len(chart.dummies)
        self._counts = []
        for axis, (_, _, _, scale, finest) in enumerate(self._box):
            low, high = self._ends(axis)
            count = max(8.0, (high - low) * (1 if self._periods[axis] else scale) / finest)
            self._counts.append(1.0 if axis in chart.dummies else count)
        self._extra_levels = max(0, math.ceil(math.log2(256 / math.prod(self._counts))))
        self._base_points = math.ceil(math.prod(self._counts) * 2**self._extra_levels)
        self.is_efficient = self._real <= 4 and self._base_points <= 2**16

    def _ends(self, axis: int) -> tuple[float, float]:
        low, high, centre, scale, _ = self._box[axis]
        if self._periods[axis]:
            return low, high
        return math.asinh((low - centre) / scale), math.asinh((high - centre) / scale)

    def wider(self) -> ProductRule:
        """With the same spacing, and ends that lie far further out in the tails."""
        wide = copy.copy(self)
        wide._box, wide._counts, wide._depth = list(self._box), list(self._counts), _WIDER_DEPTH
        for axis, (_, _, centre, scale, finest) in enumerate(self._box):
            if not (self._periods[axis] or axis in self._chart.dummies):
                ends = (centre + scale * math.sinh(_WIDENING * t) for t in self._ends(axis))
                wide._box[axis] = [*ends, centre, scale, finest]
                wide._counts[axis] *= _WIDENING
        wide._base_points = math.ceil(math.prod(wide._counts) * 2**self._extra_levels)
        return wide

    def misses(self, x: Tensor) -> Tensor:
        """For each state, whether it lies beyond the points of this rule."""
        chart, dim = self._chart, self.dynamics.dim
        # On the way back and forth, an end comes to lie where positions can still be told apart.
        low, high = chart.coordinates(chart.positions(sent_like(self._box[:dim], x).T[:2]))
        lines = [not (self._periods[axis] or axis in chart.dummies) for axis in range(dim)]
        y = chart.coordinates(x[:, :dim])
        outside = (((y <= low) | (y >= high)) * sent_like(lines, x)).any(1)
        reach = self._box[-1][1] if len(self._box) > dim else math.inf
        return outside | (self.dynamics.kinetic_energy(x) > reach**2 / 2)

    def _axis(self, axis: int, count: int, shifts: Tensor) -> Tensor:
        """For each of the `shifts`, rows of (coordinate, log of its share of the volume)."""
        (low, high), (_, _, centre, scale, finest) = self._ends(axis), self._box[axis]
        if axis in self._chart.dummies:
            return shifts.new_zeros(len(shifts), 1, 2)
        width = (high - low) / count
        edges = torch.linspace(low, high - width, count, dtype=torch.float64, device=shifts.device)
        t = edges.add(shifts[:, None], alpha=width)
        if self._periods[axis]:
            return torch.stack([t, torch.zeros_like(t)], -1)
        x, log_volume = centre + scale * t.sinh(), t.cosh().log()
        if axis >= self.dynamics.dim:
            log_volume -= (x / finest).square() / 2
        return torch.stack([x, log_volume], -1)

    def _grids(
        self, seeds: list[int], level: int, device: torch.device
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Like `points` for several replicates, one after another within each piece."""
        dim, generators = self.dynamics.dim, map(torch.Generator().manual_seed, seeds)
        shifts = [torch.rand(len(self._box), dtype=torch.float64, generator=g) for g in generators]
        by_axis = sent(torch.stack(shifts, 1), device)
        finer = 2 ** ((level + self._extra_levels) / max(self._real, 1))
        axes = [
            self._axis(axis, round(self._counts[axis] * finer), each)
            for axis, each in enumerate(by_axis)
        ]
        positions, momenta = (
            math.prod(a.shape[1] for a in part) for part in (axes[:dim], axes[dim:])
        )
        # The density is evaluated once for all the momenta that share a position.
        p, p_volume = _product(axes[dim:], range(momenta), by_axis[0])
        p, piece = self.dynamics.momenta(p), max(1, self.piece // momenta)
        for first in range(0, positions, piece):
            places = range(first, min(first + piece, positions))
            q, q_volume = (part.flatten(0, 1) for part in _product(axes[:dim], places, by_axis[0]))
            q, weights = self._weighted(q, q_volume)
            shape = (-1, len(seeds), len(places), momenta)
            q = q.T.unflatten(1, shape[1:3])
            grid = [q[..., None].expand(shape), p.permute(2, 0, 1)[:, :, None].expand(shape)]
            weights = weights.view(*shape[1:3], 1) * p_volume.exp()[:, None]
            yield torch.cat(grid).flatten(1).T, weights.flatten()

    @property
    def least_counts(self) -> list[float]:
        """The nodes along each position that resolve the density."""
        return self._counts[: self.dynamics.dim]

    def position_grid(self, counts: list[int]) -> tuple[list[Tensor], Tensor, Tensor]:
        """Each axis's nodes, all their combinations and the weights."""
        middle = torch.full((1,), 0.5, dtype=torch.float64)
        axes = [self._axis(axis, count, middle) for axis, count in enumerate(counts)]
        total = math.prod(axis.shape[1] for axis in axes)
        # The last axis is to vary fastest.
        q, volume = (part[0] for part in _product(axes[::-1], range(total), middle))
        places = torch.arange(max(counts))
        nodes = torch.stack([axis[0, places % axis.shape[1], 0] for axis in axes], 1)
        nodes = self._chart.positions(nodes).T
        return [n[: a.shape[1]] for n, a in zip(nodes, axes, strict=True)], *self._weighted(
            q.flip(1), volume
        )

    def positions_at(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """From points of the unit cube, (K, dim), to positions and their weights."""
        axes = torch.cat([self._axis(axis, 1, each) for axis, each in enumerate(places.T)], 1)
        return self._weighted(axes[..., 0], axes[..., 1].sum(1))

    def points(
        self, seed: int, level: int, device: torch.device
    ) -> Iterator[tuple[Tensor, Tensor]]:
        return self._grids([seed], level, device)

    def sums(
        self, function: Function, seed: int, level: int, replicates: range, device: torch.device
    ) -> Tensor:
        if device.type != "cuda" and self.size(level) > 2 * self.piece:
            return super().sums(function, seed, level, replicates, device)
        # One replicate would leave a GPU idle between its many small launches, and a small
        # grid a CPU waiting for Python.
        seeds, rows = [stream(seed, level, replicate) for replicate in replicates], []
        for x, weights in self._grids(seeds, level, device):
            beat()
            terms = weights[:, None] * functional.pad(function(x), (1, 0), value=1)
            rows.append(terms.unflatten(0, (len(seeds), -1)).sum(1))
        return torch.stack(rows).sum(0)[:, None]


def _product(axes: list[Tensor], places: range, shifts: Tensor) -> tuple[Tensor, Tensor]:
    """These `places` of the grid, and the logs of their volumes, for each of the `shifts`."""
    index = torch.arange(places.start, places.stop, device=shifts.device)
    chosen = shifts.new_empty(len(shifts), len(places), len(axes), 2)
    for column, axis in enumerate(axes):
        chosen[:, :, column], index = axis[:, index % axis.shape[1]], index // axis.shape[1]
    return chosen[..., 0], chosen[..., 1].sum(-1)
