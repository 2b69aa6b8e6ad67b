"""A complex result is two real ones, each with errors of its own."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

import torch
from torch import Tensor

from .evidence import Evidence, History, by_source
from .record import R, evidence_of


def _modulus(sizes: Iterable[Tensor]) -> Tensor:
    return torch.hypot(*sizes)


def complex_of(real: R, imag: R) -> R:
    """Of two parts of one run. Its errors are real, and bound the modulus of what it is off by."""
    first, second = each = evidence_of(real), evidence_of(imag)
    errors = by_source(each, _modulus, _modulus)
    history, a, b = None, real.history, imag.history
    if a and b:
        parts = torch.complex(a.value, b.value), a.stderr.hypot(b.stderr), a.variance + b.variance
        history = History(a.time, *parts)
    tolerance = first.tolerance
    if tolerance is not None and second.tolerance is not None:
        tolerance = tolerance.maximum(second.tolerance)
    return replace(
        real,
        value=torch.complex(real.value, imag.value),
        stderr=real.stderr.hypot(imag.stderr),
        bias=real.bias.hypot(imag.bias),
        static=torch.complex(real.static, imag.static),
        variance=real.variance + imag.variance,
        history=history,
        _evidence=Evidence(None, None, errors, tolerance, first.warnings, first.windows),
        _parts=(real, imag),
    )


def parts_of(record: R) -> tuple[R, ...]:
    """The real and the imaginary part, or else a real result alone."""
    if record._parts is None:
        return (record,)
    warnings = evidence_of(record).warnings
    return tuple(
        replace(
            record,
            value=take(record.value),
            stderr=part.stderr,
            bias=part.bias,
            static=take(record.static),
            variance=part.variance,
            history=part.history,
            _evidence=replace(part._evidence or Evidence(), warnings=warnings),
            _parts=None,
        )
        for part, take in zip(record._parts, (torch.real, torch.imag), strict=True)
    )


def partwise(change: Callable[..., R], *records: R) -> R:
    """`change` takes the real parts of all the records, and then any imaginary parts."""
    parts = [change(*alike) for alike in zip(*map(parts_of, records), strict=True)]
    return complex_of(*parts) if len(parts) > 1 else parts[0]
