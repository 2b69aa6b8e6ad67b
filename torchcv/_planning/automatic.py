"""The calls that work to a tolerance."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._dynamics.thermal import Thermal
from .._estimators.pairing import Pairing
from .._estimators.problem import Problem
from .._estimators.spreading import Spreading
from .._foundation.call import Options, calling
from .._foundation.functions import Function
from .._foundation.result import Estimate
from .._systems.langevin import Langevin
from .._systems.sde import Overdamped
from .._systems.system import System, model_of
from .goal import Goal
from .solving import ControlChoice, solve, solve_average

if TYPE_CHECKING:
    from typing_extensions import Unpack


def estimate(
    system: System,
    f: Function,
    g: Function | None = None,
    *,
    rtol: float = 1e-3,
    atol: float = 0,
    max_seconds: float | None = None,
    control: ControlChoice = None,
    entries: str = "all",
    **options: Unpack[Options],
) -> Estimate:
    """ρ = ∫₀^∞ E[f(X₀) g(Xₜ)] dt, until stderr + bias ≤ atol + rtol·max|value|.

    Pilot runs decide whether and how far to train a control, and choose the scheme, the window, the
    time step, the stride, the replicas and the static rule; `.settings` reports them. If the
    tolerance is not met within `max_seconds` (180 by default), the best result comes with a warning.
    The call ends within 1.2·max_seconds + 5 s, with a TimeoutError if it has no result by then.

    Args:
        control: a control to use, or to go on training a copy of. `.control` is the one used.
            With False, none is used or trained.
        entries: "all", or of a square matrix the "diagonal" or the "mean-diagonal".
    """
    wanted = Goal.of(rtol, atol, max_seconds)
    with calling(options) as call, wanted.deadline(call):
        return solve(Problem.of(model_of(system), f, g, call, Pairing(entries)), wanted, control)


def effective_diffusion(
    system: System,
    *,
    rtol: float = 1e-3,
    atol: float = 0,
    max_seconds: float | None = None,
    control: ControlChoice = None,
    entries: str = "all",
    **options: Unpack[Options],
) -> Estimate:
    """lim Cov(Xₜ)/2t of the unwrapped positions, a (dim, dim) matrix, in equilibrium or not.

    Confined coordinates give 0. The arguments are those of `estimate`, and a control is one for
    the drift of the positions.
    """
    wanted = Goal.of(rtol, atol, max_seconds)
    with calling(options) as call, wanted.deadline(call):
        problem = Spreading.of_positions(model_of(system), Pairing(entries, 0.5), call)
        return solve(problem, wanted, control)


def mobility(
    system: Langevin | Overdamped,
    *,
    rtol: float = 1e-3,
    atol: float = 0,
    max_seconds: float | None = None,
    control: ControlChoice = None,
    entries: str = "all",
    **options: Unpack[Options],
) -> Estimate:
    """The mean velocity for each unit of a small force: β times `effective_diffusion`.

    It is a (dim, dim) matrix, and for `Langevin` also β·ρ(velocity). The arguments are those of
    `estimate`.
    """
    dynamics = model_of(system).dynamics
    if not isinstance(dynamics, Thermal):
        raise TypeError(
            f"system must be a Langevin or Overdamped, which has a temperature, found "
            f"{type(system).__name__}. For any SDE there is effective_diffusion"
        )
    if dynamics.is_forced:
        raise ValueError(
            "system must have no force, since under one the mobility is not β times the diffusion; "
            "found one with a force. Use effective_diffusion for its spreading, and average for "
            "its mean velocity"
        )
    wanted = Goal.of(rtol, atol, max_seconds)
    with calling(options) as call, wanted.deadline(call):
        problem = Spreading.of_positions(model_of(system), Pairing(entries, 0.5, dynamics), call)
        return solve(problem, wanted, control)


def asymptotic_variance(
    system: System,
    f: Function,
    *,
    rtol: float = 1e-3,
    atol: float = 0,
    max_seconds: float | None = None,
    control: ControlChoice = None,
    entries: str = "all",
    **options: Unpack[Options],
) -> Estimate:
    """ρ + ρᵀ, the limit of T times the variance of f's average over a time T. See `estimate`."""
    wanted = Goal.of(rtol, atol, max_seconds)
    with calling(options) as call, wanted.deadline(call):
        problem = Problem.of(model_of(system), f, None, call, Pairing(entries, 1))
        return solve(problem, wanted, control)


def average(
    system: System,
    f: Function,
    *,
    rtol: float = 1e-3,
    atol: float = 0,
    max_seconds: float | None = None,
    control: ControlChoice = None,
    **options: Unpack[Options],
) -> Estimate:
    """E[f] under the stationary law, in the shape of f. The arguments are those of `estimate`.

    A control is a φ with −Lφ ≈ f − E[f], such as `train(system, f)` gives.
    """
    wanted = Goal.of(rtol, atol, max_seconds)
    with calling(options) as call, wanted.deadline(call):
        return solve_average(Problem.of(model_of(system), f, None, call), wanted, control)
