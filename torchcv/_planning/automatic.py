"""Transport coefficients to a tolerance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

from torch import Tensor

from .._controls.control import Control
from .._dynamics.thermal import Thermal
from .._estimators.problem import Problem, outer
from .._foundation.call import Options, calling
from .._foundation.functions import Function
from .._foundation.result import Estimate
from .._sampling.jumps import require_no_jump
from .._schemes.projected import Projected
from .._systems.langevin import Langevin
from .._systems.system import System, model_of
from .goal import Goal
from .production import Production

if TYPE_CHECKING:
    from typing_extensions import Unpack

# Below this, float32's rounding is a sizeable part of the tolerance.
_FINEST_SINGLE_RTOL = 5e-6
# A jump in the density changes a result by about its size; this much of rtol may go unaccounted.
_JUMP_SHARE = 0.03


@dataclass(frozen=True)
class _TimesBeta:
    """Equal from call to call, since kernels are remembered by their pairing."""

    dynamics: Thermal

    def __call__(self, u: Tensor, v: Tensor) -> Tensor:
        return outer(u, v) * self.dynamics.held(self.dynamics.beta, u)


def _symmetrised(u: Tensor, v: Tensor) -> Tensor:
    return outer(u, v) + outer(v, u)


def solve(problem: Problem, wanted: Goal, control: Control | None) -> Estimate:
    """Any problem to a tolerance."""
    if wanted.rtol < _FINEST_SINGLE_RTOL and not wanted.atol:
        problem.call.need_double(f"rtol={wanted.rtol:g} is near its rounding error")
    if wanted.rtol:
        require_no_jump(problem.law, _JUMP_SHARE * wanted.rtol)
    if problem.law.surface is not None:
        problem = replace(problem, scheme=Projected(problem.scheme, problem.law.surface))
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
    met within `max_seconds` (180 by default), the best result comes with a warning. The call ends
    within 1.2·max_seconds + 5 s, with a TimeoutError if it has no result by then.

    Args:
        control: a control to use, or to go on training a copy of. `.control` is the one used.
    """
    wanted = Goal.of(rtol, atol, max_seconds)
    with calling(options) as call, wanted.deadline(call):
        return solve(Problem.of(model_of(system), f, g, call), wanted, control)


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

    dynamics = cast(Thermal, model_of(system).dynamics)
    wanted = Goal.of(rtol, atol, max_seconds)
    with calling(options) as call, wanted.deadline(call):
        return solve(
            replace(
                Problem.of(model_of(system), system.velocity, None, call), pair=_TimesBeta(dynamics)
            ),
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
    wanted = Goal.of(rtol, atol, max_seconds)
    with calling(options) as call, wanted.deadline(call):
        problem = replace(Problem.of(model_of(system), f, None, call), pair=_symmetrised)
        return solve(problem, wanted, control)
