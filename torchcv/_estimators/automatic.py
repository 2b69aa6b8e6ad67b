"""Transport coefficients to a tolerance."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from torch import Tensor

from .. import _arguments
from .._call import Options, calling
from .._controls.control import Control
from .._functions import Function
from .._result import Estimate
from .._systems.langevin import Langevin
from .._systems.system import System
from .planner import Goal
from .problem import Problem, outer
from .production import Production

if TYPE_CHECKING:
    from typing_extensions import Unpack

DEFAULT_SECONDS = 180.0


def goal(rtol: float, atol: float, max_seconds: float | None) -> Goal:
    rtol, atol = (
        _arguments.positive(name, value, or_zero=True)
        for name, value in (("rtol", rtol), ("atol", atol))
    )
    if not rtol and not atol:
        raise ValueError("rtol or atol must be positive, found both zero")
    return Goal(
        rtol,
        atol,
        DEFAULT_SECONDS if max_seconds is None else _arguments.positive("max_seconds", max_seconds),
    )


def solve(problem: Problem, wanted: Goal, control: Control | None) -> Estimate:
    if wanted.rtol < 5e-6 and not wanted.atol:
        problem.call.need_double(f"rtol={wanted.rtol:g} is near its rounding error")
    return Production(problem, wanted, control).estimate()


def estimate(
    system: System,
    f: Function,
    g: Function | None = None,
    *,
    rtol: float = 1e-3,
    atol: float = 0,
    max_seconds: float | None = None,
    control: Control | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """ρ = ∫₀^∞ E[f(X₀) g(Xₜ)] dt, until stderr + bias ≤ atol + rtol·max|value|.

    Pilot runs decide whether and how far to train a control, and choose the window, the time step,
    the stride, the replicas and the static rule; `.settings` reports them. If the tolerance is not
    met within `max_seconds` (180 by default), the best result comes with a warning.

    Args:
        control: a control to use, or to go on training a copy of. `.control` is the one used.
    """
    wanted = goal(rtol, atol, max_seconds)
    with calling(options) as call:
        return solve(Problem.of(system, f, g, call), wanted, control)


def mobility(
    system: Langevin,
    *,
    rtol: float = 1e-3,
    atol: float = 0,
    max_seconds: float | None = None,
    control: Control | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """β·ρ(velocity), a (dim, dim) matrix. The arguments are those of `estimate`."""
    if not isinstance(system, Langevin):
        raise TypeError(
            f"system must be a Langevin, which has a velocity, found {type(system).__name__}"
        )

    def times_beta(u: Tensor, v: Tensor) -> Tensor:
        return outer(u, v) * system._held(system._beta, u)

    wanted = goal(rtol, atol, max_seconds)
    with calling(options) as call:
        return solve(
            replace(Problem.of(system, system.velocity, None, call), pair=times_beta),
            wanted,
            control,
        )


def asymptotic_variance(
    system: System,
    f: Function,
    *,
    rtol: float = 1e-3,
    atol: float = 0,
    max_seconds: float | None = None,
    control: Control | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """ρ + ρᵀ, the limit of T times the variance of f's average over a time T. See `estimate`."""
    wanted = goal(rtol, atol, max_seconds)
    with calling(options) as call:
        problem = replace(
            Problem.of(system, f, None, call), pair=lambda u, v: outer(u, v) + outer(v, u)
        )
        return solve(problem, wanted, control)
