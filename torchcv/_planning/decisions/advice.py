"""What to say of a result that falls short. It claims only what was measured."""

from __future__ import annotations

# Correlations that last fewer of the fastest times than this are those of any ordinary system.
_SLOW = 30
# An interval of so many errors holds zero, and is this small a part of the value's natural size.
_NEAR_ZERO, _SMALL_ERROR = 3, 0.05
# The natural size counts no more of the fastest times than this: f may not touch a slow mode.
_NATURAL_TIMES = 10
# By the name of an error term.
CAUSES = {
    "trajectories": "the statistical error of the trajectories",
    "points": "the statistical error",
    "static term": "the error of the static term",
    "window": "the bias from the truncation of the integral",
    "stride": "the bias from the stride",
    "time step": "the bias from the time step",
    "basis": "the size of the basis",
    "rounding": "rounding",
    "tails": "the weight of the far tails",
    "rare states": "rare states that the trajectories have not met",
}


def undecayed(followed: float, fastest: float, seconds: float, may_be_trapped: bool) -> str:
    """For correlations that were `followed` up to this lag without seeing their end."""
    cause = "that is too short to judge the system by, so allow more time"
    if (times := followed * fastest) > _SLOW:
        kind = "metastable or slow" if may_be_trapped else "slow"
        cause = f"that is {times:.2g} times its fastest time, so the system is {kind}"
    return (
        f"the correlations had not decayed by a time of {followed:.3g}, the longest that "
        f"max_seconds={seconds:g} allowed: {cause}. The bias cannot be bounded"
    )


def natural_time(decay_time: float, fastest: float) -> float:
    return min(decay_time, _NATURAL_TIMES / fastest)


def may_be_zero(value_over_error: float, error_over_natural: float) -> bool:
    return value_over_error < _NEAR_ZERO and error_over_natural < _SMALL_ERROR


def missed(excess: float, limit: str, seconds: float, taken: float, near_zero: bool) -> str:
    """For a call that has `taken` so many of the `seconds` allowed."""
    early = f". The call stopped after {taken:.2g} s, since the time left could not remove that"
    return (
        f"the tolerance was not met within max_seconds={seconds:g}: the error is "
        f"{excess:.3g} times too large, limited by {CAUSES[limit]}"
        + (early if taken < seconds else "")
        + ". The value may be zero, which only atol can meet" * near_zero
    )


def out_of_time(seconds: float, activity: str) -> str:
    return (
        f"max_seconds={seconds:g} ran out before there was a result, in the phase "
        f"“{activity}”. Allow more time"
    )


def metastable(slow_times: list[float], decay_time: float) -> str:
    """To follow `missed`."""
    if max(slow_times, default=0) <= decay_time:
        return ""
    return f". The system is metastable, with a relaxation time of {max(slow_times):.3g}"
