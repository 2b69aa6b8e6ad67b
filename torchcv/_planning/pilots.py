"""Pilot runs, which measure what the decisions need. They seldom give the result.

Costs come from a model and not from the clock, so a seed gives the same result every time. The
clock only enforces the deadline.
"""

from __future__ import annotations

import itertools
from functools import partial
from typing import NamedTuple

from torch import Tensor

from .._errors.richardson import Measurement, RichardsonLevels
from .._estimators.problem import Problem
from .._estimators.settings import BLOCKS, Settings
from .._estimators.static import Static
from .._quadrature.draws import ChainRule
from .._quadrature.rules import Rule
from .._schemes.choice import first_step
from .._schemes.stability import BlowUp
from ..kernels import phase
from . import placement
from .assessment import Assessment
from .correlation_time import correlation_times
from .decisions import budget, resolution, stages, training
from .goal import Goal, ratio
from .plan import Plan, StaticPlan, Timescales, wave_of
from .precedent import Precedent
from .timetable import Timetable

# A bias is acted on up to this multiple of what is certain of it; less where its order is low, and
# a finer step so much dearer.
_BELIEVED = 3


def excess(found: Measurement, tolerance: Tensor) -> resolution.Excess:
    """What of each bias is likely, over its share of the tolerance. What may be noise is left out."""
    believed = [
        _BELIEVED ** (bias.order / 2).clamp_max(1) * bias.certain for bias in found.discretisation
    ]
    sizes = [
        bias.likely.minimum(most) for bias, most in zip(found.discretisation, believed, strict=True)
    ]
    allowed = [share * tolerance for share in budget.BIAS_SHARES]
    window, stride, step = map(ratio, sizes, allowed)
    stride_order, step_order = (
        float(bias.order[(size / tolerance).nan_to_num(0).argmax()])
        for bias, size in zip(found.discretisation[1:], sizes[1:], strict=True)
    )
    return resolution.Excess(window, stride, step, stride_order, step_order)


def _timescales(problem: Problem, goal: Goal, on_host: bool, is_run: bool) -> Timescales:
    earlier = (precedent := Precedent.of(problem.call)).timescales
    if earlier and precedent.is_for(problem):
        return earlier
    dt, order, _ = first_step(problem.structure, problem.scheme)
    controls = [side for side in (problem.psi, problem.psi_adjoint) if side]
    plain = problem.with_control(None)
    for retreats in itertools.count():
        try:
            times = correlation_times(
                plain,
                controls,
                2 * dt,
                budget.PILOT_TIME * goal.seconds,
                on_host,
                earlier.correlation.time if earlier else 0,
                partial(placement.compile_steps_ahead, problem, dt) if is_run else lambda: None,
            )
            break
        except BlowUp:
            if retreats >= resolution.MOST_RETREATS:
                raise
            dt = resolution.retreat(dt)
    coarsest = resolution.first_settings(dt, problem.scheme.pace(problem.rates), times.time)
    return Timescales(times, coarsest, order, retreats)


class HeadStart(NamedTuple):
    """For a pilot that an earlier call has prepared well enough to be the result's first stage."""

    static: Static
    precedent: Precedent

    def settings(self, problem: Problem, first: Settings, least: int) -> Settings:
        shape, own = self.precedent.shape, self.precedent.settings
        assert shape is not None and own is not None
        own = own if self.precedent.is_for(problem) else resolution.fitted(shape.applied(first))
        return own._replace(blocks=stages.resumed_blocks(self.precedent.replicas, least))


class Pilots:
    """Makes a plan for each control that it is shown. Plain ones may run `on_host`."""

    def __init__(
        self, timetable: Timetable, goal: Goal, timescales: Timescales, rule: Rule, on_host: bool
    ) -> None:
        self.timetable = timetable
        self._goal = goal
        self.timescales = timescales
        self._on_host = on_host
        # For the static term. Where that is costly, HMC is tried once in its place.
        self._rule, self._tried_hmc, self._labels = rule, False, itertools.count()
        self.closest: Assessment | None = None

    @classmethod
    def begun(cls, problem: Problem, goal: Goal, is_run: bool = False) -> Pilots:
        """If this very problem `is_run` first, a CPU compiles its kernel during the first pilot."""
        rule = problem.survey.rule()
        placement.compile_starts_ahead(problem)
        on_host = placement.plain_pilots_on_host(problem.with_control(None))
        timescales = _timescales(
            problem, goal, on_host, is_run and problem.call.device.type == "cpu"
        )
        return cls(Timetable(problem.call, goal.seconds), goal, timescales, rule, on_host)

    def next_label(self) -> tuple[str, int]:
        """For samples that no other run shares."""
        return "pilot", next(self._labels)

    def _own_time(self, problem: Problem) -> float:
        """A control's residual may touch any mode."""
        times = self.timescales.correlation
        return times.time if problem.variate else times.own_time

    def _first_for(self, problem: Problem) -> Settings:
        window = resolution.first_window(self.timescales.correlation.time, self._own_time(problem))
        first, fastest = self.timescales.coarsest._replace(window=window), problem.rates.fastest
        if problem.uses_increments and not problem.variate:
            return resolution.for_increments(first)
        if (
            problem.variate
            or problem.uses_increments
            or problem.scheme.pace(problem.rates) == fastest
        ):
            return first
        # A scheme may step over what f and g themselves do, as at high friction.
        rate = max(side.shaking_rate for side in (problem.forward, problem.adjoint))
        return resolution.reading(first, min(rate, fastest))

    def carried_static(self, problem: Problem, precedent: Precedent) -> Static:
        """By the earlier call's rule, if this system has it, and at the level that was enough."""
        if precedent.rule is ChainRule and self._rule.order < 1:
            self._rule, self._tried_hmc = problem.survey.hmc or self._rule, True
        static = (problem.static_kind or Static)(problem, self._rule, self.next_label(), None, None)
        if precedent.rule is type(self._rule) and precedent.field is None:
            static.level = min(precedent.level, stages.MOST_CARRIED_LEVELS)
        if problem.has_static:
            static.integrate()
        return static

    def _run(
        self, problem: Problem, head: HeadStart | None
    ) -> tuple[RichardsonLevels, Measurement]:
        label, seconds = self.next_label(), budget.PILOT_TIME * self._goal.seconds
        placement.compile_steps_ahead(problem, self.timescales.coarsest.dt)
        static = head.static if head else Static.of(problem, self._rule, label)
        self._rule, count = static.rule, stages.least_replicas(problem.dynamics.size)
        retreats = self.timescales.retreats
        while True:
            settings = self._first_for(problem)
            if head and self.timescales.retreats == retreats:
                settings = head.settings(problem, settings, count)
            settings = self.timescales.affordable(settings, problem, seconds)
            levels = self.timescales.levels(static, settings, label, is_pilot=head is None)
            if head:
                each = levels.replica_seconds(levels.settings)
                count = stages.resumed_stage(
                    head.precedent.replicas, each, count, wave_of(levels, problem.call.device)
                )
            levels.extend(count, lambda: self.timetable.past(budget.END_OF_PLANNING))
            try:
                found = levels.measured()
                assert found is not None
                return levels, found
            except BlowUp as error:
                self.timescales = self.timescales.retreated(settings, error)

    def _static_plan(self, problem: Problem, static: Static, target: Tensor) -> StaticPlan:
        seconds = static.seconds_to(target)
        if not self._tried_hmc and training.is_dear(static.rule.order, seconds):
            self._tried_hmc = True
            if rule := problem.survey.hmc:
                by_hmc = Static.of(problem, rule, self.next_label()).seconds_to(target)
                # Two errors from so few points differ by chance, and fresh starts are always dear.
                if by_hmc < seconds or static.rule.name == rule.name:
                    self._rule, seconds = rule, by_hmc
        is_dear = training.is_dear(self._rule.order, seconds) and not static.controlled
        share = static.residual_share() if is_dear else 0
        return StaticPlan(self._rule, target, seconds, share, static.controlled)

    def _resolution(
        self, pilot: Assessment, tolerance: Tensor, is_resumed: bool
    ) -> tuple[Settings, float]:
        """The settings and the replicas."""
        problem, rare, dynamic = pilot.problem, pilot.levels.rare, pilot.found.dynamic
        # What the pilot's window left out will bring a noise of about its own size.
        spread = dynamic.variance.sqrt().hypot(rare.beyond(pilot.levels.settings.time))
        share = budget.BIAS_SHARES[0] * tolerance
        biases = excess(pilot.found, tolerance)
        # A run that has begun starts again only for a bias that is certain, as any other does.
        biases = biases._replace(stride=0, step=0) if is_resumed else biases
        settings = resolution.refined(pilot.levels.settings, biases, pilot.times.time)
        if not is_resumed:
            settings = pilot.thinned(settings, tolerance, resolution.READS_FOR_A_PLOT)
        settings = resolution.past_the_tail(
            settings,
            self._own_time(problem),
            ratio(spread + dynamic.mean.abs(), share),
        )
        # The pilot weighed f and g in the slow modes, and not a control's residuals.
        size = problem.natural_size * (not problem.variate and not problem.uses_increments)
        tail = lambda time: ratio(rare.beyond(time) + size * pilot.times.beyond(time), share)
        settings = resolution.long_enough(settings, tail)
        replicas = ratio(spread, budget.DYNAMIC_SHARE * tolerance) ** 2
        if not is_resumed and replicas > pilot.found.replicas:
            # Paths that were cut short to keep the pilot brief lose more at their ends.
            replicas = replicas * settings.blocks / BLOCKS
            settings = settings._replace(blocks=BLOCKS)
        if not problem.variate:
            usual = problem.scheme.usual_step / problem.scheme.pace(problem.rates)
            settings = resolution.for_replicas(settings, usual, replicas)
        duration, allowed = resolution.fitted(settings).duration, budget.RARE_SHARE * tolerance
        unvisited = lambda count: ratio(rare.unvisited(count * duration), allowed)
        return settings, stages.enough_visits(replicas, unvisited)

    def plan(self, problem: Problem, head: HeadStart | None = None) -> Plan:
        """What meeting the tolerance would take with this problem's control."""
        call, on_host = problem.call, self._on_host and not (problem.variate or head)
        times = self.timescales.correlation
        problem = times.with_jumps(problem)
        with phase("pilot"):
            levels, found = self._run(
                problem.with_call(call.on_host()) if on_host else problem, head
            )
        pilot = Assessment(problem, levels, found, self._goal, times)
        tolerance = self._goal.tolerance(problem, pilot.value.abs().maximum(pilot.stderr))
        wanted, replicas = self._resolution(pilot, tolerance, head is not None)
        longer = stages.lengthening(replicas, levels.run.loop.timing(call.device).lanes)
        # Choosing among pilots favours a low error, unless that is negligible. A GPU's pilot has no
        # picture, and costs next to nothing.
        is_ample = call.device.type == "cpu" and pilot.dynamic_excess < stages.NEGLIGIBLE
        may_go_on = (head is not None or is_ample) and longer == 1
        goes_on = may_go_on and resolution.will_do(levels.settings, wanted)
        settings = levels.settings if goes_on else resolution.fitted(wanted)
        settings = settings._replace(blocks=longer * settings.blocks)
        seconds = levels.replica_seconds(settings, call.device)
        static = self._static_plan(problem, levels.static, budget.STATIC_SHARE * tolerance)
        if self.closest is None or pilot.excess < self.closest.excess:
            self.closest = pilot
            pilot.show()
        uses = training.expected_uses(Precedent.of(call).calls)
        ends = self.closest, self._first_for(problem), wanted, uses, goes_on
        return Plan(
            problem, self.timescales, settings, replicas / longer, seconds, static, pilot, *ends
        )
