"""Many linear functions of a correlation at once, such as its lags or its transform."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fft import irfft, rfft
from torch.nn.functional import pad

from .._foundation import arguments
from .._foundation.sizes import transform_size
from .._results.evidence import ErrorTerm, Evidence
from .._results.result import Estimate, from_evidence, with_freedom
from .reading import CHUNK_NUMBERS, Series
from .sums import BLOCKS_PER_COSINE, block_counts, correlations, in_blocks, pair_counts, sum_terms
from .window import Choice

# Each block costs a transform as long as the longest lag, so long lags get fewer blocks.
_AFFORDABLE_NUMBERS, _LEAST_ORDERS = 2**24, 16


class CurvePoints(NamedTuple):
    """Tensors of shape (m, n, ...), in the units of the scaled series, and what goes with them."""

    value: Tensor
    stderr: Tensor
    biases: dict[str, Tensor]
    freedom: float
    window: int
    warnings: list[str]


def checked_points(name: str, value: Any, most: float, limit: str) -> Tensor:
    points = arguments.abscissae(name, value, or_negative=name == "frequencies")
    if (largest := float(points.abs().max())) > most * (1 + 1e-6):
        raise ValueError(f"{name} must be at most {most:.6g}, {limit}, found {largest:.6g}")
    return points


def uncentred(series: Series, choice: Choice, lags: int) -> Tensor:
    """C[i, j, t] of f and g, with what centring took from every lag."""
    rho = choice.ladder.values[choice.rung]
    lost = (rho + rho.T) / series.unpooled().samples
    return (correlations(series, lags) + lost[..., None])[series.rows, series.columns]


@torch.no_grad()
def scatter_of(
    function: Callable[[Tensor], Tensor], series: Series, lags: int, window: int
) -> tuple[Tensor, float]:
    """The standard error of a linear `function` of C's last axis, and its degrees of freedom."""
    whole, mean = series.unpooled(), correlations(series, lags)[series.rows, series.columns]
    orders, blocks = block_counts(whole, window)
    affordable = _AFFORDABLE_NUMBERS // (BLOCKS_PER_COSINE * series.replicas * mean.numel())
    if orders > (most := max(affordable, math.ceil(_LEAST_ORDERS / whole.replicas))):
        orders, blocks = most, BLOCKS_PER_COSINE * most
    edges = torch.arange(blocks + 1, device=series.device) * series.length // blocks
    width, lag = -(-series.length // blocks), torch.arange(lags, device=series.device)
    size, pairs = transform_size(width + lags), pair_counts(series, lags)
    reach = torch.arange(width + lags, device=series.device)
    parts = []
    for chunk in series.chunks():
        early = in_blocks(chunk[:, series.rows], blocks)
        late = pad(chunk[:, series.columns], (0, width + lags))
        batch, terms = max(1, CHUNK_NUMBERS // (len(chunk) * size * mean[..., 0].numel())), []
        for first in range(0, blocks, batch):
            starts, ends = edges[:-1][first : first + batch], edges[1:][first : first + batch]
            left = rfft(early[:, :, first : first + batch], size).transpose(1, 2)
            right = rfft(late[..., starts[:, None] + reach], size).transpose(1, 2)
            sums = irfft(left.conj()[:, :, :, None] * right[:, :, None], size)[..., :lags]
            counts = (ends[:, None].minimum(series.length - lag) - starts[:, None]).clamp(min=0)
            excess = (sums - counts[:, None, None] * mean) / pairs
            terms.append(function(excess.unflatten(0, (-1, series.pooled)).sum(1)))
        parts.append(torch.cat(terms, 1))
    total = sum_terms(whole, torch.cat(parts), orders)
    return total.variance.sqrt(), float(total.freedom.median())


def curve_estimate(
    series: Series,
    parts: Sequence[Series],
    points: Sequence[CurvePoints],
    shape: tuple[int, ...],
    dt: float,
) -> Estimate:
    """With the axes of the points first, and then the entries in that `shape`."""

    def joined(tensors: Sequence[Tensor]) -> Tensor:
        sizes = (part.scale[part.rows].outer(part.scale[part.columns]) for part in parts)
        scaled = [
            each.movedim((0, 1), (-2, -1)) * size for each, size in zip(tensors, sizes, strict=True)
        ]
        return torch.stack(scaled, -1).reshape(*scaled[0].shape[:-2], *shape)

    value = joined([each.value for each in points])
    stderr = joined([each.stderr for each in points])
    errors = tuple(
        ErrorTerm(name, joined([each.biases[name] for each in points])) for name in points[0].biases
    )
    found = (warning for each in points for warning in each.warnings)
    warnings = tuple(dict.fromkeys([*series.warnings, *found]))
    evidence = Evidence(errors=errors, warnings=warnings)
    time, settings = max(each.window for each in points) * dt, {"dt": dt, "samples": series.samples}
    estimate = from_evidence(
        Estimate, value, stderr, evidence, series.replicas, time=time, settings=settings
    )
    return with_freedom(estimate, min(each.freedom for each in points))
