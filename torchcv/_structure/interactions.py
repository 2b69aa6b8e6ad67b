"""Which positions act on which, and whether particles have hard cores."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from .._dynamics.dynamics import Dynamics
from .._foundation.functions import gradient
from .chart import Chart
from .scales import FEW, SOME, Scales
from .wells import LogDensity

# From so many on, no mixture fits particles with hard cores, or sites that feel only a few others.
_LEAST_CROWDED, _LEAST_LOCAL = 12, 16
# Of the positions: the share that one of them may act on, for the forces to count as local.
_LOCAL_SHARE = 0.25
# In kT for each position: how much random places must differ in energy to show hard cores.
_OVERLAP = 100


def _scattered(chart: Chart) -> tuple[LogDensity, Tensor]:
    density = LogDensity(chart)
    return density, density.scattered(0.0, torch.ones(SOME, 1))


def is_crowded(dynamics: Dynamics) -> bool:
    """Whether particles that are put down at random in their box overlap."""
    chart = Chart(dynamics)
    if dynamics.dim < _LEAST_CROWDED or not all(chart.periods):
        return False
    density, q = _scattered(chart)
    log_mu = density(q).clamp_min(-1e100)
    return bool(log_mu.quantile(0.75) - log_mu.quantile(0.25) > _OVERLAP * dynamics.dim)


def is_local(dynamics: Dynamics) -> bool:
    """Whether there are many positions, of which each acts on only a few others."""
    chart, dim = Chart(dynamics), dynamics.dim
    if dim < _LEAST_LOCAL:
        return False
    q = _scattered(chart)[1]
    nudged = q + 1e-3 * one_hot(torch.linspace(0, dim - 1, len(q)).long(), dim)
    before, after = (gradient(chart.log_density, each) for each in (q, nudged))
    felt = ~torch.isclose(before, after, 1e-12, 0) & before.isfinite()
    return bool(before.isfinite().any() and felt.sum(1).max() <= _LOCAL_SHARE * dim)


def drift_and_noise(dynamics: Dynamics, x: Tensor) -> Tensor:
    """The drift and the size of the noise, (K, quantities, dim)."""
    shaking = dynamics.own_noise(x)
    shaking = dynamics.diffusion(x).square().sum(2) if shaking is None else shaking
    both = torch.cat([dynamics.drift(x), shaking.expand(len(x), -1)], 1)
    return both.unflatten(1, (-1, dynamics.dim))


def find_coupling(scales: Scales) -> Tensor:
    dynamics, dim = scales.dynamics, scales.dynamics.dim
    nudges = torch.eye(dim, dtype=torch.float64).repeat(1, dynamics.size // dim)
    felt = torch.eye(dim, dtype=torch.bool)
    for x in scales.states[:FEW, None]:
        moved = dynamics.geometry.inside(x + 0.1 * scales.resolution * nudges)
        both = drift_and_noise(dynamics, torch.cat([x, moved]))
        felt |= ((both[1:] - both[0]).abs() > 1e-12 * both[0].abs().amax(1, True)).any(1)
    return felt
