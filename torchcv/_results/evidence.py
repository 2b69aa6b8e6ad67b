"""What a result keeps so that a person can check it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

Arrangement = Callable[[Tensor], Tensor]
Join = Callable[[Iterable[Tensor]], Tensor]
# A gap of up to so many standard errors may well be chance.
CHANCE = 2


def threshold(single: float, comparisons: int) -> float:
    """Keeps the chance of any false alarm near that of one comparison at `single`."""
    return math.sqrt(single**2 + 2 * math.log(comparisons))


class Curve(NamedTuple):
    """Entries and their standard errors against `time`, which is the first axis.

    Where entries come from different runs, `time` is shaped like `value`, and padded with NaN.
    """

    time: Tensor
    value: Tensor
    stderr: Tensor

    def mapped(self, change: Arrangement) -> Curve:
        time = change(self.time) if self.time.ndim > 1 else self.time
        return Curve(time, change(self.value), change(self.stderr))


@dataclass(frozen=True)
class ErrorTerm:
    """One source of error: a standard error, which adds in squares, or a bound on a bias."""

    name: str
    size: Tensor
    is_noise: bool = False

    def mapped(self, change: Arrangement) -> ErrorTerm:
        return ErrorTerm(self.name, change(self.size), self.is_noise)


def total_noise(terms: Sequence[ErrorTerm]) -> Tensor:
    return functools.reduce(torch.hypot, [term.size for term in terms if term.is_noise])


def total_bias(terms: Sequence[ErrorTerm]) -> Tensor:
    return torch.stack([term.size for term in terms if not term.is_noise]).sum(0)


@dataclass(frozen=True)
class Evidence:
    """Any part may be missing. The last axes of every tensor are those of the result.

    Attributes:
        correlation: what was integrated, which with a control is that of the residuals.
        integral: its running integral with the static term, where the history will not do.
        errors: what its `stderr` and its `bias` are made of.
        tolerance: the error that was allowed.
        warnings: those that the result came with.
        windows: the window of each entry, if they come from different runs.
    """

    correlation: Curve | None = None
    integral: Curve | None = None
    errors: tuple[ErrorTerm, ...] = ()
    tolerance: Tensor | None = None
    warnings: tuple[str, ...] = ()
    windows: Tensor | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 3ee8e98 stored two dictionaries of errors, and called the warnings doubts."""
        if "doubts" in state:
            kinds = (state.pop("noises"), True), (state.pop("biases"), False)
            errors = (
                ErrorTerm(name, size, is_noise)
                for terms, is_noise in kinds
                for name, size in terms.items()
            )
            state |= {"errors": tuple(errors), "warnings": state.pop("doubts")}
        vars(self).update(state)

    def mapped(self, change: Arrangement) -> Evidence:
        """With the entries of every tensor picked or arranged by `change`."""
        return Evidence(
            self.correlation and self.correlation.mapped(change),
            self.integral and self.integral.mapped(change),
            tuple(term.mapped(change) for term in self.errors),
            None if self.tolerance is None else change(self.tolerance),
            self.warnings,
            None if self.windows is None else change(self.windows),
        )


def by_source(parts: Sequence[Evidence], noise: Join, bias: Join) -> tuple[ErrorTerm, ...]:
    """A source that a part does not name is zero there."""

    def size(part: Evidence, like: ErrorTerm) -> Tensor:
        own = (t.size for t in part.errors if (t.name, t.is_noise) == (like.name, like.is_noise))
        return sum((each.to(like.size) for each in own), torch.zeros_like(like.size))

    sources = {(term.name, term.is_noise): term for part in parts for term in part.errors}
    return tuple(
        ErrorTerm(name, (noise if is_noise else bias)(size(part, like) for part in parts), is_noise)
        for (name, is_noise), like in sources.items()
    )


class History(NamedTuple):
    """The estimate as it would be had the integral stopped at each `time` (the first axis)."""

    time: Tensor
    value: Tensor
    stderr: Tensor
    variance: Tensor
