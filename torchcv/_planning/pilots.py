"""Pilot runs, which measure what the decisions need. They give the result only if time runs out.

Costs come from a model and not from the clock, so a seed gives the same result every time. The
clock only enforces the deadline.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

from torch import Tensor

from .._estimators.ladder import Findings, Ladder
from .._estimators.problem import Problem
from .._estimators.settings import Settings
from .._estimators.static import Static
from .._sampling.resolving import resolving_step
from .._sampling.stability import BlowUp
from ..kernels import phase
from .decisions import budget, resolution, stages
from .decisions.training import Cost
from .goal import Goal, ratio
from .memory import Memory, measure_memory


class Plan(NamedTuple):
    """What the tolerance would take, as found by the run `ladder`."""

    ladder: Ladder
    settings: Settings
    replicas: float
    replica_seconds: float
    static_seconds: float

    @property
    def problem(self) -> Problem:
        return self.ladder.problem

    @property
    def cost(self) -> Cost:
        return Cost(self.replicas * self.replica_seconds, self.static_seconds)


def excess(found: Findings, tolerance: Tensor) -> resolution.Excess:
    """What of each bias is likely, over its share of the tolerance."""
    shares = [bias.likely / (budget.BIAS_SHARE * tolerance) for bias in found.biases]
    window, stride, step = (
        ratio(bias.likely, budget.BIAS_SHARE * tolerance) for bias in found.biases
    )
    stride_order, step_order = (
        float(bias.order[share.nan_to_num(0).argmax()])
        for bias, share in zip(found.biases[1:], shares[1:], strict=True)
    )
    return resolution.Excess(window, stride, step, stride_order, step_order)


class Pilots:
    """`first` holds the coarsest settings that work, and `order` the weak order to expect."""

    def __init__(self, problem: Problem, goal: Goal) -> None:
        self._goal, self._call = goal, problem.call
        self._labels, self._retreats = itertools.count(), 0
        fastest = problem.rates.fastest
        dt, self.order, _ = resolving_step(
            problem.law, problem.scheme, resolution.first_step(fastest, problem.scheme.order)
        )
        while True:
            try:
                seconds = budget.MEMORY_TIME * goal.seconds
                self.memory: Memory = measure_memory(problem, 2 * dt, seconds)
                break
            except BlowUp:
                if not self.may_retreat():
                    raise
                dt = resolution.retreat(dt)
        self.first = resolution.first_settings(dt, fastest, self.memory.time)
        self.least_replicas = stages.least_replicas(problem.dynamics.size)

    def may_retreat(self) -> bool:
        """Counts one more blow-up."""
        self._retreats += 1
        return self._retreats <= resolution.MOST_RETREATS

    def retreat(self, settings: Settings) -> Settings:
        """The settings to try after these blew up. No later run is coarser."""
        dt = resolution.retreat(settings.dt)
        self.first = self.first._replace(dt=min(dt, self.first.dt))
        return settings._replace(dt=dt)

    def until(self, seconds_of: Callable[[float], float]) -> AbstractContextManager[None]:
        """A deadline, as a function of `max_seconds`."""
        return self._call.until(seconds_of(self._goal.seconds))

    def past(self, share: float) -> bool:
        """By this process's own clock."""
        return self._call.seconds > share * self._goal.seconds

    def all_past(self, share: float) -> bool:
        """The same answer in every process, all of which must ask."""
        return self._call.team.agree(self.past(share))

    def affordable(self, settings: Settings, problem: Problem, share: float) -> Settings:
        """Settings at which the fewest replicas take at most `share` of the time."""
        step_seconds = self.memory.step_seconds * self.least_replicas
        return self._call.team.agree(
            resolution.affordable(
                settings,
                self.first,
                bool(problem.variate),
                step_seconds,
                share * self._goal.seconds,
            )
        )

    def _run(self, problem: Problem) -> tuple[Ladder, Findings]:
        label = ("pilot", next(self._labels))
        static = Static(problem, label=label)
        while True:
            settings = self.affordable(self.first, problem, budget.PILOT_TIME)
            ladder = Ladder(problem, static, settings, label, self.order, with_companion=False)
            ladder.extend(self.least_replicas, lambda: self.past(budget.END_OF_PLANNING))
            try:
                found = ladder.findings()
                assert found is not None
                return ladder, found
            except BlowUp:
                if not self.may_retreat():
                    raise
                self.retreat(settings)

    def plan(self, problem: Problem) -> Plan:
        """What meeting the tolerance would take with this problem's control."""
        with phase("pilot"):
            ladder, found = self._run(problem)
        static, rare, dynamic = ladder.static, ladder.rare, found.dynamic
        size = (static.value + dynamic.mean).abs().maximum(dynamic.stderr.hypot(static.stderr))
        tolerance, spread = self._goal.tolerance(problem, size), dynamic.variance.sqrt()
        share = budget.BIAS_SHARE * tolerance
        settings = resolution.past_the_tail(
            resolution.refined(ladder.settings, excess(found, tolerance)),
            self.memory.time,
            ratio(spread + dynamic.mean.abs(), share),
        )
        settings = resolution.long_enough(settings, lambda time: ratio(rare.beyond(time), share))
        replicas = stages.enough_visits(
            ratio(spread, budget.DYNAMIC_SHARE * tolerance) ** 2,
            lambda count: ratio(
                rare.unvisited(count * settings.duration), budget.RARE_SHARE * tolerance
            ),
        )
        static_seconds = static.seconds_to(budget.STATIC_SHARE * tolerance)
        return Plan(ladder, settings, replicas, ladder.replica_seconds(settings), static_seconds)
