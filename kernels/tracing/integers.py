"""Kernels hold whole numbers as floats. This finds where torch's own would give something else.

Each tensor of whole numbers gets an interval. One that was rounded from a float is taken to fill
half of that float's digits, which leaves the other half to the arithmetic on it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch

from . import rules
from .tape import Entry, View, views_in

Interval = tuple[float, float]
# Beyond the whole numbers that a float holds exactly, these see the rounding.
_READ_LAST_DIGITS = frozenset("remainder fmod eq ne sub rsub".split())


def _hull(*intervals: Interval) -> Interval:
    return min(low for low, _ in intervals), max(high for _, high in intervals)


def _size(a: Interval) -> float:
    return max(-a[0], a[1])


def _times(a: Interval, b: Interval) -> Interval:
    return _hull(*((x * y, x * y) for x in a for y in b))


def _plus(a: Interval, b: Interval, alpha: float = 1) -> Interval:
    low, high = _times(b, (alpha, alpha))
    return a[0] + low, a[1] + high


def _power(a: Interval, b: Interval) -> Interval:
    # In whole numbers 2⁻¹ is 0.
    if b[0] < 0 and (_size(a) > 1 or a[0] <= 0 <= a[1]):
        return -math.inf, math.inf
    size = 2 ** min(math.log2(max(_size(a), 1)) * b[1], 128)
    return -size * (a[0] < 0), size


def _clamped(a: Interval, low: Interval | None = None, high: Interval | None = None) -> Interval:
    a = a if low is None else (max(a[0], low[0]), max(a[1], low[1]))
    return a if high is None else (min(a[0], high[0]), min(a[1], high[1]))


_ARITHMETIC: dict[str, Callable[..., Interval]] = {
    "add": _plus,
    "sub": lambda a, b, alpha=1: _plus(a, b, -alpha),
    "rsub": lambda a, b, alpha=(1, 1): _plus(b, _times(a, alpha), -1),
    "mul": _times,
    "neg": lambda a: (-a[1], -a[0]),
    "abs": lambda a: (0, _size(a)),
    "pow": _power,
    "remainder": lambda a, b: _hull((0, 0), b),
    "fmod": lambda a, b: (-_size(b) * (a[0] < 0), _size(b)),
    "floor_divide": lambda a, b: _times(a, (-1 * (b[0] < 0), 1)),
    "div": lambda a, b, rounding_mode: _times(a, (-1 * (b[0] < 0), 1)),
    "addcmul": lambda x, a, b, value=1: _plus(x, _times(a, b), value),
    "clamp": _clamped,
    "clamp_min": _clamped,
    "clamp_max": lambda a, high: _clamped(a, None, high),
    "minimum": lambda a, high: _clamped(a, None, high),
    "maximum": _clamped,
}
_SUMS = frozenset("sum cumsum index_add scatter_add index_put _index_put_impl".split())
_SUMS_OF_PRODUCTS = frozenset("mm mv bmm dot addmm addmv baddbmm linalg_cross".split())
# Of the others, these take a number as a value and not as an axis or a shift.
_TAKE_NUMBERS = frozenset("where masked_fill fill constant_pad_nd hardtanh".split())


class _Intervals:
    def __init__(self, exact: float) -> None:
        self.exact = exact
        # By storage, with the most entries that were written to it at once.
        self._known: dict[int, tuple[Interval, int]] = {}

    def of(self, value: Any) -> Any:
        if not isinstance(value, View):
            return (value, value) if isinstance(value, int | float) else value
        if value.dtype == torch.bool:
            return 0, 1
        rounded = -math.sqrt(self.exact), math.sqrt(self.exact)
        return self._known.get(value.storage, (rounded, 0))[0]

    def write(self, view: View, interval: Interval) -> None:
        (old, most), size = self._known.get(view.storage, (interval, 0)), math.prod(view.shape)
        self._known[view.storage] = (
            (interval, size) if size >= most else (_hull(old, interval), most)
        )

    def result(self, name: str, entry: Entry) -> Interval:
        if name in _ARITHMETIC:
            return _ARITHMETIC[name](*map(self.of, entry.args), **dict(entry.kwargs))
        indices = rules.INDEX_ARGUMENT.get(name, 0 if name == "copy" else None)
        views = views_in(tuple(arg for place, arg in enumerate(entry.args) if place != indices))
        count = max(math.prod(view.shape) for view in views)
        if name in ("searchsorted", "bucketize"):
            return 0, count
        numbers = [arg for arg in entry.args if name in _TAKE_NUMBERS and type(arg) is int]
        found = _hull((0, 0), *map(self.of, [*views, *numbers]))
        if name in ("prod", "cumprod"):
            return _power(found, (0, count))
        found = _hull(found, _times(found, found)) if name in _SUMS_OF_PRODUCTS else found
        if name in _SUMS | _SUMS_OF_PRODUCTS:
            shared = math.prod(entry.results[0].shape) if name == "sum" else 1
            return _times(found, (0, count / max(shared, 1)))
        return found


def _is_whole(view: View) -> bool:
    return not view.dtype.is_floating_point and view.dtype != torch.bool


def inexact(entries: Iterable[tuple[int, Entry]], dtype: torch.dtype) -> tuple[str, int] | None:
    """Why a kernel in `dtype` could differ from torch, and at the entry of which position."""
    intervals = _Intervals(2 / torch.finfo(dtype).eps)
    for position, entry in entries:
        if entry.op == "constant" and _is_whole(entry.results[0]):
            values = np.frombuffer(entry.args[0])
            intervals.write(entry.results[0], (values.min(initial=0), values.max(initial=0)))
        if isinstance(entry.op, str):
            continue
        name, result = rules.name_of(entry.op), entry.results[0]
        if name in _READ_LAST_DIGITS and any(
            _is_whole(view) and _size(intervals.of(view)) > intervals.exact
            for view in views_in(entry.args)
        ):
            return f"it computes with whole numbers that may be too long for {dtype}", position
        if _is_whole(result):
            (low, high), limits = intervals.result(name, entry), torch.iinfo(result.dtype)
            if low < limits.min or high > limits.max:
                return f"its result of {name.strip('_')} may not fit {result.dtype}", position
            intervals.write(result, (low, high))
    return None
