"""Windowed sums of a series' correlations, and their errors. Time is counted in samples."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fft import irfft, rfft

from .._foundation.sizes import transform_size
from .reading import Series

# More degrees of freedom would need shorter stretches, which slow bursts of variance outlast.
_WANTED_FREEDOM = 64
BLOCKS_PER_COSINE = 4
# Among fewer blocks, the first could outweigh the others by chance.
_BLOCKS_TO_SEE_A_BURST = 16
# For a χ² of relative error r, ((estimate − ρ) / error)² has the mean 1 + 5r².
_SKEW_WIDENING = 2.5
# Such an estimate has the lower tail of Student's law with about this / r² degrees of freedom.
_SKEW_FREEDOM = 0.6
# The allowance for skew is an expansion in the relative variance, and fails beyond this.
ROUGHEST_SKEW = 0.3
# A variance is put below its model's only if it measures so many standard errors below that.
_STANDARD_ERRORS = 3


class Integral(NamedTuple):
    """ρ for all pairs of components.

    Attributes:
        power: each component's own variance.
        opening_burst: whether the start of the series outweighs all the rest in the error.
    """

    value: Tensor
    stderr: Tensor
    freedom: Tensor
    power: Tensor
    opening_burst: bool


class Total(NamedTuple):
    """A sum of terms, with its variance, the freedom of that, and each block's part in it."""

    value: Tensor
    variance: Tensor
    freedom: Tensor
    by_block: Tensor


def lag_weights(window: int, like: Tensor) -> Tensor:
    """The trapezoid rule for lags below `window`, tapered smoothly over the second half.

    A sharp cut would pick up the last swing of an oscillating correlation.
    """
    lags = torch.arange(window, dtype=like.dtype, device=like.device)
    weights = torch.cos(math.pi * (lags / window - 0.5).clamp(min=0)).square()
    weights[0] /= 2
    return weights


def pair_counts(series: Series, lags: int) -> Tensor:
    """How many pairs of samples lie at each lag."""
    lag = torch.arange(lags, dtype=torch.float64, device=series.device)
    return series.replicas * (series.length - lag)


def cosines(count: int, length: int, like: Tensor) -> Tensor:
    """The slowest `count` orthonormal cosines on `length` points, one a column."""
    points, orders = (
        torch.arange(size, dtype=like.dtype, device=like.device) for size in (length, count)
    )
    waves = torch.cos(math.pi * torch.outer(points + 0.5, orders) / length)
    return waves / waves.norm(dim=0)


def in_blocks(values: Tensor, blocks: int) -> Tensor:
    """Split the last axis into (blocks, width), with zeros where a block is one sample short."""
    length = values.shape[-1]
    if length % blocks == 0:
        return values.unflatten(-1, (blocks, -1))
    edges = torch.arange(blocks + 1, device=values.device) * length // blocks
    index = edges[:-1, None] + torch.arange(-(-length // blocks), device=values.device)
    return values[..., index.clamp(max=length - 1)] * (index < edges[1:, None])


def correlations(series: Series, lags: int, power: int = 1) -> Tensor:
    """C[i, j, t], the mean of xᵢ(s) xⱼ(s + t) over all pairs, x being the series to a `power`."""
    size = transform_size(series.length + lags)
    sums = series.scale.new_zeros(series.components, series.components, lags)
    for chunk in series.chunks():
        spectra = rfft(chunk**power, size)
        for row, spectrum in enumerate(spectra.unbind(1)):
            sums[row] += irfft((spectrum.conj()[:, None] * spectra).sum(0), size)[:, :lags]
    return sums.div_(pair_counts(series, lags))


def undo_centring(integral: Tensor, weights: Tensor, series: Series) -> Tensor:
    """Centring lowers C at every lag by the covariance of the means, (ρ + ρᵀ) / samples."""
    share = weights.sum() / series.unpooled().samples
    return integral + share * (integral + integral.mT) / (1 - 2 * share)


def integrate(series: Series, window: int, least_error: Tensor) -> Integral:
    """The windowed integral, with an error from the scatter of its own terms."""
    weights = lag_weights(window, series.scale)
    orders, blocks = block_counts(series.unpooled(), window)
    kernel = weights / pair_counts(series, window)
    parts, power = [], torch.zeros_like(series.scale)
    for chunk in series.chunks():
        parts.append(_block_terms(chunk, kernel, blocks))
        power = power + chunk.square().sum((0, 2)) / series.samples
    terms = undo_centring(torch.cat(parts), weights, series).unflatten(0, (-1, series.pooled))
    total = sum_terms(series.unpooled(), terms.sum(1), orders)

    widening, freedom = skew_allowance(4 * series.dependence * weights @ kernel)
    stderr = total.variance.sqrt().maximum(least_error) * widening
    first_dominates = (total.by_block[0] > 2 * total.by_block[1:].sum(0)).diagonal().any()
    opening_burst = blocks >= _BLOCKS_TO_SEE_A_BURST and bool(first_dominates)
    freedom = total.freedom.minimum(freedom).clamp(min=1)
    return Integral(total.value, stderr, freedom, power, opening_burst)


def block_counts(series: Series, window: int) -> tuple[int, int]:
    """How many cosines, and how many blocks of time, measure the scatter within a replica."""
    orders = min(math.ceil(_WANTED_FREEDOM / series.replicas), series.length // (2 * window))
    blocks = 1 if orders <= 1 else BLOCKS_PER_COSINE * orders
    return max(orders, 1), min(blocks, series.length)


def sum_terms(series: Series, terms: Tensor, orders: int) -> Total:
    """Add up terms of shape (replica, block, ...).

    Their projections on slow cosines, replica by replica, are nearly independent and each has the
    variance of the plain sum, whatever the distribution of the data. With many replicas only the
    constant is used: the scatter between replicas.
    """
    value, blocks = terms.sum((0, 1)), terms.shape[1]
    widths = in_blocks(value.new_ones(series.length), blocks).sum(-1)
    scatter = (terms - torch.einsum("b,...->b...", widths / series.samples, value)).detach()
    projections = torch.einsum("rb...,bk->rk...", scatter, cosines(orders, blocks, value))
    spare = max(series.replicas * orders - 1, 1)
    variance = projections.square().sum((0, 1)) * series.replicas * blocks / spare
    # Half of Satterthwaite's count: a few bursts that carry the scatter also skew it.
    by_block = scatter.square().sum(0)
    bursts = 1.5 * by_block.sum(0).square() / scatter.pow(4).sum((0, 1))
    return Total(value, variance, bursts.nan_to_num(spare).clamp(1, spare), by_block)


def skew_allowance(relative_variance: Tensor) -> tuple[Tensor, Tensor]:
    """A factor on the error and a cap on its freedom: a low estimate has a low scatter too."""
    return 1 + _SKEW_WIDENING * relative_variance, _SKEW_FREEDOM / relative_variance


def upper_bound(variance: Any, freedom: Any) -> Any:
    """What the true variance is surely below, for one that was measured with this `freedom`."""
    return variance * (1 + _STANDARD_ERRORS * (2 / freedom) ** 0.5)


def _block_terms(chunk: Tensor, kernel: Tensor, blocks: int) -> Tensor:
    """Σ kernel(t) xᵢ(s) xⱼ(s + t) by (replica, block, i, j); a pair is shared by its two ends."""
    length = chunk.shape[-1]
    size = transform_size(length + len(kernel))
    spectra, response = rfft(chunk, size), rfft(kernel, size)
    future = in_blocks(irfft(spectra * response.conj(), size)[..., :length], blocks)
    past = in_blocks(irfft(spectra * response, size)[..., :length], blocks)
    present = in_blocks(chunk, blocks)
    pairing = "ribs,rjbs->rbij"
    return (torch.einsum(pairing, present, future) + torch.einsum(pairing, past, present)) / 2
