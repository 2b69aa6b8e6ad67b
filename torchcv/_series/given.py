"""A flux less the multiple of other fluxes that leaves it the least ρ."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._foundation.precision import DOUBLE_ROUNDING
from .checks import too_short
from .modes import whitening
from .reading import Mixed, Series
from .sums import correlations
from .window import choose_window

# A combination of the given fluxes whose own ρ is below so many standard errors carries nothing.
_LEAST_SIGNAL = 0.5


class Remainder(NamedTuple):
    """Its ρ is the Schur complement, and is off only at second order in the multiple's error.

    Attributes:
        flux: shaped as it was given.
        bias: that error, as a share of ρ.
    """

    flux: Tensor
    bias: float
    warnings: list[str]


def remainder(name: str, flux: Any, given: Any, device: Any) -> Remainder:
    series = Series(flux, given, device, names=(name, "given"))
    with torch.no_grad():
        rows, bias, warnings = _combinations(series)
    parts = [chunk.permute(2, 0, 1) for chunk in Mixed(series, rows).chunks()]
    left = torch.cat(parts, 1) * series.scale[series.rows]
    return Remainder(left.reshape(*left.shape[:2], *series.f_shape), bias, warnings)


def _combinations(series: Series) -> tuple[np.ndarray, float, list[str]]:
    covariance, identity = correlations(series, 1)[..., 0].cpu().numpy(), np.eye(series.components)
    others = whitening(covariance[series.columns, series.columns]) @ identity[series.columns]
    # Taking out the plain regression first leaves the same numbers for f and for f + c·given.
    own = identity[series.rows] - covariance[series.rows] @ others.T @ others
    sizes = torch.stack([chunk.abs().amax((0, 2)) for chunk in Mixed(series, own).chunks()])
    own *= sizes.amax(0).cpu().numpy()[:, None] > DOUBLE_ROUNDING
    count = len(own)
    if not len(others):
        return own, 0.0, ["given is constant, so nothing was taken out"]

    choice = choose_window(Mixed(series, np.vstack([own, others])))
    ladder, rung = choice.ladder, choice.rung
    rho, noise = (matrices[rung].cpu().numpy() for matrices in (ladder.values, ladder.noise))
    rho, spread = (rho + rho.T) / 2, float(ladder.own_spread[rung])
    values, vectors = np.linalg.eigh(rho[count:, count:])
    errors = np.sqrt(spread * (vectors**2 * (noise[count:, count:] @ vectors**2)).sum(0))
    carries = values > _LEAST_SIGNAL * errors
    inverse = vectors[:, carries] / values[carries] @ vectors[:, carries].T
    warnings = [] if choice.levels_off else [too_short(series, choice.window)]
    return own - rho[:count, count:] @ inverse @ others, 2 * carries.sum() * spread, warnings
