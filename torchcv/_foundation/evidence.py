"""What a result keeps so that a person can check it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

Change = Callable[[Tensor], Tensor]


class Curve(NamedTuple):
    """Entries and their standard errors against `time`, which is the first axis.

    Where entries come from different runs, `time` is shaped like `value`, and padded with NaN.
    """

    time: Tensor
    value: Tensor
    stderr: Tensor

    def mapped(self, change: Change) -> Curve:
        time = change(self.time) if self.time.ndim > 1 else self.time
        return Curve(time, change(self.value), change(self.stderr))


@dataclass(frozen=True)
class Evidence:
    """Any part may be missing. The last axes of every tensor are those of the result.

    Attributes:
        correlation: what was integrated, which with a control is that of the residuals.
        integral: its running integral with the static term, where the history will not do.
        noises: standard errors by their source, which add in squares.
        biases: bounds by their source, which add.
        tolerance: the error that was allowed.
        doubts: the warnings that the result came with.
        windows: the window of each entry, if they come from different runs.
    """

    correlation: Curve | None = None
    integral: Curve | None = None
    noises: dict[str, Tensor] = field(default_factory=dict)
    biases: dict[str, Tensor] = field(default_factory=dict)
    tolerance: Tensor | None = None
    doubts: tuple[str, ...] = ()
    windows: Tensor | None = None

    def mapped(self, change: Change) -> Evidence:
        """With the entries of every tensor picked or arranged by `change`."""
        return Evidence(
            self.correlation and self.correlation.mapped(change),
            self.integral and self.integral.mapped(change),
            {name: change(part) for name, part in self.noises.items()},
            {name: change(part) for name, part in self.biases.items()},
            None if self.tolerance is None else change(self.tolerance),
            self.doubts,
            None if self.windows is None else change(self.windows),
        )
