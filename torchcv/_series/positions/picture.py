"""The figure of a diffusion coefficient that was fitted to displacements."""

from __future__ import annotations

import textwrap

import numpy as np

from ..._results import printing
from ..._results.evidence import Curve
from ..._results.figure import Picture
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
        value = float(record.value.detach()[index])
        reach = float(2 * record.stderr[index] + record.bias[index])
        for axes, curve in ((left, evidence.correlation), (right, evidence.integral)):
            time, mean, stderr = _entry(curve, index)
            axes.plot(time, mean, ".-", color=colour, linewidth=1, label=name or "measured")
            axes.fill_between(
                time, mean - 2 * stderr, mean + 2 * stderr, color=colour, alpha=0.25, linewidth=0
            )
        time, mean, _ = _entry(evidence.correlation, index)
        fitted = time >= record.time
        line = mean[fitted][0] + 2 * value * (time[fitted] - record.time)
        left.plot(time[fitted], line, "k--", linewidth=1, label="_" * number + "slope 2D")
        right.errorbar(
            record.time,
            value,
            reach,
            fmt="ko",
            capsize=4,
            label="_" * number + "result ± (2 stderr + bias)",
        )
    scale = "log" if min(_entry(evidence.correlation, indices[0])[1]) > 0 else "linear"
    left.set(
        title="mean square displacement per coordinate", xlabel="lag", xscale="log", yscale=scale
    )
    right.set(title="D", xlabel="first lag of the fit", xscale="log")
    left.legend(frameon=False)
    right.legend(frameon=False)
    figure.suptitle(printing.table(record), fontweight="bold")
    notes = [line for note in evidence.warnings for line in textwrap.wrap(note, _CHARACTERS)]
    figure.supxlabel("\n".join(notes), color="C3", fontsize="medium", parse_math=False)
    return figure


def _entry(curve: Curve, index: tuple[int, ...]) -> list[np.ndarray]:
    one = curve.mapped(lambda tensor: tensor.movedim(0, -1)[index])
    return [part.detach().cpu().numpy() for part in one]
