"""Runs a plan on fresh samples until the tolerance is met or the time is up."""

from __future__ import annotations

import itertools

import torch
from torch import Tensor

from .._controls.control import Control
from .._estimators.chunks import keeping_finished
from .._estimators.problem import Problem
from .._estimators.results import make_estimate
from .._estimators.settings import Settings
from .._estimators.static import Static
from .._estimators.windowed import Findings, WindowedRun
from .._foundation.result import Estimate
from .._sampling.stability import BlowUp
from .control_choice import best_plan
from .decisions import budget, resolution, stages
from .goal import Goal, ratio
from .pilots import Pilots, excess

_BIAS_NAMES = ("the truncation of the integral", "the stride", "the time step")
# A compensated sum of products is good to so many units in its last place.
_ROUNDINGS = 4
# Within so many errors of zero, a value cannot be told from it.
_NEAR_ZERO = 4


class Production:
    def __init__(self, problem: Problem, goal: Goal, control: Control | None) -> None:
        self._goal, self._call = goal, problem.call
        # Exact derivatives cost less than differences, and have no bias.
        self._call.derivatives = self._call.derivatives or "exact"
        self._pilots = Pilots(problem, goal)
        self._plan = best_plan(self._pilots, problem, control)
        self._problem = self._plan.problem
        self._static = Static(self._problem, label="production")
        # The last run that was looked at, and the one under way.
        self._run: WindowedRun | None = None
        self._newest: WindowedRun | None = None

    def _seconds_left(self) -> float:
        return self._goal.seconds - self._call.seconds

    def _errors(self, found: Findings) -> tuple[Tensor, Tensor]:
        """The biases together, and the tolerance."""
        value = self._static.value + found.dynamic.mean
        # What the working precision can resolve, where nothing else is left.
        rounding = _ROUNDINGS * torch.finfo(self._call.dtype).eps * found.dynamic.mean.abs()
        return found.biases.sum(0) + found.unseen + rounding, self._goal.tolerance(
            self._problem, value
        )

    def _converge(self) -> None:
        pilots, plan = self._pilots, self._plan
        wanted: Settings | None = plan.settings
        first = stages.first_stage(
            plan.replicas, plan.replica_seconds, bool(self._problem.variate), pilots.least_replicas
        )
        for attempt in itertools.count():
            if wanted is None:
                return
            settings = pilots.affordable(wanted, self._problem, budget.FIRST_STAGE_TIME)
            if settings != wanted and pilots.memory.decayed:
                # Rather than cut the window far too short, go back to the pilot's step.
                coarse = pilots.first._replace(window=wanted.window)
                settings = pilots.affordable(coarse, self._problem, budget.FIRST_STAGE_TIME)
            self._newest = WindowedRun(self._problem, self._static, settings, attempt)
            try:
                wanted = self._in_stages(self._newest, first, settings == wanted)
            except BlowUp:
                if attempt >= resolution.MOST_RETREATS:
                    raise
                wanted = settings._replace(dt=resolution.retreat(settings.dt))

    def _in_stages(self, run: WindowedRun, count: int, may_refine: bool) -> Settings | None:
        """Adds replicas until the end. If a bias is too large, returns settings to start again with."""
        pilots, static = self._pilots, self._static
        share = budget.static_share(static.rule.order)
        while count:
            run.extend(count, lambda: pilots.past(1))
            found, self._run = run.findings(), run
            # While the value is lost in noise, it is at least known to be no larger than that.
            aim = self._goal.tolerance(self._problem, found.dynamic.stderr).maximum(
                self._errors(found)[1]
            )
            static.sharpen(share * aim, lambda: self._seconds_left() / 2 / static.measured_seconds)
            bias, tolerance = self._errors(found)
            error = found.dynamic.stderr.hypot(static.stderr) + bias + static.bias
            if (error <= tolerance).all() or pilots.all_past(1):
                break
            clear = (found.biases - stages.CLEAR_BIAS * found.noise).clamp_min(0).sum(0)
            if (
                may_refine
                and ratio(clear, budget.BIAS_SHARE * tolerance) > stages.RESTART_EXCESS
                and not pilots.all_past(budget.LAST_RESTART)
            ):
                return resolution.refined(
                    run.settings, excess(found, aim), self._problem.scheme.order
                )
            # The part of the measured bias that is noise falls along with the standard error.
            count = self._next_stage(
                run, found.dynamic.stderr + (bias - clear) / 2, clear + static.bias, tolerance
            )
        return None

    def _next_stage(
        self, run: WindowedRun, falling: Tensor, fixed: Tensor, tolerance: Tensor
    ) -> int:
        """How many more replicas to run: none if they could not help."""
        static = self._static.stderr
        room = (tolerance - fixed).clamp_min(0).square() - static.square()
        growth = (
            ratio(
                falling, room.maximum((stages.NEGLIGIBLE * static.maximum(fixed)).square()).sqrt()
            )
            ** 2
        )
        return stages.next_stage(
            run.replicas,
            run.replica_seconds(run.settings),
            growth,
            ratio(static + fixed, tolerance),
            self._goal.seconds,
        )

    def estimate(self) -> Estimate:
        def finished() -> int:
            if self._newest is not None and self._newest.finished > 1:
                self._run = self._newest
            return self._run.finished if self._run else 0

        with keeping_finished(self._call, finished):
            self._converge()
        assert self._run is not None
        run, found = self._run, self._run.findings()
        bias, tolerance = self._errors(found)
        if not self._call.interrupted:
            self._doubt(run, found, bias, tolerance)
        network = getattr(self._problem.control, "psi", None)
        settings = {
            "estimator": "windowed",
            "dt": run.settings.dt,
            "stride": 2 * run.settings.pairs,
            "backend": run.loop.backend,
            "hidden": getattr(network, "hidden", None),
            "training_steps": len(self._problem.control.losses) if self._problem.control else None,
        }
        return make_estimate(
            self._problem,
            self._static,
            found.dynamic,
            bias=bias,
            time=run.settings.time,
            replicas=run.replicas,
            settings=settings,
            times=run.lags,
            curves=found.curves,
        )

    def _doubt(self, run: WindowedRun, found: Findings, bias: Tensor, tolerance: Tensor) -> None:
        static, memory, call = self._static, self._pilots.memory, self._call
        if not memory.decayed or not resolution.window_is_trusted(run.settings, memory.time):
            call.doubt(
                f"the correlations had not decayed by a time of {run.settings.time:.3g}, the longest "
                f"that max_seconds={self._goal.seconds:g} allowed: the system is metastable or slow, "
                "and the bias may be far larger than stated"
            )
        error = found.dynamic.stderr.hypot(static.stderr) + bias + static.bias
        if (times := ratio(error, tolerance)) <= 1:
            return
        parts = {
            "the statistical error of the trajectories": found.dynamic.stderr,
            "the error of the static term": static.stderr + static.bias,
            **{
                f"the bias from {name}": part
                for name, part in zip(_BIAS_NAMES, found.biases - found.noise, strict=True)
            },
            "rare states that the trajectories have not met": found.unseen,
            "rounding": bias - found.biases.sum(0) - found.unseen,
        }
        limit = max(parts, key=lambda name: ratio(parts[name], tolerance))
        near_zero = ((static.value + found.dynamic.mean).abs() < _NEAR_ZERO * error).all()
        call.doubt(
            f"the tolerance was not met within max_seconds={self._goal.seconds:g}: the error is "
            f"{times:.3g} times too large, limited by {limit}"
            + (". The value may be zero, which only atol can meet" if near_zero else "")
        )
