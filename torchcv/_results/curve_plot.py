"""The figure of a result with labelled axes: curves along the last of them."""

from __future__ import annotations

import itertools
import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from .arithmetic import picked
from .complex_values import parts_of
from .digits import told_apart
from .evidence import CHANCE
from .figure import WARNING, Picture, band, chosen, with_notes
from .printing import unconverged
from .record import Record

# In inches.
_PANEL_WIDTH, _PANEL_HEIGHT = 5.6, 3.6
# More points get a band in the place of bars, and more curves leave some out of the legend.
_MOST_BARS, _MOST_NAMED = 40, 8
# Positive values that span more than this factor are drawn on a logarithmic scale.
_WIDE = 300


def _is_geometric(x: np.ndarray) -> bool:
    """Whether the points are more evenly spread on a logarithmic scale."""
    x = np.unique(x)
    if len(x) < 3 or x[0] <= 0:
        return False
    linear, logarithmic = (np.diff(each).max() / np.ptp(each) for each in (x, np.log(x)))
    return bool(logarithmic < linear)


def _curve(axes: Axes, x: np.ndarray, curve: Record, colour: object, label: str | None) -> None:
    order, doubted = np.argsort(x), unconverged(curve).numpy()
    parts = curve.value, CHANCE * curve.stderr + curve.bias
    value, reach = (part.detach().cpu().numpy()[order] for part in parts)
    x, reach, doubted = x[order], np.where(np.isfinite(reach), reach, np.nan), doubted[order]
    if len(x) <= _MOST_BARS:
        axes.errorbar(x, value, reach, fmt=".-", color=colour, lw=1.2, capsize=2, label=label)
    else:
        axes.plot(x, value, color=colour, lw=1.2, label=label)
        band(axes, x, value, reach, color=colour)
    if doubted.any():
        axes.plot(x[doubted], value[doubted], "x", color=WARNING, label="not converged")


def _panel(axes: Axes, record: Record) -> None:
    """Of a real result, all of whose axes are labelled."""
    *others, (name, values) = record.axes
    is_number = values[0].numel() == 1
    x = values.flatten().numpy() if is_number else np.arange(len(values))
    labels = [[f"{a.name} = {text}" for text in told_apart(a.values.tolist())] for a in others]
    names = list(map(", ".join, itertools.product(*labels)))
    every = math.ceil(len(names) / _MOST_NAMED)
    for number, index in enumerate(np.ndindex(*record.value.shape[:-1])):
        colour = colormaps["viridis"](0.9 * number / (len(names) - 1)) if len(names) > 1 else "C0"
        label = names[number] if others and not number % every else None
        _curve(axes, x, picked(record, index), colour, label)
    axes.set_xlabel(name if is_number else f"number of the {name}", parse_math=False)
    if _is_geometric(x):
        axes.set_xscale("log")
    sizes = record.value.detach()[record.value.isfinite()]
    is_clear = (record.value.detach() > CHANCE * record.stderr)[record.value.isfinite()].all()
    if len(sizes) and is_clear and sizes.max() > _WIDE * sizes.min():
        axes.set_yscale("log")


def draw_curves(record: Record) -> Picture:
    """A panel for each of a few entries, and for each part of a complex one."""
    indices, count = chosen(record), record.value.shape[len(record.axes) :].numel()
    kinds = ["real part", "imaginary part"] if record.value.is_complex() else [""]
    panels = len(indices) * len(kinds)
    rows, columns = math.ceil(panels / 2), min(panels, 2)
    figure = with_notes(record, _PANEL_WIDTH * columns, _PANEL_HEIGHT * rows, len(indices), count)
    for index in indices:
        for kind, part in zip(kinds, parts_of(picked(record, (..., *index))), strict=True):
            axes = figure.add_subplot(rows, columns, len(figure.axes) + 1)
            _panel(axes, part)
            axes.set_title(f"{list(index)}  " * (count > 1) + kind, fontsize="medium")
            axes.set_ylabel(f"value ± ({CHANCE} stderr + bias)")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if named := dict(zip(labels, handles, strict=True)):
        figure.axes[0].legend(named.values(), named, frameon=False, fontsize="small")
    figure.label_ticks()
    return figure
