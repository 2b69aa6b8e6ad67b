"""Picks entries of a result, inverts them, and scales or shifts them by constants."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._foundation import arguments
from .evidence import CHANCE, Curve, ErrorTerm, History
from .record import ENTRYWISE, R, Record, evidence_of, fields_of_f


def _places(record: Record) -> Tensor:
    return torch.arange(record.value.numel(), device=record.value.device).view(record.value.shape)


def _gathered(record: R, places: Tensor) -> R:
    """`places` counts through the flattened entries."""
    size, ndim = record.value.numel(), record.value.ndim

    def gather(tensor: Tensor) -> Tensor:
        leading = tensor.shape[: tensor.ndim - ndim]
        flat = tensor.reshape(*leading, size).index_select(-1, places.flatten().to(tensor.device))
        return flat.view((*leading, *places.shape))

    changed: dict[str, Any] = {name: gather(getattr(record, name)) for name in ENTRYWISE}
    for name, of_f in fields_of_f(record).items():
        rows = places // max(1, size // max(1, of_f.numel()))
        while rows.ndim and rows.numel() and (rows == rows[..., :1]).all():
            rows = rows[..., 0]
        changed[name] = of_f.take(rows)
    history, evidence = record.history, record._evidence
    return replace(
        record,
        **changed,
        settings=dict(record.settings),
        history=history and History(history.time, *map(gather, history[1:])),
        _evidence=evidence and evidence.mapped(gather),
    )


def picked(record: R, index: Any) -> R:
    return _gathered(record, _places(record)[index])


def _beside(record: R, constant: Any) -> tuple[R, Tensor]:
    """Both in one shape, dtype and device."""
    if not isinstance(constant, numbers.Real | Tensor | np.ndarray | list | tuple):
        advice = (
            ". Two results may be correlated, so the error of what they make is unknown: estimate "
            "that quantity itself, pool runs with merge, or compute with .value"
        )
        raise TypeError(
            f"a result can be scaled or shifted by a real number or array, found "
            f"{type(constant).__name__}{advice * isinstance(constant, Record)}"
        )
    constant = float(constant) if isinstance(constant, numbers.Real) else constant
    constant = arguments.real_tensor("the constant", constant).to(record.value)
    try:
        shape = torch.broadcast_tensors(record.value, constant)[0].shape
    except RuntimeError:
        raise ValueError(
            f"the constant must broadcast with the result's shape {tuple(record.value.shape)}, "
            f"found {tuple(constant.shape)}"
        ) from None
    if shape != record.value.shape:
        record = _gathered(record, _places(record).expand(shape))
    return replace(record, settings=dict(record.settings)), constant


def shifted(record: R, constant: Any, by: Callable[[Tensor, Tensor], Tensor]) -> R:
    """`by` adds or subtracts. The constant joins the static part."""
    record, constant = _beside(record, constant)
    history, evidence, fixed = record.history, record._evidence, constant.detach()
    if evidence and (integral := evidence.integral):
        evidence = replace(evidence, integral=integral._replace(value=by(integral.value, fixed)))
    return replace(
        record,
        value=by(record.value, constant),
        static=by(record.static, fixed),
        history=history and history._replace(value=by(history.value, fixed)),
        _evidence=evidence,
    )


def scaled(record: R, constant: Any, by: Callable[[Tensor, Tensor], Tensor]) -> R:
    """`by` multiplies or divides."""
    record, constant = _beside(record, constant)
    history, evidence, fixed = record.history, record._evidence, constant.detach()
    if by is torch.div and not fixed.all():
        raise ZeroDivisionError("a result cannot be divided by zero")

    def error(size: Tensor) -> Tensor:
        # Zero times a value is zero, however unbounded its bias.
        return by(size, fixed.abs()).where(fixed != 0, 0)

    def curve(old: Curve | None) -> Curve | None:
        return old and Curve(old.time, by(old.value, fixed), error(old.stderr))

    if history is not None:
        time, value, stderr, variance = history
        history = History(time, by(value, fixed), error(stderr), error(error(variance)))
    if evidence is not None:
        evidence = replace(
            evidence,
            correlation=curve(evidence.correlation),
            integral=curve(evidence.integral),
            errors=tuple(term.mapped(error) for term in evidence.errors),
            tolerance=None if evidence.tolerance is None else error(evidence.tolerance),
        )
    return replace(
        record,
        value=by(record.value, constant),
        stderr=error(record.stderr),
        bias=error(record.bias),
        static=by(record.static, fixed),
        variance=error(error(record.variance)),
        history=history,
        _evidence=evidence,
    )


def inverted(record: R) -> R:
    """One over each entry, along the tangent at its value. What that leaves out joins the bias."""
    value = record.value.detach()
    if not value.all():
        raise ZeroDivisionError("nothing can be divided by a result that is zero")
    reach = (CHANCE * record.stderr + record.bias) / value.abs()
    bend = (reach.square() / (1 - reach) / value.abs()).where(reach < 1, math.inf)
    record = shifted(
        scaled(scaled(record, value, torch.div), -value, torch.div), 2 / value, torch.add
    )
    evidence = evidence_of(record)
    errors = *evidence.errors, ErrorTerm("inversion", bend)
    return replace(record, bias=record.bias + bend, _evidence=replace(evidence, errors=errors))
