"""The figure that pictures are drawn in. Importing this loads matplotlib, which takes a while."""

from __future__ import annotations

import io
import os

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, MaxNLocator

from .digits import labels_apart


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
