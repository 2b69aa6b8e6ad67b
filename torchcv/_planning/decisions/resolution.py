"""The time step, the time between reads and the window."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._estimators.settings import Settings

# By weak order, over the fastest rate: either leaves a bias of about 1%.
_FIRST_STEP = {1: 0.02, 2: 0.12}
# After a blow-up the step is divided by this, so many times at most.
_RETREAT, MOST_RETREATS = 4, 4
# The trapezoid rule errs by under 1% with four reads in the fastest time, and eight in the slowest.
_READS_PER_FASTEST, _READS_PER_MEMORY = 4, 8
# In decay times. It leaves 0.4% of an exponential.
_FIRST_WINDOW = 5.5
# A window whose tail was too large grows by the least factor, and by more for each e-fold of the
# excess, as if it held three decay times. Past the largest factor, it is better measured again.
_LEAST_GROWTH, _MOST_GROWTH, _DECAY_TIMES = 1.3, 4, 3
# A shorter window cannot show its own tail.
_TRUSTED_WINDOW = 3
# Against one plain step: the coarse path beside the fine one, and the networks at one read.
_COUPLING_COST, _NETWORK_COST = 2, 30


class Excess(NamedTuple):
    """How many times its share of the tolerance each bias is."""

    window: float
    stride: float
    step: float


def first_step(fastest: float, order: int) -> float:
    return _FIRST_STEP[order] / fastest


def retreat(dt: float) -> float:
    """The step to try after `dt` blew up."""
    return dt / _RETREAT


def first_settings(dt: float, fastest: float, memory: float) -> Settings:
    """For a pilot, from the fastest rate and the slowest decay time."""
    interval = min(1 / _READS_PER_FASTEST / fastest, memory / _READS_PER_MEMORY)
    return Settings(dt, max(2 * dt, interval), _FIRST_WINDOW * memory)


def refined(settings: Settings, excess: Excess, order: int) -> Settings:
    """Settings that bring each bias within its share."""
    interval = settings.spacing / math.sqrt(max(excess.stride, 1))
    dt = min(settings.dt / max(excess.step, 1) ** (1 / order), interval / 2)
    if excess.window <= 1:
        return Settings(dt, interval, settings.time)
    growth = min(_MOST_GROWTH, _LEAST_GROWTH + math.log(excess.window) / _DECAY_TIMES)
    return Settings(dt, interval, settings.time * growth)


def past_the_tail(settings: Settings, memory: float, excess: float) -> Settings:
    """With a window in which an exponential falls by the factor `excess`.

    A pilot is too noisy to see a tail as small as the tolerance, so one is assumed.
    """
    return settings._replace(window=max(settings.window, memory * math.log(max(excess, 1))))


def affordable(
    settings: Settings, controlled: bool, step_seconds: float, seconds: float
) -> Settings:
    """With a shorter window, if the run would take over `seconds`.

    `step_seconds` is for one plain step of all its replicas.
    """
    slowdown = _COUPLING_COST + _NETWORK_COST * controlled / settings.pairs
    room = seconds / (slowdown * step_seconds * settings.steps)
    return settings if room >= 1 else settings._replace(window=settings.window * room)


def window_is_trusted(settings: Settings, memory: float) -> bool:
    return settings.time >= _TRUSTED_WINDOW * memory
