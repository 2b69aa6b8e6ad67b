"""How the tolerance and the time allowed are shared out."""

# Of the tolerance. The two standard errors add in squares, and each of three biases adds to that.
DYNAMIC_SHARE, STATIC_SHARE = 0.55, 0.5
# For the window, the stride and the time step. At order k the best share is 1/(2k + 1).
BIAS_SHARES = 0.1, 0.1, 0.2
# Rare states fall with the replicas as noise does, so the two can trade their shares.
RARE_SHARE = 0.3
# For the bound on all that a basis leaves, which may grow when it is checked; and for the static
# term beside it.
FIRST_REMAINDER, BESIDE_A_REMAINDER = 0.5, 0.25
# A rule that converges faster than 1/n buys its accuracy cheaply, and leaves more to the rest.
_SPECTRAL_SHARE, DEAR_SPECTRAL_SHARE = 0.15, 0.3
# Of what the biases leave. The rest allows for them to grow as they are measured better.
_LEAST_SHARE, _LARGEST_SHARE = 0.4, 0.92

# Of `max_seconds`, what one run may take. Most must be left for the replicas of the result.
PILOT_TIME = 0.15
# A solve on a basis that is made at any time.
QUICK_SOLVE = 0.05
# The fewest replicas of the result; the other half is for a second attempt.
FIRST_STAGE_TIME = 0.5

# Of `max_seconds`, the moments after which each thing no longer happens. Training stops in
# steps, so that its last control still gets a pilot.
LAST_SKIPPED_PILOT, LAST_ROUND_START, END_OF_PLANNING = 0.4, 0.5, 0.6
# Later than this, a fresh start would end with fewer replicas than the run that it replaces.
LAST_RESTART = 0.7
# Up to here, a run of twice the cost still fits.
LAST_RETRY = 1 / 3
_END_OF_TRAINING = 0.75
# A call is promised to end by this multiple plus these seconds. Heartbeats are less than one apart.
_OVERRUN, _GRACE_SECONDS, _LONGEST_SILENCE = 1.2, 5, 1


def static_share(order: float, static: float, dynamic: float, biases: float) -> float:
    """The share of the tolerance for a static rule whose error falls like points to −`order`.

    Two errors that add in squares cost least if those are as the roots of the seconds that the
    `static` and the `dynamic` term would take for the same error. `biases` is the share that they take.
    """
    weight = static**0.5 / (static**0.5 + dynamic**0.5) if static else 0.5 * (order < 1)
    if order >= 1:
        return min(max(weight**0.5, _SPECTRAL_SHARE), DEAR_SPECTRAL_SHARE)
    return (1 - min(biases, sum(BIAS_SHARES))) * min(max(weight**0.5, _LEAST_SHARE), _LARGEST_SHARE)


def average_share(biased: bool) -> float:
    """Of the tolerance, for an average's standard error. Any bias takes up to 0.4 of that again."""
    return 0.7 if biased else 0.95


def static_seconds(left: float) -> float:
    """Of the time `left`, what one refinement of the static term may take."""
    return left / 2


def end_of_training(seconds: float) -> float:
    """When a control that still has no pilot is given up, so that the result gets its time."""
    return _END_OF_TRAINING * seconds


def end_of_work(seconds: float) -> float:
    """When replicas that are under way are given up, which leaves as long for the result."""
    return (seconds + deadline(seconds)) / 2


def deadline(seconds: float) -> float:
    """When all is given up."""
    return _OVERRUN * seconds + _GRACE_SECONDS - _LONGEST_SILENCE
