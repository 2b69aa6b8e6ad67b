"""A control on waves and Hermite polynomials, with a bound that needs no second solve.

Friction damps a polynomial of degree n at the rate Nₙ. Where the residuals r* and r have a mean of
zero at each position, what they leave to the trajectories is at most ‖r*/√N‖ ‖r/√N‖.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._foundation.caching import cached
from .._foundation.devices import CPU
from ..kernels import phase
from .ansatz.fourier_hermite import FourierHermite, wave_slopes
from .ansatz.reflected import reflection_of
from .between_nodes import misfits
from .building import sides_to_solve, solved_control
from .collocation import Collocation, Unsolved
from .control import Control
from .equation import Equation
from .harmonics import Harmonics, along

# Along each axis that holds at least the second number's share of the roughest one's error.
_GROWTH, _ROUGH = 1.35, 0.2
# What a solve leaves, over the residual of the one that it starts from.
_UNSOLVED = 0.01
# An axis whose error is below this share of what is allowed can spare two cells.
_AMPLE = 0.01
# What a grid misses of a smooth system falls below this share in one growth. Of a kink it does not.
_FALLING = 0.6
# For one unknown.
_SECONDS = 5e-6


class _Side(NamedTuple):
    """ψ, and its field. On the finer grid: its residual, and both once that is conserving."""

    psi: FourierHermite
    field: Tensor
    residual: Tensor
    mended: Tensor
    left: Tensor


@dataclass(frozen=True, eq=False)
class HarmonicFit:
    """As a `BasisFit`. It is solved by the `own` system, and judged by the `check` on a finer grid."""

    equations: tuple[Equation, Equation]
    own: Collocation
    check: Collocation
    sides: tuple[_Side, ...]
    earlier_losses: tuple[float, ...]
    is_converging = True

    @classmethod
    def first(
        cls, forward: Equation, adjoint: Equation, cells: Sequence[float], earlier: Control | None
    ) -> HarmonicFit | None:
        """On no fewer `cells` than these, and from the `earlier` control if that is of its kind."""
        if (grid := Harmonics.of(forward.survey)) is None:
            return None
        if len(cells) == len(grid.cells):
            grid = grid.with_cells(list(map(max, cells, grid.cells)))
        return cls._on(grid, (forward, adjoint), earlier, ())

    @classmethod
    def _on(
        cls,
        grid: Harmonics,
        equations: tuple[Equation, Equation],
        earlier: Control | None,
        losses: tuple[float, ...],
    ) -> HarmonicFit | None:
        wanted = sides_to_solve(*equations)
        if grid.is_too_large(sum(each.source.size for each in wanted)):
            return None
        with phase("solving on a basis"):
            # Streaming raises the degree by one.
            finer = grid.with_cells(
                [*(_GROWTH * count + 1 for count in grid.counts), grid.degree + 1]
            )
            own, check = Collocation(grid), Collocation(finer)
            try:
                sides = tuple(_solved(own, check, each, earlier) for each in wanted)
            except Unsolved:
                return None
            fit = cls(equations, own, check, sides, losses)
            if not math.isfinite(fit.loss):
                return None
        equations[0].call.report.loss(fit.loss, len(losses))
        return fit

    @property
    def grid(self) -> Harmonics:
        return self.own.grid

    def _squares(self, left: Tensor) -> Tensor:
        """Of r/√N."""
        return (left[..., 1:].square() / self.check.rates[..., 1:]).nan_to_num(math.inf)

    def _roughness(self) -> list[float]:
        """The bound's parts from the waves, and from the polynomials, that the grid lacks."""
        check, parts = self.check, []
        left = self.sides[0].left / self.equations[0].spread[:, None]
        for axis, waves in enumerate(check.grid.transforms):
            lacking = waves[:, wave_slopes(len(waves)).abs().sum(0) > self.grid.counts[axis] // 2]
            parts.append(along(lacking @ lacking.T, axis, left))
        is_above = check.grid.degrees > self.grid.degree
        parts += [left * ~is_above, left * is_above]
        *beyond, below, above = (float(check.mean(self._squares(part)).sum()) for part in parts)
        # A wave that the nodes mistake for a longer one leaves a residual in that one too.
        return [below * each / (sum(beyond) or 1) for each in beyond] + [above]

    def finer(self) -> HarmonicFit | None:
        """None if that would be too large, or if the system is too rough for waves."""
        team, missed = self.equations[0].call.team, self._missed_share
        rough = team.broadcast(self._roughness())
        is_missing = team.broadcast(missed > sum(rough) / self._energy)
        cells = [
            n if each < _ROUGH * max(rough) and not is_missing else n * _GROWTH + 0.5
            for n, each in zip(self.grid.cells, rough, strict=True)
        ]
        losses = *self.earlier_losses, self.loss
        fit = self._on(self.grid.with_cells(cells), self.equations, self.control(), losses)
        is_stuck = fit and is_missing and team.broadcast(fit._missed_share > _FALLING * missed)
        return None if is_stuck else fit

    @cached_property
    def _misfits(self) -> tuple[float, Tensor]:
        sources = {each.source: self.check.source(each) for each in reversed(self.equations)}
        found = misfits(self.check.grid, list(sources.items()), CPU)
        return found.share, found.sizes.repeat(3 - len(sources))

    @property
    def _missed_share(self) -> float:
        return self._misfits[0] + float((self._misfits[1] / self._spreads).max())

    @property
    def _spreads(self) -> Tensor:
        return torch.cat([each.spread for each in reversed(self.equations)])

    @cached_property
    def _energies(self) -> Tensor:
        """√ρ(f, f) and √ρ(g, g)."""
        return torch.cat([self.check.energy(self.sides[i].mended) for i in (-1, 0)]).sqrt()

    @property
    def _energy(self) -> float:
        count = self.equations[0].source.size
        return float((self._energies / self._spreads)[-count:].square().sum()) or 1.0

    def grid_error(self, pair: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """How far the dynamics on the finer grid may be from the system's."""
        (share, missed), count = self._misfits, self.equations[1].source.size
        (f, g), (psi_adjoint, psi), energies = (
            each.tensor_split([count])
            for each in (missed, self._sizes(lambda side: side.mended.square()), self._energies)
        )
        gap = torch.sub(*self.static_terms(pair)).abs()
        return gap + share * pair(*energies) + pair(f, psi) + pair(psi_adjoint, g)

    @property
    def finer_seconds(self) -> float:
        unknowns = sum(side.field.numel() for side in self.sides)
        return _SECONDS * unknowns * _GROWTH ** len(self.grid.cells)

    def _sizes(self, squares: Callable[[_Side], Tensor]) -> Tensor:
        """With the components of f first, and then those of g."""
        return torch.cat([self.check.mean(squares(self.sides[i])) for i in (-1, 0)]).sqrt()

    @cached_property
    def residuals(self) -> Tensor:
        return self._sizes(lambda side: side.residual.square())

    def error_factors(self) -> Tensor:
        return self._sizes(lambda side: self._squares(side.left))

    @cached_property
    def time(self) -> float:
        size = self.own.mean(self.sides[0].field.square()).sqrt()
        return float(size.max() / self.equations[0].spread.max())

    @cached_property
    def loss(self) -> float:
        return self.equations[0].call.team.broadcast(
            float((self.residuals / self._spreads).square().mean())
        )

    @cached
    def static_terms(self, pair: Callable[[Tensor, Tensor], Tensor]) -> list[Tensor]:
        """⟨f, ψ⟩ + ⟨ψ*, g + Lψ⟩ on the finer grid, and on its own."""
        (forward, adjoint), side, other = self.equations, self.sides[0], self.sides[-1]
        mirror, found = reflection_of(self.control().psi, self.control().psi_adjoint), []
        for system, psi, psi_adjoint in (
            (self.check, side.mended, other.mended),
            (self.own, side.field, other.field),
        ):
            if mirror:
                psi_adjoint = mirror.parity.cpu().view(-1, 1) * (-1) ** system.grid.degrees * psi
            right = system.source(forward) + system.generated(psi, False)
            products = pair(system.source(adjoint).mT, psi.mT) + pair(psi_adjoint.mT, right.mT)
            found.append(system.mean(products.mT))
        return found

    @property
    def lasting(self) -> float:
        """About how long the residual stays correlated."""
        return float((self.error_factors().max() / self.residuals.max()).square().nan_to_num(0))

    def cells_for_next(self, excess: float) -> tuple[float, ...]:
        """To begin a like problem on, after a bound of `excess` times what was allowed."""
        rough = self._roughness()
        if self._missed_share > sum(rough) / self._energy:
            rough = [1.0] * len(rough)
        shares = [excess * each / (sum(rough) or 1) for each in rough]
        pairs = zip(self.grid.cells, shares, strict=True)
        return tuple(n - 2 if share < _AMPLE else n for n, share in pairs)

    @cached
    def control(self) -> Control:
        losses = *self.earlier_losses, self.loss
        return solved_control([side.psi for side in self.sides], *self.equations, losses)


def _solved(
    own: Collocation, check: Collocation, equation: Equation, earlier: Control | None
) -> _Side:
    source, is_adjoint = own.source(equation), equation.adjoint
    guess = own.grid.field_of(earlier and (earlier.psi_adjoint if is_adjoint else earlier.psi))
    is_alike = earlier is not None and guess is not None and guess.shape == source.shape
    loss = min(earlier.losses[-1:] or [1]) if earlier and is_alike else 1
    field = own.solution(source, is_adjoint, _UNSOLVED * loss**0.5, guess if is_alike else None)
    psi = own.grid.function(field, equation.source.shape)
    fine = check.grid.field_of(psi)
    assert fine is not None
    residual = check.source(equation) + check.generated(fine, is_adjoint)
    mending = check.conserving(residual, is_adjoint)
    left = residual + check.generated(mending, is_adjoint)
    return _Side(psi, field, residual, check.parts.centred(fine + mending), left)
