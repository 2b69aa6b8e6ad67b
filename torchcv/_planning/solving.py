"""From a problem and a goal to a result."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

from .._controls.control import Control
from .._estimators.problem import Problem
from .._foundation.result import Estimate
from .._sampling.choice import best_scheme
from .._sampling.jumps import require_no_jump
from .averaging import Averaging
from .goal import Goal
from .production import Production

# A control to start from, None to train one where that pays, or False for none.
ControlChoice = Control | Literal[False] | None
# Below this, float32's rounding is a sizeable part of the tolerance.
_FINEST_SINGLE_RTOL = 5e-6
# A jump in the density changes a result by about its size; this much of rtol may go unaccounted.
_JUMP_SHARE = 0.03


def _prepare(problem: Problem, wanted: Goal) -> None:
    call = problem.call
    # Exact derivatives cost less than differences, and have no bias.
    call.derivatives = call.derivatives or "exact"
    if wanted.rtol < _FINEST_SINGLE_RTOL and not wanted.atol:
        call.need_double(f"rtol={wanted.rtol:g} is near its rounding error")
    if wanted.rtol:
        require_no_jump(problem.law, _JUMP_SHARE * wanted.rtol)


def solve(problem: Problem, wanted: Goal, control: ControlChoice) -> Estimate:
    """Any bilinear form of ρ to a tolerance."""
    _prepare(problem, wanted)
    problem = replace(problem, scheme=best_scheme(problem.law))
    given = None if control is False else control
    return Production(problem, wanted, given, trains=control is not False).estimate()


def solve_average(problem: Problem, wanted: Goal, control: ControlChoice) -> Estimate:
    """The mean of its g to a tolerance."""
    _prepare(problem, wanted)
    averaging = Averaging(replace(problem, shape=problem.forward.source.shape), wanted)
    return averaging.estimate(None if control is False else control, trains=control is not False)
