"""∫₀^∞ e^{iωt} C(t) dt of stored series. Time is counted in samples, so ω lies within ±π."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.fft import fft, ifft

from .._foundation.sizes import transform_size
from .._results.evidence import CHANCE, threshold
from .checks import too_short
from .integration import integrated
from .lagged import CurvePoints, scatter_of, uncentred
from .reading import CHUNK_NUMBERS, Series
from .sums import lag_weights, pair_counts, skew_allowance
from .window import Choice, lengthened

# In standard errors: for a change at any frequency, and for one that goes on at the same.
_DISTANT_CHANGE, _NEXT_CHANGE = 3.7, 1.4


def spectrum_of(series: Series, angles: Tensor, dt: float | None) -> CurvePoints:
    """Real and imaginary parts, as (m, n, 2, frequencies)."""
    with torch.no_grad():
        at_zero = integrated(series, dt is not None)
        choice = _for_all_frequencies(series, at_zero.choice)
    window, step, warnings = choice.window, dt or 1.0, at_zero.warnings
    if not warnings and not choice.levels_off and series.moves:
        warnings = [too_short(series, window)]
    cotangent, inverse_square, inverse_cube = _aliases(angles)

    def transformed(correlation: Tensor, window: int = window) -> Tensor:
        lags = torch.arange(window, device=angles.device)
        weighted, parts = correlation[..., :window] * lag_weights(window, angles), []
        for some in angles.split(max(1, CHUNK_NUMBERS // window)):
            phases = lags[:, None] * some
            parts.append(torch.stack([weighted @ phases.cos(), weighted @ phases.sin()], -2))
        total = torch.cat(parts, -1)
        if dt is not None:
            # The rule would miss some of the i C(0)/ω that the jump at t = 0 leaves.
            total[..., 1, :] -= correlation[..., :1] * cotangent
        return total * step

    ladder, corner = choice.ladder, (series.rows, series.columns)
    doubled = min(2 * window, ladder.windows[-1])
    correlation = uncentred(series, choice, max(doubled, 3))
    value = transformed(correlation)
    stderr, freedom = scatter_of(transformed, series, window, window)
    widening, most_freedom = skew_allowance(4 * series.dependence * ladder.own_spread[choice.rung])
    least = choice.end_error[corner][..., None] * step / (1 + (angles * choice.memory) ** 2)
    stderr = widening * stderr.maximum(torch.stack([least, 0 * least], -2))

    change = (transformed(correlation.detach(), doubled) - value.detach()).abs()
    # A tail that a fitted spectrum sees beyond any window adds less the faster it is turned.
    gap = (at_zero.integral.value - ladder.values[choice.rung]).abs() - at_zero.windowed_error
    tail = step * gap[corner][..., None, None] / (1 + (angles * window / 2) ** 2).sqrt()
    biases = {"window": (change - CHANCE * stderr).maximum(tail).clamp(min=0)}
    if dt is not None:
        # Aliases of C′(0)/ω² in the real part, and of C″(0)/ω³ in the imaginary one.
        bend = 2 * correlation.detach()[..., :3].diff(n=2).abs()
        real = at_zero.rule_error[corner][..., None] * 12 * inverse_square
        biases["trapezoid rule"] = dt * torch.stack([real, bend * inverse_cube.abs()], -2)
    return CurvePoints(value, stderr, biases, min(freedom, float(most_freedom)), window, warnings)


def _for_all_frequencies(series: Series, choice: Choice) -> Choice:
    """With a longer window, if a line too faint to show at ω = 0 or at any one lag needs it."""
    windows = choice.ladder.windows
    for rung in range(len(windows) - 3, max(choice.rung - 4, -1), -1):
        scores = _changes(series, choice, rung)
        # A modulus has two parts, and long windows have few degrees of freedom.
        limit = threshold(_DISTANT_CHANGE, scores.numel()) / math.sqrt(2)
        limit *= 1 + 2 * limit * math.sqrt(windows[rung + 2] / series.samples * series.dependence)
        if scores.max() > limit:
            entry, place = divmod(int(scores.argmax()), scores.shape[1])
            turns = place / scores.shape[1]
            while (rung := rung + 1) < len(windows) - 2:
                later = _changes(series, choice, rung)[entry]
                if later[round(turns * len(later)) % len(later)] < _NEXT_CHANGE:
                    break
            return lengthened(series, choice, plateau=windows[rung])
    return choice


def _changes(series: Series, choice: Choice, rung: int) -> Tensor:
    """What doubling that window changes, in standard errors, by (entry, frequency)."""
    correlation = choice.correlation
    short, added = (lag_weights(choice.ladder.windows[k], correlation) for k in (rung, rung + 2))
    added[: len(short)] -= short
    size = transform_size(3 * len(added))
    change = fft(correlation[series.rows, series.columns, : len(added)] * added, size).abs()
    spectra = 2 * fft(correlation.diagonal().mT[:, : len(short)] * short, size).real.abs()
    band = fft(added / pair_counts(series, len(added)).sqrt(), size).abs().square() / size
    products = spectra[series.rows, None] * spectra[series.columns]
    noise = ifft(fft(products) * fft(band)).real.abs() * series.dependence
    return (change / noise.sqrt()).nan_to_num(0).flatten(0, 1)


def _aliases(angles: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Σ (ω + 2πk)⁻ᵖ over all k but zero, for p = 1, 2 and 3."""
    from scipy.special import digamma, zeta

    turns = angles.cpu().numpy() / (2 * math.pi)
    sums = [digamma(1 - turns) - digamma(1 + turns)]
    sums += [zeta(p, 1 + turns) + (-1) ** p * zeta(p, 1 - turns) for p in (2, 3)]
    first, second, third = (
        torch.from_numpy(each).to(angles) / (2 * math.pi) ** p for p, each in enumerate(sums, 1)
    )
    return first, second, third
