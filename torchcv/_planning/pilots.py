"""Pilot runs, which measure what the decisions need. None of their samples enters the result.

Costs come from a model and not from the clock, so a seed gives the same result every time. The
clock only enforces the deadline.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

from torch import Tensor

from .._estimators.problem import Problem
from .._estimators.settings import Settings
from .._estimators.static import Static
from .._estimators.windowed import Findings, WindowedRun
from .._sampling.stability import BlowUp
from .decisions import budget, resolution, stages
from .decisions.training import Cost
from .goal import Goal, ratio
from .memory import Memory, measure_memory


class Plan(NamedTuple):
    problem: Problem
    settings: Settings
    replicas: float
    replica_seconds: float
    static_seconds: float

    @property
    def cost(self) -> Cost:
        return Cost(self.replicas * self.replica_seconds, self.static_seconds)


def excess(found: Findings, tolerance: Tensor) -> resolution.Excess:
    """What of each bias stands out from its noise, over its share of the tolerance."""
    share = budget.BIAS_SHARE * tolerance
    return resolution.Excess(*(ratio(bias, share) for bias in found.biases - found.noise))


class Pilots:
    def __init__(self, problem: Problem, goal: Goal) -> None:
        self._goal, self._call = goal, problem.call
        self._labels = itertools.count()
        dt = resolution.first_step(problem.rates.fastest, problem.scheme.order)
        for retreats in itertools.count():
            try:
                seconds = budget.MEMORY_TIME * goal.seconds
                self.memory: Memory = measure_memory(problem, 2 * dt, seconds)
                break
            except BlowUp:
                if retreats == resolution.MOST_RETREATS:
                    raise
                dt = resolution.retreat(dt)
        self.first = resolution.first_settings(dt, problem.rates.fastest, self.memory.time)
        self.least_replicas = stages.least_replicas(problem.dynamics.size)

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
                settings, bool(problem.variate), step_seconds, share * self._goal.seconds
            )
        )

    def _run(self, problem: Problem, static: Static, label: object) -> tuple[WindowedRun, Findings]:
        retreats = 0
        while True:
            settings = self.affordable(self.first, problem, budget.PILOT_TIME)
            run = WindowedRun(problem, static, settings, label)
            run.extend(self.least_replicas, lambda: self.past(budget.END_OF_PLANNING))
            try:
                return run, run.findings()
            except BlowUp:
                if (retreats := retreats + 1) > resolution.MOST_RETREATS:
                    raise
                self.first = self.first._replace(dt=resolution.retreat(self.first.dt))

    def plan(self, problem: Problem) -> Plan:
        """What meeting the tolerance would take with this problem's control."""
        label = ("pilot", next(self._labels))
        static = Static(problem, label=label)
        run, found = self._run(problem, static, label)
        dynamic = found.dynamic
        size = (static.value + dynamic.mean).abs().maximum(dynamic.stderr.hypot(static.stderr))
        tolerance, spread = self._goal.tolerance(problem, size), dynamic.variance.sqrt()
        settings = resolution.past_the_tail(
            resolution.refined(run.settings, excess(found, tolerance), problem.scheme.order),
            self.memory.time,
            ratio(spread + dynamic.mean.abs(), budget.BIAS_SHARE * tolerance),
        )
        return Plan(
            problem,
            settings,
            ratio(spread, budget.DYNAMIC_SHARE * tolerance) ** 2,
            run.replica_seconds(settings),
            static.seconds_to(budget.STATIC_SHARE * tolerance),
        )
