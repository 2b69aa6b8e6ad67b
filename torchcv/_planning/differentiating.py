"""A gradient to a tolerance: from a static term and from paths, with a control where that pays."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import torch

from .._controls.ansatz.fourier_hermite import FourierHermite
from .._controls.building import has_default_features
from .._controls.control import Control
from .._controls.linear import linear_control
from .._controls.protocols import Ansatz
from .._controls.training import Trainer, warm_copy
from .._estimators.settings import Settings
from .._foundation.clock import OutOfTime
from .._gradients.basis_slopes import on_growing_bases
from .._gradients.parameters import Parameters
from .._gradients.path_slopes import (
    STEP,
    WINDOW,
    PathSlopes,
    Resolution,
    scheme_for_paths,
    step_seconds,
)
from .._gradients.question import Question
from .._gradients.roughness import has_jumps, moves_a_jump
from .._gradients.slopes import Slopes, Term, change_of, size_of, total
from .._gradients.static_slopes import ROUNDED, StaticSlopes
from .._schemes.choice import best_scheme
from .._schemes.stability import BlowUp
from .decisions import advice, budget, resolution, stages, training
from .decisions import gradients as decisions
from .decisions.training import Cost
from .goal import Goal
from .pilots import Pilots
from .plan import Timescales
from .rounds import Rounds, Start
from .timetable import Timetable


class Known(NamedTuple):
    """What the call has found: the weighted value and its errors, and perhaps how it was resolved."""

    value: float
    stderr: float
    bias: float
    timescales: Timescales | None
    settings: Settings | None
    trains: bool
    # The one that the gradient of the `previous` result was found with.
    control: Control | None


@dataclass(frozen=True, eq=False)
class Differentiated:
    """The `slopes` by what the functions capture, and the same `by_targets`, of so many replicas."""

    slopes: Slopes
    by_targets: Slopes
    noises: Sequence[float] = ()
    replicas: int = 0
    window: float = 0.0
    doubts: tuple[str, ...] = ()
    control: Control | None = None

    @cached_property
    def noise(self) -> float:
        return float(self.by_targets.stderr.norm())

    @cached_property
    def error(self) -> float:
        found = self.by_targets
        return float(sum(map(found.bias, found.biases), found.stderr).norm())

    @cached_property
    def size(self) -> float:
        return size_of(self.by_targets.rows)

    @property
    def is_rounding(self) -> bool:
        """Whether nothing larger than the rounding has been found."""
        found = self.by_targets
        return ROUNDED in found.biases and self.size + self.noise < float(
            found.bias(ROUNDED).norm()
        )

    def warning(self, rtol: float, seconds: float) -> str | None:
        if self.doubts:
            return f"the gradient's bias cannot be bounded: {self.doubts[0]}"
        if self.error <= rtol * self.size:
            return None
        found = self.by_targets
        sizes = {"points": self.noise} | {k: float(found.bias(k).norm()) for k in found.biases}
        excess = self.error / (rtol * max(self.size, self.noise))
        limit = advice.CAUSES.get(
            max(sizes, key=sizes.__getitem__).split(",")[0], advice.CAUSES["basis"]
        )
        return decisions.missed(excess, limit, rtol, seconds, self.size < 2 * self.error)


class _Attempt(NamedTuple):
    question: Question
    terms: list[Term]
    cost: Cost


class Differentiation:
    """`goal.rtol` is relative to the norm of the gradient by the `targets`."""

    def __init__(self, question: Question, targets: Parameters, goal: Goal, known: Known) -> None:
        self._question, self._targets, self._goal, self._known = question, targets, goal, known
        self._call, self._labels = question.call, itertools.count()
        self._timetable = Timetable(question.call, goal.seconds)

    @cached_property
    def _timescales(self) -> Timescales:
        problem = self._question.problem
        best = replace(problem, scheme=best_scheme(problem.structure))
        return self._known.timescales or Pilots.begun(best, self._goal).timescales

    @cached_property
    def _resolution(self) -> Resolution:
        question, (times, coarsest, order, _) = self._question, self._timescales
        scheme, slower = scheme_for_paths(question.problem.structure)
        # A result without a control has had to resolve the observables themselves.
        used = coarsest if question.problem.variate else self._known.settings or coarsest
        dt = min(coarsest.dt / slower, used.interval / 2)
        settings = used._replace(dt=dt)
        longest = (
            budget.FIRST_STAGE_TIME
            * self._goal.seconds
            / step_seconds(question, scheme)
            * settings.dt
        )
        settings = decisions.first_settings(settings, times.time, longest)
        is_rough = has_jumps(question, scheme, settings.dt)
        return Resolution(scheme, settings, min(order, scheme.order), times.time, is_rough)

    def _paths(self, question: Question, wanted: Resolution) -> PathSlopes:
        for retreats in itertools.count():
            try:
                return PathSlopes.begun(question, wanted, next(self._labels))
            except BlowUp:
                if retreats >= resolution.MOST_RETREATS:
                    raise
                dt = resolution.retreat(wanted.settings.dt)
                wanted = wanted._replace(settings=wanted.settings._replace(dt=dt))
        raise AssertionError

    def _trial(self, question: Question) -> _Attempt:
        terms = list[Term]()
        if question.has_static:
            terms.append(StaticSlopes.begun(question, next(self._labels)))
        if question.has_paths:
            terms.append(self._paths(question, self._resolution))
        pairs = zip(terms, self._growth(terms, self._measured(terms)), strict=True)
        seconds = {type(term): term.seconds * max(times - 1, 0) for term, times in pairs}
        return _Attempt(
            question, terms, Cost(seconds.get(PathSlopes, 0), seconds.get(StaticSlopes, 0))
        )

    def _with_control(self, control: Control) -> _Attempt:
        return self._trial(self._question.with_control(control))

    def _measured(self, terms: Sequence[Term]) -> Differentiated:
        carried = partial(self._question.parameters.carried_to, self._targets)
        own = [term.slopes() for term in terms]
        theirs = [each.mapped(carried) for each in own]
        noises = [float(change_of(each.rows).stderr.norm()) for each in theirs]
        found = Differentiated(total(own), total(theirs), noises)
        if not isinstance(paths := terms[-1], PathSlopes):
            return found
        factor = paths.tail_factor(found.by_targets)
        by_own, by_targets = (
            each.scaled(WINDOW, factor) for each in (found.slopes, found.by_targets)
        )
        return Differentiated(by_own, by_targets, noises, paths.replicas, paths.window)

    def _tolerance(self, now: Differentiated) -> float:
        """While the gradient is lost in noise, it is at least known to be no larger than that."""
        return self._goal.rtol * max(now.size, now.noise)

    def _growth(self, terms: Sequence[Term], now: Differentiated) -> list[float]:
        # By chance the terms' sum scatters a little more or less than they do.
        pairs = zip(now.noises, terms, strict=True)
        scale = now.noise / (math.hypot(*now.noises) or 1)
        noises = [
            decisions.TermNoise(scale * size, each.seconds, each.order) for size, each in pairs
        ]
        return decisions.needed_growth(noises, self._tolerance(now), now.error - now.noise)

    def _carried_control(self) -> Control | None:
        """A few steps keep it up with a system that moves, and cost far less than a second trial."""
        earlier, equations = self._known.control, self._question.problem.trained
        if not (earlier and isinstance(earlier.psi, Ansatz) and earlier.psi.network.hidden):
            return None
        with contextlib.suppress(ValueError):
            trainer = Trainer.of(warm_copy(earlier, equations), equations)
            if trainer.loss < decisions.USEFUL_LOSS and not self._has_slow_modes:
                trainer.run(training.TRACKING_STEPS)
                return trainer.control
        return None

    def _first_question(self) -> Question:
        """With the result's control, or else with a linear one if that removes most of the variance."""
        question = self._question.of(self._question.problem)
        problem = question.problem
        if self._trains and (carried := self._carried_control()):
            with contextlib.suppress(ValueError):
                return question.with_control(carried)
        if question.has_static or not (self._trains and has_default_features(problem.structure)):
            return question
        linear, loss = linear_control(problem.forward, problem.adjoint)
        return question.with_control(linear) if loss < decisions.USEFUL_LOSS else question

    @property
    def _trains(self) -> bool:
        return self._known.trains and self._question.may_use_controls

    def _best_trial(self) -> _Attempt:
        best = self._trial(first := self._first_question())
        if not math.isfinite(best.cost.total) and first.call.dtype != torch.float64:
            # A second derivative may overflow where the function itself does not.
            double = first.problem.with_call(replace(first.call, dtype=torch.float64))
            self._question = first = first.of(double)
            best = self._trial(first)
        with contextlib.suppress(OutOfTime), self._timetable.until(budget.end_of_training):
            is_costly = training.is_costly(best.cost._replace(static=0))
            # Paths know nothing of the slow modes that a control stands for.
            # A control that was carried has won against none before.
            may_lose = (
                first.problem.control is self._question.problem.control or not self._known.control
            )
            may_lose = may_lose and bool(first.problem.variate)
            if may_lose and is_costly and not self._has_slow_modes:
                plain = self._trial(first.with_control(None))
                best = min(best, plain, key=lambda trial: trial.cost.total)
            problem = best.question.problem
            rounds = Rounds(
                self._timetable, problem.forward, problem.adjoint, self._with_control, best
            )
            start = Start(problem.control, jumps=problem.jumps)
            for better in rounds.improvements(start) if self._trains else ():
                best = better
        return best

    @property
    def _has_slow_modes(self) -> bool:
        model = self._question.problem.slow_model
        return (
            max(model.times.tolist() if model else [], default=0) > self._resolution.settings.window
        )

    def _is_over(self, now: Differentiated, needed: float) -> bool:
        size = float(self._targets.flat(each.detach() for each in self._targets.tensors).norm())
        return (
            now.error <= self._goal.rtol * now.size
            or now.is_rounding
            or not now.by_targets.rows.isfinite().all()
            or decisions.is_flat(now.size, now.error, size or 1, self._known.value, self._goal.rtol)
            or stages.is_hopeless(self._call.working_seconds, needed, self._goal.seconds)
        )

    def _finer(self, paths: Term, now: Differentiated) -> Resolution | None:
        """If a bias is certainly too large, and there is time to start again."""
        if not isinstance(paths, PathSlopes) or self._timetable.past(budget.LAST_RETRY):
            return None
        allowed, old = decisions.BIAS_SHARE * self._tolerance(now), paths.resolution.settings
        step, window = (now.by_targets.certain_bias(name) / allowed for name in (STEP, WINDOW))
        new = decisions.refined(old, step, window, paths.step_order)
        seconds = step_seconds(self._question, paths.resolution.scheme) * new.window / new.dt
        is_affordable = seconds < budget.FIRST_STAGE_TIME * self._goal.seconds
        return (
            paths.resolution._replace(settings=new)
            if max(step, window) > 1 and is_affordable
            else None
        )

    def _converge(self, trial: _Attempt) -> None:
        terms, pace = trial.terms, 1.0
        while True:
            now, seconds = self._measured(terms), [term.seconds for term in terms]
            growth = self._growth(terms, now)
            if self._is_over(now, sum(a * b for a, b in zip(growth, seconds, strict=True))):
                return
            if finer := self._finer(terms[-1], now):
                terms[-1] = self._paths(trial.question, finer)
                continue
            # Only near the deadline does the clock have a say.
            stage = decisions.next_stage(
                growth, seconds, (self._goal.seconds - self._call.seconds) / pace
            )
            if max(stage) == 1:
                return
            began = self._call.seconds
            for term, times in zip(terms, stage, strict=True):
                if times > 1:
                    term.grow(times)
            pace = (self._call.seconds - began) / (
                sum(term.seconds for term in terms) - sum(seconds)
            )

    def _doubts_of_the_system(self) -> list[str]:
        moved = (
            "a parameter moves a jump of the force, the noise or an observable, which autograd "
            "does not see. Make that function continuous"
        )
        return [*self._question.problem.survey.warnings, *[moved] * moves_a_jump(self._question)]

    def _doubts(self, trial: _Attempt, now: Differentiated) -> list[str]:
        question, known, found = trial.question, self._known, self._doubts_of_the_system()
        if not now.by_targets.rows.isfinite().all():
            found.append("a derivative of the system or the observables is NaN or infinite")
        if question.has_paths and not self._timescales.correlation.decayed:
            found.append("the correlations have not been seen to decay")
        elif (
            question.has_paths and now.window < decisions.LEAST_WINDOW * self._resolution.decay_time
        ):
            found.append("max_seconds allows no path that outlasts the correlations")
        if not question.knows_the_law and self._has_slow_modes:
            found.append("paths are too short to show how the weights of the wells change")
        slow = (
            question.slow_part(now.window, self._resolution.decay_time) if question.has_paths else 0
        )
        if decisions.is_too_slow(slow, known.value, self._goal.rtol):
            found.append(
                "part of the value comes from barriers that its paths are too short to cross"
            )
        values = torch.stack([term.values for term in trial.terms]).sum(0)
        value, stderr = map(float, change_of(values))
        # A window that the deadline has cut short leaves this much out, and has said so already.
        cut = math.exp(-now.window / self._resolution.decay_time) if question.has_paths else 0
        bias = known.bias + 2 * cut * abs(known.value)
        if decisions.disagree(value - known.value, stderr + known.stderr, bias, known.value):
            found.append(f"its own points give {value:.3g} for a value of {known.value:.3g}")
        return found

    def _on_a_basis(self) -> Differentiated | None:
        """None unless it meets the tolerance, and agrees with the result's own value."""
        question, known = self._question, self._known
        carried = partial(question.parameters.carried_to, self._targets)
        for found in on_growing_bases(question):
            now = Differentiated(found.slopes, found.slopes.mapped(carried))
            if not now.by_targets.rows.isfinite().all() or self._timetable.past(budget.LAST_RETRY):
                break
            agrees = not decisions.disagree(
                found.value - known.value, known.stderr, known.bias, known.value
            )
            if agrees and self._is_over(now, 0):
                return replace(now, doubts=tuple(self._doubts_of_the_system()))
        return None

    def result(self) -> Differentiated:
        question = self._question
        is_static = not question.problem.variate and question.has_static
        if self._known.trains and not is_static and (found := self._on_a_basis()):
            return found
        problem = question.problem
        if self._known.trains and isinstance(getattr(problem.control, "psi", None), FourierHermite):
            # It is too dear for paths.
            self._question = replace(question, problem=problem.with_control(None))
        elif problem.variate:
            # Kernels need a control that has been checked, which one from a basis has not.
            self._question = replace(
                question, problem=problem.with_control(problem.control, problem.variate)
            )
        trial = self._best_trial()
        with contextlib.suppress(OutOfTime), self._timetable.until(budget.end_of_work):
            self._converge(trial)
        now = self._measured(trial.terms)
        return replace(
            now, doubts=tuple(self._doubts(trial, now)), control=trial.question.problem.control
        )
