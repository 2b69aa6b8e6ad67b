"""What a result keeps so that a person can check it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor


class Curve(NamedTuple):
    """Entries and their standard errors against `time`, which is the first axis."""

    time: Tensor
    value: Tensor
    stderr: Tensor


@dataclass(frozen=True)
class Evidence:
    """Any part may be missing. The last axes of every tensor are those of the result.

    Attributes:
        correlation: what was integrated, which with a control is that of the residuals.
        integral: its running integral with the static term, where that is finer than the history.
        noises: standard errors by their source, which add in squares.
        biases: bounds by their source, which add.
        tolerance: the error that was allowed.
        doubts: the warnings that the result came with.
    """

    correlation: Curve | None = None
    integral: Curve | None = None
    noises: dict[str, Tensor] = field(default_factory=dict)
    biases: dict[str, Tensor] = field(default_factory=dict)
    tolerance: Tensor | None = None
    doubts: tuple[str, ...] = ()

    def mapped(self, change: Callable[[Tensor], Tensor]) -> Evidence:
        """With `change` applied to every tensor of entries."""
        correlation, integral = (
            curve and Curve(curve.time, change(curve.value), change(curve.stderr))
            for curve in (self.correlation, self.integral)
        )
        noises, biases = (
            {name: change(part) for name, part in parts.items()}
            for parts in (self.noises, self.biases)
        )
        tolerance = None if self.tolerance is None else change(self.tolerance)
        return Evidence(correlation, integral, noises, biases, tolerance, self.doubts)
