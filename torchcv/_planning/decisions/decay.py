"""The size of the pilot that measures the correlation times, and what its correlations say."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ..._estimators.settings import FEW_REPLICAS

SNAPSHOTS = 96
# In snapshots. A mode that is too slow for the run has lost little by then, and the others much.
MODE_LAG = 8
# A longer pilot means that a plain run across the barriers would take a minute or more.
_LONG_SECONDS = 0.1
# A correlation is followed until it falls below this, which takes 2.3 of its decay times.
_LEVEL, _DECAY_TIMES = 0.1, 2.3
# Over √replicas: the largest of many noisy correlations is about this even where all are zero.
_CHANCE_LEVEL = 1.7
# A decay is believed only if the run is this many times as long.
_RUN_OVER_DECAY = 4
# A pilot that has seen no decay may take so many times its share of the time.
_LAST_RESORT = 2.5
# A pilot that knows what to expect has the decay take so many lags, and skips at most this factor.
_AIMED_LAGS, _MOST_SKIPPED = 18, 64
# By whether the loop is fused: the most replicas, the most numbers in all their states, and the
# first steps between snapshots. Each keeps a first try to milliseconds.
_SIZES = {True: (384, 2**13, 4), False: (256, 2**12, 1)}


class Decay(NamedTuple):
    """`time` is in snapshots. If it is not `complete`, try a run `growth` times as long."""

    time: float
    complete: bool
    growth: int


def pilot_size(size: int, fused: bool) -> tuple[int, int]:
    """The replicas, and the first steps between snapshots, for states of this size."""
    most, numbers, steps = _SIZES[fused]
    return max(FEW_REPLICAS, min(most, numbers // size)), steps


def steps_for(steps: int, earlier: float) -> int:
    """Between snapshots, in the place of the first `steps`, if a like system's decay took so many."""
    return max(steps, min(round(earlier * _DECAY_TIMES / _AIMED_LAGS), _MOST_SKIPPED * steps))


def is_too_coarse(time: float) -> bool:
    """Whether a pilot that began with short steps would have ended sooner, with a shorter time.

    The `time` is in snapshots.
    """
    return time * _DECAY_TIMES < _AIMED_LAGS / _RUN_OVER_DECAY


def is_long(seconds: float) -> bool:
    return seconds > _LONG_SECONDS


def last_resort(replicas: int, needed: float, spent: float, allowed: float) -> int:
    """For a next try whose seconds are past those `allowed`: the replicas that can take it, or 0.

    Without a decay there is no error bar at all, which is worth a noisier and longer pilot.
    """
    fewer = min(replicas, max(2 * FEW_REPLICAS, replicas // _RUN_OVER_DECAY))
    return fewer * (spent + needed * fewer / replicas < _LAST_RESORT * allowed)


def read_decay(envelope: Sequence[float], replicas: int) -> Decay:
    """From the largest correlation at each lag."""
    level = max(_LEVEL, _CHANCE_LEVEL / replicas**0.5)
    lags = max((lag + 1 for lag, size in enumerate(envelope) if size > level), default=1)
    # A decay whose end was seen fits into twice the run; another may be any length.
    growth = _RUN_OVER_DECAY if lags == len(envelope) else 2
    return Decay(lags / _DECAY_TIMES, lags <= SNAPSHOTS // _RUN_OVER_DECAY, growth)
