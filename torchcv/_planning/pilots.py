"""Pilot runs, which measure what the decisions need. They give the result only if time runs out.

Costs come from a model and not from the clock, so a seed gives the same result every time. The
clock only enforces the deadline.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

from torch import Tensor

from .._controls.local import local_form
from .._estimators.ladder import Findings, Ladder
from .._estimators.problem import Problem
from .._estimators.settings import Settings
from .._estimators.static import Controlled, Static
from .._sampling.choice import first_step
from .._sampling.rules import Rule
from .._sampling.stability import BlowUp
from .._sampling.walks import walks
from ..kernels import Rates, phase
from . import placement
from .assessment import Assessment
from .decisions import budget, resolution, stages, training
from .decisions.training import Cost
from .goal import Goal, ratio
from .memory import Memory, measure_memory
from .timetable import Timetable

# A bias is acted on up to this multiple of what is certain of it; less where its order is low, and
# a finer step so much dearer.
_BELIEVED = 3


class Plan(NamedTuple):
    """What the tolerance would take, as found by the run `ladder`, which may have been on the host."""

    problem: Problem
    ladder: Ladder
    settings: Settings
    replicas: float
    replica_seconds: float
    static_seconds: float
    # The error that the static term is to have, and what trajectories found of the factors' means.
    static_target: Tensor
    means: Tensor
    static_rule: Rule
    residual_share: float
    static_control: Controlled | None = None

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
        static, dynamic = self.static_seconds, self.replicas * self.replica_seconds
        if self.static_control is None and training.controls_static(
            self.static_rule.order, self.static_target.numel()
        ):
            gains_much = bool(local_form(self.problem.psi)) or not self.problem.dynamics.has_density
            # What the residuals add to its variance falls with training, as the trajectories' does.
            dynamic += self.residual_share * static
            static = training.hoped_static((1 - self.residual_share) * static, gains_much)
        return Cost(dynamic, static, plain_binary)

    @property
    def seconds(self) -> float:
        """As it stands, with no hope of a further control."""
        return self.replicas * self.replica_seconds + self.static_seconds


def excess(found: Findings, tolerance: Tensor) -> resolution.Excess:
    """What of each bias is likely, over its share of the tolerance. What may be noise is left out."""
    believed = [_BELIEVED ** (bias.order / 2).clamp_max(1) * bias.certain for bias in found.biases]
    sizes = [bias.likely.minimum(most) for bias, most in zip(found.biases, believed, strict=True)]
    allowed = [share * tolerance for share in budget.BIAS_SHARES]
    window, stride, step = map(ratio, sizes, allowed)
    stride_order, step_order = (
        float(bias.order[(size / tolerance).nan_to_num(0).argmax()])
        for bias, size in zip(found.biases[1:], sizes[1:], strict=True)
    )
    return resolution.Excess(window, stride, step, stride_order, step_order)


class Pilots:
    """`first` holds the coarsest settings that work, and `order` the weak order to expect."""

    def __init__(self, problem: Problem, goal: Goal) -> None:
        self._goal, self._call = goal, problem.call
        # For the static term. Where that is costly, Markov chains are tried once in its place.
        self._rule, self._tried_walks = problem.law.rule(), False
        self._labels, self._retreats = itertools.count(), 0
        # The plan whose own pilot came closest to the tolerance, after its error over that.
        self.closest: tuple[float, Plan] | None = None
        placement.compile_starts_ahead(problem)
        self.timetable = Timetable(problem.call, goal.seconds)
        dt, self.order, _ = first_step(problem.law, problem.scheme)
        sides = problem.psi, problem.psi_adjoint
        controls, problem = [side for side in sides if side], problem.with_control(None)
        self._plain_on_host = placement.plain_pilots_on_host(problem, 2 * dt)
        while True:
            try:
                seconds = budget.MEMORY_TIME * goal.seconds
                self.memory: Memory = measure_memory(
                    problem, controls, 2 * dt, seconds, self._plain_on_host
                )
                break
            except BlowUp:
                if not self.may_retreat():
                    raise
                dt = resolution.retreat(dt)
        self.first = resolution.first_settings(
            dt, problem.scheme.pace(problem.rates), self.memory.time
        )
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

    def next_label(self) -> tuple[str, int]:
        """For samples that no other run shares."""
        return "pilot", next(self._labels)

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

    def _own_time(self, problem: Problem) -> float:
        """A control's residual may touch any mode."""
        return self.memory.time if problem.variate else self.memory.own_time

    def _first_for(self, problem: Problem) -> Settings:
        window = resolution.first_window(self.memory.time, self._own_time(problem))
        first, fastest = self.first._replace(window=window), problem.rates.fastest
        if (
            problem.variate
            or problem.uses_increments
            or problem.scheme.pace(problem.rates) == fastest
        ):
            return first
        # A scheme may step over what f and g themselves do, as at high friction.
        rate = max(side.shaking_rate for side in (problem.forward, problem.adjoint))
        return resolution.reading(first, min(rate, fastest))

    def _run(self, problem: Problem) -> tuple[Ladder, Findings]:
        label = self.next_label()
        placement.compile_steps_ahead(problem, self.first.dt)
        static = Static(problem, self._rule, label)
        while True:
            settings = self.affordable(self._first_for(problem), problem, budget.PILOT_TIME)
            ladder = Ladder(problem, static, settings, label, self.order, self.memory.time, False)
            ladder.extend(self.least_replicas, lambda: self.timetable.past(budget.END_OF_PLANNING))
            try:
                found = ladder.findings()
                assert found is not None
                return ladder, found
            except BlowUp:
                if not self.may_retreat():
                    raise
                self.retreat(settings)

    def _static_seconds(self, problem: Problem, static: Static, target: Tensor) -> float:
        seconds = static.seconds_to(target)
        if not self._tried_walks and training.tries_walks(static.rule.order, seconds):
            self._tried_walks = True
            if rule := walks(problem.law):
                walking = Static(problem, rule, self.next_label()).seconds_to(target)
                # Two errors from so few points differ by chance, and fresh starts are always dear.
                if walking < seconds or static.rule.name == rule.name:
                    self._rule, seconds = rule, walking
        return seconds

    def plan(self, problem: Problem) -> Plan:
        """What meeting the tolerance would take with this problem's control."""
        on_host = self._plain_on_host and not problem.variate
        with phase("pilot"):
            ladder, found = self._run(problem.on_host() if on_host else problem)
        static, rare, dynamic = ladder.static, ladder.rare, found.dynamic
        size = (static.value + dynamic.mean).abs().maximum(dynamic.stderr.hypot(static.stderr))
        tolerance, spread = self._goal.tolerance(problem, size), dynamic.variance.sqrt()
        share = budget.BIAS_SHARES[0] * tolerance
        settings = resolution.past_the_tail(
            resolution.refined(ladder.settings, excess(found, tolerance), self.memory.time),
            self._own_time(problem),
            ratio(spread + dynamic.mean.abs(), share),
        )
        settings = resolution.long_enough(settings, lambda time: ratio(rare.beyond(time), share))
        replicas = ratio(spread, budget.DYNAMIC_SHARE * tolerance) ** 2
        if not problem.variate:
            usual = problem.scheme.usual_step / problem.scheme.pace(problem.rates)
            settings = resolution.for_replicas(settings, usual, replicas)
        settings = resolution.fitted(settings)
        replicas = stages.enough_visits(
            replicas,
            lambda count: ratio(
                rare.unvisited(count * settings.duration), budget.RARE_SHARE * tolerance
            ),
        )
        wave = ladder.run.loop.rates(self._call.device).lanes
        longer = stages.lengthening(replicas, wave)
        settings, target = (
            settings._replace(blocks=longer * settings.blocks),
            budget.STATIC_SHARE * tolerance,
        )
        seconds = ladder.replica_seconds(settings, self._call.device)
        costs = replicas / longer, seconds, self._static_seconds(problem, static, target)
        share_of_residuals = (
            static.residual_share() if training.tries_walks(self._rule.order, costs[2]) else 0
        )
        plan = Plan(
            problem, ladder, settings, *costs, target, found.means, self._rule, share_of_residuals
        )
        now = Assessment(ladder, found, self._goal, self.memory)
        if self.closest is None or now.excess < self.closest[0]:
            self.closest = now.excess, plan
            now.show()
        return plan
