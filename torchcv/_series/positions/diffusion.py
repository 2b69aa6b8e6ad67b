"""The diffusion coefficient of stored positions."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..._foundation import arguments
from ..._foundation.docstrings import with_shared_arguments
from ..._foundation.entries import ENTRIES, of_matrices
from ..._foundation.entry import entry_point
from ..._results.evidence import Curve, ErrorTerm, Evidence, History
from ..._results.result import Estimate, from_evidence, with_freedom
from ..checks import announce
from ..reading import checked_spacing
from ..sums import ROUGHEST_SKEW, skew_allowance
from .displacements import Displacements, displacements
from .line import LineFits
from .tracks import Tracks
from .unwrapping import Box, unwrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DiffusionEstimate(Estimate):
    """An `Estimate` whose `history` is D against the first lag of the fit, and `time` that lag."""

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw the mean square displacement, and D against the lag at which its fit starts."""
        from .picture import draw_displacements

        figure = draw_displacements(self)
        return super().plot(path) if figure is None else figure.saved(path)


@entry_point
@with_shared_arguments
def from_positions(
    x: Tensor | ArrayLike | Sequence[Tensor | ArrayLike],
    dt: float,
    *,
    box: Tensor | ArrayLike | None = None,
    entries: str = "mean-diagonal",
    device: torch.device | str | None = None,
) -> DiffusionEstimate:
    """D = lim Cov(Xₜ − X₀) / 2t from stored positions, about their mean drift.

    A line is fitted to the mean square displacement, from the lag at which its slope has settled.
    Its intercept takes up noise in the positions. Where they are wrapped and have no box, are too
    far apart to unwrap, or do not yet diffuse, a warning names the cause and `converged` is False.

    Args:
        x: shaped (time, particles, dim), one track (time, dim), or a list of tracks of any
            lengths. A missing frame is NaN, or masked.
        dt: the time between frames.
        box: a side, the sides (dim,), a cell (dim, dim) with its vectors as rows, or one of these
            for each frame. A side of 0 or inf is not periodic. x may be wrapped or not.
        entries: "mean-diagonal" (), the "diagonal" (dim,), or "all" of the matrix (dim, dim).
        device: where to compute, by default where the tensors are.

    Returns:
        An `Estimate`, whose `plot` shows the mean square displacement. If x requires a gradient,
        `value` carries it at the chosen weights.

    Example:
        >>> import numpy as np, torchcv as cv
        >>> x = np.random.default_rng(0).standard_normal((1000, 20, 3)).cumsum(0)
        >>> print(f"{cv.from_positions(x % 30, dt=0.5, box=30).value:.1f}")
        1.0
    """
    step, tracks = checked_spacing(dt), Tracks(x, device)
    arguments.choice("entries", entries, ENTRIES)
    cell = None if box is None else Box.of(box, tracks)
    warnings = tracks.order_warnings()

    def paths() -> Iterator[Tensor]:
        for chunk in tracks.chunks():
            path, doubts = unwrapped(chunk, cell)
            warnings.extend(doubt for doubt in doubts if doubt not in warnings)
            yield path

    moves = displacements(tracks, paths())
    fits = LineFits(moves)
    chosen, shape = fits.choose()
    if shape:
        warnings.append(
            f"the motion is not yet diffusive within a lag of {fits.lags[-1] * step:.3g}: the mean "
            f"square displacement {shape}; see the result's plot"
        )
    announce("from_positions", "D", warnings)
    return _estimate(moves, fits, chosen, entries, step, tracks.count, tuple(warnings))


def _estimate(
    moves: Displacements,
    fits: LineFits,
    chosen: int,
    entries: str,
    dt: float,
    replicas: int,
    warnings: tuple[str, ...],
) -> DiffusionEstimate:
    squares, line = of_matrices(moves.squares, entries), fits.lines[chosen]

    def tensor(numbers: object) -> Tensor:
        return torch.from_numpy(np.array(numbers)).to(squares)

    def errors(weights: Sequence[np.ndarray]) -> Tensor:
        """Each by the line that holds at its first lag."""
        firsts = (min(int(np.flatnonzero(each)[0]), len(fits.lines) - 1) for each in weights)
        variances = (
            fits.variance(each, fits.lines[min(first, chosen)], first, entries)[0]
            for each, first in zip(weights, firsts, strict=True)
        )
        return tensor(list(variances)).sqrt() * fits.unit

    weights = [each.weights for each in fits.lines]
    values = torch.tensordot(tensor(weights), squares, 1) / (2 * dt)
    stderrs = errors(weights) / (2 * dt)
    _, freedom = fits.variance(line.weights, line, chosen, entries)
    # An entry off the diagonal is judged beside those on it.
    sizes = torch.tensordot(tensor(line.weights), moves.squares.detach(), 1).diagonal() / (2 * dt)
    relative = (stderrs[chosen].max() / sizes.abs().max()).square().nan_to_num(0)
    widening, most_freedom = skew_allowance(relative.clamp(max=ROUGHEST_SKEW))
    stderrs, times = stderrs * widening, moves.lags * dt
    history = History(times[:-1], values.detach(), stderrs, replicas * stderrs.square())
    # A slope that settles slowly has about as far to go as it went at its last step.
    unsettled = ErrorTerm(
        "start of the fit", (values[chosen] - values[max(chosen - 1, 0)]).detach().abs()
    )
    curve = Curve(times, squares.detach(), errors(list(np.eye(len(times)))))
    estimate = from_evidence(
        DiffusionEstimate,
        values[chosen],
        stderrs[chosen],
        Evidence(curve, errors=(unsettled,), warnings=warnings),
        replicas,
        time=float(fits.lags[chosen]) * dt,
        settings={"dt": dt, "estimator": "mean square displacement"},
        history=history,
    )
    return with_freedom(estimate, min(freedom, float(most_freedom)))
