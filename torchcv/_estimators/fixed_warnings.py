"""Warnings for settings of the user's choice whose bias is plainly large."""

from __future__ import annotations

from torch import Tensor

from .._foundation.precision import LOOSE_ROUNDING
from .._schemes.resolving import resolving_step
from .problem import Problem
from .settings import FEW_REPLICAS
from .tally import Moments

# By weak order, dt times the fastest rate at which a harmonic well's variance is a tenth off or more.
_COARSEST_STEP = {1: 0.3, 2: 0.6}
_LARGE_BIAS = 0.1
# A correlation that bends by this share of its size between reads is not a smooth curve there.
_SHARP_BEND = 0.25
# Standard errors: many entries are tried in many calls, and few replicas have heavy tails.
_CLEAR = 5
_VISIBLE_CORRELATION = 0.1


def _is_clear(mean: Tensor, stderr: Tensor, replicas: int) -> Tensor:
    return mean.abs() > (_CLEAR + FEW_REPLICAS / replicas**0.5) * stderr


def warn_of_time(
    problem: Problem, time: float, last: Moments, replicas: int, value: Tensor
) -> None:
    """`last` is the correlation near the end of the integral."""
    # For unrelated factors, the spread of their product is the product of their spreads.
    visible = last.mean.abs() > _VISIBLE_CORRELATION * last.variance.sqrt()
    rounding = LOOSE_ROUNDING * value.abs().max() * bool(problem.variate)
    matters = last.mean.abs() * time > rounding
    if (visible & matters & _is_clear(last.mean, last.stderr, replicas)).any():
        problem.call.warn(
            f"the correlation has not decayed by time={time:g}, so the integral is cut short "
            "and the estimate is biased. Use a longer time"
        )


def warn_of_step(problem: Problem, dt: float, dynamic: Tensor, value: Tensor) -> bool:
    """The step biases the `dynamic` part of the `value` alone. Returns whether it warned."""
    scheme = problem.scheme
    longest = _COARSEST_STEP[scheme.order] / problem.rates.fastest
    resolving = resolving_step(problem.structure, scheme, dt, True).dt
    longest = min(longest, 2 * resolving) if resolving < dt else longest
    if dt <= longest or dynamic.abs().max() <= _LARGE_BIAS * value.abs().max():
        return False
    problem.call.warn(
        f"dt={dt:g} does not resolve the dynamics, so the estimate may be biased by a tenth or "
        f"more. Use a dt well below {longest:.2g}, or estimate, which measures that bias"
    )
    return True


def warn_of_stride(
    problem: Problem, interval: float, opening: Moments, replicas: int, reach: Tensor
) -> None:
    """`opening` has four rows: the correlation at lags 0 and `interval`, and how it bends.

    The third is its second difference over two reads, and the last its distance from a straight
    line within the first. `reach` is the most that the value may be.
    """
    size, bends = opening.mean[:2].abs().amax(0), opening.mean[2:]
    # Half of this is what the trapezoid rule on every other read would change.
    error = interval * bends.abs() / 2
    coarse = (bends.abs() > _SHARP_BEND * size) & (error > _LARGE_BIAS * reach)
    if (coarse & _is_clear(bends, opening.stderr[2:], replicas)).any():
        problem.call.warn(
            f"reads at every dt·stride = {interval:g} do not resolve the correlation, so its "
            "integral is biased. Use a smaller stride or dt"
        )
