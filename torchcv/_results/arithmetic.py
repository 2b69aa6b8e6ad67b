"""Picks entries of a result, inverts them, and scales or shifts them by constants."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._foundation import arguments
from .complex_values import complex_of, parts_of, partwise
from .evidence import CHANCE, Curve, ErrorTerm, History, by_source
from .record import ENTRYWISE, Axis, R, Record, evidence_of, fields_of_f, with_origins

Operation = Callable[[Tensor, Tensor], Tensor]


def _places(record: Record) -> Tensor:
    return torch.arange(record.value.numel(), device=record.value.device).view(record.value.shape)


def _kept_axes(record: Record, places: Tensor, index: Any) -> tuple[Axis, ...]:
    """The labels that still run along leading axes."""
    kept, items = list[Axis](), index if isinstance(index, tuple) else (index,)
    items = tuple(itertools.takewhile(lambda item: item is not ..., items))
    for number, (name, values) in enumerate(record.axes):
        if len(kept) == places.ndim or not places.numel():
            break
        rows = places.cpu() // math.prod(record.value.shape[number + 1 :]) % len(values)
        rows = rows.movedim(len(kept), 0).reshape(places.shape[len(kept)], -1)
        item = items[number] if number < len(items) else ...
        is_dropped = isinstance(item, numbers.Integral) or getattr(item, "ndim", 1) == 0
        runs_along = rows.unique().numel() > 1 if len(rows) > 1 else not is_dropped
        if runs_along and (rows == rows[:, :1]).all():
            kept.append(Axis(name, values[rows[:, 0]]))
    return tuple(kept)


def _gathered(record: R, places: Tensor, index: Any = ...) -> R:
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
    origins = record._origins
    record = replace(
        record,
        **changed,
        axes=_kept_axes(record, places, index),
        settings=dict(record.settings),
        history=history and History(history.time, *map(gather, history[1:])),
        _evidence=evidence and evidence.mapped(gather),
    )
    if origins is None:
        return record
    return with_origins(record, origins._replace(numbers=gather(origins.numbers)))


def picked(record: R, index: Any) -> R:
    return partwise(lambda part: _gathered(part, _places(part)[index], index), record)


def _beside(record: R, constant: Any) -> tuple[R, Tensor]:
    """Both in one shape, dtype and device."""
    if not isinstance(constant, numbers.Real | Tensor | np.ndarray | list | tuple):
        advice = (
            ". Two results may be correlated, so the error of what they make is unknown: estimate "
            "that quantity itself, pool runs with merge, or compute with .value"
        )
        raise TypeError(
            f"a result can be scaled or shifted by a number or array, found "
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


def _complex_constant(constant: Any) -> Tensor | None:
    if isinstance(constant, list | tuple) and any(isinstance(x, complex) for x in constant):
        constant = np.array(constant)
    if isinstance(constant, Tensor):
        return constant.resolve_conj() if constant.is_complex() else None
    is_complex = isinstance(constant, complex | np.generic | np.ndarray) and np.iscomplexobj(
        constant
    )
    return torch.tensor(constant, dtype=torch.complex128) if is_complex else None


def real_and_imaginary(record: R) -> tuple[R, R]:
    real, *imag = parts_of(record)
    return real, imag[0] if imag else _scaled(real, 0, torch.mul)


def shifted(record: R, constant: Any, by: Operation) -> R:
    """`by` adds or subtracts. The constant joins the static part."""
    z = _complex_constant(constant)
    if z is None and not record.value.is_complex():
        return _shifted(record, constant, by)
    real, imag = real_and_imaginary(record)
    real = _shifted(real, constant if z is None else z.real, by)
    return complex_of(
        real, _shifted(imag, torch.zeros_like(real.stderr) if z is None else z.imag, by)
    )


def scaled(record: R, constant: Any, by: Operation) -> R:
    """`by` multiplies or divides."""
    if (z := _complex_constant(constant)) is None:
        return partwise(lambda part: _scaled(part, constant, by), record)
    if by is torch.div and not z.all():
        raise ZeroDivisionError("a result cannot be divided by zero")
    (real, imag), z = real_and_imaginary(record), by(torch.ones_like(z), z)
    return complex_of(
        *(
            _sum(_scaled(real, a, torch.mul), _scaled(imag, b, torch.mul))
            for a, b in ((z.real, -z.imag), (z.imag, z.real))
        )
    )


def _sum(a: R, b: R) -> R:
    """Their errors add up, which holds however they are correlated."""
    each, total = (evidence_of(a), evidence_of(b)), lambda sizes: torch.add(*sizes)
    errors = by_source(each, total, total)
    return replace(
        a,
        **{name: getattr(a, name) + getattr(b, name) for name in ENTRYWISE if name != "variance"},
        variance=(a.variance.sqrt() + b.variance.sqrt()).square(),
        history=None,
        _evidence=replace(each[0], correlation=None, integral=None, errors=errors, tolerance=None),
    )


def _shifted(record: R, constant: Any, by: Operation) -> R:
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


def _scaled(record: R, constant: Any, by: Operation) -> R:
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
    # A point of a sweep that failed has no value, and no bound on its error.
    value = value.where(value.isfinite(), 1)
    # Two steps keep the square of a tiny value from underflowing.
    slope = scaled(scaled(record, value.abs(), torch.div), -value * value.sgn(), torch.div)

    def bent(part: R) -> R:
        evidence = evidence_of(part)
        errors = *evidence.errors, ErrorTerm("inversion", bend)
        return replace(part, bias=part.bias + bend, _evidence=replace(evidence, errors=errors))

    return partwise(bent, shifted(slope, 2 / value, torch.add))
