"""A system's own lengths and rates, which make everything else independent of its units."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .._foundation.functions import Function, gradient
from .._schemes.scheme import Rates, Scheme
from ..kernels import sent_like

# About √(2/π), the mean |slope| of a Gaussian's log-density times its width.
_MEAN_SLOPE = 0.8
# Power iterations on the drift's Jacobian, of which the first half only finds the direction; and
# their difference step, as a share of the resolution.
_ITERATIONS, _NUDGE = 12, 1e-5


class Scales:
    """`centre` and `spread` place each coordinate; `resolution` is the finest length in it.

    `reach` is how far from its centre it may be expected, and infinite if it travels.
    """

    def __init__(self, dynamics: Dynamics, states: Tensor) -> None:
        geometry, free = dynamics.geometry, dynamics.geometry.free
        states, self.periods = free.reduced(states), states.new_tensor(geometry.periods)
        self.centre, self.spread = centre_and_spread(states, self.periods)
        for pivot, row in zip(free.pivots, free.rows, strict=True):
            lengths = self.spread[: dynamics.dim] / states.new_tensor(row).abs()
            self.spread[pivot] = lengths.index_fill(0, torch.tensor(pivot), math.inf).min()
        self.resolution = self.spread.clone()
        if dynamics.has_density:
            # Beside an end the density may be singular, which the dynamics is not.
            q = states[:, : dynamics.dim]
            roomy = (geometry.ends.distances(q) > self.spread[: dynamics.dim] / 4).all(1)
            width = well_widths(dynamics.log_density, q[roomy] if roomy.any() else q)
            self.resolution[: dynamics.dim] = torch.minimum(self.spread[: dynamics.dim], width)
        self.reach = (states - self.centre).abs().amax(0) + self.spread
        self.reach[geometry.travelling] = math.inf


def centre_and_spread(states: Tensor, periods: Tensor) -> tuple[Tensor, Tensor]:
    """Of each coordinate. One that does not vary has the spread 1."""
    spread = torch.where(periods > 0, periods / (2 * math.pi), states.std(0))
    return torch.where(periods > 0, 0, states.mean(0)), torch.where(spread > 0, spread, 1)


def well_widths(log_density: Function, positions: Tensor) -> Tensor:
    """For a Gaussian well this is its width, however far away the other wells are."""
    slopes = gradient(log_density, positions[:512]).abs().nan_to_num(0, 0, 0)
    return _MEAN_SLOPE / slopes.mean(0)


def slow_features(
    states: Tensor, centre: Tensor, spread: Tensor, periods: Sequence[float]
) -> Tensor:
    """Two functions of each coordinate, in which a slow mode of the dynamics would show."""
    z = (states - centre) / spread
    periodic = sent_like(periods, states) > 0
    return torch.cat(
        [torch.where(periodic, z.sin(), z), torch.where(periodic, z.cos(), (z * z / 4).tanh())], -1
    )


def measure_rates(scheme: Scheme, states: Tensor, resolution: Tensor) -> Rates:
    dynamics, states = scheme.dynamics, states[:64]
    free = dynamics.geometry.free
    here, felt = scheme.explicit_drift(states), free.felt(states)
    direction = torch.randn(
        states.shape, dtype=states.dtype, generator=torch.Generator().manual_seed(0)
    )
    growths, nudge = [], _NUDGE * resolution
    for _ in range(_ITERATIONS):
        direction = direction / direction.norm(dim=1, keepdim=True)
        direction = (scheme.explicit_drift(states + nudge * direction) - here) / nudge * felt
        growths.append(direction.norm(dim=1))
    growth = torch.stack(growths[_ITERATIONS // 2 :]).log().mean(0).exp()
    stiff = float(growth.nan_to_num(0, 0, 0).quantile(0.8))
    explicit, crossing = (
        float((free.reduced(drift) / resolution).abs().mean(0).max())
        for drift in (here, dynamics.drift(states))
    )
    variances = (dynamics.noise(states[:16]) * felt / resolution).square().sum(-2)
    diffusing = variances.reshape(-1, len(resolution)).mean(0).max() / 2
    # Where every coordinate is free, any step is exact.
    return Rates(stiff, max(stiff, explicit), max(stiff, crossing, float(diffusing)) or 1.0)


def is_settled(before: Tensor, after: Tensor) -> bool:
    """Whether chains have forgotten their start, judged from features of shape (chains, n).

    The two halves of the chains began in different places, and must now look alike.
    """
    spread = after.std(0)
    varying = spread > 1e-9 * after.abs().amax(0)
    if not varying.any():
        return True
    before, after = ((x - x.mean(0))[:, varying] / spread[varying] for x in (before, after))
    noise = (2.5 + math.sqrt(2 * math.log(1 + after.shape[1]))) / math.sqrt(len(after))
    first, second = after.chunk(2)
    memory = (before * after).mean(0) / (before * after).square().mean(0).sqrt().clamp_min(1e-300)
    growth = before.std(0) < 0.7
    return bool(
        ((first.mean(0) - second.mean(0)).abs() < 2 * noise).all()
        and (memory.abs() < noise).all()
        and not growth.any()
    )
