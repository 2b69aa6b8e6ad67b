"""From a problem and a goal to a result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

from .._call import Call
from .._controls.carrying import carried_over
from .._controls.control import Control, require_control
from .._controls.lattice import declared
from .._estimators.problem import Problem
from .._foundation.functions import Function
from .._results.result import Estimate
from .._schemes.choice import best_scheme
from .._systems.model import Model
from .._systems.survey import Survey
from .averaging import Averaging
from .goal import Goal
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


def solve(
    model: Model, pose: Pose, call: Call, goal: Goal, control: ControlChoice, neighbours: Any = None
) -> Estimate:
    """Any bilinear form of ρ to a tolerance: structure and ensemble, plan, run, result."""
    survey = model.survey_for(call)
    problem = replace(_prepared(pose(survey, call), goal), scheme=best_scheme(survey.structure))
    plan = tune(problem, goal, _start(problem, control, neighbours))
    return run(plan).result()


def solve_average(
    model: Model, f: Function, call: Call, goal: Goal, control: ControlChoice, neighbours: Any
) -> Estimate:
    problem = _prepared(Problem.of(model.survey_for(call), f, None, call), goal)
    averaging = Averaging(replace(problem, shape=problem.forward.source.shape), goal)
    return averaging.estimate(_start(problem, control, neighbours))
