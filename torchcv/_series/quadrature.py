"""How far the sum over samples lies from the integral over continuous time."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .reading import Series
from .sums import Integral

# Euler's transformation of this order sums (−1)ᵗ C(t) without picking up a smooth C's slow swing.
_EULER_ORDER = 12
# Thresholds for S(π) / S(0), which is tanh²(dt / 2τ) for C = exp(−t/τ), and 1 for white noise.
_UNRESOLVED, _UNKNOWN = 1 / 6, 1 / 3
# C(dt) / C(0) for an oscillation with eight samples in a period.
_SMOOTH_STEP = 0.7


def quadrature_error(
    series: Series, correlation: Tensor, periodograms: Tensor, integral: Integral
) -> tuple[Tensor, list[str]]:
    """The size of the trapezoid rule's error for all pairs, and a warning if dt is too long.

    Dropping every other sample changes the sum by Σ (−1)ᵗ C(t) = S(π) / 2. The error is a third
    of that if the rule has its second order, and all of it for a part that one step forgets.
    """
    change = _alternating_sum(correlation).abs()
    white = _white_share(periodograms)
    # A half rather than a third leaves room for the higher orders.
    bias = change * (1 + white.outer(white).sqrt()) / 2

    value = integral.value.detach().abs()
    ratio = change.diagonal() / value.maximum(integral.stderr).diagonal()
    auto = correlation.diagonal()
    # Where ρ is small by cancellation, even a well-resolved series has a large ratio.
    abrupt = (auto[1] < _SMOOTH_STEP * auto[0]) | (white > 1 / 2)
    unresolved = abrupt & (ratio > _UNRESOLVED)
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
    count = periodograms.shape[-1]
    kink = torch.linspace(0, math.pi / 2, count).to(periodograms).sin() ** -2
    middle = slice(count // 2, max(2 * count // 3, count // 2 + 1))
    top = slice(3 * count // 4, None)
    rise = periodograms[:, middle].mean(-1) / periodograms[:, top].mean(-1)
    steepest = kink[middle].mean() / kink[top].mean()
    return ((steepest - rise) / (steepest - 1)).nan_to_num(0).clamp(0, 1)
