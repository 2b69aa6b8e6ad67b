"""The time step, the time between reads and the window."""

from __future__ import annotations

import math
from collections.abc import Callable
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
# The memory is read where a correlation is still a tenth, and what is left may decay more slowly.
_TAIL_MARGIN = 1.5
_MOST_LENGTHENINGS = 40
# No SDE whose step is resolved converges more slowly.
_LEAST_ORDER = 0.5
# Against one plain step: the coarse path beside the fine one, and the networks at one read.
_COUPLING_COST, _NETWORK_COST = 2, 30


class Excess(NamedTuple):
    """How many times its share of the tolerance each bias is, and how fast the last two fall."""

    window: float
    stride: float
    step: float
    stride_order: float
    step_order: float


def first_step(fastest: float, order: int) -> float:
    return _FIRST_STEP[order] / fastest


def retreat(dt: float) -> float:
    """The step to try after `dt` blew up."""
    return dt / _RETREAT


def first_settings(dt: float, fastest: float, memory: float) -> Settings:
    """For a pilot, from the fastest rate and the slowest decay time."""
    interval = min(1 / _READS_PER_FASTEST / fastest, memory / _READS_PER_MEMORY)
    return Settings(dt, max(2 * dt, interval), _FIRST_WINDOW * memory)


def refined(settings: Settings, excess: Excess) -> Settings:
    """Settings that bring each bias within its share."""

    def finer(times: float, order: float) -> float:
        return max(times, 1) ** (1 / max(order, _LEAST_ORDER))

    interval = settings.spacing / finer(excess.stride, excess.stride_order)
    dt = min(settings.dt / finer(excess.step, excess.step_order), interval / 2)
    if excess.window <= 1:
        return Settings(dt, interval, settings.time)
    growth = min(_MOST_GROWTH, _LEAST_GROWTH + math.log(excess.window) / _DECAY_TIMES)
    return Settings(dt, interval, settings.time * growth)


def past_the_tail(settings: Settings, memory: float, excess: float) -> Settings:
    """With a window in which an exponential falls by the factor `excess`.

    A pilot is too noisy to see a tail as small as the tolerance, so one is assumed.
    """
    return settings._replace(window=max(settings.window, memory * math.log(max(excess, 1))))


def long_enough(settings: Settings, excess_at: Callable[[float], float]) -> Settings:
    """With a window at which a known tail, whose excess is `excess_at(window)`, is within its share."""
    window = settings.window
    for _ in range(_MOST_LENGTHENINGS):
        if excess_at(window) <= 1:
            break
        window *= _LEAST_GROWTH
    return settings._replace(window=window)


def affordable(
    settings: Settings, coarsest: Settings, controlled: bool, step_seconds: float, seconds: float
) -> Settings:
    """The nearest settings whose run takes at most `seconds`.

    A step's bias can be measured and a short window's cannot, so the step and the stride go back
    towards `coarsest` first. `step_seconds` is for one plain step of all replicas.
    """
    while True:
        slowdown = _COUPLING_COST + _NETWORK_COST * controlled / settings.pairs
        room = seconds / (slowdown * step_seconds * settings.steps)
        if room >= 1:
            return settings
        dt = max(settings.dt, min(2 * settings.dt, coarsest.dt))
        interval = max(settings.interval, min(2 * settings.interval, coarsest.interval), 2 * dt)
        if (dt, interval) == settings[:2]:
            return settings._replace(window=settings.window * room)
        settings = Settings(dt, interval, settings.window)


def cut_tail(settings: Settings, memory: float) -> float:
    """The integral beyond the window of a unit correlation, if that is shorter than any plan's."""
    if settings.time >= _FIRST_WINDOW * memory * (1 - 1e-6):
        return 0
    return _TAIL_MARGIN * memory * math.exp(-settings.time / (_TAIL_MARGIN * memory))
