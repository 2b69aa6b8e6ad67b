"""A system's own lengths and rates, which make everything else independent of its units."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .._foundation.functions import Function, gradient

# The states at which a property is tried: few if it holds everywhere or nearly nowhere.
FEW, SOME = 8, 32


@dataclass(frozen=True, eq=False)
class Scales:
    """Of each coordinate, at typical `states` in float64 on the host. No result is a mean of those.

    Attributes:
        centre: where it lies.
        spread: how far it varies.
        resolution: the finest length in it.
        reach: how far from its centre it may be expected, and infinite if it travels.
    """

    dynamics: Dynamics
    states: Tensor
    periods: Tensor
    centre: Tensor
    spread: Tensor
    resolution: Tensor
    reach: Tensor

    @classmethod
    def at(cls, dynamics: Dynamics, states: Tensor) -> Scales:
        geometry, free, dim = dynamics.geometry, dynamics.geometry.free, dynamics.dim
        x, periods = free.reduced(states), states.new_tensor(geometry.periods)
        centre, spread = centre_and_spread(x, periods)
        for pivot, row in zip(free.pivots, free.rows, strict=True):
            lengths = spread[:dim] / x.new_tensor(row).abs()
            spread[pivot] = lengths.index_fill(0, torch.tensor(pivot), math.inf).min()
        resolution, q = spread.clone(), x[:, :dim]
        if dynamics.has_density:
            # Beside an end the density may be singular, which the dynamics is not.
            roomy = (geometry.ends.distances(q) > spread[:dim] / 4).all(1)
            width = well_widths(dynamics.log_density, q[roomy] if roomy.any() else q)
            resolution[:dim] = torch.minimum(spread[:dim], width)
        reach = (x - centre).abs().amax(0) + spread
        reach[geometry.travelling] = math.inf
        return cls(dynamics, states, periods, centre, spread, resolution, reach)


def centre_and_spread(states: Tensor, periods: Tensor) -> tuple[Tensor, Tensor]:
    """Of each coordinate. One that does not vary has the spread 1."""
    spread = torch.where(periods > 0, periods / (2 * math.pi), states.std(0))
    return torch.where(periods > 0, 0, states.mean(0)), torch.where(spread > 0, spread, 1)


def well_widths(log_density: Function, positions: Tensor) -> Tensor:
    """For a Gaussian well this is its width, however far away the other wells are."""
    slopes = gradient(log_density, positions[:512]).abs().nan_to_num(0, 0, 0)
    return math.sqrt(2 / math.pi) / slopes.mean(0)
