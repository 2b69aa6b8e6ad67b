"""Where a run stands against the tolerance, and what to tell the user if it falls short."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._estimators.ladder import Findings, Ladder
from .._foundation.evidence import Evidence
from .._sampling.cells import barriers
from .._sampling.marginals import may_trap
from .decisions import advice, resolution
from .goal import Goal, ratio
from .memory import Memory

_BIAS_NAMES = ("the truncation of the integral", "the stride", "the time step")
# A compensated sum of products is good to so many units in its last place.
_ROUNDINGS = 4


class Assessment:
    """`bias` leaves out that of the static term, and `error` is everything together."""

    def __init__(self, ladder: Ladder, found: Findings, goal: Goal, memory: Memory) -> None:
        self.ladder, self.found, self._goal, self._memory = ladder, found, goal, memory
        problem, static, dynamic = ladder.problem, ladder.static, found.dynamic
        self.value = static.value + dynamic.mean
        self.stderr = dynamic.stderr.hypot(static.stderr)
        self.tolerance = goal.tolerance(problem, self.value)
        self._rounding = _ROUNDINGS * torch.finfo(problem.call.dtype).eps * dynamic.mean.abs()
        # A window that the deadline cut short leaves at most this of the slowest mode.
        cut = resolution.cut_tail(ladder.settings, memory.time, memory.own_time)
        self._cut_tail = ladder.rare.at_most_all(found.size * cut)
        self._biases = {
            "window": found.window.size + self._cut_tail,
            "stride": found.stride.size,
            "time step": found.step.size,
            "rare states": found.unseen,
            "rounding": self._rounding,
        }
        self.bias = torch.stack(list(self._biases.values())).sum(0)
        self.error = self.stderr + self.bias + static.bias

    @property
    def excess(self) -> float:
        """How many times the tolerance the error is."""
        return ratio(self.error, self.tolerance)

    @property
    def certain_bias(self) -> Tensor:
        """What no number of replicas would remove."""
        return sum((bias.certain for bias in self.found.biases), self._cut_tail)

    def bound(self) -> Tensor:
        """`bias`, but infinite where nothing that was measured bounds it."""
        if not self._memory.decayed or self.ladder.problem.law.doubts:
            return torch.full_like(self.bias, math.inf)
        missed = self.error > self.tolerance
        unsettled = (bias.is_open & (bias.size > self.stderr) for bias in self.found.biases)
        return self.bias.where(~(missed & torch.stack(list(unsettled)).any(0)), math.inf)

    def show(self) -> None:
        """On the line of progress."""
        problem = self.ladder.problem
        parts = self.value, self.stderr, self.error - self.stderr, self.tolerance
        problem.call.report.stands(*(part.reshape(problem.shape) for part in parts))

    def evidence(self) -> Evidence:
        correlation, integral = self.ladder.run.close_up.curves(self.found.curves)
        return Evidence(correlation, integral, biases=self._biases, tolerance=self.tolerance)

    def doubt(self) -> str | None:
        """Why the result cannot be vouched for, if it cannot."""
        problem, memory, seconds = self.ladder.problem, self._memory, self._goal.seconds
        if not memory.decayed:
            return advice.undecayed(
                memory.followed, problem.rates.fastest, seconds, may_trap(problem.law)
            )
        if self.excess <= 1:
            return None
        # A value that could not be told from zero even by an error this small may well be zero.
        natural = problem.natural_size * advice.natural_time(memory.time, problem.rates.fastest)
        error = self.stderr + self.bound()
        near_zero = advice.may_be_zero(ratio(self.value.abs(), error), ratio(error, natural))
        missed = advice.missed(
            self.excess, self._limit(), seconds, near_zero and not self._goal.atol
        )
        cells = barriers(problem.law)
        return missed + advice.metastable(cells.times.tolist() if cells else [])

    def _limit(self) -> str:
        found, static = self.found, self.ladder.static
        window, *others = found.biases
        biases = [window.likely + self._cut_tail, *(bias.likely for bias in others)]
        parts = {
            "the statistical error of the trajectories": found.dynamic.stderr,
            "the error of the static term": static.stderr + static.bias,
            **{f"the bias from {name}": b for name, b in zip(_BIAS_NAMES, biases, strict=True)},
            "rare states that the trajectories have not met": found.unseen,
            "rounding": self._rounding,
        }
        return max(parts, key=lambda name: ratio(parts[name], self.tolerance))
