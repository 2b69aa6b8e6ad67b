"""Tests that a series is stationary, and that its replicas are alike and independent."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .blocks import FALSE_ALARM_RATE, Blocks
from .reading import Series
from .sums import cosines

_ORDERS = 24
# In a short stationary series the mean scatters somewhat more than the slow cosines do.
_MEAN_ALLOWANCE = 2.0
# In equilibrium the mean of n squares varies by √(2/n) of itself. A slow change must exceed that by
# this factor, or else be large in itself.
_THERMAL_ALLOWANCE, _LARGE_CHANGE = 1.5, 0.2
# Far above the rounding of sums of numbers of size one, far below any real fluctuation.
_LEAST_VARIANCE = 1e-24


def stationarity_warnings(series: Series, blocks: Blocks) -> list[str]:
    """One sentence for each fault found.

    In good data the projections of each replica on slow cosines are independent with mean zero,
    so each test is a ratio of variances and needs no window.
    """
    replicas = series.replicas
    common, scatter = _slow_modes(blocks)
    warnings = []

    def report(fault: str, ratio: Tensor, above: Tensor | float, below: Tensor | float) -> bool:
        chance = _f_tail(ratio, above, below)
        found = bool(chance.min() < FALSE_ALARM_RATE / series.components)
        if found:
            warnings.append(f"{series.label(int(chance.argmin()))} {fault}")
        return found

    # Faster cosines serve as a yardstick only so far as there are too few replicas.
    last = min(math.ceil(_ORDERS / replicas), common.shape[-1] - 1)
    freedom = replicas * last - 1
    spare = scatter[0, :, 1 : last + 1].sum(-1) + common[0, :, 2 : last + 1].sum(-1)
    noise = spare / freedom + _LEAST_VARIANCE
    fault = "has a trend: its mean drifts, so discard the transient or remove the drift"
    drifts = report(fault, common[0, :, 1] / noise, 1, freedom)
    if replicas == 1:
        return warnings

    fault = "has replicas stuck at different means: they do not sample one stationary law"
    ratio = scatter[0, :, 0] / (replicas - 1) / (_MEAN_ALLOWANCE * noise)
    if report(fault, ratio, replicas - 1, freedom):
        means = blocks.means[:, int(ratio.argmax())].mean(-1)
        warnings[-1] += (
            f" (replica {int((means - means.median()).abs().argmax())} lies furthest out)"
        )

    for moment, quantity in enumerate(("mean", "variance")):
        shared, own = common[moment, :, 1:], scatter[moment, :, 1:] + _LEAST_VARIANCE
        # Satterthwaite's count, since the slowest cosines may carry most of the variance.
        orders = (shared + own).sum(-1).square() / (shared + own).square().sum(-1)
        ratio = shared.sum(-1) / own.sum(-1) * (replicas - 1)
        if quantity == "variance":
            # A thermostat moves all particles' energies together, by as much as chance does.
            change = (shared.sum(-1) / common[moment, :, 0].clamp(min=_LEAST_VARIANCE)).sqrt()
            ratio = ratio * (
                change > min(_THERMAL_ALLOWANCE * math.sqrt(2 / replicas), _LARGE_CHANGE)
            )
        fault = (
            f"has a {quantity} that drifts in all replicas together: they start out of "
            "equilibrium, or are not independent"
        )
        drifts = drifts or report(fault, ratio, orders, orders * (replicas - 1))
    return warnings


def _slow_modes(blocks: Blocks) -> tuple[Tensor, Tensor]:
    """Sums of squares by (x or x², component, cosine): common to the replicas, and the rest."""
    replicas, _, count = blocks.means.shape
    waves = cosines(min(_ORDERS + 1, count), count, blocks.means)
    modes = torch.stack([blocks.means @ waves, blocks.squares @ waves])
    common = modes.sum(1).square() / replicas
    return common, (modes.square().sum(1) - common).clamp(min=0)


def _f_tail(ratio: Tensor, above: Tensor | float, below: Tensor | float) -> Tensor:
    """The chance that Fisher's F with these degrees of freedom exceeds `ratio`."""
    from scipy.special import fdtrc

    arguments = (x.cpu().numpy() if isinstance(x, Tensor) else x for x in (above, below, ratio))
    return torch.from_numpy(fdtrc(*arguments))
