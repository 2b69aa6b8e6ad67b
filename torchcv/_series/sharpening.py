"""Replaces each component's windowed integral with the more precise one from its spectrum."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.fft import irfft, rfft

from .averaging import ModelAverage, average
from .reading import Series
from .spectrum import Spectrum
from .sums import Integral, block_counts, in_blocks, lag_weights, skew_allowance, sum_terms
from .window import Choice

# Replicas hardly longer than their memory blur the spectrum, and a model gains little on them.
_LEAST_MEMORIES_IN_REPLICA = 3
# The same by the fit's own measure: one replica of 12 decay times has this relative variance.
_ROUGHEST_REPLICA = 2 / 3
# A fit with a smaller relative error has data enough, even if a window that agrees has not.
_ROUGHEST_TRUSTED = 0.3
# The allowance for skew is an expansion in the relative variance, and fails beyond this.
_ROUGHEST_SKEW = 0.3
# The variance is put below the Gaussian one only on this much evidence, and at most this far.
_STANDARD_ERRORS, _LEAST_RATIO = 3, 1 / 4


def sharpen(
    series: Series, choice: Choice, windowed: Integral, periodograms: Tensor
) -> tuple[Integral, bool]:
    """`windowed` with a new diagonal, for the components that a model spectrum describes.

    Also returns whether precise fits give all of ρ, so that the window's length does not matter.
    """
    forgets = _LEAST_MEMORIES_IN_REPLICA * choice.memory <= series.length
    averages = {}
    for component, row in enumerate(periodograms.cpu().numpy()):
        found = average(Spectrum(row, series.length, series.replicas)) if row.any() else None
        if found and (forgets or found.relative_variance * series.replicas < _ROUGHEST_REPLICA):
            averages[component] = found
    if not averages:
        return windowed, False
    index = torch.tensor(list(averages), device=series.device)
    value, stderr, freedom = _integrate(series, choice, index, list(averages.values()))
    # Half the difference of the two values: the error whose 95% interval spans it.
    gap = (value - windowed.value[index, index]).detach() / 2
    if not forgets:
        # The window saw a memory that the fit did not, and either may be right.
        stderr = stderr.hypot(gap)

    # What a window misses of a component, it may also miss of its cross-correlations.
    missed = (gap + stderr - windowed.stderr[index, index]).clamp(min=0)
    missed = torch.zeros_like(series.scale).index_put((index,), missed)
    sizes = windowed.value.detach().abs()
    share = (missed / sizes.diagonal().maximum(windowed.stderr.diagonal())).nan_to_num(0)
    allowance = missed.outer(missed).sqrt().maximum(share.maximum(share[:, None]) * sizes)
    sharp = windowed._replace(
        value=windowed.value.index_put((index, index), value),
        stderr=(windowed.stderr + allowance).index_put((index, index), stderr),
        freedom=windowed.freedom.index_put((index, index), freedom),
    )
    precise = series.components == 1 and bool(stderr < _ROUGHEST_TRUSTED * value)
    return sharp, precise and bool(gap.abs() < windowed.stderr / 2)


def _integrate(
    series: Series, choice: Choice, index: Tensor, averages: list[ModelAverage]
) -> tuple[Tensor, Tensor, Tensor]:
    """The value, error and degrees of freedom that each average gives for its component."""
    filters, noise, stderr, relative_variance, tail_share = (
        series.scale.new_tensor(np.array(field)) for field in zip(*averages, strict=True)
    )
    filters = filters / 2 + (1 - tail_share[:, None]) * _end_filter(series, choice.memory)
    # Centring took one replica's share of the constant mode.
    filters[:, 0] *= series.replicas / max(series.replicas - 1, 1)
    orders, blocks = block_counts(series, choice.window)
    parts = []
    for chunk in series.chunks():
        chosen = chunk[:, index]
        products = chosen * irfft(rfft(chosen) * filters, series.length)
        parts.append(in_blocks(products, blocks).sum(-1).mT / series.samples)
    total = sum_terms(series, torch.cat(parts), orders)

    # The scatter of the terms shows how much rougher or smoother than Gaussian the data are.
    ratio = total.variance / noise.square()
    surely_below = ratio * (1 + _STANDARD_ERRORS * (2 / total.freedom).sqrt())
    ratio = ratio.maximum(surely_below.clamp(_LEAST_RATIO, 1))
    widening, freedom = skew_allowance((relative_variance * ratio).clamp(max=_ROUGHEST_SKEW))
    # Only the noise is skewed, not the uncertainty about the model.
    variance = ratio * (stderr.square() + noise.square() * (widening.square() - 1))
    # The jump from a replica's end to its start adds one χ² to all low frequencies alike.
    variance = variance.maximum(2 * choice.end_error[index, index].square())
    return total.value, variance.sqrt(), freedom.minimum(total.freedom)


def _end_filter(series: Series, memory: int) -> Tensor:
    """Restores Σ t C(t) / length, since a periodogram weighs lag t by 1 − t / length."""
    weights = lag_weights(min(2 * memory, series.length // 2), series.scale)
    lags = torch.arange(len(weights), device=series.device).to(weights)
    return rfft(weights * lags / (series.length - lags), series.length).real
