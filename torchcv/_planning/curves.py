"""A spectrum or a correlation function to a tolerance, by the same plans as a single integral."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from .._call import Call
from .._estimators.lagged import CorrelationFunction
from .._estimators.lagged_run import LaggedRun
from .._estimators.spectrum import SpectralStatic
from .._results.record import with_precedent
from .._results.result import Estimate, with_freedom
from .._schemes.choice import best_scheme, first_step
from .._schemes.stepping import time_loop
from .._systems.model import Model
from .assessment import Assessment
from .correlation_time import CorrelationTimes
from .decisions import resolution
from .deferred import without_gradient
from .goal import Goal
from .pilots import Pilots
from .plan import Timescales
from .precedent import Precedent
from .running import run
from .solving import ControlChoice, Pose, _prepared, _start, reached
from .timetable import Timetable

# A path of eight windows then holds its longest lag four times, and outlasts its start twice.
_LAG_SHARE, _START_SHARE = 0.5, 0.25
# Or it has so many steps in a window, if that is more.
_LEAST_STEPS = 32


@dataclass(frozen=True)
class _ByParts(Assessment):
    """With the errors of the real and the imaginary part. The tolerance is for their modulus."""

    warning: str | None

    def _warning(self) -> str | None:
        return self.warning


def _result(reached: Assessment) -> Estimate:
    levels = reached.levels
    if isinstance(levels.static, SpectralStatic):
        assert reached.found.by_parts is not None
        known = reached.found.by_parts, reached.goal, reached.times, reached._warning()
        levels.static.split()
        reached = _ByParts(reached.problem, levels, *known)
    assert isinstance(levels.run, LaggedRun)
    return with_freedom(reached.result(), levels.run.bundles - 1)


def solve_spectrum(
    model: Model, pose: Pose, call: Call, goal: Goal, control: ControlChoice, neighbours: Any
) -> Estimate:
    """For a `pose` that gives a `FrequencyResponse`."""
    survey = model.survey_for(call, has_goal=True)
    problem = _prepared(pose(survey, call), goal)
    if survey.dynamics.geometry.drive:
        if control not in (None, False):
            raise ValueError(
                "control must be None or False for frequencies under a periodic drive, found a Control"
            )
        control = False
    plan, found = reached(problem, goal, _start(problem, control, neighbours))
    result = with_precedent(_result(found), Precedent.after(plan, found))
    return without_gradient(result, problem, "only a call without frequencies has one")


def solve_correlation(model: Model, pose: Pose, lags: Tensor, call: Call, goal: Goal) -> Estimate:
    """Nothing is cut off, so no pilot has to see a correlation decay."""
    survey = model.survey_for(call, has_goal=True)
    plain = replace(_prepared(pose(survey, call), goal), scheme=best_scheme(survey.structure))
    (dt, order, _), ensemble = first_step(survey.structure, plain.scheme), survey.ensemble
    step_seconds = time_loop(plain.scheme, 2 * dt, plain.call, matched=True).seconds(1)
    starting = ensemble.seconds(call.device) / step_seconds * dt
    window = max(_LAG_SHARE * float(lags.max()), _START_SHARE * starting, _LEAST_STEPS * dt)
    problem = replace(CorrelationFunction.at(plain, lags), window=window)
    time = window / resolution.first_window(1, 1)
    coarsest = resolution.first_settings(dt, plain.scheme.pace(plain.rates), window)
    times = CorrelationTimes(time, time, True, window, step_seconds)
    timescales = Timescales(times, coarsest._replace(window=window), order)
    pilots = Pilots(Timetable(problem.call, goal.seconds), goal, timescales, survey.rule(), False)
    result = _result(run(pilots.plan(problem)))
    return without_gradient(result, plain, "only the integral of a correlation function has one")
