"""Attaches a gradient to a result. Its work is done when autograd, or `gradient`, asks for it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._call import working_on
from .._estimators.pairing import Pairing
from .._estimators.problem import Problem
from .._estimators.settings import Settings
from .._foundation.bindings import Bindings
from .._foundation.entry import entry_point
from .._foundation.given import steps_behind
from .._foundation.warning import warn
from .._gradients.parameters import Parameters, distinct
from .._gradients.question import Question
from .._quadrature.rules import Rule
from .._results.record import has_fixed_settings, precedent_of
from .._results.result import Estimate
from ..kernels import Tape, record, timed
from .differentiating import Differentiated, Differentiation, Known
from .goal import DEFAULT_SECONDS, Goal
from .plan import Timescales
from .precedent import Precedent


class _Refused(torch.autograd.Function):
    """Keeps a loss that contains the value from getting a partial gradient."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, reason: str, *parameters: Tensor) -> Tensor:
        ctx.reason = reason
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise RuntimeError(f"this transport coefficient has no {ctx.reason}")


def _refusing(value: Tensor, reason: str, tensors: list[Tensor]) -> Tensor:
    """A derivative by any other tensor passes by."""
    return value + _Refused.apply(torch.zeros_like(value), reason, *tensors)


def _marks(problem: Problem) -> list[Any]:
    """They change whenever the system or an observable does."""
    sources = dict.fromkeys([problem.forward.source, problem.adjoint.source])
    own = (each.current(False) is each for each in sources)
    return [problem.dynamics.fingerprint()[0], *own]


@dataclass(eq=False)
class Deferred:
    """All that a gradient needs of a call that has ended.

    Attributes:
        targets: while `gradient` asks, the tensors whose derivatives are to meet the tolerance.
        latest: the last answer, and the factor from it to what was asked.
    """

    problem: Problem
    parameters: Parameters
    estimate: Estimate
    seconds: float
    trains: bool
    timescales: Timescales | None
    settings: Settings | None
    rule: Rule | None
    targets: Parameters | None = None
    latest: tuple[Differentiated, float] | None = None
    _answers: list[tuple[Tensor, Parameters, Differentiated]] = field(default_factory=list)

    def __post_init__(self) -> None:
        problem = self.problem
        sources = problem.forward.source, problem.adjoint.source
        self._bindings = Bindings([*problem.dynamics.functions, *sources])
        self._marks, self._leaves = _marks(problem), self.parameters.leaves
        watched = [*self.parameters.tensors, *self._leaves.tensors]
        self._versions = [(each, each._version) for each in watched]

    def _require_unchanged(self) -> None:
        for tensor, version in self._versions:
            if tensor._version != version:
                raise RuntimeError(
                    "one of the variables needed for gradient computation has been modified by an "
                    f"inplace operation: a parameter of shape {tuple(tensor.shape)} is at version "
                    f"{tensor._version}; expected version {version}. Ask for the gradient before "
                    "the optimizer's step"
                )

    @contextlib.contextmanager
    def _as_it_was(self) -> Iterator[Problem]:
        with self._bindings.restored(), working_on(self.problem.call.later()) as call:
            if _marks(self.problem) != self._marks:
                raise RuntimeError(
                    "one of the variables needed for gradient computation has been modified: the "
                    "system or an observable no longer computes what it did for the result. Ask for "
                    "the gradient before changing it"
                )
            yield self.problem.with_call(call)

    def _found(self, weights: Tensor, targets: Parameters, factor: float) -> Differentiated:
        result, is_mean = self.estimate, self.estimate.settings["estimator"] == "average"
        value = float(result.value.flatten() @ weights)
        stderr = result.stderr.flatten() @ weights.abs()
        bias = float((result.bias.flatten() * weights.abs()).nansum())
        # Fixed settings have biases that nobody has measured.
        bias = math.inf if has_fixed_settings(result) else bias
        learnt = (precedent_of(result) or Precedent()).for_gradient
        known = Known(
            value, float(stderr), bias, self.timescales, self.settings, self.trains, learnt.control
        )
        with self._as_it_was() as problem:
            goal = Goal(problem.call.grad_rtol, 0, self.seconds)
            with goal.deadline(problem.call):
                question = Question(problem, weights, self.parameters, is_mean, self.rule)
                with timed("differentiating"):
                    found = Differentiation(question, targets, goal, known).result()
                if found.control is not None and found.control is not problem.control:
                    learnt.control = found.control
                relative = found.error / (found.size or math.nan)
                problem.call.report.points(
                    "gradient",
                    {
                        "norm": found.size * factor,
                        "error": found.error * factor,
                        "relative_error": relative,
                    },
                )
                return found

    def _answer(self, weights: Tensor, targets: Parameters, factor: float) -> Differentiated:
        """An earlier one serves if it was for these targets, or is good enough for them."""
        rtol = self.problem.call.grad_rtol
        for asked, earlier, found in self._answers:
            if torch.allclose(asked, weights, 1e-6, 1e-12):
                carried = found.slopes.mapped(partial(self.parameters.carried_to, targets))
                found = replace(found, by_targets=carried)
                is_same = set(map(id, earlier.tensors)) == set(map(id, targets.tensors))
                if is_same or not found.warning(rtol, self.seconds):
                    return found
        self._answers.append((weights, targets, found := self._found(weights, targets, factor)))
        return found

    @entry_point
    def backward(self, weights: Tensor) -> Tensor:
        """The flat gradient of the weighted sum of the entries."""
        self._require_unchanged()
        weights = weights.detach().flatten().double()
        factor = float(weights[weights.abs().argmax()])
        if not 0 < abs(factor) < math.inf:
            return self.parameters.zeros() + factor
        with torch.no_grad():
            found = self._answer(weights / factor, self.targets or self._leaves, abs(factor))
        self.latest = found, factor
        if warning := found.warning(self.problem.call.grad_rtol, self.seconds):
            warn(warning)
        return factor * found.slopes.mean


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, deferred: Deferred, *parameters: Tensor) -> Tensor:
        ctx.deferred = deferred
        return value.clone()

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> Any:
        parameters, is_scalar = ctx.deferred.parameters, weights.numel() == 1
        if not torch.is_grad_enabled():
            return None, None, *parameters.like(ctx.deferred.backward(weights))
        slopes = ctx.deferred.backward(torch.ones_like(weights) if is_scalar else weights)
        slopes = parameters.like(slopes * weights.sum() if is_scalar else slopes)
        unknown = [*parameters.tensors, *[weights] * (not is_scalar)]
        reason = "second derivative: only the first is computed. Take differences of gradients"
        return None, None, *(_refusing(each, reason, unknown) for each in slopes)


def deferred_behind(tensor: Tensor) -> list[Deferred]:
    """The calls that it was computed from."""
    return [step.deferred for step in steps_behind(tensor) if hasattr(step, "deferred")]


def _tapes(problem: Problem) -> list[Tape]:
    return [problem.survey.definition, problem.forward.source.tape, problem.adjoint.source.tape]


def _captured(problem: Problem) -> list[Tensor]:
    """What the system and the observables capture that requires a gradient."""
    tapes = _tapes(problem)
    found = (t for tape in tapes for t in (*tape.outside, *tape.escaped) if t.requires_grad)
    return distinct(found) if problem.call.wants_gradient else []


def _escapes(problem: Problem) -> bool:
    """Whether autograd loses sight of a parameter."""
    if not any(tape.escaped for tape in _tapes(problem)):
        return False
    functions = problem.dynamics.definition, problem.forward.source, problem.adjoint.source
    tapes = [record(function, problem.structure.states[:1]) for function in functions]
    return any(tensor.requires_grad for tape in tapes for tensor in tape.escaped)


def without_gradient(estimate: Estimate, problem: Problem, reason: str) -> Estimate:
    """For a result that depends on parameters, and cannot be differentiated."""
    if not (tensors := _captured(problem)):
        return estimate
    with torch.enable_grad():
        return replace(estimate, value=_refusing(estimate.value, f"gradient: {reason}", tensors))


def with_gradient(
    estimate: Estimate,
    problem: Problem,
    seconds: float = DEFAULT_SECONDS,
    trains: bool = True,
    timescales: Timescales | None = None,
    settings: Settings | None = None,
    rule: Rule | None = None,
) -> Estimate:
    """The gradient may take so many `seconds`, and if it `trains` may train a control of its own."""
    if not (tensors := _captured(problem)):
        return estimate
    with torch.enable_grad():
        if _escapes(problem):
            reason = (
                "a tensor that requires a gradient is turned into a Python number or a new tensor"
            )
            return without_gradient(estimate, problem, reason)
    parameters = Parameters(tensors, problem.call.device)
    deferred = Deferred(problem, parameters, estimate, seconds, trains, timescales, settings, rule)
    with torch.enable_grad():
        value = _Differentiable.apply(estimate.value, deferred, *tensors)
        if isinstance(problem.pair, Pairing):
            value = value * problem.pair.factor(value) / problem.pair.factor(value).detach()
    return replace(estimate, value=value)
