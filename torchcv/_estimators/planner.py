"""Chooses every setting from pilot runs, for the least total time to a tolerance.

Costs come from a model and not from the clock, so a seed gives the same result every time. The
clock only enforces the deadline. No pilot's samples enter the result.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

from torch import Tensor

from .._systems.stability import BlowUp
from .memory import Memory, measure_memory
from .problem import Problem
from .static import Static
from .windowed import Findings, Settings, WindowedRun

# Shares of the tolerance: the two standard errors add in squares, and each of three biases to that.
DYNAMIC_SHARE, STATIC_SHARE, BIAS_SHARE = 0.55, 0.5, 0.1


class Goal(NamedTuple):
    rtol: float
    atol: float
    seconds: float

    def tolerance(self, problem: Problem, value: Tensor) -> Tensor:
        return self.atol + self.rtol * problem.magnitude(value)


class Plan(NamedTuple):
    problem: Problem
    static: Static
    settings: Settings
    replicas: float
    replica_seconds: float
    static_seconds: float

    @property
    def dynamic_seconds(self) -> float:
        return self.replicas * self.replica_seconds

    @property
    def cheap_replicas(self) -> float:
        """As many as cost little beside the training; they make the error bar itself surer."""
        return 0.15 / self.replica_seconds if self.problem.variate else 0

    @property
    def seconds(self) -> float:
        return self.dynamic_seconds + self.static_seconds


def ratio(error: Tensor, allowed: Tensor) -> float:
    return min(float((error / allowed).nan_to_num(0).max()), 1e12)


class Planner:
    def __init__(self, problem: Problem, goal: Goal) -> None:
        self._plain, self._goal, self._call = problem, goal, problem.call
        self._labels = itertools.count()
        fastest, second_order = problem.law.rates.fastest, problem.system._order == 2
        dt = (0.12 if second_order else 0.02) / fastest
        for attempts_left in reversed(range(5)):
            try:
                self.memory: Memory = measure_memory(problem, 2 * dt, 0.15 * goal.seconds)
                break
            except BlowUp:
                if not attempts_left:
                    raise
                dt /= 4
        interval = max(2 * dt, min(0.25 / fastest, self.memory.time / 8))
        self.first = Settings(dt, interval, 5.5 * self.memory.time)
        self.least_replicas = 256 if problem.system._size <= 32 else 32

    def past(self, share: float) -> bool:
        """By this process's own clock."""
        return self._call.seconds > share * self._goal.seconds

    def all_past(self, share: float) -> bool:
        """The same answer in every process, all of which must ask."""
        return self._call.team.agree(self.past(share))

    def affordable(self, settings: Settings, problem: Problem, share: float) -> Settings:
        """With a shorter window, if the fewest replicas would take over `share` of the time."""
        # Against the memory's pilot: the coarse path, and the networks at every read.
        slowdown = 2 + 30 * bool(problem.variate) / settings.pairs
        seconds = slowdown * self.memory.step_seconds * settings.steps * self.least_replicas
        room = self._call.team.agree(share * self._goal.seconds / seconds)
        return settings if room >= 1 else settings._replace(window=settings.window * room)

    def refined(
        self, settings: Settings, found: Findings, tolerance: Tensor, doubt: float
    ) -> Settings:
        """Settings that bring each bias within its share, as far as it exceeds `doubt` times its noise."""
        window, stride, step = (
            max(1.0, ratio(bias - doubt * noise, BIAS_SHARE * tolerance))
            for bias, noise in zip(found.biases, found.noise, strict=True)
        )
        interval = settings.spacing / math.sqrt(stride)
        dt = min(settings.dt / step ** (1 / self._plain.system._order), interval / 2)
        longer = settings.time * min(4, 1.3 + math.log(window) / 3) if window > 1 else settings.time
        return Settings(dt, interval, longer)

    def pilot(self, problem: Problem) -> Plan:
        label = ("pilot", next(self._labels))
        static = Static(problem, label=label)
        for attempts_left in reversed(range(4)):
            settings = self.affordable(self.first, problem, 0.15)
            run = WindowedRun(problem, static, settings, label)
            run.extend(self.least_replicas, lambda: self.past(0.6))
            try:
                found = run.findings()
                break
            except BlowUp:
                if not attempts_left:
                    raise
                self.first = self.first._replace(dt=self.first.dt / 4)
        dynamic = found.dynamic
        size = (static.value + dynamic.mean).abs().maximum(dynamic.stderr.hypot(static.stderr))
        tolerance = self._goal.tolerance(problem, size)
        # A pilot is too noisy to see a tail as small as the tolerance, so assume an exponential one.
        tail = ratio(dynamic.variance.sqrt() + dynamic.mean.abs(), BIAS_SHARE * tolerance)
        refined = self.refined(settings, found, tolerance, 1)
        settings = refined._replace(
            window=max(refined.window, self.memory.time * math.log(max(tail, 1)))
        )
        replicas = ratio(dynamic.variance.sqrt(), DYNAMIC_SHARE * tolerance) ** 2
        seconds = run.replica_seconds(settings)
        return Plan(
            problem,
            static,
            settings,
            replicas,
            seconds,
            static.seconds_to(STATIC_SHARE * tolerance),
        )
