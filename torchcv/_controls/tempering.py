"""Training states that reach further into the tails than the trajectories usually do.

A network fitted on μ alone is poor where μ is small. The dynamic part is then ruled by rare
excursions, and its sample variance is far too hopeful. Fitting on a power μ^α prevents that.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._foundation.functions import gradient
from .._sampling.law import Law
from ..kernels import sent_like

_HEAVIEST = 8.0


def tempered(law: Law, x: Tensor) -> tuple[Tensor, Tensor]:
    """From draws of μ to states and weights of mean 1. Half of the draws are stretched outwards."""
    dynamics = law.dynamics
    if not dynamics.has_density:
        return x, x.new_ones(len(x))
    centre, spread = (
        sent_like(law.scales.centre, x),
        sent_like(law.scales.spread[dynamics.dim :], x),
    )

    def height(y: Tensor) -> Tensor:
        kinetic = (y[:, dynamics.dim :] / spread).square().sum(1) / 2
        return (dynamics.log_density(y[:, : dynamics.dim]) - kinetic).nan_to_num(-math.inf)

    unbounded = gradient(height, x[:16]).any(0) & (sent_like(law.scales.periods, x) == 0)
    # Both are gentler in more dimensions, where the weights would otherwise be very uneven.
    power = 1 - 0.5 / dynamics.size
    stretch = 1 + unbounded.to(x) * 0.8 / math.sqrt(dynamics.size)
    stretched = centre + (x - centre) * stretch
    # Not every other one, since consecutive rows take turns among the components of ψ.
    chosen = torch.arange(len(x), device=x.device) * math.sqrt(2) % 1 < 0.5
    x = torch.where((chosen & (height(stretched) > height(x).max() - 60))[:, None], stretched, x)
    here = height(x)
    drawn = torch.logaddexp(here, height(centre + (x - centre) / stretch) - stretch.log().sum())
    weights = (power * here - drawn).softmax(0).mul(len(x)).clamp_max(_HEAVIEST)
    return x, weights / weights.mean()
