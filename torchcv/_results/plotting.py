"""The figure behind `Estimate.plot`: a row of panels for each of a few entries."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from . import printing
from .arithmetic import picked
from .complex_values import parts_of
from .curve_plot import draw_curves
from .digits import rough
from .evidence import CHANCE
from .figure import GUIDE, Picture, band, chosen, error_bar, on_host, with_notes
from .record import Record, evidence_of, has_fixed_settings

# In inches.
_PANEL_WIDTH, _ROW_HEIGHT = 3.7, 2.9
# Beside a rise of so many times its own height, nobody can see whether a plateau is level.
_NEEDS_ZOOM = 6
# The zoom begins at this share of the window.
_ZOOM_FROM = 0.4
_NOISE, _BIAS = "C0", "C1"


class _Row(NamedTuple):
    """One entry of a result. Each curve is an array of times, values and standard errors."""

    record: Record
    value: float
    error: float
    window: float
    correlation: np.ndarray | None
    integral: np.ndarray | None

    @classmethod
    def of(cls, record: Record) -> _Row:
        evidence = evidence_of(record)
        value, error = printing.value_and_error(record).tolist()
        window = record.time if evidence.windows is None else float(evidence.windows)
        curves = (
            on_host(each) if each else None for each in (evidence.correlation, evidence.integral)
        )
        return cls(record, value, error, window, *curves)

    @property
    def plateau(self) -> np.ndarray:
        assert self.integral is not None
        return self.integral[:, self.integral[0] >= _ZOOM_FROM * self.window]

    @property
    def needs_zoom(self) -> bool:
        if self.integral is None or self.plateau.shape[1] < 2:
            return False
        _, value, stderr = self.plateau
        height = np.ptp([value - CHANCE * stderr, value + CHANCE * stderr])
        return bool(np.ptp(self.integral[1]) > _NEEDS_ZOOM * height > 0)


def _curve(axes: Axes, curve: np.ndarray, entry: _Row) -> None:
    time, value, stderr = curve
    axes.plot(time, value, color=_NOISE, marker="." if len(time) < 30 else "", linewidth=1.2)
    band(axes, time, value, CHANCE * stderr, color=_NOISE, label=f"± {CHANCE} stderr")
    axes.axvline(entry.window, color=GUIDE, linestyle="--", label="window")


def _correlation(axes: Axes, entry: _Row) -> None:
    assert entry.correlation is not None
    _curve(axes, entry.correlation, entry)
    axes.axhline(0, color=GUIDE, linewidth=0.6)
    of_what = " of the residuals" * bool(entry.record.settings.get("variate"))
    axes.set(title=f"correlation{of_what}", xlabel="lag")


def _integral(axes: Axes, entry: _Row) -> None:
    assert entry.integral is not None
    _curve(axes, entry.integral, entry)
    error_bar(axes, entry.window, entry.record)
    # Half-Einstein's weights stretch with the upper limit.
    kind = "estimate" if entry.record.settings.get("estimator") == "half-einstein" else "integral"
    axes.set(title=f"running {kind}", xlabel="upper limit")


def _plateau(axes: Axes, entry: _Row) -> None:
    _curve(axes, entry.plateau, entry)
    error_bar(axes, entry.window, entry.record)
    axes.axhline(entry.value, color="black", linewidth=0.6)
    axes.set(title="the same, enlarged", xlabel="upper limit")


def _value(axes: Axes, entry: _Row) -> None:
    error_bar(axes, 0, entry.record)
    axes.set(title="value", xticks=[])


def _errors(axes: Axes, entry: _Row) -> None:
    record, evidence = entry.record, evidence_of(entry.record)
    bars = []
    for term in sorted(evidence.errors, key=lambda term: not term.is_noise):
        kind, colour = ("noise", _NOISE) if term.is_noise else ("bias", _BIAS)
        if 0 < (size := float(term.size)) < math.inf:
            bars.append(
                (kind if term.name == kind else f"{kind}: {term.name}", size, rough(size), colour)
            )
    if has_fixed_settings(record):
        bars.append(("bias: time, dt, stride", 0, "not measured", _BIAS))
    if math.isfinite(entry.error):
        bars.append(("whole error", entry.error, rough(entry.error), GUIDE))
    else:
        bars.append(("whole error", 0, "bias unbounded", GUIDE))
    if evidence.tolerance is not None:
        allowed = float(evidence.tolerance)
        bars.append(("tolerance", allowed, rough(allowed), "C2"))
    names, sizes, labels, colours = zip(*bars, strict=True)
    drawn = axes.barh(range(len(bars)), sizes, color=colours, tick_label=names)
    axes.bar_label(drawn, labels, padding=3, fontsize="small")
    axes.set(title="parts of the error", xticks=[], xlim=(0, 1.4 * max(sizes) or 1))
    axes.set_ylim(max(len(bars), 5) - 0.4, -0.6)
    axes.spines[["top", "right", "bottom"]].set_visible(False)


def draw(record: Record) -> Picture:
    if not record.value.numel():
        raise ValueError(f"plot needs an entry, found the shape {tuple(record.value.shape)}")
    if record.axes:
        return draw_curves(record)
    indices, count, names, entries = chosen(record), record.value.numel(), [], []
    for index in indices:
        parts = parts_of(picked(record, index))
        for part, kind in zip(parts, ["real  ", "imag  "] if len(parts) > 1 else [""], strict=True):
            names.append(f"{list(index)}  " * (count > 1) + kind)
            entries.append(_Row.of(part))
    main = _value if entries[0].integral is None else _integral
    panels = [_correlation] * (entries[0].correlation is not None) + [main]
    panels += [_plateau] * any(entry.needs_zoom for entry in entries) + [_errors]
    size = _PANEL_WIDTH * len(panels), _ROW_HEIGHT * len(entries)
    figure = with_notes(record, *size, len(indices), count)
    grid = figure.add_gridspec(len(entries), len(panels))
    for row, (name, entry) in enumerate(zip(names, entries, strict=True)):
        # The first axes of the figure hold the estimate itself.
        for panel in dict.fromkeys([main, *panels]):
            axes = figure.add_subplot(grid[row, panels.index(panel)])
            panel(axes, entry)
            axes.title.set_fontsize("medium")
            if panel is main:
                axes.annotate(
                    name + printing.table(entry.record),
                    (0.5, 1),
                    (0, 6),
                    xycoords=axes.title,
                    textcoords="offset points",
                    ha="center",
                    fontsize="large",
                    fontweight="bold",
                )
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=3, frameon=False)
    figure.label_ticks()
    return figure
