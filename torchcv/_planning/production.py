"""Runs a plan on fresh samples until the tolerance is met or the time is up."""

from __future__ import annotations

import contextlib
import itertools
from functools import partial

from torch import Tensor

from .._estimators.chunks import keeping_finished
from .._estimators.ladder import Findings, Ladder
from .._estimators.problem import Problem
from .._estimators.results import control_settings, make_estimate
from .._estimators.settings import Settings
from .._estimators.static import Static
from .._foundation.clock import OutOfTime
from .._foundation.result import Estimate
from .._sampling.stability import BlowUp
from ..kernels import sent
from .assessment import Assessment
from .control_choice import best_plan
from .decisions import budget, resolution, stages
from .goal import Goal, ratio
from .pilots import Pilots, excess
from .rounds import Start


class Production:
    def __init__(self, problem: Problem, goal: Goal, start: Start) -> None:
        self._goal, self._call = goal, problem.call
        self._pilots = Pilots(problem.with_control(start.given), goal)
        self._plan = best_plan(self._pilots, problem, start)
        self._timetable = self._pilots.timetable
        self._problem = self._plan.problem
        # Every run so far. The pilot's serves if time runs out before a better one has begun.
        self._ladders = [self._plan.ladder]

    def _assess(self, ladder: Ladder) -> Assessment | None:
        found = ladder.findings()
        return found and Assessment(ladder, found, self._goal, self._pilots.memory)

    def _converge(self) -> None:
        pilots, plan = self._pilots, self._plan
        static = Static(self._problem, plan.static_rule, "production", plan.static_control)
        static.recentre(plan.means)
        wanted: Settings | None = plan.settings
        first = stages.first_stage(
            plan.replicas,
            plan.replica_seconds,
            bool(self._problem.variate),
            pilots.least_replicas,
            plan.wave,
        )
        for attempt in itertools.count():
            if wanted is None:
                return
            settings = pilots.affordable(wanted, self._problem, budget.FIRST_STAGE_TIME)
            if attempt and settings == self._ladders[-1].settings:
                # Nothing finer can be afforded, so go on with the run that there is.
                wanted = self._in_stages(self._ladders[-1], first, may_refine=False)
                continue
            try:
                expected = pilots.order, pilots.memory.time
                ladder = Ladder(self._problem, static, settings, attempt, *expected, True)
                self._ladders.append(ladder)
                wanted = self._in_stages(ladder, first, may_refine=settings == wanted)
            except BlowUp:
                del self._ladders[1:]
                if not pilots.may_retreat():
                    raise
                wanted = pilots.retreat(settings)

    def _in_stages(self, ladder: Ladder, count: int, may_refine: bool) -> Settings | None:
        """Adds replicas until the end. If a bias is too large, returns settings to start again with."""
        pilots, static, goal = self._pilots, ladder.static, self._goal
        report, began = self._call.report, self._call.working_seconds
        report.follow(ladder.run.so_far)
        report.expect(self._plan.seconds)
        while count:
            ladder.extend(count, lambda: self._timetable.past(1))
            found = ladder.findings()
            assert found is not None
            # While the value is lost in noise, it is at least known to be no larger than that.
            size = (static.value + found.dynamic.mean).abs().maximum(found.dynamic.stderr)
            aim, points = goal.tolerance(self._problem, size), static.points
            static.sharpen(
                partial(self._static_target, ladder, found, aim),
                lambda: (
                    budget.static_seconds(goal.seconds - self._call.seconds)
                    / static.measured_seconds
                ),
            )
            if static.points != points:
                # A finer rule also knows more of the rare states.
                found = ladder.findings() or found
            now = Assessment(ladder, found, goal, pilots.memory)
            now.show()
            if now.excess <= 1 or self._timetable.all_past(1):
                break
            if (
                may_refine
                and stages.needs_restart(ratio(now.certain_bias, aim))
                and not self._timetable.all_past(budget.LAST_RESTART)
            ):
                finer = resolution.refined(ladder.settings, excess(found, aim), pilots.memory.time)
                return resolution.fitted(finer)
            growth = self._growth(now)
            doubt = found.step.size - found.step.certain
            ladder.share = stages.twin_share(
                ladder.share, ratio(doubt, aim), ratio(now.stderr, aim)
            )
            report.expect((growth - 1) * (self._call.working_seconds - began))
            count = self._next_stage(now, growth)
            count = count and max(count, self._plan.wave)
        return None

    def _static_target(self, ladder: Ladder, found: Findings, aim: Tensor) -> Tensor:
        static, seconds = ladder.static, found.replicas * ladder.replica_seconds(ladder.settings)
        biases = sum(
            (bias.size.lerp(bias.certain, stages.FALLING_BIAS) for bias in found.biases),
            found.unseen + static.bias,
        )
        return aim * budget.static_share(
            static.rule.order,
            static.modelled_seconds * ratio(static.stderr, aim) ** 2,
            seconds * ratio(found.dynamic.stderr, aim) ** 2,
            ratio(biases, aim),
        )

    def _growth(self, now: Assessment) -> float:
        """The factor on the replicas that would meet the tolerance, or make their error negligible."""
        static, fixed = now.ladder.static.stderr, now.certain_bias + now.ladder.static.bias
        # The part of the measured bias that is noise falls along with the standard error.
        falling = now.found.dynamic.stderr + (now.bias - now.certain_bias) * stages.FALLING_BIAS
        room = (now.tolerance - fixed).clamp_min(0).square() - static.square()
        negligible = stages.NEGLIGIBLE * static.maximum(fixed)
        return ratio(falling, room.maximum(negligible.square()).sqrt()) ** 2

    def _next_stage(self, now: Assessment, growth: float) -> int:
        ladder = now.ladder
        return stages.next_stage(
            now.found.replicas,
            ladder.replica_seconds(ladder.settings),
            growth,
            ratio(ladder.static.stderr + now.certain_bias + ladder.static.bias, now.tolerance),
            self._goal.seconds,
        )

    def _best(self) -> Assessment:
        """The newest run with enough replicas to know its error, or else the one with most."""
        runs = []
        for ladder in reversed(self._ladders):
            # A run that was cut short has not been looked at, and may have blown up.
            with contextlib.suppress(BlowUp):
                if run := self._assess(ladder):
                    runs.append(run)
                    if run.found.replicas >= self._pilots.least_replicas:
                        return run
        return max(runs, key=lambda run: run.found.replicas)

    def estimate(self) -> Estimate:
        call = self._call

        def finished() -> int:
            return max((ladder.run.finished for ladder in self._ladders[1:]), default=0)

        with (
            keeping_finished(call, finished),
            contextlib.suppress(OutOfTime),
            call.until(budget.end_of_work(self._goal.seconds)),
        ):
            self._converge()
        best, problem = self._best(), self._problem
        assert self._pilots.closest is not None
        pilot_excess, plan = self._pilots.closest
        if not call.interrupted and stages.prefers_pilot(best.excess, pilot_excess):
            best, problem = self._assess(plan.ladder) or best, plan.problem
        ladder, control = best.ladder, problem.control
        if not call.interrupted and (doubt := best.doubt()):
            call.doubt(doubt)
        settings = {
            "estimator": "windowed",
            "scheme": problem.scheme.name,
            "dt": ladder.settings.dt,
            "stride": 2 * ladder.settings.pairs,
            "backend": ladder.run.loop.backend,
            **control_settings(control),
        }
        return make_estimate(
            problem,
            ladder.static,
            best.found.dynamic,
            bias=best.bound(),
            time=ladder.settings.time,
            replicas=best.found.replicas,
            settings=settings,
            times=sent(ladder.run.lags, call.device),
            curves=best.found.curves,
            evidence=best.evidence(),
        )
