"""The time step, the time between reads and the window."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..._estimators.settings import BLOCKS, FEWEST_BLOCKS, TAIL_SLOWNESS, Settings

# After a blow-up the step is divided by this, so many times at most.
_RETREAT, MOST_RETREATS = 2, 8
# The corrected trapezoid rule errs by 0.1% with three reads in the fastest time.
_READS_PER_FASTEST, _READS_PER_DECAY_TIME = 3, 6
# In a block, for half of them to do: for a plot, and in a loop, where only the stride's bias needs them.
READS_FOR_A_PLOT, READS_IN_A_LOOP = 32, 8
# The rule's error is then 4/3 of this change, and its correction leaves about the stride's share.
_SLIGHT_CHANGE = 0.5
# The bound on what a cubic spline leaves falls at best with this power of its cells. The next call
# aims at this share of what is allowed, which leaves room for its problem to be harder.
_BASIS_ORDER, _AIMED_EXCESS = 6, 0.3
# The most steps between reads, and reads in the window, of a run that only checks a bound.
_CHECKED_STRIDE, _CHECKED_LAGS = 16, 48
# In decay times of what is correlated, which leaves 1% of an exponential; and in those of any slower
# mode, so that the window's second half shows what that adds beyond it.
_FIRST_WINDOW, _LEAST_WINDOW = 4.5, 2.5
# A window whose tail was too large grows by a decay time for each e-fold of the excess, as if it
# held six at most, and by the least factor. Past the largest factor, it is better measured again.
_LEAST_GROWTH, _MOST_GROWTH, _DECAY_TIMES = 1.3, 4, 6
_MOST_LENGTHENINGS = 40
# Settings ease by the first factor from one call to the next. A run goes on within the second of
# what is wanted, whose own noise is about as large.
_EASED, _SLACK = 1.03, 1.25
# A step may grow by this to save two reads in a block, which adds a sixth to a small bias.
_MOST_STRETCH = 1.08
# No SDE whose step is resolved converges more slowly.
_LEAST_ORDER = 0.5
# Against one plain step: the coarse path beside it, and the sums and the networks at one read.
_COUPLING_COST, _SUMS_COST, _NETWORK_COST = 2, 3, 30
# So many plain replicas see an error of a few tenths of a percent, which the usual step has. At this
# share of it that error can be taken off, since four times the step is still of second order.
_MANY_REPLICAS, _SURER_STEP = 10_000, 0.75


class Excess(NamedTuple):
    """How many times its share of the tolerance each bias is, and how fast the last two fall."""

    window: float
    stride: float
    step: float
    stride_order: float
    step_order: float


class Shape(NamedTuple):
    """The factors from a pilot's first settings to those that a run needed.

    A run may also have shown that reads can be so many `pairs` of steps apart.
    """

    dt: float
    interval: float
    window: float
    pairs: int

    def applied(self, first: Settings) -> Settings:
        dt, interval, window = (self[i] * first[i] for i in range(3))
        dt = min(dt, interval / 2)
        return Settings(dt, max(interval, 2 * dt * self.pairs), window)


def shape_of(first: Settings, wanted: Settings, used: Settings, thinned: Settings) -> Shape:
    """A little coarser than the finer of the two, or a series of runs could only ever grow finer."""
    dt, interval = (min(wanted[i], used[i]) * _EASED / first[i] for i in (0, 1))
    window = max(wanted.window, used.window) / _EASED / first.window
    finest = 1 / _MOST_GROWTH
    return Shape(
        min(max(dt, finest), 1),
        min(max(interval, finest), 1),
        min(max(window, 1), _MOST_GROWTH),
        thinned.pairs if thinned.spacing > _SLACK * first.interval else 1,
    )


def will_do(used: Settings, wanted: Settings) -> bool:
    """Whether a run that has begun may go on. Its biases are measured in any case."""
    return (
        max(used.dt / wanted.dt, used.spacing / wanted.interval, wanted.window / used.time)
        <= _SLACK
    )


def retreat(dt: float) -> float:
    """The step to try after `dt` blew up."""
    return dt / _RETREAT


def first_window(decay_time: float, own: float) -> float:
    """From the slowest decay time of all, and that of what is correlated."""
    return max(_FIRST_WINDOW * own, _LEAST_WINDOW * decay_time)


def first_settings(dt: float, fastest: float, decay_time: float) -> Settings:
    """For a pilot, from the fastest rate and the slowest decay time."""
    interval = min(1 / _READS_PER_FASTEST / fastest, decay_time / _READS_PER_DECAY_TIME)
    return Settings(dt, max(2 * dt, interval), first_window(decay_time, decay_time))


def for_a_check(dt: float, fastest: float, lasting: float, noisiness: float) -> Settings:
    """For a short run whose residuals may be `lasting` so long.

    One that is gone by the next read seems to last half of the time between reads. Its mean square
    over the bias allowed is its `noisiness`.
    """
    interval = first_settings(dt / 2, fastest, lasting).interval
    interval = min(interval, _CHECKED_STRIDE * dt, 1 / noisiness if noisiness else math.inf)
    dt = interval / math.ceil(interval / dt)
    return Settings(dt, interval, min(_FIRST_WINDOW * lasting, _CHECKED_LAGS * interval))


def cells_for_next(cells: Sequence[int], excess: float) -> tuple[float, ...]:
    """To begin a like problem on, after these left a bound of `excess` times what was allowed."""
    return tuple(
        count * max((excess / _AIMED_EXCESS) ** (1 / _BASIS_ORDER), 1 / 2) for count in cells
    )


def reading(settings: Settings, rate: float) -> Settings:
    """With reads that resolve this `rate` too."""
    interval = settings.interval / max(1, settings.interval * _READS_PER_FASTEST * rate)
    return settings._replace(dt=min(settings.dt, interval / 2), interval=interval)


def for_increments(settings: Settings) -> Settings:
    """A block's increments add up to the same however it is read, so reads serve only the plot."""
    return settings._replace(interval=max(settings.interval, settings.window / READS_FOR_A_PLOT))


def refined(settings: Settings, excess: Excess, decay_time: float) -> Settings:
    """Settings that bring each bias within its share."""

    def finer(times: float, order: float) -> float:
        return max(times, 1) ** (1 / max(order, _LEAST_ORDER))

    interval = settings.spacing / finer(excess.stride, excess.stride_order)
    dt = min(settings.dt / finer(excess.step, excess.step_order), interval / 2)
    if excess.window <= 1:
        return Settings(dt, interval, settings.time, settings.blocks)
    decay_times = min(settings.time / decay_time, _DECAY_TIMES)
    growth = min(_MOST_GROWTH, max(_LEAST_GROWTH, 1 + math.log(excess.window) / decay_times))
    return Settings(dt, interval, settings.time * growth, settings.blocks)


def sparser(settings: Settings, read_cost: float, change: float, least: int) -> Settings:
    """With half the reads, if they are most of the cost, matter little and are the `least` or more.

    A read costs so many pairs of steps, and halving them makes a `change` of so many tolerances.
    """
    is_dear = read_cost > settings.pairs and settings.reads >= least
    is_worth = is_dear and change < _SLIGHT_CHANGE
    return settings._replace(interval=2 * settings.spacing) if is_worth else settings


def past_the_tail(settings: Settings, decay_time: float, excess: float) -> Settings:
    """With a window in which an exponential falls by the factor `excess`.

    A pilot is too noisy to see a tail as small as the tolerance, so one is assumed.
    """
    return settings._replace(window=max(settings.window, decay_time * math.log(max(excess, 1))))


def for_replicas(settings: Settings, usual_dt: float, replicas: float) -> Settings:
    """For a plain run. Its pilot is too noisy to see a bias that so many replicas will."""
    if replicas < _MANY_REPLICAS:
        return settings
    dt = min(settings.dt, _SURER_STEP * usual_dt)
    return settings._replace(
        dt=dt, interval=min(settings.spacing, max(2 * dt, _SURER_STEP * settings.spacing))
    )


def fitted(settings: Settings) -> Settings:
    """With the step changed so that whole reads fill the window, and no more than that.

    A replica's variance does not depend on its window, so a shorter step is then free.
    """
    fewer = (settings.reads - 2) / settings.reads
    scale = settings.window / settings.time
    scale = scale / fewer if scale <= _MOST_STRETCH * fewer else scale
    return settings._replace(dt=scale * settings.dt, interval=scale * settings.spacing)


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
    towards `coarsest` first, and then the paths get shorter. `step_seconds` is for one plain step of
    all replicas.
    """
    while True:
        slowdown = _COUPLING_COST + (_SUMS_COST + _NETWORK_COST * controlled) / settings.pairs
        room = seconds / (slowdown * step_seconds * settings.steps)
        if room >= 1:
            return settings
        if settings.blocks > BLOCKS:
            settings = settings._replace(blocks=settings.blocks // 2)
            continue
        dt = max(settings.dt, min(2 * settings.dt, coarsest.dt))
        interval = max(settings.interval, min(2 * settings.interval, coarsest.interval), 2 * dt)
        if (dt, interval) != settings[:2]:
            settings = settings._replace(dt=dt, interval=interval)
        elif settings.blocks > FEWEST_BLOCKS:
            settings = settings._replace(blocks=FEWEST_BLOCKS)
        else:
            return settings._replace(window=settings.window * room)


def cut_tail(settings: Settings, decay_time: float, own: float) -> float:
    """The integral beyond the window of a unit correlation, if that is shorter than any plan's."""
    if settings.time >= first_window(decay_time, own) * (1 - 1e-6):
        return 0
    return TAIL_SLOWNESS * decay_time * math.exp(-settings.time / (TAIL_SLOWNESS * decay_time))
