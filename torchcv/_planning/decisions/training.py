"""Whether to train a control, how far, and how wide. All seconds are modelled ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

# About what compiling a control's kernels and a first round of training cost.
_LEAST_TRAINING_SECONDS = 1.5
# What a pilot with a new network costs a CPU, mostly for tracing and compiling.
_TRIAL_SECONDS = 0.5
# The same for a sum over pairs, whose loops take longer; its fit; and its step in plain ones, at most.
_PAIR_PILOT_SECONDS, _PAIR_FIT_SECONDS, _PAIR_STEP = 3, 1, 3
# The fit and the pilot of backflow.
_BACKFLOW_SECONDS = 8
# A fused step in one or two coordinates, times the decay times that a unit of variance takes.
_PLAIN_STEP_SECONDS = 1e-7
# A series of calls is taken to go on for as long as it has, up to so many. A factor on the cost
# that no noise and no small change explains.
_MOST_USES, _STALE = 8, 3
# However training turns out, a call takes at most this multiple of the first plan, and one trial.
_MOST_REGRET = 1.2
# A linear control is worth a pilot if it leaves less than this of the source's variance.
_LINEAR_LOSS = 0.05
# A network seldom leaves less than the first. Below the second, a kernel's rounding is what is left.
_NETWORK_LOSS, _ROUNDED_LOSS = 1e-4, 1e-9
# A second control usually cuts the static term's cost by this at least. The first is for a lattice,
# and for a system without a density, where it removes a time step's bias too.
_LARGE_STATIC_GAIN, _STATIC_GAIN = 100, 3
# The integrand reaches further than ψ, and so does its field. So does a second ψ, if the first has
# stalled while the trajectories still cost this many times its training.
FIELD_WIDTHS, FIELD_REACH, SECOND_REACH, _SECOND_TRY = (14, 14), 0.5, 1.0, 5
# A site's network that stalls at this width lacks reach, and not neurons.
WIDEST_LOCAL = 32
_FLAT, _FAILED_LOSS, MOST_ATTEMPTS = 1.3, 0.1, 3
# Its network has an output for each entry.
_MOST_STATIC_ENTRIES = 16
# A control's two binaries take a GPU about this many times longer than the plain one in their place.
_ADDED_BINARIES = 2
# A network starts from the linear control if that leaves less than this, in so many coordinates.
_USEFUL_LINEAR_LOSS, _LEAST_DIRECT_SIZE = 0.5, 5
# The paper's width, and then about twice the parameters each time. A step must be a real gain.
_WIDTHS, _LEAST_WIDENING = (15, 24, 32, 44), 1.15
# A round is worth its pilot, and overshoots the best moment to stop by this share at most.
_LEAST_STEPS, _ROUND_SHARE = 20, 0.4
# For a control whose system has moved a little.
TRACKING_STEPS = 10
# A round gains if the loss, or the cost of the trajectories, falls below these shares.
_LOSS_GAIN, _COST_GAIN = 0.6, 0.5
# With this many times the training's cost still to save, a pilot would only say to go on.
_CERTAIN_SAVING = 4
# Training ends when the trajectories cost less than these multiples of it: the lower one while it
# gains.
_GAINING_BALANCE, _STALLED_BALANCE = 0.7, 2
# One round without a gain may be chance.
_MOST_STALLS = 1


class Cost(NamedTuple):
    """Seconds to the tolerance; and, beside them, those to compile a GPU's plain time loop."""

    dynamic: float
    static: float
    plain_binary: float = 0.0

    @property
    def total(self) -> float:
        return self.dynamic + self.static


def is_costly(cost: Cost, linear: bool = False) -> bool:
    """Whether a better control could pay for itself. A `linear` one needs no training."""
    least = _TRIAL_SECONDS if linear else _LEAST_TRAINING_SECONDS
    return cost.total > least + _ADDED_BINARIES * cost.plain_binary


def plain_seconds(over_tolerance: float, steps: float) -> float:
    """Before any pilot: for a value that could be so many tolerances, and lasts so many steps."""
    return _PLAIN_STEP_SECONDS * steps * over_tolerance**2


def refines(seconds: float, saving: float) -> bool:
    """Whether a finer basis is worth its solve."""
    return seconds < max(saving, _TRIAL_SECONDS / 2)


def grows(loss: float, seconds: float, saving: float) -> bool:
    """The same where trajectories will find the rest, and would take the time `saving` now."""
    return loss > _ROUNDED_LOSS and (
        seconds < saving or (loss > _NETWORK_LOSS and refines(seconds, 0))
    )


def tries_again(calls: int) -> bool:
    """After so many calls that a solve has failed to serve. The waits double, to bound the waste."""
    return calls.bit_count() <= 1


def tries_basis(loss: float) -> bool:
    return loss < _USEFUL_LINEAR_LOSS


def fits_pairs(cost: Cost, with_backflow: bool) -> bool:
    """Whether the fit could be wasted without much regret; with backflow, its pilot too."""
    return (_MOST_REGRET - 1) * cost.total > (
        _BACKFLOW_SECONDS if with_backflow else _PAIR_FIT_SECONDS
    )


def tries_pairs(loss: float, cost: Cost) -> bool:
    """Whether it should save more than its pilot costs. Each side leaves `loss` of the variance."""
    return cost.total * (1 - _PAIR_STEP * loss**2) > _PAIR_PILOT_SECONDS


def is_beyond_networks(loss: float) -> bool:
    return loss <= _NETWORK_LOSS


def expected_uses(calls: int) -> int:
    """Of a control, after so many calls that followed each other."""
    return min(max(calls, 1), _MOST_USES)


def is_stale(cost: Cost, settled: float) -> bool:
    """Whether training deserves another thought. The cost was `settled` at the last one."""
    return cost.total > _STALE * settled


def serves(carried: Cost, plain: Cost) -> bool:
    """Whether a control from another problem is a better start than none."""
    return _STALE * carried.total < plain.total


def starts_from_linear(loss: float, size: int) -> bool:
    return loss < _USEFUL_LINEAR_LOSS and size >= _LEAST_DIRECT_SIZE


def is_flat(lines_over_grid: float) -> bool:
    """Of a barrier, from its time along straight lines over the true one."""
    return lines_over_grid < _FLAT


def has_failed(loss: float) -> bool:
    """After a round across barriers. A network that has lost its sketch does not find it again."""
    return loss > _FAILED_LOSS


def begins_again(best: Cost, spent: float) -> bool:
    return spent > 0 and best.dynamic > _SECOND_TRY * spent


def is_dear(rule_order: float, seconds: float) -> bool:
    """Whether a static term from random points is worth improving."""
    return rule_order < 1 and seconds > _LEAST_TRAINING_SECONDS


def tries_linear(loss: float) -> bool:
    return loss < _LINEAR_LOSS


def controls_static(rule_order: float, entries: int) -> bool:
    """A product rule gains nothing from a smaller variance."""
    return rule_order < 1 and entries <= _MOST_STATIC_ENTRIES


def hoped_static(seconds: float, gains_much: bool) -> float:
    """The static term's cost, if a control of its own does as usual."""
    return min(
        seconds,
        _LEAST_TRAINING_SECONDS + seconds / (_LARGE_STATIC_GAIN if gains_much else _STATIC_GAIN),
    )


def wider(hidden: Sequence[int], inputs: int, outputs: int, most_weights: int) -> int | None:
    """The next width for a network that has stalled, if it can have one."""
    if not 0 < len(hidden) <= 2:
        return None
    width = next((width for width in _WIDTHS if width > _LEAST_WIDENING * max(hidden)), None)
    return width if width and width * (width + inputs + outputs + 2) <= most_weights else None


class Progress(NamedTuple):
    """Where training stands. `measured` and `expected` are costs of the trajectories."""

    expected: float
    # The variance goes like the loss of each side that has a control.
    sides: int = 2
    measured: float = math.inf
    spent: float = 0.0
    gaining: bool = False
    stalls: int = 0
    trials: int = 0
    # What the pilot after a further round would cost.
    pilot: float = 0.0

    def round_steps(self, step_seconds: float) -> int:
        return max(_LEAST_STEPS, round(_ROUND_SHARE * self.spent / step_seconds))

    def may_spend(self, seconds: float, best: Cost, first: Cost) -> bool:
        """Whether a round of so many `seconds` could pay, and be wasted without much regret."""
        trials = _TRIAL_SECONDS * self.trials
        return seconds < best.dynamic and (
            self.spent + trials + seconds + best.total
            <= _MOST_REGRET * first.total + _TRIAL_SECONDS
        )

    def after_round(self, seconds: float, loss_ratio: float) -> Progress:
        gaining = loss_ratio < _LOSS_GAIN
        expected = self.expected * (loss_ratio**self.sides if gaining else 1)
        return self._replace(expected=expected, spent=self.spent + seconds, gaining=gaining)

    def after_pilot(self, cost: Cost) -> Progress:
        gaining = self.gaining or cost.dynamic < _COST_GAIN * self.measured
        return self._replace(
            expected=cost.dynamic, measured=cost.dynamic, gaining=gaining, trials=self.trials + 1
        )

    def after_stall(self) -> Progress:
        return self._replace(stalls=self.stalls + 1)

    @property
    def needs_pilot(self) -> bool:
        # Where a round costs less than a pilot, it is not worth asking while a round should pay.
        saving = _GAINING_BALANCE if _ROUND_SHARE * self.spent < self.pilot else _CERTAIN_SAVING
        return not (self.gaining and self.expected > saving * self.spent)

    @property
    def is_stuck(self) -> bool:
        return self.stalls > _MOST_STALLS

    def has_paid(self, latest: Cost, best: Cost) -> bool:
        """Whether what is left to save is less than what training has cost."""
        balance = _GAINING_BALANCE if self.gaining else _STALLED_BALANCE
        return min(latest.dynamic, best.total) < balance * self.spent + self.pilot


def cannot_pay(latest: Cost, best: Cost) -> bool:
    """Training does not lower the static term's cost, which alone exceeds the best plan's."""
    return latest.static > best.total
