"""The part of the dynamic term that trajectories are too few or too short to find.

Samples cannot show it, since they lack it together with its variance. The density can.
"""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from .._estimators.problem import Problem
from .._estimators.settings import TAIL_SLOWNESS, USUAL_KURTOSIS, VISITS
from .._estimators.static import Static
from .._estimators.tally import Moments
from .._estimators.windowed import Sums
from .._quadrature.finite_volume import FiniteVolumeGenerator
from .biases import Bias

# Up to this ratio, the trajectories' mean square of a residual may fall short by noise or time step.
_POWER_NOISE = 1.02
# A model resolves the density and its slowest modes, and a residual has more in it.
_MODEL_MARGIN = 1.5
# The outliers that a run lacks may add so many times what its largest one did.
_OUTLIERS = 2
# A stay in a well adds the square of its length T, which is exponential: E[T⁴]/E[T²]².
_SPREAD_OF_STAYS = 6
# Where none was seen, so many could have been expected. After some dozens the variance shows them.
_UNSEEN_TURNS, _ENOUGH_TURNS, _MOST_PRODUCTS = 3, 10, 2**20


class RareStates:
    """All results are on the host, with one number for each entry."""

    def __init__(self, problem: Problem, static: Static) -> None:
        self._problem, self._static, self._tails = problem, static, problem.survey.far_tails
        self._none = torch.zeros(problem.widths[2], dtype=torch.float64)

    @property
    def _cells(self) -> FiniteVolumeGenerator | None:
        return self._problem.survey.finite_volume

    @cached_property
    def _in_cells(self) -> Tensor:
        """The residuals at the states of the slow model."""
        model = self._problem.slow_model
        assert model is not None
        return self._static.residuals_at(model.states)

    @cached_property
    def _slow_parts(self) -> Tensor:
        """What each of its modes adds to the result."""
        model = self._problem.slow_model
        assert model is not None
        return self._problem.paired(model.amplitudes(self._in_cells))

    def bias(self, sums: Sums, duration: float) -> Bias:
        """Several of these measures may see the same states, so the largest counts."""
        outlying = self.outlying(sums.fourth, sums.dynamic, sums.replicas)
        measures = [
            self.unvisited(sums.replicas * duration),
            self.unseen_noise(sums.replicas, duration, sums.dynamic.stderr),
            self.uncrossed(sums.replicas * duration, sums.dynamic.mean),
            self.unmet(sums.powers, sums.dynamic).minimum(self._over_barriers + outlying),
            outlying,
        ]
        return Bias.falling("rare states", torch.stack(measures).amax(0))

    @cached_property
    def _over_barriers(self) -> Tensor:
        """A residual may be large on a barrier, where it lasts no time. Lines know what it adds."""
        problem, jumps = self._problem, self._problem.jumps
        if jumps is None or not jumps.crossings.is_bound:
            return self._none + math.inf
        return _MODEL_MARGIN * problem.paired(jumps.along_lines(self._in_cells).sqrt())

    @cached_property
    def _in_tails(self) -> Tensor:
        assert self._tails is not None
        return self._static.residuals_at(self._tails.states)

    @cached_property
    def _modes(self) -> tuple[Tensor, Tensor]:
        """The times of all that are known, and what each adds to the result."""
        modes = [(self._none[:1] + 1, self._none[None])]
        if model := self._problem.slow_model:
            modes.append((model.times, self._slow_parts.abs()))
        if tails := self._tails:
            modes.append((tails.times.flatten(), tails.parts(self._in_tails, self._problem.paired)))
        times, parts = map(torch.cat, zip(*modes, strict=True))
        return times, parts

    def beyond(self, window: float) -> Tensor:
        """What the slow modes add to the integral after this lag."""
        times, parts = self._modes
        return ((-window / times).exp() @ parts).abs()

    def at_most_all(self, part: Tensor) -> Tensor:
        """Where a grid solves the dynamics, it knows how large the whole dynamic term can be."""
        if self._cells is None or not self._problem.variate:
            return part
        whole = self._problem.paired(self._cells.integrals(self._in_cells).sqrt())
        return part.minimum(_MODEL_MARGIN * whole)

    def unvisited(self, duration: float) -> Tensor:
        """What comes from wells and tails that trajectories of this total `duration` seldom reach."""
        return self.in_wells(duration / VISITS) + self.in_tails(duration / VISITS)

    def in_wells(self, duration: float) -> Tensor:
        if (model := self._problem.slow_model) is None:
            return self._none
        return _MODEL_MARGIN * (-duration / model.waits).exp() @ self._slow_parts.abs()

    def unseen_noise(self, replicas: int, duration: float, stderr: Tensor) -> Tensor:
        """A run that met only short stays in a well is low, and its variance is too small to say so."""
        if (model := self._problem.slow_model) is None:
            return self._none
        shares = (_SPREAD_OF_STAYS * model.waits / (replicas * duration)).sqrt().clamp_max(1)
        within = -(-duration / model.times).expm1()
        return ((shares * within) @ self._slow_parts.abs() - 2 * stderr).clamp_min(0)

    def in_tails(self, duration: float) -> Tensor:
        if self._tails is None:
            return self._none
        return self._tails.missed(self._in_tails, self._problem.paired, duration)

    def uncrossed(self, duration: float, dynamic: Tensor) -> Tensor:
        """What a diffusion may owe to turns round a circle, if the trajectories have made few."""
        problem = self._problem
        if not problem.uses_increments or problem.widths[0] * problem.widths[2] > _MOST_PRODUCTS:
            return self._none
        periods = problem.structure.periods
        periods = problem.positions(torch.eye(problem.dynamics.dim, len(periods)) * periods)
        one_turn = problem.pair(periods, periods).abs().amax(0) / (2 * duration)
        turns = ((self._static.value + dynamic).abs() / one_turn).nan_to_num(0)
        return _UNSEEN_TURNS * one_turn * (-turns / _ENOUGH_TURNS).exp()

    def outlying(self, fourth: Tensor, dynamic: Moments, replicas: int) -> Tensor:
        """Where no rule reaches into the tails, the replicas' own outliers must speak for them.

        The fourth root below is about the largest one's share of the mean. Runs that come out low
        are those that lack the next.
        """
        problem = self._problem
        if problem.variate and self._static.rule.name != "samples" and not problem.jumps:
            return self._none
        excess = (fourth - USUAL_KURTOSIS * dynamic.variance**2).nan_to_num(0, 0, 0).clamp_min(0)
        return _OUTLIERS * (replicas * excess) ** 0.25 / replicas

    def unmet(self, powers: Tensor, dynamic: Moments) -> Tensor:
        """Where a control fails, from the residuals' mean squares along the trajectories.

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
