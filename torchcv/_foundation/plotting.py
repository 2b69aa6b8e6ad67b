"""The figure behind `Estimate.plot`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from .history import History

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LABELS = 9


def _columns(curves: Tensor) -> np.ndarray:
    return curves.detach().cpu().reshape(len(curves), -1).numpy()


def draw(values: Tensor, errors: Tensor, history: History | None) -> Figure:
    # A bare Figure needs no screen and leaves pyplot's state alone.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    labels = [f"ρ{list(index) or ''}" for index in np.ndindex(*values.shape)]
    if history is None:
        value, stderr = _columns(values[None]), _columns(errors[None])
        figure.subplots().errorbar(labels, value[0], 2 * stderr[0], fmt="o")
        return figure
    left, right = figure.subplots(1, 2)
    time = history.time.cpu().numpy()
    curves = (_columns(curve).T for curve in (history.value, history.stderr, history.variance))
    for label, value, stderr, variance in zip(labels, *curves, strict=True):
        left.plot(time, value, label=label)
        left.fill_between(time, value - 2 * stderr, value + 2 * stderr, alpha=0.25)
        right.plot(time, variance)
    left.set(xlabel="time", ylabel="estimate ± 2 standard errors")
    right.set(xlabel="time", ylabel="variance of one replica")
    if len(labels) <= _MOST_LABELS:
        left.legend()
    return figure
