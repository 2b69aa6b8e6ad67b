"""From a problem and a goal to a result."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

from .._controls.carrying import carried_over
from .._controls.control import Control, require_control
from .._controls.lattice import declared
from .._estimators.problem import Problem
from .._foundation.result import Estimate
from .._sampling.choice import best_scheme
from .._sampling.jumps import require_no_jump
from .averaging import Averaging
from .goal import Goal
from .production import Production
from .rounds import Start

# A control to start from, None to train one where that pays, or False for none.
ControlChoice = Control | Literal[False] | None
# Below this, float32's rounding is a sizeable part of the tolerance.
_FINEST_SINGLE_RTOL = 5e-6
# The static term is most of the value, so its rounding matters sooner.
_FINEST_SINGLE_STATIC_RTOL = 3e-5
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


def _start(problem: Problem, control: ControlChoice, neighbours: Any) -> Start:
    lattice = declared(neighbours, problem.dynamics.dim)
    if control is None or control is False:
        return Start(None, control is None, lattice)
    require_control(control)
    return Start(carried_over(control, (problem.forward, problem.adjoint), lattice), True, lattice)


def solve(
    problem: Problem, wanted: Goal, control: ControlChoice, neighbours: Any = None
) -> Estimate:
    """Any bilinear form of ρ to a tolerance."""
    _prepare(problem, wanted)
    is_coarse = wanted.rtol >= _FINEST_SINGLE_STATIC_RTOL
    problem = replace(problem, scheme=best_scheme(problem.law), is_coarse=is_coarse)
    return Production(problem, wanted, _start(problem, control, neighbours)).estimate()


def solve_average(
    problem: Problem, wanted: Goal, control: ControlChoice, neighbours: Any = None
) -> Estimate:
    """The mean of its g to a tolerance."""
    _prepare(problem, wanted)
    averaging = Averaging(replace(problem, shape=problem.forward.source.shape), wanted)
    return averaging.estimate(_start(problem, control, neighbours))
