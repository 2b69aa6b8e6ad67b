"""Where a run stands against the tolerance, and what to tell the user if it falls short."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._errors.biases import Bias, unbounded
from .._errors.richardson import Measurement, RichardsonLevels
from .._estimators.problem import Problem
from .._estimators.results import control_settings, make_estimate, measured_errors
from .._estimators.settings import Settings
from .._results.evidence import ErrorTerm, Evidence, total_bias, total_noise
from .._results.result import Estimate
from ..kernels import sent
from .correlation_time import CorrelationTimes
from .decisions import advice, resolution, stages
from .goal import Goal, ratio


@dataclass(frozen=True)
class Assessment:
    """Of a run for `problem`. If that is a pilot, its `levels` may have run on the host."""

    problem: Problem
    levels: RichardsonLevels
    found: Measurement
    goal: Goal
    times: CorrelationTimes

    @cached_property
    def value(self) -> Tensor:
        return self.levels.static.value + self.found.dynamic.mean

    @cached_property
    def tolerance(self) -> Tensor:
        return self.goal.tolerance(self.problem, self.value)

    @cached_property
    def biases(self) -> list[Bias]:
        """Of the dynamic term."""
        found, times = self.found, self.times
        # A window that the deadline cut short leaves at most this of the slowest mode.
        cut = resolution.cut_tail(self.levels.settings, times.time, times.own_time)
        tail = self.levels.rare.at_most_all(found.size * cut)
        window = found.window.changed(lambda size: size + tail)
        return [window, found.stride, found.step, found.rare_states]

    @cached_property
    def terms(self) -> tuple[ErrorTerm, ...]:
        return *self.biases, *measured_errors(self.levels.static, self.found.dynamic)

    @property
    def stderr(self) -> Tensor:
        return total_noise(self.terms)

    @property
    def error(self) -> Tensor:
        return self.stderr + total_bias(self.terms)

    @property
    def excess(self) -> float:
        """How many times the tolerance the error is."""
        return ratio(self.error, self.tolerance)

    @property
    def dynamic_excess(self) -> float:
        """The same without the static term."""
        return ratio(self.found.dynamic.stderr + total_bias(self.biases), self.tolerance)

    @property
    def certain_bias(self) -> Tensor:
        """What no number of replicas would remove."""
        return torch.stack([bias.certain for bias in self.biases]).sum(0)

    @property
    def growth(self) -> float:
        """The factor on the replicas that would meet the tolerance, or make their error negligible."""
        return self._growth(stages.FALLING_BIAS)

    @property
    def enough_replicas(self) -> float:
        """For a fresh run to end with its first stage, whose biases are as noisy as these."""
        return self._growth(1) * self.found.replicas

    def _growth(self, noisy_share: float) -> float:
        static, fixed = self.levels.static.stderr, self.certain_bias + self.levels.static.bias
        # The part of the measured bias that is noise falls along with the standard error.
        uncertain = total_bias(self.biases) - self.certain_bias
        falling = self.found.dynamic.stderr + uncertain * noisy_share
        room = (self.tolerance - fixed).clamp_min(0).square() - static.square()
        negligible = stages.NEGLIGIBLE * static.maximum(fixed)
        return ratio(falling, room.maximum(negligible.square()).sqrt()) ** 2

    def _bounded_terms(self) -> tuple[ErrorTerm, ...]:
        """With an infinite one where nothing that was measured bounds the bias."""
        unsettled = torch.stack([bias.is_open & (bias.size > self.stderr) for bias in self.biases])
        is_open = unsettled.any(0) & (self.error > self.tolerance)
        return *self.terms, unbounded(
            is_open | (not self.times.decayed or bool(self.problem.survey.warnings))
        )

    def thinned(self, settings: Settings, tolerance: Tensor, least: int) -> Settings:
        """With half the reads, if this run shows that a control's are dear and matter little."""
        if not self.problem.variate or self.problem.series_widths:
            return settings
        timing, change = self.levels.run.loop.timing(), ratio(self.found.by_halving, tolerance)
        return resolution.sparser(settings, timing.read / timing.step, change, least)

    def show(self) -> None:
        """On the line of progress."""
        parts = self.value, self.stderr, total_bias(self.terms), self.tolerance
        self.problem.call.report.stands(*(part.reshape(self.problem.shape) for part in parts))

    def _warning(self) -> str | None:
        """Why the result cannot be vouched for, if it cannot."""
        problem, times, seconds = self.problem, self.times, self.goal.seconds
        if not times.decayed:
            return advice.undecayed(
                times.followed, problem.rates.fastest, seconds, problem.survey.may_trap
            )
        if self.excess <= 1:
            return None
        # A value that could not be told from zero even by an error this small may well be zero.
        natural = problem.natural_size * advice.natural_time(times.time, problem.rates.fastest)
        missed = self.goal.missed(
            problem.call, self.value, self._bounded_terms(), self.tolerance, natural
        )
        model = problem.slow_model
        return missed + advice.metastable(model.times.tolist() if model else [], times.time)

    def result(self) -> Estimate:
        problem, levels, found, call = self.problem, self.levels, self.found, self.problem.call
        if not call.notices.interrupted and (warning := self._warning()):
            call.warn(warning)
        settings = {
            "estimator": "windowed",
            "scheme": problem.scheme.name,
            "dt": levels.settings.dt,
            "stride": 2 * levels.settings.pairs,
            "backend": levels.run.loop.backend,
            **control_settings(problem.control),
        }
        correlation, integral = levels.run.close_up.curves(found.curves)
        return make_estimate(
            problem,
            levels.static,
            found.dynamic,
            time=levels.settings.time,
            replicas=found.replicas,
            settings=settings,
            times=sent(levels.run.lags, call.device),
            curves=found.curves,
            evidence=Evidence(correlation, integral, self._bounded_terms(), self.tolerance),
        )
