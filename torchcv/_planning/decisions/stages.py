"""How many replicas to run before looking at the error again."""

from __future__ import annotations

import math

# Enough for a variance to within a tenth or so; a large system must do with a quarter.
_LEAST_REPLICAS, _LEAST_REPLICAS_IF_LARGE, _LARGE_SIZE = 256, 32, 32
# A first stage this short shows early whether the settings will do.
_FIRST_SHARE, _FIRST_SECONDS = 0.25, 1.0
# This costs little beside the training, and makes the error bar of heavy-tailed residuals surer.
_CHEAP_SECONDS = 0.15
# A stage adds between these multiples of the replicas so far: it is worth its overhead, and does
# not trust a rough variance too far. It aims a tenth past the goal, to be the last.
_LEAST_ADDED, _MOST_ADDED, _OVERSHOOT = 0.25, 3, 1.1
# A goal that would take this many times the time allowed is given up, after a second's try.
_HOPELESS, _LEAST_TRY_SECONDS = 1000, 1.0
# A bias is real beyond this many of its standard errors, and worth a fresh start beyond this many
# times its share.
CLEAR_BIAS, RESTART_EXCESS = 2.5, 4
# Replicas cannot help once their error is this small beside the errors that do not fall.
NEGLIGIBLE = 0.2


def least_replicas(size: int) -> int:
    """For states of this size."""
    return _LEAST_REPLICAS if size <= _LARGE_SIZE else _LEAST_REPLICAS_IF_LARGE


def first_stage(planned: float, replica_seconds: float, controlled: bool, least: int) -> int:
    early = min(planned * _FIRST_SHARE, _FIRST_SECONDS / replica_seconds)
    return max(int(max(early, controlled * _CHEAP_SECONDS / replica_seconds)), least)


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
    hopeless = spent > _LEAST_TRY_SECONDS and growth * spent > _HOPELESS * seconds
    if hopeless or (floor > 1 and growth < 1):
        return 0
    return math.ceil(replicas * min(_MOST_ADDED, max(_LEAST_ADDED, _OVERSHOOT * growth - 1)))
