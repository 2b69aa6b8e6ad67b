"""The part of the dynamic term that trajectories are too few or too short to find.

Samples cannot show it, since they lack it together with its variance. The density can.
"""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from .._estimators.problem import Problem
from .._estimators.settings import TAIL_SLOWNESS
from .._estimators.static import Static
from .._estimators.tally import Moments
from .._estimators.windowed import Sums
from .._quadrature.finite_volume import FiniteVolumeGenerator
from .._quadrature.marginals import BirthDeathChain
from .._results.evidence import CHANCE
from .biases import Bias

# Up to this ratio, the trajectories' mean square of a residual may fall short by noise or time step.
_POWER_NOISE = 1.02
# With fewer visits than this to a region, most runs find too little of it and of its variance.
_VISITS = 4.0
# A residual varies faster than the density that the grid was made to resolve.
_GRID_MARGIN = 1.5
# A value disagrees with the grid beyond this share of it.
_GRID_ERROR = 0.15
# A replica's value is a sum of a few products, whose kurtosis is below an exponential's 9.
_USUAL_KURTOSIS, _OUTLIERS = 9, 2
# Where none was seen, so many could have been expected. After some dozens the variance shows them.
_UNSEEN_TURNS, _ENOUGH_TURNS, _MOST_PRODUCTS = 3, 10, 2**20


class RareStates:
    """All results are on the host, with one number for each entry."""

    def __init__(self, problem: Problem, static: Static) -> None:
        self._problem, self._static = problem, static
        self._none = torch.zeros(problem.widths[2], dtype=torch.float64)

    @property
    def _cells(self) -> FiniteVolumeGenerator | None:
        return self._problem.survey.finite_volume

    @cached_property
    def _chains(self) -> list[tuple[BirthDeathChain, Tensor]]:
        """With their sources, centred so that no constant in an observable counts as unvisited."""
        if (grid := self._problem.survey.marginals) is None:
            return []
        sources = grid.sources(self._static.residuals_at(grid.states))
        return [
            (chain, chain.centred(each)) for chain, each in zip(grid.chains, sources, strict=True)
        ]

    @cached_property
    def _in_cells(self) -> Tensor:
        assert self._cells is not None
        return self._static.residuals_at(self._cells.states)

    def bias(self, sums: Sums, dynamic: Moments, duration: float) -> Bias:
        """Several of these measures may see the same states, so the largest counts."""
        measures = [
            self.unvisited(sums.replicas * duration),
            self.uncrossed(sums.replicas * duration, sums.dynamic.mean),
            self.off_the_grid(dynamic),
            self.unmet(sums.powers, sums.dynamic),
            self.outlying(sums.fourth, sums.dynamic, sums.replicas),
        ]
        return Bias.falling("rare states", torch.stack(measures).amax(0))

    def _largest(self, by_axis: list[Tensor]) -> Tensor:
        return torch.stack([self._none, *by_axis]).abs().amax(0)

    def beyond(self, window: float) -> Tensor:
        """What the slow modes of the grid and of the marginals add to the integral after this lag."""
        modes = [(c.times, c.modes.T @ c.currents(sources)) for c, sources in self._chains]
        if self._cells is not None:
            modes.append((self._cells.slow.times, self._cells.amplitudes(self._in_cells)))
        return self._largest(
            [(-window / times).exp() @ self._problem.paired(sizes) for times, sizes in modes]
        )

    def off_the_grid(self, dynamic: Moments) -> Tensor:
        """How far plain trajectories are from the grid's value, as when they crossed too seldom."""
        problem, cells = self._problem, self._cells
        if cells is None or problem.variate or problem.uses_increments:
            return self._none
        left, right = self._in_cells.nan_to_num(0, 0, 0).split(list(problem.widths[:2]), 1)
        value = cells.masses @ problem.pair(left, cells.solved(right))
        size = problem.paired(cells.integrals(self._in_cells).sqrt())
        gap = (value - dynamic.mean).abs()
        return gap * (gap > _GRID_ERROR * size + CHANCE * dynamic.stderr)

    def at_most_all(self, part: Tensor) -> Tensor:
        """Where a grid solves the dynamics, it knows how large the whole dynamic term can be."""
        if self._cells is None or not self._problem.variate:
            return part
        whole = self._problem.paired(self._cells.integrals(self._in_cells).sqrt())
        return part.minimum(_GRID_MARGIN * whole)

    def unvisited(self, duration: float) -> Tensor:
        """What comes from cells that trajectories of this total `duration` seldom reach."""
        missing = []
        for chain, sources in self._chains:
            met = -(-duration / _VISITS / chain.waits).expm1()[:, None]
            whole, seen = (
                self._problem.paired(chain.currents(s)).sum(0) for s in (sources, sources * met)
            )
            missing.append(whole - seen)
        return self._largest(missing)

    def uncrossed(self, duration: float, dynamic: Tensor) -> Tensor:
        """What a diffusion may owe to turns round a circle, if the trajectories have made few."""
        problem = self._problem
        if not problem.uses_increments or problem.widths[0] * problem.widths[2] > _MOST_PRODUCTS:
            return self._none
        periods = problem.structure.periods[: problem.dynamics.dim].diag_embed()
        one_turn = problem.pair(periods, periods).sum(0) / (2 * duration)
        turns = ((self._static.value + dynamic).abs() / one_turn).nan_to_num(0)
        return _UNSEEN_TURNS * one_turn * (-turns / _ENOUGH_TURNS).exp()

    def outlying(self, fourth: Tensor, dynamic: Moments, replicas: int) -> Tensor:
        """Where no rule reaches into the tails, the replicas' own outliers must speak for them.

        The fourth root below is about the largest one's share of the mean. Runs that come out low
        are those that lack the next.
        """
        if self._chains or (self._problem.variate and self._static.rule.name != "samples"):
            return self._none
        excess = (fourth - _USUAL_KURTOSIS * dynamic.variance**2).nan_to_num(0, 0, 0).clamp_min(0)
        return _OUTLIERS * (replicas * excess) ** 0.25 / replicas

    def unmet(self, powers: Tensor, dynamic: Moments) -> Tensor:
        """The same in any dimension, from the residuals' mean squares along the trajectories.

        The static rule reaches much further into the tails, so it knows how much `powers` lack.
        """
        problem, static = self._problem, self._static
        known = static.powers.clone()
        if problem.uses_increments:
            known[: problem.widths[0]] = powers[: problem.widths[0]]
        true, seen = (problem.paired(each.sqrt()) for each in (known, powers))
        mean, _, stderr = dynamic
        # Out where a control fails, residuals decay as slowly as the observables themselves.
        times = (
            mean.abs().maximum(stderr) / seen,
            TAIL_SLOWNESS * (static.value + mean).abs() / problem.natural_size,
        )
        slower = torch.stack(times).nan_to_num(0, 0).amax(0).clamp_min(problem.relaxation)
        return self.at_most_all((true - _POWER_NOISE * seen).clamp_min(0) * slower)
