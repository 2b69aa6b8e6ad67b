"""Runs a plan on fresh samples until the tolerance is met or the time is up."""

from __future__ import annotations

import contextlib
import itertools
from dataclasses import replace
from functools import partial

from torch import Tensor

from .._errors.richardson import Measurement, RichardsonLevels
from .._estimators.chunks import keeping_finished
from .._estimators.settings import Settings
from .._estimators.static import Static
from .._foundation.clock import OutOfTime
from .._schemes.stability import BlowUp
from .assessment import Assessment
from .decisions import budget, resolution, stages
from .goal import ratio
from .pilots import excess
from .plan import Plan
from .timetable import Timetable


def run(plan: Plan) -> Assessment:
    """The best that was reached, which is a pilot if time ran out early."""
    call, runs = plan.problem.call, list[RichardsonLevels]()
    with (
        keeping_finished(call, lambda: max((each.run.finished for each in runs), default=0)),
        contextlib.suppress(OutOfTime),
        call.until(budget.end_of_work(plan.pilot.goal.seconds)),
    ):
        _converge(plan, runs)
    best = _best(plan, runs)
    prefers = (
        stages.prefers_pilot(best.excess, plan.closest.excess) and not call.notices.interrupted
    )
    return plan.closest if prefers else best


def _assessed(plan: Plan, levels: RichardsonLevels) -> Assessment | None:
    found = levels.measured()
    return found and replace(plan.pilot, levels=levels, found=found)


def _best(plan: Plan, runs: list[RichardsonLevels]) -> Assessment:
    """The newest run with enough replicas to know its error, or else the one with most."""
    short = []
    for levels in reversed(runs):
        # A run that was cut short has not been looked at, and may have blown up.
        with contextlib.suppress(BlowUp):
            if now := _assessed(plan, levels):
                if now.found.replicas >= stages.least_replicas(plan.problem.dynamics.size):
                    return now
                short.append(now)
    return max([*short, plan.pilot], key=lambda each: each.found.replicas)


def _converge(plan: Plan, runs: list[RichardsonLevels]) -> None:
    """Adds each run to `runs` as it begins, since it may be interrupted."""
    problem, timescales, means = plan.problem, plan.timescales, plan.pilot.found.means
    static = plan.pilot.levels.static
    if plan.goes_on and (static.rule, static.controlled) == (plan.static.rule, plan.static.control):
        runs.append(plan.pilot.levels)
    else:
        static = Static.of(problem, plan.static.rule, "production", plan.static.control, means)
    wanted = plan.settings
    timetable = Timetable(problem.call, plan.pilot.goal.seconds)
    allowed = budget.FIRST_STAGE_TIME * timetable.seconds
    for attempt in itertools.count():
        is_begun = bool(runs) and not attempt
        settings = wanted if is_begun else timescales.affordable(wanted, problem, allowed)
        try:
            # If nothing finer can be afforded, the run that there is goes on.
            if is_new := not runs or settings != runs[-1].settings:
                runs.append(timescales.levels(static, settings, attempt, is_pilot=False))
            finer = _in_stages(
                plan, runs[-1], (is_new or is_begun) and settings == wanted, is_begun
            )
        except BlowUp as error:
            runs.clear()
            timescales = timescales.retreated(settings, error)
            finer = settings._replace(dt=resolution.retreat(settings.dt))
        if finer:
            wanted = finer
        elif (
            settings == wanted
            or _best(plan, runs).excess <= 1
            or timetable.all_past(budget.LAST_RETRY)
        ):
            return
        else:
            # The settings were cut back for fear of a cost that they did not have.
            allowed *= 2


def _in_stages(
    plan: Plan, levels: RichardsonLevels, may_refine: bool, is_begun: bool
) -> Settings | None:
    """Adds replicas until the end. If a bias is too large, returns settings to start again with."""
    problem, static, goal, call = plan.problem, levels.static, plan.pilot.goal, plan.problem.call
    timetable, began = Timetable(call, goal.seconds), call.working_seconds
    least = stages.least_replicas(problem.dynamics.size)
    count = stages.first_stage(
        plan.replicas, plan.replica_seconds, bool(problem.variate), least, plan.wave
    )
    call.report.follow(levels.run.so_far)
    call.report.expect(plan.seconds)
    began -= is_begun * levels.run.planned * plan.replica_seconds
    while count:
        if not is_begun:
            levels.extend(count, lambda: timetable.past(1))
        is_known = is_begun and not levels.complete(count, lambda: timetable.past(1))
        now, is_begun = plan.pilot if is_known else _assessed(plan, levels), False
        assert now is not None
        # While the value is lost in noise, it is at least known to be no larger than that.
        aim = goal.tolerance(problem, now.value.abs().maximum(now.found.dynamic.stderr))
        points = static.points
        static.sharpen(
            partial(_static_target, levels, now.found, aim),
            lambda: budget.static_seconds(goal.seconds - call.seconds) / static.measured_seconds,
        )
        # A finer rule also knows more of the rare states.
        now = (static.points != points and _assessed(plan, levels)) or now
        now.show()
        if now.excess <= 1 or timetable.all_past(1):
            break
        is_biased = may_refine and stages.needs_restart(ratio(now.certain_bias, aim))
        if is_biased and not timetable.all_past(budget.LAST_RESTART):
            finer = resolution.refined(levels.settings, excess(now.found, aim), now.times.time)
            return resolution.fitted(finer)
        growth, step = now.growth, now.found.step
        if stages.needs_more_pairs(ratio(step.size - step.certain, aim), ratio(now.stderr, aim)):
            levels.pair_more()
        call.report.expect((growth - 1) * (call.working_seconds - began))
        floor = ratio(static.stderr + now.certain_bias + static.bias, now.tolerance)
        seconds = levels.replica_seconds(levels.settings)
        count = stages.next_stage(now.found.replicas, seconds, growth, floor, goal.seconds)
        count = count and max(count, plan.wave or stages.cpu_wave(plan.timing.lanes))
    return None


def _static_target(levels: RichardsonLevels, found: Measurement, aim: Tensor) -> Tensor:
    static, seconds = levels.static, found.replicas * levels.replica_seconds(levels.settings)
    biases = sum(
        (bias.size.lerp(bias.certain, stages.FALLING_BIAS) for bias in found.discretisation),
        found.rare_states.size + static.bias,
    )
    return aim * budget.static_share(
        static.rule.order,
        static.modelled_seconds * ratio(static.stderr, aim) ** 2,
        seconds * ratio(found.dynamic.stderr, aim) ** 2,
        ratio(biases, aim),
    )
