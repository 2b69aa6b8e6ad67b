"""Replaces each component's windowed integral with the more precise one from its spectrum."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.fft import irfft, rfft

from .averaging import ModelAverage, model_average
from .caution import Caution
from .reading import Series
from .spectrum import Spectrum
from .sums import (
    ROUGHEST_SKEW,
    Integral,
    block_counts,
    in_blocks,
    integrate,
    lag_weights,
    skew_allowance,
    sum_terms,
    upper_bound,
)
from .window import Choice

# Replicas hardly longer than their memory blur the spectrum, and a model gains little on them.
_LEAST_MEMORIES_IN_REPLICA = 3
# The same by the fit's own measure: one replica of 12 decay times has this relative variance.
_ROUGHEST_REPLICA = 2 / 3
# The variance is put no further than this below the Gaussian one.
_LEAST_RATIO = 1 / 4


class Sharpened(NamedTuple):
    """ρ from the window alone, and the best that fits make of it.

    Attributes:
        choice: the window, which is longer than was given where a tail may hide.
        long_enough: whether the data can vouch for `best`.
    """

    choice: Choice
    windowed: Integral
    best: Integral
    long_enough: bool


def sharpen(series: Series, choice: Choice, periodograms: Tensor) -> Sharpened:
    """The windowed integral, with a new diagonal for the components that a model describes."""
    caution = Caution.of(series, choice)
    counts = [max(round(n / series.dependence), 1) for n in (series.replicas, series.pooled)]
    fits = [
        model_average(Spectrum(row, series.length, *counts))
        if row.any() and (series.pooled == 1 or window)
        else None
        for row, window in zip(periodograms.cpu().numpy(), caution.windows, strict=True)
    ]
    choice, long_enough = caution.judge(series, choice, fits)
    windowed = integrate(series, choice.window, choice.least_error)
    value, stderr, freedom, gap = _diagonal(series, choice, windowed, fits, caution.scant)
    stderr = stderr.maximum(caution.least_error(series, choice, fits, value.detach()))

    # What a window misses of a component, it may also miss of its cross-correlations.
    missed = (gap + stderr - windowed.stderr.diagonal()).clamp(min=0)
    sizes = windowed.value.detach().abs()
    share = (missed / sizes.diagonal().maximum(windowed.stderr.diagonal())).nan_to_num(0)
    allowance = missed.outer(missed).sqrt().maximum(share.maximum(share[:, None]) * sizes)
    index = (torch.arange(series.components, device=series.device),) * 2
    best = windowed._replace(
        value=windowed.value.index_put(index, value),
        stderr=(windowed.stderr + allowance).index_put(index, stderr),
        freedom=windowed.freedom.index_put(index, freedom),
    )
    return Sharpened(choice, windowed, best, long_enough)


def _diagonal(
    series: Series,
    choice: Choice,
    windowed: Integral,
    fits: list[ModelAverage | None],
    scant: np.ndarray,
) -> list[Tensor]:
    """The value, error and freedom of each component, and half its distance from the window's."""
    diagonal = [part.diagonal() for part in (*windowed[:3], torch.zeros_like(windowed.stderr))]
    forgets = _LEAST_MEMORIES_IN_REPLICA * choice.memory <= series.length
    averages = {
        component: fit
        for component, fit in enumerate(fits)
        if fit and (forgets or fit.relative_variance * series.replicas < _ROUGHEST_REPLICA)
    }
    if not averages:
        return diagonal
    if series.pooled > 1:
        # A fit takes its replicas to be independent, so it only says what a tail might add.
        tails = [fit.stderr * scant[k] if fit else 0 for k, fit in enumerate(fits)]
        diagonal[1] = diagonal[1].maximum(series.scale.new_tensor(tails))
        return diagonal

    index = torch.tensor(list(averages), device=series.device)
    plain, plain_error, plain_freedom, _ = (part[index] for part in diagonal)
    value, stderr, freedom = _integrate(series, choice, index, list(averages.values()))
    # The error whose 95% interval spans the difference of the two values.
    gap = (value - plain).detach() / 2
    if not forgets:
        # The window saw a memory that the fit did not, and either may be right.
        stderr = stderr.hypot(gap)
    traits = [(f.simple or f.tail_share > 1 / 2, not scant[k]) for k, f in averages.items()]
    reaches_zero, plenty = torch.tensor(traits, device=series.device).T
    # A fit that cuts a slow part short is low, and its error says that it might be.
    kept = reaches_zero | (plenty & (stderr < plain_error))
    chosen = (
        value.where(kept, plain),
        stderr.where(kept, stderr.maximum(plain_error)),
        freedom.where(kept, plain_freedom),
        gap * kept,
    )
    return [old.index_put((index,), new) for old, new in zip(diagonal, chosen, strict=True)]


def _integrate(
    series: Series, choice: Choice, index: Tensor, averages: list[ModelAverage]
) -> tuple[Tensor, Tensor, Tensor]:
    """The value, error and degrees of freedom that each average gives for its component."""
    filters, noise, stderr, relative_variance, tail_share, *_ = (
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
    ratio = ratio.maximum(upper_bound(ratio, total.freedom).clamp(_LEAST_RATIO, 1))
    widening, freedom = skew_allowance((relative_variance * ratio).clamp(max=ROUGHEST_SKEW))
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
