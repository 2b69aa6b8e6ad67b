"""How many replicas to run before looking at the error again."""

from __future__ import annotations

import math
from collections.abc import Callable

from ..._estimators.settings import BLOCKS, FEW_REPLICAS, FEWEST_BLOCKS, MANY_REPLICAS

# Beyond so many coordinates, a run may have few replicas.
_LARGE_SIZE = 32
_MOST_REPLICAS = 2**62
# On what an earlier call needed, so that one stage is usually enough.
_RESUMED_OVERSHOOT = 1.25
# Of the fewest replicas, what a plan may take and leave no doubt that they will do.
_SURELY = 0.7
# A static rule begins with at most so many doublings that another problem needed.
MOST_CARRIED_LEVELS = 3
# For a run that only checks a bound.
CHECKING_REPLICAS = 64
# A first stage this short shows early whether the settings will do.
_FIRST_SHARE, _FIRST_SECONDS = 0.25, 1.0
# This costs little beside the training, and makes the error bar of heavy-tailed residuals surer.
_CHEAP_SECONDS, _GPU_OVERSHOOT = 0.15, 1.5
# A stage adds between these multiples of the replicas so far: it is worth its overhead, and does
# not trust a rough variance too far. It aims a tenth past the goal, to be the last.
_LEAST_ADDED, _MOST_ADDED, _OVERSHOOT = 0.25, 3, 1.1
# A goal that would take this many times the time allowed is given up, after a second's try.
_HOPELESS, _LEAST_TRY_SECONDS = 1000, 1.0
# Biases that certainly take this share of the tolerance are worth a fresh start.
_RESTART_SHARE = 0.4
# Of a bias that is not certain, the share that is expected to be noise, and to fall like it.
FALLING_BIAS = 0.5
# Choosing between runs by a smaller gap would choose the one whose error came out low by chance.
_CLEARLY_BETTER = 0.5
# Replicas cannot help once their error is this small beside the errors that do not fall.
NEGLIGIBLE = 0.2
# Paths are lengthened while so many are left, and so many waves of a GPU. Their sums then grow
# too large for the cache.
_ENOUGH_PATHS, _LEAST_WAVES, _MOST_LENGTHENING = 8192, 8, 4
# Twice the paths at twice the step cost a fifth more, and take 30% off the bias's uncertainty.
_RIVAL = 0.7


def least_replicas(size: int) -> int:
    """For states of this size."""
    return MANY_REPLICAS if size <= _LARGE_SIZE else FEW_REPLICAS


def enough_visits(replicas: float, excess_at: Callable[[float], float]) -> float:
    """At least `replicas`, and so many that rare states, of excess `excess_at(count)`, are met."""
    count = max(replicas, MANY_REPLICAS)
    while count < _MOST_REPLICAS and excess_at(count) > 1:
        replicas = count = count * (1 + _MOST_ADDED)
    return replicas


def first_stage(
    planned: float, replica_seconds: float, controlled: bool, least: int, wave: int = 0
) -> int:
    """A GPU runs a `wave` of replicas in the time of one, and those are its cheap ones."""
    if wave and planned * replica_seconds < _CHEAP_SECONDS:
        # The host takes longer over a second stage than the device does over all.
        return max(int(_GPU_OVERSHOOT * planned), wave, least)
    early = min(planned * _FIRST_SHARE, _FIRST_SECONDS / replica_seconds)
    return max(int(max(early, wave or controlled * _CHEAP_SECONDS / replica_seconds)), least)


def resumed_stage(planned: float, replica_seconds: float, least: int, wave: int) -> int:
    """The first, with the replicas that an earlier call needed. They are lost if its plan fails."""
    most = _CHEAP_SECONDS / replica_seconds
    return max(int(min(planned * _RESUMED_OVERSHOOT, most)), wave, least)


def resumed_blocks(planned: float, least: int) -> int:
    """Where the fewest replicas are more than enough, their paths can be shorter."""
    return FEWEST_BLOCKS if planned * BLOCKS / FEWEST_BLOCKS < _SURELY * least else BLOCKS


def is_ample(excess: float, order: float) -> bool:
    """Whether a rule with this error over its target would have met that with half the points."""
    return excess * 2**order < 1


def cpu_wave(lanes: int) -> int:
    """A stage of fewer replicas takes a CPU as long. It is for two cores, whatever there are."""
    return 2 * lanes


def needs_restart(certain_bias_share: float) -> bool:
    return certain_bias_share > _RESTART_SHARE


def is_hopeless(spent: float, needed: float, allowed: float) -> bool:
    """All in seconds."""
    return spent > _LEAST_TRY_SECONDS and needed > _HOPELESS * allowed


def lengthening(replicas: float, wave: int) -> int:
    """How many times longer paths may be, which saves starts, and leaves enough of them."""
    room = replicas / max(_ENOUGH_PATHS, _LEAST_WAVES * wave)
    return min(2 ** math.floor(math.log2(max(room, 1))), _MOST_LENGTHENING)


def needs_more_pairs(uncertain_bias: float, stderr: float) -> bool:
    """More replicas measure the step's bias where its uncertainty rivals the standard error."""
    return uncertain_bias > _RIVAL * stderr


def next_stage(
    replicas: int, replica_seconds: float, growth: float, floor: float, seconds: float
) -> int:
    """How many more replicas to run: none if they could not help.

    Args:
        growth: the factor on `replicas` that would meet the tolerance, or make their error
            negligible.
        floor: the errors that replicas do not lower, over the tolerance.
        seconds: the time allowed for the whole call.
    """
    spent = replicas * replica_seconds
    if is_hopeless(spent, growth * spent, seconds) or (floor > 1 and growth < 1):
        return 0
    return math.ceil(replicas * min(_MOST_ADDED, max(_LEAST_ADDED, _OVERSHOOT * growth - 1)))


def prefers_pilot(excess: float, pilot_excess: float) -> bool:
    """Each is an error over the tolerance. A plan for a goal out of reach may end far from it."""
    return excess > 1 and pilot_excess < _CLEARLY_BETTER * excess
