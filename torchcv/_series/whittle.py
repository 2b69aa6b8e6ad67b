"""Fits of a model to a spectrum by Whittle's likelihood, below each of many cutoffs at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .shapes import SpectrumModel
from .spectrum import Spectrum

_ITERATIONS = 8
# A step that promises less log-likelihood than this is not worth taking.
_SETTLED = 0.02
# The weights take one last, linear step in log S(0): the first is always safe, the second never.
_LAST_STEPS = (0.05, 0.5)
# A weak prior precision on the logarithmic parameters, for those that a band leaves undetermined.
_RIDGE = 0.25
# One of two large grids is thinned, or their pairs would take most of the time.
_LARGE_GRID, _THINNING = 50, 3


class Fits(NamedTuple):
    """One fit a row.

    Attributes:
        curves: the fitted spectrum in each bin.
        weights: the fit's S(0), to first order, is Σ weights · power.
        variance: of log S(0), for Gaussian data.
        settled: whether one more step would change S(0) by less than its error.
        deviance: twice the log-likelihood lost against a free level in every cell of the band.
        parameters: how many were fitted.
    """

    curves: np.ndarray
    weights: np.ndarray
    variance: np.ndarray
    settled: np.ndarray
    deviance: np.ndarray
    parameters: np.ndarray


def fit(model: SpectrumModel, spectrum: Spectrum, bands: np.ndarray) -> Fits:
    """Fisher scoring from the best point of a grid. `bands` masks the bins, one band a row."""
    counts, power = bands * spectrum.freedom / 2, spectrum.rounded
    total = counts.sum(1)
    split = model.above.grid.shape[1]
    low, high = (
        np.hstack([end(factor.grid, axis=0) for factor in model[:2]]) for end in (np.min, np.max)
    )
    ridge = np.diag([0] + [_RIDGE] * len(low))

    def evaluate(point: np.ndarray) -> list[np.ndarray]:
        above, rising = model.above(point[:, :split])
        below, falling = model.below(point[:, split:])
        shape = above / below
        level = (counts * power / shape).sum(1) / total
        cost = total * np.log(level) + (counts * np.log(shape)).sum(1)
        slopes = np.stack([np.ones_like(shape), *rising, *(-slope for slope in falling)], 1)
        return [point, cost, level, level[:, None] * shape, slopes]

    state, reach = evaluate(_best_on_grid(model, counts, power)), np.ones(len(bands))
    for remaining in range(_ITERATIONS, -1, -1):
        point, cost, level, curves, slopes = state
        scores = slopes * counts[:, None]
        inverse = np.linalg.inv(scores @ slopes.swapaxes(1, 2) + ridge)
        gradient = scores @ (power / curves - 1)[..., None]
        step = inverse @ gradient
        if not remaining or (reach * (step * gradient).sum((1, 2))).max() < _SETTLED:
            break
        move = step[:, 1:, 0] * (reach / np.abs(step[:, 1:, 0]).max(1).clip(1))[:, None]
        trial = evaluate((point + move).clip(low, high))
        better = trial[1] < cost
        for old, new in zip(state, trial, strict=True):
            old[better] = new[better]
        reach = np.where(better, (2 * reach).clip(max=1), reach / 4)

    influence = (inverse[:, :1] @ scores)[:, 0]
    cell_counts = np.add.reduceat(counts, spectrum.cells, 1)
    cell_sums = np.add.reduceat(counts * power / curves, spectrum.cells, 1)
    ratio = np.divide(cell_sums, cell_counts, out=np.ones_like(cell_sums), where=cell_counts > 0)
    variance = (influence**2 / counts.clip(0.5)).sum(1)
    return Fits(
        curves=curves,
        weights=influence * level[:, None] / curves,
        variance=variance,
        settled=np.abs(step[:, 0, 0]) < np.sqrt(variance).clip(*_LAST_STEPS),
        deviance=2 * (cell_counts * (ratio - 1 - np.log(ratio))).sum(1),
        parameters=np.full(len(bands), 1 + len(low)),
    )


def _best_on_grid(model: SpectrumModel, counts: np.ndarray, power: np.ndarray) -> np.ndarray:
    """For each band, the likeliest pair of starting points, with S(0) at its best for each."""
    thinning = _THINNING if min(len(factor.grid) for factor in model[:2]) > _LARGE_GRID else 1
    upper, lower = model.above.grid[::thinning], model.below.grid
    above, below = model.above(upper)[0], model.below(lower)[0]
    cost = counts.sum(1)[:, None, None] * np.log((counts * power)[:, None] / above @ below.T)
    cost += (counts @ np.log(above).T)[:, :, None] - (counts @ np.log(below).T)[:, None]
    # Of two optima that fit alike, the slower is more often one stray low frequency.
    cost += lower.clip(0).sum(1) / 2
    first, second = np.divmod(cost.reshape(len(counts), -1).argmin(1), len(lower))
    return np.hstack([upper[first], lower[second]])
