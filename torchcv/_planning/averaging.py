"""A mean over the stationary law, to a tolerance."""

from __future__ import annotations

import contextlib
import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from .._controls.control import Control, require_size
from .._errors.biases import unbounded
from .._estimators.average import Average
from .._estimators.problem import Problem
from .._estimators.results import average_estimate
from .._foundation.clock import OutOfTime
from .._quadrature.product import ProductRule
from .._results.evidence import ErrorTerm, Evidence, total_bias
from .._results.record import with_precedent
from .._results.result import Estimate
from .._sampling.settling import Tuning
from .decisions import budget, stages, training
from .decisions.training import Cost
from .deferred import with_gradient
from .goal import Goal, ratio
from .precedent import Precedent
from .rounds import Rounds, Start
from .timetable import Timetable

# Of the observable's spread. An error below this is rounding, which no finer rule lowers.
_ROUNDING = 1e-10


class _Candidate(NamedTuple):
    average: Average
    control: Control | None
    cost: Cost


class Averaging:
    """Of g in `problem`, whose shape is that of g."""

    def __init__(self, problem: Problem, goal: Goal) -> None:
        self._problem, self._goal, self._call = problem, goal, problem.call
        self._timetable, self._labels = Timetable(problem.call, goal.seconds), itertools.count()

    def _target(self, average: Average) -> Tensor:
        """While the value is lost in noise, it is at least known to be no larger than that."""
        tolerance = self._goal.tolerance(self._problem, average.value.abs().maximum(average.stderr))
        share = budget.average_share(bool(average.rule.bias_order))
        # A bias that is mostly noise may exceed its share, and then falls with more points.
        target = (tolerance - average.bias).clamp(share * tolerance / 2, share * tolerance)
        return target.maximum(_ROUNDING * self._problem.forward.source.spread)

    def _plan(self, control: Control | None) -> _Candidate:
        equation, phi = self._problem.forward, None
        if control is not None:
            require_size(control, equation.dynamics.size)
            if control.psi is None:
                raise ValueError("control must have a psi for an average, found one without")
            self._call.team.copy_weights(control)
            phi = equation.solution(control.psi).function
        average = Average(equation, phi, next(self._labels))
        average.integrate()
        return _Candidate(average, control, Cost(average.seconds_to(self._target(average)), 0))

    def _best_plan(self, start: Start) -> _Candidate:
        best = self._plan(start.given)
        if start.is_carried and best.control and training.is_costly(best.cost, linear=True):
            bare = self._plan(None)
            start = start if training.serves(best.cost, bare.cost) else start._replace(given=None)
            best = min(best, bare, key=lambda each: each.cost.total)
        rounds = Rounds(self._timetable, self._problem.forward, None, self._plan, best)
        # A product rule gains nothing from a smaller variance.
        if start.trains and rounds.best.average.rule.order < 1:
            with contextlib.suppress(OutOfTime), self._timetable.until(budget.end_of_training):
                list(rounds.improvements(start))
        return rounds.best

    def _room(self, average: Average) -> float:
        """How many times the work may grow."""
        seconds, spent = self._goal.seconds, average.measured_seconds
        if stages.is_hopeless(spent, average.seconds_to(self._target(average)), seconds):
            return 0
        return budget.static_seconds(seconds - self._call.seconds) / spent

    def _converge(self, average: Average) -> None:
        state = None
        average.cover_tails(lambda: self._target(average))
        while average.tail.isfinite().all() and state != (state := (average.rule, average.level)):
            average.sharpen(self._target(average), lambda: self._room(average))
            parts = average.value, average.stderr, average.bias, self._tolerance(average)
            self._call.report.stands(*(part.reshape(self._problem.shape) for part in parts))

    def _tolerance(self, average: Average) -> Tensor:
        return self._goal.tolerance(self._problem, average.value)

    def estimate(self, start: Start) -> Estimate:
        call, (average, control, _) = self._call, self._best_plan(start)
        try:
            with contextlib.suppress(OutOfTime), self._timetable.until(budget.end_of_work):
                self._converge(average)
        except KeyboardInterrupt:
            if call.team.size > 1:
                raise
            call.notices.interrupted = True
            call.warn("interrupted: the result is from the last rule that was finished")
        tolerance, is_open = self._tolerance(average), bool(self._problem.survey.warnings)
        noise = ErrorTerm("points", average.stderr, is_noise=True)
        terms = [noise, ErrorTerm("time step", average.bias), ErrorTerm("tails", average.tail)]
        if not average.tail.isfinite().all():
            call.warn(
                "f has weight in the farthest tails that were reached, so its mean may not exist. "
                "The bias cannot be bounded"
            )
        elif (
            ratio(average.stderr + total_bias(terms), tolerance) > 1
            and not call.notices.interrupted
        ):
            natural = self._problem.forward.source.spread
            call.warn(self._goal.missed(call, average.value, terms, tolerance, natural))
        terms.append(unbounded(torch.full(tolerance.shape, is_open)))
        evidence = Evidence(errors=tuple(terms), tolerance=tolerance)
        result = average_estimate(self._problem, average, control, evidence)
        result = with_precedent(result, Precedent(Tuning.of(self._problem.survey.ensemble)))
        # A derivative's tails are heavier still.
        rule, usual = average.rule, self._problem.survey.product_rule
        wider = rule.wider() if isinstance(rule, ProductRule) and rule is not usual else None
        return with_gradient(result, self._problem, self._goal.seconds, start.trains, rule=wider)
