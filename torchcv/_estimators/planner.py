"""Chooses every setting from pilot runs, for the least total time to a tolerance.

Costs come from a model and not from the clock, so a seed gives the same result every time. The
clock only enforces the deadline. No pilot's samples enter the result.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

from torch import Tensor

from .._controls.building import default_hidden, untrained_control
from .._controls.control import Control
from .._controls.network import Network
from .._controls.training import Trainer, trainable_sides, warm_copy
from .._systems.stability import BlowUp
from . import gradient
from .memory import Memory, measure_memory
from .problem import Problem
from .static import Static
from .windowed import Findings, Settings, WindowedRun

# Shares of the tolerance: the two standard errors add in squares, and each of three biases to that.
DYNAMIC_SHARE, STATIC_SHARE, BIAS_SHARE = 0.55, 0.5, 0.1
# About what compiling a control's kernels and a first round of training cost.
_LEAST_TRAINING_SECONDS = 1.5
_GRADIENT_RESIDUAL = gradient.GOOD_RESIDUAL / 6
_WIDTHS = (15, 24, 32, 44)
_MOST_TRAINED_SIZE = 40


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
        return self._call.seconds > share * self._goal.seconds

    def affordable(self, settings: Settings, slowdown: float, share: float) -> Settings:
        """With a shorter window, if the fewest replicas would take over `share` of the time."""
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

    def _pilot(self, problem: Problem) -> Plan:
        label = ("pilot", next(self._labels))
        static = Static(problem, label=label)
        for attempts_left in reversed(range(4)):
            settings = self.affordable(self.first, 20 if problem.variate else 2, 0.15)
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

    def plan(self, control: Control | None) -> Plan:
        plain = self._plain
        thetas = gradient.parameters(plain)
        # A gradient needs a good control even where the value does not.
        needs_control = bool(thetas) and gradient.obstacle(plain, thetas) is None
        best = self._pilot(plain.with_control(control))
        if control is not None and not needs_control and best.seconds > _LEAST_TRAINING_SECONDS:
            best = min(best, self._pilot(plain), key=lambda plan: plan.seconds)
        worth_it = (
            best.seconds > _LEAST_TRAINING_SECONDS and plain.system._size <= _MOST_TRAINED_SIZE
        )
        ready = (
            needs_control
            and best.problem.variate == "combined"
            and gradient.residual_size(best.problem) < _GRADIENT_RESIDUAL
        )
        if (worth_it or (needs_control and not ready)) and not self._call.team.agree(
            self.past(0.5)
        ):
            return self._trained(best, control, needs_control)
        return best

    def _starting_control(self, given: Control | None, needs_both: bool) -> Control:
        equations = self._plain.training_equations
        if given is not None and given._size == equations[0].system._size:
            whole = given.psi_adjoint is not None or not needs_both
            if whole and isinstance(given.psi, Network):
                return warm_copy(given, equations)
        return untrained_control(*equations, default_hidden(equations[0]), "tanh", None)

    def _trained(self, best: Plan, given: Control | None, needs_control: bool) -> Plan:
        """Trains in rounds, for as long as the last round saved more time than the next will take."""
        equations = self._plain.training_equations
        control = self._starting_control(given, needs_control)
        trainer, spent, last, stalls = Trainer(control, equations), 0.0, math.inf, 0
        good = _GRADIENT_RESIDUAL**2 if needs_control else math.inf
        while True:
            steps, before = max(20, round(0.4 * spent / trainer.step_seconds)), trainer.loss
            trainer.run(steps, lambda: self.past(0.6))
            spent += steps * trainer.step_seconds
            # The control goes on changing, so a plan holds a copy.
            plan = self._pilot(self._plain.with_control(warm_copy(control, equations)))
            if needs_control or plan.seconds < best.seconds:
                best = plan
            gaining = trainer.loss < 0.6 * before or plan.dynamic_seconds < 0.5 * last
            last = plan.dynamic_seconds
            enough = (
                min(last, best.seconds)
                < max((0.7 if gaining else 2) * spent, 0.3 * plan.static_seconds)
                and trainer.loss <= good
            )
            hopeless = plan.static_seconds > best.seconds and not needs_control
            if enough or hopeless or self._call.team.agree(self.past(0.55)):
                return best
            if not gaining:
                stalls += 1
                if self._widen(control):
                    trainer, stalls = Trainer(control, equations), 0
                elif stalls > 1:
                    return best
            if (
                needs_control
                and last < spent
                and spent > 10
                and trainer.loss < gradient.GOOD_RESIDUAL**2 / 4
            ):
                return best

    def _widen(self, control: Control) -> bool:
        networks = [module for module, _ in trainable_sides(control) if isinstance(module, Network)]
        wider = [
            width for width in _WIDTHS if width > 1.15 * max(networks[0].hidden, default=math.inf)
        ]
        if not wider or len(networks[0].hidden) > 2:
            return False
        if wider[0] * (wider[0] + networks[0].features.size + len(networks[0].scale) + 2) > 2400:
            return False
        for network in networks:
            network.widen([wider[0]] * len(network.hidden), self._call.stream("wider", wider[0]))
        return True
