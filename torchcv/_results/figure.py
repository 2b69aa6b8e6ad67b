"""The figure that pictures are drawn in. Importing this loads matplotlib, which takes a while."""

from __future__ import annotations

import io
import math
import os
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, MaxNLocator

from .digits import labels_apart
from .evidence import CHANCE, Curve
from .printing import summary
from .record import Record, evidence_of

GUIDE, WARNING = "0.45", "C3"
_MOST_ENTRIES, _MOST_WARNINGS = 4, 3
# In inches, and the characters of small text in one.
_LINE_HEIGHT, _CHARACTERS = 0.2, 13


class FullNumbers(Formatter):
    """Each tick reads as its own number, with no offset or factor in a corner."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:.10g}"

    def format_ticks(self, values: list[float]) -> list[str]:
        return [self.fix_minus(label) for label in labels_apart(list(values))]


class Picture(Figure):
    """It needs no screen, leaves pyplot's state alone, and still shows in a notebook."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__(figsize=(width, height), layout="constrained")

    def label_ticks(self) -> None:
        """Of all axes so far that hold numbers."""
        for axis in (axis for axes in self.axes for axis in (axes.xaxis, axes.yaxis)):
            if isinstance(axis.get_major_locator(), MaxNLocator):
                axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
                axis.set_major_formatter(FullNumbers())

    def saved(self, path: str | os.PathLike[str] | None) -> Picture:
        if path is not None:
            self.savefig(path)
        return self

    def pixels(self) -> np.ndarray:
        """As (height, width, 3) bytes."""
        canvas = FigureCanvasAgg(self)
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3]

    def _repr_png_(self) -> bytes:
        file = io.BytesIO()
        self.savefig(file, format="png")
        return file.getvalue()


def band(axes: Axes, x: np.ndarray, value: np.ndarray, reach: np.ndarray, **style: Any) -> None:
    axes.fill_between(x, value - reach, value + reach, alpha=0.25, linewidth=0, **style)


def error_bar(axes: Axes, place: float, entry: Record, named: bool = True) -> None:
    """Of a result with one real entry."""
    reach = CHANCE * float(entry.stderr) + float(entry.bias)
    bounded = math.isfinite(reach)
    label = f"result ± ({CHANCE} stderr + bias)" if bounded else "result, bias unbounded"
    bar = reach if bounded else None
    axes.errorbar(place, float(entry.value.detach()), bar, fmt="ko", capsize=4, label=label * named)


def on_host(curve: Curve) -> np.ndarray:
    """Of one entry: its times, values and standard errors, without any padding."""
    rows = np.stack([part.detach().cpu().numpy() for part in curve])
    return rows[:, np.isfinite(rows[0])]


def chosen(record: Record) -> list[tuple[int, ...]]:
    """The entry with the largest error, and those with the largest values, past any labelled axes."""
    shape = record.value.shape[len(record.axes) :]
    value, error = (
        size.detach().cpu().nan_to_num(0, np.inf).reshape(-1, shape.numel()).amax(0)
        for size in (record.value.abs(), record.stderr + record.bias)
    )
    places = [int(error.argmax()), *value.topk(min(_MOST_ENTRIES, len(value))).indices.tolist()]
    return [
        tuple(map(int, np.unravel_index(place, shape)))
        for place in sorted(list(dict.fromkeys(places))[:_MOST_ENTRIES])
    ]


def with_notes(record: Record, width: float, height: float, drawn: int, entries: int) -> Picture:
    """Room for panels of this size, above the result's summary and warnings."""
    notes = [summary(record)]
    if drawn < entries:
        notes.append(f"{drawn} of {entries} entries; index the result to draw another")
    notes += evidence_of(record).warnings[:_MOST_WARNINGS]
    lines = [line for note in notes for line in textwrap.wrap(note, int(width * _CHARACTERS))]
    figure = Picture(width, height + _LINE_HEIGHT * (len(lines) + 2))
    colour = GUIDE if record.converged else WARNING
    figure.supxlabel("\n".join(lines), color=colour, fontsize="medium", parse_math=False)
    return figure
