"""How the work for a gradient is shared out. Sizes are norms over all parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..._estimators.settings import Settings

# In decay times. A derivative's correlation falls like t·exp(−t/τ), of which this leaves 2%.
_WINDOW, _LONGER_WINDOW = 6, 1.6
# A shorter window than this shows too little of a slow mode to tell what follows.
LEAST_WINDOW = 1.5
# Of the tolerance, for each bias; and what noise may take whatever the biases are.
BIAS_SHARE, _LEAST_NOISE_SHARE = 0.3, 0.3
# A stage grows by at most so much, since its variance and its goal are measured anew.
_MOST_GROWTH, _LEAST_GROWTH, _OVERSHOOT = 8, 1.25, 1.1
# A gradient that is this small beside the value, for each unit of the parameters, is as good as zero.
_FLAT = 0.01
# Paths that miss the result's value by so many errors, and this share of it, lack part of it.
_APART, _SLIGHT = 4, 0.02
# Most of the variance falls with the square of what a control leaves, so a rough one is worth a trial.
USEFUL_LOSS = 0.2
# A barrier of so many kT makes its part of the value that much more sensitive than the rest.
_MOST_SENSITIVE = 20


class TermNoise(NamedTuple):
    """Of a term, after so many modelled `seconds`. It falls like their power −`order`."""

    size: float
    seconds: float
    order: float


def first_settings(settings: Settings, decay_time: float, longest: float) -> Settings:
    """With a window that is no longer than what can be afforded."""
    return settings._replace(window=min(max(settings.window, _WINDOW * decay_time), longest))


def refined(settings: Settings, step: float, window: float, order: float) -> Settings:
    """For biases that are so many times their share."""
    finer = min(max(step ** (1 / order), 2), 4) if step > 1 else 1
    longer = _LONGER_WINDOW if window > 1 else 1
    return Settings(settings.dt / finer, settings.interval / finer, settings.window * longer)


def needed_growth(noises: Sequence[TermNoise], tolerance: float, bias: float) -> list[float]:
    """The factor on each term's work that meets the tolerance soonest."""
    room = max(tolerance - bias, _LEAST_NOISE_SHARE * tolerance, 1e-300)
    weights = [each.size * math.sqrt(each.seconds) for each in noises]
    allowed = [room * math.sqrt(weight / sum(weights)) if weight else room for weight in weights]
    return [
        min(each.size / most, 1e9) ** (1 / each.order)
        for each, most in zip(noises, allowed, strict=True)
    ]


def next_stage(growth: Sequence[float], seconds: Sequence[float], left: float) -> list[float]:
    """The factors to take now, 1 for a term that rests. `left` is in modelled seconds too."""
    wanted = [
        min(max(_OVERSHOOT * each, _LEAST_GROWTH), _MOST_GROWTH) if each > 1 else 1
        for each in growth
    ]
    added = sum((times - 1) * each for times, each in zip(wanted, seconds, strict=True))
    share = min(1, max(left, 0) / added) if added else 0
    return [1 + (times - 1) * share if (times - 1) * share > 0.1 else 1 for times in wanted]


def is_flat(gradient: float, error: float, parameters: float, value: float, rtol: float) -> bool:
    """Whether more work would only chase a zero, which no relative tolerance can meet."""
    return gradient < error and error * parameters < _FLAT * rtol * abs(value)


def is_too_slow(unseen: float, value: float, rtol: float) -> bool:
    """Whether a part of the value that outlasts the window may matter to its derivative."""
    return _MOST_SENSITIVE * unseen > rtol * abs(value)


def disagree(gap: float, noise: float, bias: float, value: float) -> bool:
    return abs(gap) > _APART * noise + bias + _SLIGHT * abs(value)


def missed(excess: float, limit: str, rtol: float, seconds: float, near_zero: bool) -> str:
    return (
        f"the gradient does not meet grad_rtol={rtol:g} within max_seconds={seconds:g}: its error is "
        f"{excess:.3g} times too large, limited by {limit}"
        + ". It may be zero, which no relative tolerance can meet"
        * near_zero
    )
