"""The figure of a diffusion coefficient that was fitted to displacements."""

from __future__ import annotations

import textwrap

import numpy as np

from ..._results import printing
from ..._results.arithmetic import picked
from ..._results.evidence import CHANCE
from ..._results.figure import WARNING, Picture, band, error_bar, on_host
from ..._results.record import Record, evidence_of

_MOST_CURVES, _CHARACTERS = 3, 100


def draw_displacements(record: Record) -> Picture | None:
    """Of a matrix, the diagonal. None if the result has lost its curves, as some merged ones do."""
    evidence, shape = evidence_of(record), tuple(record.value.shape)
    if evidence.correlation is None or evidence.integral is None:
        return None
    indices = [index for index in np.ndindex(shape) if len(set(index)) < 2][:_MOST_CURVES]
    figure = Picture(8.4, 4.2)
    left, right = figure.subplots(1, 2)
    for number, index in enumerate(indices):
        colour, name = f"C{number}", f"{list(index)} " * bool(index)
        own = evidence_of(entry := picked(record, index))
        curves = [on_host(each) for each in (own.correlation, own.integral) if each]
        for axes, (time, mean, stderr) in zip((left, right), curves, strict=True):
            axes.plot(time, mean, ".-", color=colour, linewidth=1, label=name or "measured")
            band(axes, time, mean, CHANCE * stderr, color=colour)
        time, mean, _ = curves[0]
        fitted = time >= record.time
        line = mean[fitted][0] + 2 * float(entry.value.detach()) * (time[fitted] - record.time)
        left.plot(time[fitted], line, "k--", linewidth=1, label="_" * number + "slope 2D")
        error_bar(right, record.time, entry, named=not number)

    scale = "linear" if (evidence.correlation.value[(..., *indices[0])] <= 0).any() else "log"
    left.set(
        title="mean square displacement per coordinate", xlabel="lag", xscale="log", yscale=scale
    )
    right.set(title="D", xlabel="first lag of the fit", xscale="log")
    left.legend(frameon=False)
    right.legend(frameon=False)
    figure.suptitle(printing.table(record), fontweight="bold")
    notes = [line for note in evidence.warnings for line in textwrap.wrap(note, _CHARACTERS)]
    figure.supxlabel("\n".join(notes), color=WARNING, fontsize="medium", parse_math=False)
    return figure
