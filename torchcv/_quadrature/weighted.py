"""The rules that a fit to the density allows."""

from __future__ import annotations

import torch
from torch import Tensor

from .._foundation.caching import cached
from .._sampling.density import MOST_FITTED, DensityFit
from .._structure.scales import centre_and_spread, well_widths
from .product import ProductRule
from .quasi_monte_carlo import QuasiMonteCarlo
from .rules import Rule

# A grid grows exponentially with its coordinates: the most of those, and of its points.
_MOST_GRID_AXES, _LARGEST_QUADRATURE = 6, 2**24


def _box(fit: DensityFit, states: Tensor) -> list[list[float]]:
    """For `ProductRule`: out to where even a fifth power of the distance has no weight left."""
    density, chart, periods = fit.density, fit.density.chart, fit.density.periods
    typical = chart.coordinates(states[:, : len(periods)])
    centre, spread = centre_and_spread(typical, periods)
    finest = torch.minimum(spread, well_widths(chart.log_density, typical))
    low, high = torch.zeros_like(periods), periods
    if fit.wells is not None and fit.finest is not None:
        finest = finest.minimum(2 * fit.finest).minimum(2 * fit.wells.widths.amin(0))
        starts = torch.cat([typical, fit.wells.centres.repeat(64, 1)]).repeat(16, 1)
        outwards = centre + (starts - centre) * 2 ** (12 * density.uniforms(len(starts), 1) ** 3)
        around = density.scattered(starts, finest * 8 ** density.uniforms(len(starts), 1))
        q = torch.cat([outwards, around])
        distance = ((q - centre) / spread * (periods == 0)).norm(dim=1)
        q = q[density(q) + 5 * distance.log1p() > fit.peak - 22]
        low, high = q.amin(0).where(periods == 0, low), q.amax(0).where(periods == 0, high)
    return torch.stack([low, high, centre, 3 * spread, finest], 1).tolist()


@cached
def weighted_rules(fit: DensityFit, states: Tensor) -> list[Rule]:
    """Best first, for these typical states."""
    chart = fit.density.chart
    if chart.dynamics.dim > MOST_FITTED:
        return []
    rules: list[Rule] = [QuasiMonteCarlo(chart, fit.peak, fit.proposal, fit.efficiency)]
    if chart.dynamics.size - len(chart.dummies) > _MOST_GRID_AXES:
        return rules
    product = ProductRule(chart, fit.peak, _box(fit, states))
    return [product, *rules] if product.size(0) <= _LARGEST_QUADRATURE else rules
