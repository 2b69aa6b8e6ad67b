"""How far to integrate a series' correlations. Time is counted in samples."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.fft import rfft

from .._results.evidence import threshold
from .reading import Series
from .sums import correlations, lag_weights, pair_counts, undo_centring

# Thresholds in standard errors, for one comparison.
_DISTANT_CHANGE = 3.4
_ALARMING_CHANGE = 3.7
_NEXT_CHANGE = 1.7
_SINGLE_LAG = 4.0
# Added to a squared threshold for each factor of e between the two windows.
_LEAP_PRICE = 1.5
# The tail that hides in the noise is as large as the noise, so the window must go well past it.
_MARGIN = 3.0
# Short replicas cap the window; one rung of the ladder must then still show a plateau.
_LEAST_MARGIN = 1.35
# A change must be alarming if it needs a window of more than this share of the data.
_LONG_SHARE = 1 / 30
_FEW_WINDOWS = 64
_TINY = 1e-300


class Windows(NamedTuple):
    """The integrals for windows that grow by factors of √2, along the first axis.

    Attributes:
        noise: Bartlett's variance of the integral per unit of `spread`, were there no
            correlation beyond that window.
        spread: Σ (w − w′)² / pairs for the lag weights of any two windows.
        own_spread: Σ w² / pairs.
    """

    windows: list[int]
    values: Tensor
    noise: Tensor
    spread: Tensor
    own_spread: Tensor


class Choice(NamedTuple):
    """A rung of the ladder.

    Attributes:
        memory: the lag beyond which no correlation shows.
        levels_off: whether the longest window goes past that.
        end_error: the least standard error, from the pairs that a replica's ends cut off.
        least_error: that of the windowed sum.
        correlation: C[i, j, t], as far as the longest window.
    """

    ladder: Windows
    rung: int
    memory: int
    levels_off: bool
    end_error: Tensor
    least_error: Tensor
    correlation: Tensor

    @property
    def window(self) -> int:
        return self.ladder.windows[self.rung]

    @property
    def lag_noise(self) -> Tensor:
        """Bartlett's Σₜ Cᵢᵢ(t) Cⱼⱼ(t): the variance of C[i, j] at a long lag, times its pairs."""
        own = self.correlation.diagonal()[: self.window]
        return (2 * own.T @ own - own[:1].T @ own[:1]).abs()


def choose_window(series: Series) -> Choice:
    """A window a few times longer than any correlation that stands out from the noise."""
    longest = min(series.length, max(series.unpooled().samples // 4, 2))
    correlation = correlations(series, longest)
    ladder = _build_ladder(series, correlation)
    # Autocorrelations count too: they set the noise of the cross-correlations.
    watched = torch.eye(series.components, dtype=torch.bool, device=series.device)
    watched[series.rows, series.columns] = True
    plateau = _plateau(ladder, watched, series.samples / series.dependence)
    uncentred = correlation
    if series.pooled > 1:
        # Each component's own centring lowers every lag, by more than the noise of their mean.
        integral = ladder.values[ladder.windows.index(plateau)]
        uncentred = correlation + (integral + integral.mT)[..., None] / series.unpooled().samples
    last_lag = _last_visible_lag(series, uncentred, watched)

    return _choice(
        series, ladder, correlation, max(_MARGIN * plateau, 2 * last_lag), max(plateau, last_lag)
    )


def lengthened(series: Series, choice: Choice, window: float = 0, plateau: int = 0) -> Choice:
    """With at least about this window, for a series that is known to remember up to `plateau`."""
    wanted, memory = max(_MARGIN * plateau, window, choice.window), max(plateau, choice.memory)
    return _choice(series, choice.ladder, choice.correlation, wanted, memory)


def _choice(
    series: Series, ladder: Windows, correlation: Tensor, wanted: float, memory: int
) -> Choice:
    rung = min(range(len(ladder.windows)), key=lambda k: abs(math.log(ladder.windows[k] / wanted)))
    levels_off = _LEAST_MARGIN * memory <= ladder.windows[-1]
    least_error = end_error = _end_error(series, correlation, ladder.windows[rung])
    if series.pooled > 1 or series.samples < _FEW_WINDOWS * ladder.windows[rung]:
        # The scatter of few stretches may come out far below what Gaussian data would have.
        least_error = end_error.maximum((ladder.noise[rung] * ladder.own_spread[rung]).sqrt())
    return Choice(ladder, rung, memory, levels_off, end_error, least_error, correlation)


def _end_error(series: Series, correlation: Tensor, window: int) -> Tensor:
    """The error from the pairs that a replica's two ends cut off, Σ t C(t) / length.

    It dominates where ρ is near zero, and two ends are too few to measure it by their scatter.
    """
    weights = lag_weights(window, correlation)
    missing = 1 - pair_counts(series, window) / series.samples
    return (correlation[..., :window] @ (weights * missing)).abs() / math.sqrt(
        series.replicas / series.dependence
    )


def _build_ladder(series: Series, correlation: Tensor) -> Windows:
    longest = correlation.shape[-1]
    rungs = range(math.ceil(2 * math.log2(longest)) + 1)
    windows = sorted({max(1, round(longest / 2 ** (rung / 2))) for rung in rungs})
    weights = [lag_weights(window, correlation) for window in windows]
    pairs = pair_counts(series, longest)
    values = [undo_centring(correlation[..., : len(w)] @ w, w, series) for w in weights]
    overlap = correlation.new_zeros(len(windows), len(windows))
    for rung, short in enumerate(weights):
        longer = torch.stack([w[: len(short)] for w in weights[rung:]])
        overlap[rung, rung:] = overlap[rung:, rung] = longer @ (short / pairs[: len(short)])
    own = overlap.diagonal()
    noise = [_noise_level(correlation.diagonal().mT, w) for w in weights]
    spread = own[:, None] + own - 2 * overlap
    return Windows(
        windows, torch.stack(values), torch.stack(noise) * series.dependence, spread, own
    )


def _noise_level(autocorrelation: Tensor, weights: Tensor) -> Tensor:
    """Sᵢ(ω) Sⱼ(ω), averaged over the frequencies that doubling the window brings in."""
    window = len(weights)
    size = 1 << (3 * window).bit_length()
    spectra = 2 * rfft(autocorrelation[:, :window] * weights, size).real.abs()
    added = lag_weights(2 * window, weights)
    added[:window] -= weights
    band = rfft(added, size).abs().square()
    band[1:-1] *= 2
    return (spectra * band) @ spectra.mT / band.sum()


def _plateau(ladder: Windows, watched: Tensor, samples: float) -> int:
    """The window beyond which the integral changes by no more than its noise."""
    values, noise = ladder.values[:, watched], ladder.noise[:, watched]
    changes = (values - values[:, None]).abs()
    errors = (noise[:, None] * ladder.spread[..., None]).clamp(min=_TINY).sqrt()
    scores = (changes / errors).amax(-1).triu(1)
    entries, top = values.shape[1], len(ladder.windows) - 1

    # A false change costs the more the further it leaps, most of all if it ends in a warning.
    shares = scores.new_tensor(ladder.windows) / samples
    limits = torch.full_like(shares, threshold(_DISTANT_CHANGE, entries))
    limits[shares > _LONG_SHARE] = threshold(_ALARMING_CHANGE, entries)
    leaps = (shares / shares[:, None]).log().clamp(min=0)
    limits = (limits.square() + _LEAP_PRICE * leaps).sqrt()
    # Long windows have few degrees of freedom: that skews the change and blurs its noise level.
    distant = scores / (1 + limits * (shares.sqrt() / 2 + shares.sqrt()[:, None]))

    rung = 0
    unsettled = (distant > limits).any(1).nonzero()
    if len(unsettled):
        last = int(unsettled[-1])
        # A faint slow tail shows only in its sum, at the window where that is clearest.
        rung = max(last + 1, int((distant[last] / limits[last]).argmax()) - 1)
    # Weaker evidence is enough to go on from where correlation is known to exist.
    while rung < top and scores[rung, min(rung + 2, top)] > threshold(_NEXT_CHANGE, entries):
        rung += 1
    return ladder.windows[rung]


def _last_visible_lag(series: Series, correlation: Tensor, watched: Tensor) -> int:
    """The last lag that stands out alone, as an echo does that is too narrow to show in a sum."""
    lags = correlation.shape[-1]
    auto = correlation.diagonal().mT
    # Bartlett's factor: how many successive products are worth one independent one.
    memory = (2 * (auto / auto[:, :1].clamp(min=_TINY)).square().cumsum(-1) - 1).clamp(min=1).sqrt()
    # The measured size of the products keeps two outliers from passing for an echo.
    variance = correlations(series, lags, power=2)
    variance.clamp_(min=auto[:, None, :1] * auto[:, :1])
    variance.mul_(memory).mul_(memory[:, None]).div_(pair_counts(series, lags) / series.dependence)
    limit = variance.sqrt_().mul_(threshold(_SINGLE_LAG, lags * int(watched.sum())))
    visible = (correlation.abs() > limit)[watched].any(0).nonzero()
    return int(visible[-1]) if len(visible) else 0
