"""Keeps a GPU's compiler off the path to the result.

A binary takes a second or more to compile, and a pilot of a few hundred plain trajectories takes
the host a few milliseconds. So such pilots run there, while the binaries of the result compile.
"""

from __future__ import annotations

from .._call import Call
from .._estimators.problem import Problem
from .._estimators.windowed_kernel import kernel_of
from .._foundation.caching import cached_by
from .._schemes.choice import first_step
from .._schemes.stepping import time_loop

# What a control's pilot costs a GPU's host whatever its size, mostly for checks and tracing.
_PILOT_SECONDS = 0.15


def pilot_seconds(call: Call) -> float:
    """On a CPU it is small beside a round of training."""
    return _PILOT_SECONDS if call.device.type == "cuda" else 0.0


@cached_by(Problem.place)
def plain_pilots_on_host(problem: Problem) -> bool:
    """Unfused, the host would be as slow as the system is large."""
    call = problem.call
    if call.device.type != "cuda" or call.backend == "torch":
        return False
    dt = 2 * first_step(problem.structure, problem.scheme).dt
    return bool(time_loop(problem.scheme, dt, call.on_host(), matched=True).program)


def compile_starts_ahead(problem: Problem) -> None:
    if problem.call.device.type == "cuda":
        problem.survey.ensemble.compile_ahead(problem.call.device)


def compile_steps_ahead(problem: Problem, dt: float) -> None:
    """Before the static term, which is traced while this compiles."""
    kernel_of(problem).loop(dt, False).compile_ahead()
