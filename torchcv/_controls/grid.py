"""Cells over the one or two coordinates that a solution depends on, and the B-splines on them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .._dynamics.frozen import Frozen
from .._foundation.functions import Function
from .._structure.free_directions import idle_directions
from .._systems.survey import Survey
from .ansatz.spline import ORDER, PIECES, Spline, b_splines, generator_terms, padded_length

_MOST_AXES = 2
_LIGHTEST = 1e-50
# The outermost of so many nodes of the static rule mark the ends of a line.
_PROBES = 128
# In spreads: where cells begin to lengthen, and how far a Gaussian momentum is followed.
_SCALE, _MOMENTUM_REACH = 3.0, 7.0
# Without a density, the grid reaches so many times further than typical states do.
_BLIND_REACH = 2.0
# At first, by the number of axes; and as a multiple of the nodes that resolve the density.
_LEAST_CELLS, _FINER = {1: 32, 2: 8}, {1: 2.0, 2: 1.0}
_NODES, _WEIGHTS = (torch.from_numpy(each) for each in np.polynomial.legendre.leggauss(ORDER))


class GridLine(NamedTuple):
    """One coordinate y, in equal `cells` of t from `low` to `high`.

    With z = (y − centre)/scale, t is z round a circle, and otherwise asinh z.
    """

    column: int
    is_periodic: bool
    centre: float
    scale: float
    low: float
    high: float
    walls: tuple[bool, bool]
    cells: int

    @property
    def density(self) -> float:
        return self.cells / (self.high - self.low)

    def nodes(self) -> tuple[Tensor, Tensor]:
        """Gauss's in each cell, and the lengths that they stand for."""
        t = self.low + (torch.arange(self.cells)[:, None] + (_NODES + 1) / 2) / self.density
        z, slope = (t, torch.ones_like(t)) if self.is_periodic else (t.sinh(), t.cosh())
        return self.centre + self.scale * z, _WEIGHTS * slope

    @property
    def frame(self) -> tuple[float, float, int]:
        return self.low, self.density, self.cells - 1


@dataclass(frozen=True, eq=False)
class Grid:
    """The coordinates are states times `ways`. At a wall, a momentum `bounces` or a slope vanishes."""

    ways: Tensor
    lines: tuple[GridLine, ...]
    bounces: bool

    @classmethod
    def of(cls, survey: Survey, *sources: Function) -> Grid | None:
        """The coarsest that resolves the law. None if that takes more lines, or is no box."""
        structure, dynamics = survey.structure, survey.dynamics
        geometry, dim = dynamics.geometry, dynamics.dim
        if isinstance(dynamics, Frozen) or geometry.curved or dynamics.size - dim > _MOST_AXES:
            return None
        # A fluid has no more directions that turn freely than space has.
        if dynamics.size - len(geometry.free.fixed) > 4 * _MOST_AXES:
            return None
        idle = idle_directions(structure, *sources)
        columns = [i for i in range(dynamics.size) if i not in idle.fixed]
        if not 0 < len(columns) <= _MOST_AXES or structure.surface is not None:
            return None
        if structure.obliqueness.is_oblique or (geometry.walls and columns[0] >= dim):
            return None
        ways = idle.reduced(torch.eye(dynamics.size, dtype=torch.float64))[:, columns]
        states = structure.states @ ways
        lines = (_line(survey, i, y, len(columns)) for i, y in zip(columns, states.T, strict=True))
        return cls(ways, tuple(lines), dynamics.has_momenta) if states.std(0).all() else None

    @property
    def cells(self) -> tuple[int, ...]:
        return tuple(line.cells for line in self.lines)

    def with_cells(self, cells: Sequence[float]) -> Grid:
        lines = (a._replace(cells=math.ceil(n)) for a, n in zip(self.lines, cells, strict=True))
        return replace(self, lines=tuple(lines))

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the coefficients."""
        return tuple(cells + ORDER - 1 for cells in self.cells)

    @cached_property
    def _strides(self) -> Tensor:
        return torch.tensor([math.prod(self.shape[i + 1 :]) for i in range(len(self.lines))])

    @cached_property
    def _offsets(self) -> Tensor:
        return (
            torch.tensor([*itertools.product(range(ORDER), repeat=len(self.lines))]) @ self._strides
        )

    def _nodes(self) -> tuple[Tensor, Tensor]:
        """States, cell after cell, and their volumes."""
        count = len(self.lines)
        x = self.ways.new_zeros(*self.cells, *[ORDER] * count, len(self.ways))
        volumes = torch.ones_like(x[..., 0])
        for axis, line in enumerate(self.lines):
            shape = [1] * 2 * count
            shape[axis], shape[count + axis] = line.cells, ORDER
            y, lengths = line.nodes()
            x[..., line.column], volumes = y.view(shape), volumes * lengths.view(shape)
        return x.view(-1, len(self.ways)), volumes.flatten()

    def weighted_nodes(self, log_weight: Function) -> tuple[Tensor, Tensor, Tensor]:
        """The nodes, their weights with a sum of 1, and the log of the weight function below its top."""
        x, volumes = self._nodes()
        logs = log_weight(x).nan_to_num(-math.inf, -math.inf)
        weights = (logs + volumes.log()).softmax(0)
        # Far out a user's function may overflow, so those nodes move to where it does not.
        matters = weights > _LIGHTEST
        return x.where(matters[:, None], x[weights.argmax()]), weights * matters, logs - logs.max()

    def splines(self, drift: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The B-splines that reach into each cell, and their generators, as (cells, splines, nodes).

        The `drift` and the columns of σ, which are the rows of `noise`, are those at the nodes.
        """
        count, ways, factors = len(self.lines), self._scaled_ways, []
        for axis, line in enumerate(self.lines):
            z = (line.nodes()[0].flatten() - line.centre) / line.scale
            own = b_splines(z, line.is_periodic, line.frame, PIECES)[1]
            shape = [1] * 3 * count
            shape[axis::count] = ORDER, line.cells, ORDER
            factors.append(own.view(-1, *shape))

        def product(orders: Sequence[int]) -> Tensor:
            each = (own[order] for own, order in zip(factors, orders, strict=True))
            return reduce(torch.mul, each).view(ORDER**count, -1)

        values = product([0] * count)
        generated = torch.zeros_like(values)
        for orders, factor in generator_terms(drift @ ways, noise @ ways):
            if factor.any():
                generated.addcmul_(product(orders), factor)
        by_cell = lambda rows: rows.unflatten(1, (-1, ORDER**count)).transpose(0, 1).contiguous()
        return by_cell(values), by_cell(generated)

    @cached_property
    def places(self) -> Tensor:
        """Of each cell's splines among the coefficients."""
        corners = torch.cartesian_prod(*map(torch.arange, self.cells)).view(-1, len(self.lines))
        return (corners @ self._strides)[:, None] + self._offsets

    @property
    def _scaled_ways(self) -> Tensor:
        return self.ways / self.ways.new_tensor([line.scale for line in self.lines])

    def extension(self) -> Any:
        """The sparse matrix from free numbers to coefficients that keep to periods and walls."""
        from scipy import sparse

        numbers = np.arange(math.prod(self.shape)).reshape(self.shape)
        own, mixing = numbers.copy(), None
        for axis, line in enumerate(self.lines):
            lined = np.moveaxis(own, axis, 0)
            if line.is_periodic:
                lined[line.cells :] = lined[: ORDER - 1]
            for inwards in (way for way, wall in zip((1, -1), line.walls, strict=True) if wall):
                if not self.bounces:
                    lined[::inwards][0] = lined[::inwards][2]
                    continue
                # The outermost number stands for six times the value at the wall, which is even.
                outer, *inner = numbers[::inwards][:3]
                lined[::inwards][0] = np.minimum(outer, outer[::-1])
                entries = np.repeat([-4.0, -1.0], len(outer)), (np.tile(outer, 2), np.ravel(inner))
                mixing = sparse.identity(own.size) if mixing is None else mixing
                mixing = mixing + sparse.csr_matrix(entries, (own.size, own.size))
        free = np.unique(own.ravel(), return_inverse=True)[1]
        tied = sparse.csr_matrix((np.ones(own.size), free, np.arange(own.size + 1)))
        return tied if mixing is None else mixing @ tied

    def spline(self, coefficients: Tensor, shape: Sequence[int]) -> Spline:
        """With a column of `coefficients` for each output."""
        rows = [(a.centre / a.scale, *a.frame) for a in self.lines]
        spare = padded_length(len(coefficients)) - len(coefficients)
        tensors = {
            "table": functional.pad(coefficients, (0, 0, 0, spare)).contiguous(),
            "ways": self._scaled_ways,
            "frame": torch.cat([self.ways.new_tensor(rows).T, self._strides[None]]),
            "offsets": self._offsets.double(),
        }
        return Spline([line.is_periodic for line in self.lines], shape, tensors)


def _line(survey: Survey, column: int, y: Tensor, count: int) -> GridLine:
    """For a coordinate with the typical values `y`, which is one of so many."""
    structure, geometry, rule = survey.structure, survey.dynamics.geometry, survey.product_rule
    is_position, period = column < geometry.dim, geometry.periods[column]
    centre, scale, walls = 0.0, period or _SCALE * float(y.std()), (False, False)
    finest = float(structure.resolution[column]) / _FINER[count]
    if is_position:
        finest = min(finest, float(structure.sharpness.widths[column]))
    if period:
        ends = [0.0, 1.0]
    elif not is_position and survey.dynamics.has_density:
        ends = [side * math.asinh(_MOMENTUM_REACH / _SCALE) for side in (-1, 1)]
        finest = math.inf
    else:
        centre = float(y.mean()) * is_position
        low, high = (
            centre + side * _BLIND_REACH * float((y - centre).abs().max()) for side in (-1, 1)
        )
        if is_position and rule is not None:
            counts = [_PROBES if axis == column else 1 for axis in range(geometry.dim)]
            low, high = map(float, rule.position_grid(counts)[0][column].aminmax())
        if is_position:
            lows, highs = geometry.walls.lows, geometry.walls.highs
            walls = math.isfinite(lows[column]), math.isfinite(highs[column])
            low = max(lows[column] if walls[0] else low, geometry.ends.lows[column])
            high = min(highs[column] if walls[1] else high, geometry.ends.highs[column])
        ends = [math.asinh((end - centre) / scale) for end in (low, high)]
    cells = max(_LEAST_CELLS[count], (ends[1] - ends[0]) * scale / finest)
    if is_position and rule is not None:
        cells = max(cells, _FINER[count] * rule.least_counts[column] * bool(period))
    return GridLine(column, bool(period), centre, scale, ends[0], ends[1], walls, math.ceil(cells))
