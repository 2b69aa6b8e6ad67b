"""Training states that reach further into the tails than the trajectories usually do.

A network fitted on μ alone is poor where μ is small. The dynamic part is then ruled by rare
excursions, and its sample variance is far too hopeful. Fitting on a power μ^α prevents that.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn import functional

from ..._foundation.functions import gradient
from ..._structure.structure import Structure
from ...kernels import sent_like

_HEAVIEST = 8.0
# Without a density this share of the states is stretched. They may lie where no trajectory goes,
# so they count for little.
_BLIND_SHARE, _BLIND_WEIGHT = 0.25, 0.05


def _stretch(structure: Structure, unbounded: Tensor) -> Tensor:
    return 1 + unbounded * 0.8 / math.sqrt(structure.dynamics.size)


def _blindly_tempered(structure: Structure, x: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
    geometry, centre = structure.dynamics.geometry, sent_like(structure.centre, x)
    if all(geometry.periods) or geometry.curved:
        return x, x.new_ones(len(x))
    stretched = centre + (x - centre) * _stretch(structure, sent_like(structure.periods == 0, x))
    chosen = chosen & geometry.bounds.holds(stretched)
    weights = torch.where(chosen, _BLIND_WEIGHT, x.new_ones(len(x)))
    return torch.where(chosen[:, None], stretched, x), weights / weights.mean()


def tempered(structure: Structure, x: Tensor) -> tuple[Tensor, Tensor]:
    """From draws of μ to states and weights of mean 1. Half of the draws are stretched outwards."""
    dynamics = structure.dynamics
    # Not every other one, since consecutive rows take turns among the components of ψ.
    turns = torch.arange(len(x), device=x.device) * math.sqrt(2) % 1
    if not dynamics.has_density:
        return _blindly_tempered(structure, x, turns < _BLIND_SHARE)
    centre = sent_like(structure.centre, x)

    def log_density(y: Tensor) -> Tensor:
        return dynamics.log_density_at(y[:, : dynamics.dim]) - dynamics.kinetic_energy(y)

    slopes = gradient(dynamics.log_density, x[:16, : dynamics.dim]).any(0)
    felt = functional.pad(slopes, (0, dynamics.size - dynamics.dim), value=True)
    unbounded = felt & (sent_like(structure.periods, x) == 0)
    # Both are gentler in more dimensions, where the weights would otherwise be very uneven.
    power = 1 - 0.5 / dynamics.size
    stretch = _stretch(structure, unbounded.to(x))
    stretched = centre + (x - centre) * stretch
    chosen = turns < 0.5
    x = torch.where(
        (chosen & (log_density(stretched) > log_density(x).max() - 60))[:, None], stretched, x
    )
    here = log_density(x)
    drawn = torch.logaddexp(
        here, log_density(centre + (x - centre) / stretch) - stretch.log().sum()
    )
    weights = (power * here - drawn).softmax(0).mul(len(x)).clamp_max(_HEAVIEST)
    return x, weights / weights.mean()
