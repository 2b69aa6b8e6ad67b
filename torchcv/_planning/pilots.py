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
from ..kernels import Rates, phase
from . import placement
from .assessment import Assessment
from .decisions import budget, resolution, stages
from .decisions.training import Cost
from .goal import Goal, ratio
from .memory import Memory, measure_memory


class Plan(NamedTuple):
    """What the tolerance would take, as found by the run `ladder`, which may have been on the host."""

    problem: Problem
    ladder: Ladder
    settings: Settings
    replicas: float
    replica_seconds: float
    static_seconds: float

    @property
    def rates(self) -> Rates:
        """Of its time loop, on the call's device."""
        return self.ladder.run.loop.rates(self.problem.call.device)

    @property
    def wave(self) -> int:
        """The replicas that fill a GPU's processors once; 0 on a CPU, or without a fused loop."""
        fused = self.problem.call.device.type == "cuda" and self.ladder.run.loop.program
        return self.rates.lanes if fused else 0

    @property
    def cost(self) -> Cost:
        plain_binary = 0 if self.problem.variate else self.rates.compile
        return Cost(self.replicas * self.replica_seconds, self.static_seconds, plain_binary)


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
        # The plan whose own pilot came closest to the tolerance, after its error over that.
        self.closest: tuple[float, Plan] | None = None
        placement.compile_starts_ahead(problem)
        fastest = problem.rates.fastest
        dt, self.order, _ = resolving_step(
            problem.law, problem.scheme, resolution.first_step(fastest, problem.scheme.order)
        )
        self._plain_on_host = placement.plain_pilots_on_host(problem, 2 * dt)
        while True:
            try:
                seconds = budget.MEMORY_TIME * goal.seconds
                self.memory: Memory = measure_memory(problem, 2 * dt, seconds, self._plain_on_host)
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
        """By this process's own clock, and of the time that compiling has left."""
        working = self._call.working_seconds
        return working > share * (self._goal.seconds - (self._call.seconds - working))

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
        placement.compile_steps_ahead(problem, self.first.dt)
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
        on_host = self._plain_on_host and not problem.variate
        with phase("pilot"):
            ladder, found = self._run(problem.on_host() if on_host else problem)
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
        seconds = ladder.replica_seconds(settings, self._call.device)
        plan = Plan(problem, ladder, settings, replicas, seconds, static_seconds)
        now = Assessment(ladder, found, self._goal, self.memory)
        if self.closest is None or now.excess < self.closest[0]:
            self.closest = now.excess, plan
            now.show()
        return plan
