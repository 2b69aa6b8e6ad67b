"""From a problem and a goal to a result."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

from .._call import Call
from .._controls.ansatz.fourier_hermite import FourierHermite
from .._controls.ansatz.spline import Spline
from .._controls.basis import BasisFit
from .._controls.carrying import carried_over
from .._controls.control import Control, require_control
from .._controls.lattice import declared
from .._controls.training import warm_copy
from .._estimators.problem import Problem
from .._foundation.functions import Function
from .._results.record import with_precedent
from .._results.result import Estimate
from .._schemes.choice import best_scheme
from .._systems.model import Model
from .._systems.survey import Survey
from ..kernels import timed
from .assessment import Assessment
from .averaging import Averaging
from .deferred import with_gradient
from .direct import solved_directly
from .goal import Goal
from .plan import Plan
from .precedent import Precedent
from .rounds import Start
from .running import run
from .tuning import tune

# A control to start from, None to train one where that pays, or False for none.
ControlChoice = Control | Literal[False] | None
# States the problem, once the system has been surveyed.
Pose = Callable[[Survey, Call], Problem]
# Below this, float32's rounding is a sizeable part of the tolerance.
_FINEST_SINGLE_RTOL = 5e-6
# The static term is most of the value, so its rounding matters sooner.
_FINEST_SINGLE_STATIC_RTOL = 3e-5
# A jump in the density changes a result by about its size; this much of rtol may go unaccounted.
_JUMP_SHARE = 0.03


def _prepared(problem: Problem, goal: Goal) -> Problem:
    """With the precision that the goal takes."""
    if goal.rtol:
        problem.structure.require_regular(_JUMP_SHARE * goal.rtol)
    is_fine = goal.rtol < _FINEST_SINGLE_RTOL and not goal.atol
    call = problem.call.in_double(f"rtol={goal.rtol:g} is near its rounding error" * is_fine)
    return replace(problem.with_call(call), is_coarse=goal.rtol >= _FINEST_SINGLE_STATIC_RTOL)


def _start(problem: Problem, control: ControlChoice, neighbours: Any) -> Start:
    lattice = declared(neighbours, problem.dynamics.dim)
    if control is None or control is False:
        return Start(None, control is None, lattice)
    require_control(control)
    return Start(carried_over(control, (problem.forward, problem.adjoint), lattice), True, lattice)


def _is_on(control: Control, call: Call) -> bool:
    return next(control.parameters(), call.like).device == call.device


def _with_earlier(problem: Problem, start: Start) -> Start:
    """With the control of `previous`, if the user has left that choice open and it fits."""
    if (earlier := problem.call.earlier) is None:
        return start
    if start.given is not None or not start.trains or getattr(earlier.control, "psi", None) is None:
        return start._replace(is_carried=earlier.control is start.given)
    equations, control = problem.trained, earlier.control
    if isinstance(control.psi, FourierHermite):
        # It is too dear for trajectories, and a solve that began from it has just failed.
        return start
    if isinstance(control.psi, Spline):
        fit = start.fit or BasisFit.first(*equations, control.psi.cells)
        return start._replace(
            given=fit.control() if fit else None, fit=fit, is_carried=fit is not None
        )
    if Precedent.of(problem.call).is_for(problem) and _is_on(control, problem.call):
        return start._replace(given=control, is_carried=True)
    # It is checked as the user's own would be, but another problem's fault is not this call's.
    with contextlib.suppress(ValueError):
        if not _is_on(control, problem.call):
            control = warm_copy(control, equations)
        control = carried_over(control, equations, start.lattice)
        problem.with_control(control)
        return start._replace(given=control, is_carried=True)
    return start


def _with_first(problem: Problem, start: Start) -> Start:
    """With the control that the problem itself knows of, if any."""
    if (first := problem.first_control()) is None:
        return start
    # Each further pilot would compile the factors of a matrix again, which no network has repaid.
    is_dear = problem.dynamics.own_noise(problem.structure.states[:1]) is None
    return start._replace(given=first, trains=problem.dynamics.is_additive or not is_dear)


def reached(problem: Problem, goal: Goal, start: Start) -> tuple[Plan, Assessment]:
    with timed("planning"):
        problem = replace(problem, scheme=best_scheme(problem.structure))
        start = _with_earlier(problem, start)
        if start.trains and not (start.given or start.is_carried):
            start = _with_first(problem, start)
        plan = tune(problem, goal, start)
    with timed("assessing"):
        return plan, run(plan)


def solve(
    model: Model, pose: Pose, call: Call, goal: Goal, control: ControlChoice, neighbours: Any = None
) -> Estimate:
    """Any bilinear form of ρ to a tolerance: structure and ensemble, plan, run, result."""
    with timed("posing the problem"):
        problem = _prepared(pose(model.survey_for(call, has_goal=True), call), goal)
    start = _start(problem, control, neighbours)
    if start.trains and (
        start.given is None or isinstance(start.given.psi, Spline | FourierHermite)
    ):
        with timed("solving on a basis"):
            result, fit = solved_directly(problem, goal, start.given)
        if result is not None:
            return result
        start = start._replace(fit=fit)
    plan, found = reached(problem, goal, start)
    with timed("assessing"):
        result = with_precedent(found.result(), Precedent.after(plan, found))
        resolved = plan.timescales, found.levels.settings
        return with_gradient(result, found.problem, goal.seconds, start.trains, *resolved)


def solve_average(
    model: Model, f: Function, call: Call, goal: Goal, control: ControlChoice, neighbours: Any
) -> Estimate:
    with timed("posing the problem"):
        problem = _prepared(Problem.of(model.survey_for(call, has_goal=True), f, None, call), goal)
    averaging = Averaging(replace(problem, shape=problem.forward.source.shape, is_mean=True), goal)
    with timed("assessing"):
        start = _start(problem, control, neighbours)
        # A product rule gains nothing from a control.
        is_sampled = problem.survey.rule().order < 1
        return averaging.estimate(_with_earlier(problem, start) if is_sampled else start)
