"""A series' correlation and its running integral, for the result's plot. Time is in samples."""

from __future__ import annotations

import torch
from torch import Tensor

from .._results.evidence import Curve
from .reading import Series
from .sums import lag_weights, pair_counts
from .window import Choice

# The curves go on past the window, to show that nothing was cut off.
_WINDOWS, _LEAST_LAGS = 2, 8
# With many components fewer points are kept, so that a result stays small.
_MOST_POINTS, _LEAST_POINTS, _MOST_NUMBERS = 400, 24, 2**18


def lag_curves(series: Series, choice: Choice, stderr: Tensor) -> tuple[Curve, Curve]:
    """Over all components, with Bartlett's errors for long lags. `stderr` is the windowed sum's."""
    correlation = choice.correlation[..., : max(_WINDOWS * choice.window, _LEAST_LAGS) + 1]
    count = correlation.shape[-1]
    points = max(_LEAST_POINTS, min(_MOST_POINTS, _MOST_NUMBERS // series.components**2))
    # They lie closest where a correlation changes fastest.
    shares = torch.linspace(0, 1, points, dtype=torch.float64)
    lags = (shares.square() * (count - 1)).round().unique().to(series.device)
    places = lags.long()
    values, sums = (c[..., places].movedim(-1, 0) for c in (correlation, correlation.cumsum(-1)))
    noise = (choice.lag_noise / pair_counts(series, count)[places, None, None]).sqrt()
    growth = (lags / lag_weights(choice.window, lags).square().sum()).sqrt()
    return (
        Curve(lags, values, noise),
        Curve(lags, sums - (values[0] + values) / 2, stderr.detach() * growth[:, None, None]),
    )
