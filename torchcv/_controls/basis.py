"""A control on a basis that grows, for one or two coordinates. Each grid shows the last one's error."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..kernels import phase
from .ansatz.spline import padded_length
from .building import sides_to_solve, solved_control
from .control import Control
from .equation import Equation
from .galerkin import Galerkin, Solution
from .grid import Grid

# A kernel looks up 16 numbers for each output, and tracing it takes as long as its table is.
MOST_OUTPUTS, _LONGEST_TABLE = 16, 2**17
# By the number of lines. The largest factorisation takes about a second.
_MOST_CELLS = {1: 2**15 - 3, 2: 2**14}
# The factors on a line's cells: alone, beside one that is about as rough, and beside a far rougher.
_FAST_GROWTH, _EVEN_GROWTH, _SLOW_GROWTH, _FAR_ROUGHER = 2, 1.5, 1.25, 8
# At the slowest growth and the lowest order, the error is up to so many times the last change.
_MARGIN = 2
# Without reversibility, errors are taken to fall once a grid leaves less than this of a source, and
# of the residual before it; or no more than rounding does.
_CONVERGING, _FALLING, _ROUNDING = 0.3, 0.9, 1e-7
# For one coefficient, by the number of lines.
_CELL_SECONDS = {1: 3e-6, 2: 6e-5}

Sides = tuple[tuple[Galerkin, Solution], ...]


@dataclass(frozen=True, eq=False)
class BasisFit:
    """The `sides` solve the forward equation, and the adjoint one unless that follows from it.

    Sizes are root mean squares on the host, with the components of f first and then those of g.
    """

    equations: tuple[Equation, Equation | None]
    sides: Sides
    coarser: Sides = ()
    earlier_losses: tuple[float, ...] = ()

    @classmethod
    def first(
        cls, forward: Equation, adjoint: Equation | None, cells: Sequence[float] = ()
    ) -> BasisFit | None:
        """On no fewer `cells` than these. None if no grid serves these equations."""
        sides = [forward, adjoint] if adjoint else [forward]
        if max(side.source.size for side in sides) > MOST_OUTPUTS:
            return None
        grid = Grid.of(forward.survey, *dict.fromkeys(side.source.function for side in sides))
        if grid is not None and len(cells) == len(grid.lines):
            wanted = grid.with_cells(list(map(max, cells, grid.cells)))
            # Another problem's cells must leave room for a finer grid.
            has_room = (_FAST_GROWTH + 1) * math.prod(wanted.cells) < _MOST_CELLS[len(cells)]
            grid = wanted if has_room else grid
        return None if grid is None else cls((forward, adjoint), ())._on(grid)

    def _on(self, grid: Grid) -> BasisFit | None:
        equations = sides_to_solve(*self.equations)
        numbers = padded_length(math.prod(grid.shape)) * max(e.source.size for e in equations)
        if math.prod(grid.cells) > _MOST_CELLS[len(grid.lines)] or numbers > _LONGEST_TABLE:
            return None
        with phase("solving on a basis"):
            systems = [Galerkin(grid, equation) for equation in equations]
            try:
                sides = tuple((system, system.solved()) for system in systems)
            except RuntimeError:  # The matrix is singular.
                return None
            fit = BasisFit(self.equations, sides, self.sides, self.losses if self.sides else ())
            if not math.isfinite(fit.loss):
                return None
        self.equations[0].call.report.loss(fit.loss, len(fit.earlier_losses))
        return fit

    @property
    def grid(self) -> Grid:
        return self.sides[0][0].grid

    def finer(self) -> BasisFit | None:
        """None if that would be too large."""
        grid, growths = self.grid, [float(_FAST_GROWTH)]
        if len(grid.lines) > 1:
            rough = self.equations[0].call.team.broadcast(
                self.sides[0][0].roughness(self.sides[0][1])
            )
            is_even = _FAR_ROUGHER * min(rough) >= max(rough)
            uneven = [_FAST_GROWTH if each == max(rough) else _SLOW_GROWTH for each in rough]
            growths = [_EVEN_GROWTH] * len(rough) if is_even else uneven
        return self._on(grid.with_cells([n * g for n, g in zip(grid.cells, growths, strict=True)]))

    @property
    def finer_seconds(self) -> float:
        """A model of what `finer` takes."""
        cells = _FAST_GROWTH * math.prod(self.grid.cells) * len(self.sides)
        return _CELL_SECONDS[len(self.grid.lines)] * cells

    @staticmethod
    def _both(each: Sequence[Tensor]) -> Tensor:
        return torch.cat([each[-1], each[0]])

    @cached_property
    def residuals(self) -> Tensor:
        return self._both([system.size(found.residuals) for system, found in self.sides])

    @cached_property
    def time(self) -> float:
        """About how long g stays correlated."""
        system, found = self.sides[0]
        return float(system.size(found.values).max() / system.equation.spread.max())

    @property
    def lasting(self) -> float:
        """For all that is known, its residual does so for as long."""
        return self.time

    @cached_property
    def loss(self) -> float:
        """As `Trainer.loss`."""
        spreads = self._both([system.equation.spread for system, _ in self.sides])
        return self.equations[0].call.team.broadcast(
            float((self.residuals / spreads).square().mean())
        )

    @property
    def losses(self) -> tuple[float, ...]:
        return *self.earlier_losses, self.loss

    @property
    def is_reversible(self) -> bool:
        """Then each grid gives the best solution that it has, in the energy."""
        return self.equations[0].structure.is_reversible

    @property
    def is_converging(self) -> bool:
        """Whether the change from the coarser grid says how large the error is."""
        if not self.coarser or self.sides[0][0].hides_a_barrier:
            return False
        if self.is_reversible:
            return True
        before = self._both([system.size(found.residuals) for system, found in self.coarser])
        spreads = self._both([system.equation.spread for system, _ in self.sides])
        most = (_CONVERGING * spreads).minimum(_FALLING * before).maximum(_ROUNDING * spreads)
        return bool((self.residuals <= most).all())

    def error_factors(self) -> Tensor:
        """Bounds on two factors whose product exceeds ρ(r*, r), the term that is left to trajectories.

        With δ = Ψ − ψ, that term is ⟨r*, δ⟩. For reversible dynamics it is also ½E[σᵀ∇δ*·σᵀ∇δ].
        """
        in_energy, errors = self.is_reversible, []
        power, count = 0.5 if in_energy else 1, len(self.sides) if in_energy else 1
        for (system, found), (_, coarse) in zip(self.sides[:count], self.coarser, strict=False):
            change = _MARGIN**power * system.change(found, coarse.psi, in_energy)
            # What is finer than both grids lasts no longer than it takes to cross a cell.
            errors.append(change + system.within_cells(found, power))
        left = errors[-1] if in_energy else self.residuals[: -len(errors[0])]
        return torch.cat([left, errors[0]])

    def control(self) -> Control:
        return solved_control([found.psi for _, found in self.sides], *self.equations, self.losses)
