"""Derivatives of a result, with error bars."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .._foundation.entry import entry_point
from .._gradients.parameters import Parameters
from .._gradients.slopes import GROUPS, Slopes, total
from .._results.evidence import ErrorTerm, Evidence
from .._results.result import Estimate, from_evidence, with_freedom
from .deferred import deferred_behind


def _checked(result: Any, parameters: Any) -> list[Tensor]:
    if not isinstance(result, Estimate):
        raise TypeError(f"result must be an Estimate, found {type(result).__name__}")
    if result.value.numel() != 1 or result.value.is_complex():
        raise ValueError(
            f"result must be one real entry, found shape {tuple(result.value.shape)} of "
            f"{result.value.dtype}. Pick one, as in result[0, 0]"
        )
    if isinstance(parameters, Tensor) or not isinstance(parameters, Iterable):
        raise TypeError(
            f"parameters must be a sequence of tensors, such as [a], found {type(parameters).__name__}"
        )
    if not (tensors := list(parameters)):
        raise ValueError("parameters must hold at least one tensor, found none")
    for place, each in enumerate(tensors):
        if not (isinstance(each, Tensor) and each.requires_grad):
            found = "one that does not" if isinstance(each, Tensor) else type(each).__name__
            raise ValueError(
                f"parameters[{place}] must be a tensor that requires grad, found {found}"
            )
    if not result.value.requires_grad:
        raise ValueError(
            "result must depend on the parameters, found one that was computed under no_grad, or "
            "from functions that capture no tensor that requires grad"
        )
    return tensors


@entry_point
def gradient(result: Estimate, parameters: Iterable[Tensor]) -> list[Estimate]:
    """The derivatives of a result of one entry, with their noise and bias measured.

    The work is done now, until the errors' norm is below the call's `grad_rtol` times the
    gradient's, or for `max_seconds` once more. `backward` gives the same numbers.

    Args:
        result: from a call whose system or observables capture tensors that require grad.
        parameters: such tensors, or any that they were computed from.

    Returns:
        An `Estimate` for each of the `parameters`, of its shape.

    Example:
        >>> import torch, torchcv as cv
        >>> k = torch.tensor(1.0, requires_grad=True)
        >>> system = cv.Overdamped(lambda x: k * (x * x).sum(-1) / 2, dim=1)
        >>> (slope,) = cv.gradient(cv.average(system, lambda x: x[..., 0] ** 2, seed=0), [k])
        >>> print(f"{slope.value:.2f}")
        -1.00
    """
    began, tensors = time.perf_counter(), _checked(result, parameters)
    targets, calls = Parameters(tensors, result.value.device), deferred_behind(result.value)
    try:
        for each in calls:
            each.targets, each.latest = targets, None
        with torch.enable_grad():
            scalar = result.value.sum()
        found = torch.autograd.grad(scalar, tensors, retain_graph=True, materialize_grads=True)
    finally:
        for each in calls:
            each.targets = None
    answers = [(each, *each.latest) for each in calls if each.latest]
    scaled = (answer.by_targets.mapped(lambda rows, f=f: f * rows) for _, answer, f in answers)  # type: ignore[misc]
    slopes = total([Slopes(targets.zeros(GROUPS)), *scaled])
    value = targets.flat(found)
    # What multiplies the result itself, as a constant that requires grad does, has its error too.
    share = (value - slopes.mean).abs() / result.value.detach().abs().sum()
    noise, bias = (
        (share * each.sum()).nan_to_num(0, math.inf) for each in (result.stderr, result.bias)
    )
    is_open = any(answer.doubts for _, answer, _ in answers)
    terms = (
        ErrorTerm("replicates", slopes.stderr + noise, is_noise=True),
        *(ErrorTerm(name, slopes.bias(name)) for name in slopes.biases),
        ErrorTerm("value", bias),
        ErrorTerm("unbounded", torch.full_like(value, math.inf if is_open else 0)),
    )
    warnings = [
        answer.warning(each.problem.call.grad_rtol, each.seconds) for each, answer, _ in answers
    ]
    replicas = sum(answer.replicas for _, answer, _ in answers)
    whole = from_evidence(
        Estimate,
        value,
        terms[0].size,
        Evidence(errors=terms, warnings=tuple(filter(None, warnings))),
        replicas,
        time=max((answer.window for _, answer, _ in answers), default=0.0),
        settings={"estimator": "gradient", "seconds": time.perf_counter() - began},
    )
    whole = with_freedom(whole, GROUPS - 1)
    return [
        whole[places] for places in targets.shaped(torch.arange(len(value), device=value.device))
    ]
