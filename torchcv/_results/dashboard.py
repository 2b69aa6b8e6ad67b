"""What TensorBoard is given.

It draws no line through a single point, through points at one step, or through what is not finite.
"""

from __future__ import annotations

import itertools
import math
import os
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .complex_values import parts_of
from .printing import as_text
from .progress import Standing
from .record import Record

_MOST_CURVES = 36
# Its charts show smaller numbers as zero, and larger ones soon leave its float32.
_READABLE = 1e-14, 1e30


def _suffix(index: Sequence[int]) -> str:
    return "".join(f"_{i}" for i in index)


def _unit(size: float) -> float:
    """A power of ten in which numbers of this size can be drawn."""
    low, high = _READABLE
    return 1 if not size or low <= size <= high else 10.0 ** math.floor(math.log10(size))


@dataclass
class _Card:
    tag: str
    unit: float
    # The last point, and whether it is the only one.
    step: int = -1
    value: float = 0
    alone: bool = True


class Dashboard:
    """Writes to a folder, or to the user's own `SummaryWriter`, which stays open."""

    def __init__(self, log_dir: Any) -> None:
        self._owns_writer = isinstance(log_dir, str | os.PathLike)
        if self._owns_writer:
            from torch.utils.tensorboard import SummaryWriter

            log_dir = SummaryWriter(os.fspath(log_dir))
        self._writer = log_dir
        self._cards: dict[str, _Card] = {}
        self._activity = ""

    def scalar(self, tag: str, value: float, step: int) -> None:
        self._writer.add_scalar(tag, value, step)

    def _extend(self, name: str, steps: Sequence[int], values: Sequence[float]) -> None:
        """The first points choose the card's unit, which its tag then names."""
        points = [point for point in zip(steps, values, strict=True) if math.isfinite(point[1])]
        if points and name not in self._cards:
            unit = _unit(max(abs(value) for _, value in points))
            self._cards[name] = _Card(name if unit == 1 else f"{name}_in_{unit:.0e}", unit)
        for step, value in points:
            card = self._cards[name]
            card.alone = card.step < 0
            card.step, card.value = max(step, card.step + 1), value / card.unit
            self.scalar(card.tag, card.value, card.step)

    def follow(self, folder: str, seconds: float, standing: Standing | None, left: float) -> None:
        """Against milliseconds since the call began, and flushed so that it shows at once."""
        numbers: dict[str, float | None] = {"seconds_left": left}
        if standing is not None:
            index, value, error, tolerance, excess = standing
            numbers |= {f"value{_suffix(index)}": value, "error": error, "tolerance": tolerance}
            numbers["log10_error_over_tolerance"] = math.log10(excess) if excess else None
        for name, number in numbers.items():
            if number is not None:
                self._extend(f"{folder}progress/{name}", [round(1000 * seconds)], [number])
        self._writer.flush()

    def phase(self, activity: str, seconds: float) -> None:
        """Each once for as long as it lasts."""
        if activity != self._activity:
            self._activity = activity
            self._writer.add_text("progress/phase", activity, round(1000 * seconds))

    def history(self, name: str, record: Record) -> None:
        """TensorBoard's axis is an integer, so time is counted in steps of dt."""
        if (history := parts_of(record)[0].history) is None:
            return
        steps = [round(time / record.settings["dt"]) for time in history.time.tolist()]
        for quantity, curves in zip(("estimate", "stderr", "variance"), history[1:], strict=True):
            indices = itertools.islice(np.ndindex(*record.value.shape), _MOST_CURVES)
            columns = curves.reshape(len(steps), -1)[:, :_MOST_CURVES].T.tolist()
            for index, column in zip(indices, columns, strict=True):
                self._extend(f"{name}/{quantity}{_suffix(index)}", steps, column)

    def point(self, name: str, record: Record, step: int) -> None:
        """The largest error, and each of the first entries, at a step of the user's loop."""
        parts = parts_of(record)
        for part, kind in zip(parts, ["_real", "_imag"] if len(parts) > 1 else [""], strict=True):
            indices = np.ndindex(*part.value.shape) if part.value.numel() > 1 else [()]
            values = part.value.flatten()[:_MOST_CURVES].tolist()
            for index, value in zip(indices, values, strict=False):
                self.scalar(f"{name}/value{_suffix(index)}{kind}", value, step)
        self.scalar(f"{name}/error", float((record.stderr + record.bias).max()), step)

    def picture(self, name: str, record: Record) -> None:
        from .plotting import draw

        self._writer.add_image(f"result/{name}", draw(record).pixels(), dataformats="HWC")
        # Markdown leaves indented lines as they are.
        self._writer.add_text(f"printed/{name}", textwrap.indent(as_text(record), "    "))

    def close(self) -> None:
        for card in self._cards.values():
            if card.alone:
                self.scalar(card.tag, card.value, card.step + 1)
        self._writer.close() if self._owns_writer else self._writer.flush()
