"""How far the sum over samples lies from the integral over continuous time."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from .._results.evidence import CHANCE
from .reading import Series
from .sums import Integral

# Euler's transformation of this order sums (−1)ᵗ C(t) without picking up a smooth C's slow swing.
_EULER_ORDER = 12
# Thresholds for S(π) / S(0), which is tanh²(dt / 2τ) for C = exp(−t/τ), and 1 for white noise.
# The first is for order two, and allows the same error at a higher one.
_UNRESOLVED, _UNKNOWN = 1 / 6, 1 / 3
# C(dt) / C(0) for an oscillation with eight samples in a period.
_SMOOTH_STEP = 0.7
# Of the rule: for a C with a kink at zero, up to one that is smooth there, as Newton's motion gives.
_ORDERS = np.linspace(2, 4, 9)


def quadrature_error(
    series: Series, correlation: Tensor, periodograms: Tensor, integral: Integral
) -> tuple[Tensor, list[str]]:
    """The size of the trapezoid rule's error for all pairs, and a warning if dt is too long.

    Dropping every other sample changes the sum by Σ (−1)ᵗ C(t) = S(π) / 2. The error is that
    over 2ᵖ − 1 if the rule has the order p, and all of it for a part that one step forgets.
    """
    change = _alternating_sum(correlation).abs()
    white, order = _white_share(periodograms), _order(series, periodograms)
    # 1/p rather than 1/(2ᵖ − 1) leaves room for a rougher part beneath the one that shows.
    share = 1 / order.minimum(order[:, None])
    bias = change * (share + (1 - share) * white.outer(white).sqrt())

    value = integral.value.detach().abs()
    # The spectrum itself, since that sum converges too slowly for a line near the top.
    top = periodograms[:, -math.ceil(periodograms.shape[-1] / 12) :].mean(-1)
    ratio = top / 2 / value.maximum(integral.stderr).diagonal()
    auto = correlation.diagonal()
    # Where ρ is small by cancellation, even a well-resolved series has a large ratio.
    abrupt = (auto[1] < _SMOOTH_STEP * auto[0]) | (white > 1 / 2)
    unresolved = abrupt & (ratio > _UNRESOLVED * (2**order - 1) / 3)
    if not unresolved.any():
        return bias, []
    # Aliasing only adds to a spectrum, so ρ lies between zero and the sum.
    unknown = value.diagonal() * (unresolved & (ratio > _UNKNOWN))
    worst = int(ratio.where(unresolved, 0).argmax())
    warning = (
        f"dt does not resolve the correlation of {series.label(worst)}, which falls to "
        f"{float(auto[1, worst] / auto[0, worst]):.2f} of its variance in one step, so ρ may be "
        "far too large: store it more often. If it is a discrete chain, or each sample is the "
        "average over its step, leave dt out and multiply the result by it"
    )
    return bias.maximum(unknown.outer(unknown).sqrt()), [warning]


def _alternating_sum(correlation: Tensor) -> Tensor:
    """C(0)/2 − C(1) + C(2) − …, as the binomial mean of its first partial sums."""
    order = min(_EULER_ORDER, correlation.shape[-1] - 1)
    signs = correlation.new_tensor([0.5] + [(-1) ** lag for lag in range(1, order + 1)])
    shares = correlation.new_tensor([math.comb(order, k) / 2**order for k in range(order + 1)])
    return (correlation[..., : order + 1] * signs).cumsum(-1) @ shares


def _white_share(periodograms: Tensor) -> Tensor:
    """How flat the upper half of each spectrum is: 0 for the 1 / sin²(ω/2) of a kink in C."""
    kink = torch.linspace(0, math.pi / 2, periodograms.shape[-1]).to(periodograms).sin() ** -2
    fall, steepest = (_fall(each, 1 / 2, 2 / 3, 3 / 4) for each in (periodograms, kink))
    return ((steepest - fall) / (steepest - 1)).nan_to_num(0).clamp(0, 1)


def _order(series: Series, periodograms: Tensor) -> Tensor:
    """The p for which the top of each spectrum surely falls like ω⁻ᵖ with its aliases."""
    from scipy.special import zeta

    # Lower down, the flank of any oscillation is steep too.
    bands, turns = (2 / 3, 5 / 6, 5 / 6), np.linspace(0, 1 / 2, 61)
    powers = zeta(_ORDERS[:, None], turns) + zeta(_ORDERS[:, None], 1 - turns)
    # Each of the two bands holds a twelfth as many modes as there are samples.
    noise = math.sqrt(2 * 12 * series.dependence / series.samples)
    fall = _fall(periodograms, *bands).nan_to_num(0).cpu().numpy() * math.exp(-CHANCE * noise)
    return periodograms.new_tensor(np.interp(fall, _fall(torch.tensor(powers), *bands), _ORDERS))


def _fall(spectra: Tensor, start: float, stop: float, top: float) -> Tensor:
    """The mean from `start` to `stop` over that from `top` on, all in shares of the frequencies."""
    first, end, last = (int(share * spectra.shape[-1]) for share in (start, stop, top))
    return spectra[..., first : max(end, first + 1)].mean(-1) / spectra[..., last:].mean(-1)
