"""The correlation function of stored series."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._foundation.entries import shape_of
from .._results.record import evidence_of, labelled
from .._results.result import Estimate
from .checks import announce, data_warnings, too_short
from .lagged import CurvePoints, checked_points, curve_estimate, scatter_of, uncentred
from .reading import Series, checked_spacing
from .sums import pair_counts, skew_allowance
from .window import choose_window

# A lag within this share of a whole number of steps is that number, rounded as float32 would.
_NEARLY_WHOLE = 3e-7
# With fewer windows among its pairs, the scatter at a lag is too rough to go by alone.
_LEAST_WINDOWS = 30


def stored_correlation(
    f: Any, g: Any = None, *, lags: Any, dt: Any, entries: str = "all", device: Any = None
) -> Estimate:
    """E[f(0) g(t)] of the centred series, for each of the `lags` along a new first axis.

    A lag between two samples is interpolated, and `bias` holds the error of that.
    """
    step, series = checked_spacing(dt), Series(f, g, device)
    shape = shape_of(entries, series.f_shape, series.g_shape)
    times = checked_points("lags", lags, (series.length - 1) * step, "the length of the series")
    places = times / step
    places = places.round().where((places - places.round()).abs() <= _NEARLY_WHOLE * places, places)
    places = places.clamp(max=series.length - 1).to(series.device)
    parts = series.parts(entries)
    result = curve_estimate(series, parts, [_at(part, places) for part in parts], shape, step)
    announce("correlation", "its values", evidence_of(result).warnings)
    return labelled(result, "lag", times)


def _at(series: Series, places: Tensor) -> CurvePoints:
    with torch.no_grad():
        choice = choose_window(series)
    count = min(math.floor(places.max()) + 3, series.length)
    below = places.floor().long().clamp(max=count - 2)
    share = places - below

    def interpolated(correlation: Tensor) -> Tensor:
        return torch.lerp(correlation[..., below], correlation[..., below + 1], share)

    correlation = uncentred(series, choice, count)
    stderr, freedom = scatter_of(interpolated, series, count, choice.window)
    # A long lag has pairs in few blocks, which may scatter far less than Bartlett's formula says.
    own = choice.correlation.diagonal()[: choice.window]
    products = choice.lag_noise[series.rows, series.columns, None]
    pairs = interpolated(pair_counts(series, count)) / series.dependence
    few = series.unpooled().replicas * (series.length - places) < _LEAST_WINDOWS * choice.window
    stderr = stderr.maximum((products / pairs).sqrt() * (few | (places > choice.window)))
    variances = own[0, series.rows].outer(own[0, series.columns])
    relative = (2 * products[..., 0] / variances).nan_to_num(0).max() / series.samples
    widening, most_freedom = skew_allowance(relative * series.dependence)

    # The curvature is known at the samples. Twice the larger leaves room for what lies between.
    bends = correlation.detach().diff(n=2).abs()
    bend = torch.maximum(*(bends[..., (below - k).clamp(0, count - 3)] for k in (0, 1)))
    warnings = data_warnings(series)
    if not choice.levels_off and own.any():
        warnings.append(too_short(series, choice.window))
    return CurvePoints(
        interpolated(correlation),
        stderr * widening,
        {"interpolation": share * (1 - share) * bend},
        min(freedom, float(most_freedom)),
        choice.window,
        warnings,
    )
