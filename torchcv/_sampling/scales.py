"""A system's own lengths and rates, which make everything else independent of its units."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .._foundation.functions import gradient
from .._schemes.scheme import Scheme
from ..kernels import sent_like


class Scales:
    """`centre` and `spread` place each coordinate; `resolution` is the finest length in it."""

    def __init__(self, dynamics: Dynamics, states: Tensor) -> None:
        self.periods = periods = states.new_tensor(dynamics.geometry.periods)
        periodic = periods > 0
        self.centre = torch.where(periodic, 0, states.mean(0))
        spread = torch.where(periodic, periods / (2 * math.pi), states.std(0))
        self.spread = torch.where(spread > 0, spread, 1)
        self.resolution = self.spread.clone()
        if dynamics.has_density:
            # For a Gaussian well this is its width, however far away the other wells are.
            score = gradient(dynamics.log_density, states[:512, : dynamics.dim])
            width = 0.8 / score.abs().nan_to_num(0, 0, 0).mean(0)
            self.resolution[: dynamics.dim] = torch.minimum(self.spread[: dynamics.dim], width)
        self.reach = torch.where(
            periodic, math.inf, (states - self.centre).abs().amax(0) + self.spread
        )


def slow_features(
    states: Tensor, centre: Tensor, spread: Tensor, periods: Sequence[float]
) -> Tensor:
    """Two functions of each coordinate, in which a slow mode of the dynamics would show."""
    z = (states - centre) / spread
    periodic = sent_like(periods, states) > 0
    return torch.cat(
        [torch.where(periodic, z.sin(), z), torch.where(periodic, z.cos(), (z * z / 4).tanh())], -1
    )


class Rates(NamedTuple):
    # The growth rate of the Jacobian of the drift that a scheme treats explicitly.
    stiff: float
    # The fastest of that, and of crossing the resolution by drift or by noise.
    fastest: float


def measure_rates(scheme: Scheme, states: Tensor, resolution: Tensor) -> Rates:
    dynamics, states = scheme.dynamics, states[:64]
    here = scheme.explicit_drift(states)
    direction = torch.randn(
        states.shape, dtype=states.dtype, generator=torch.Generator().manual_seed(0)
    )
    growths = []
    for _ in range(12):
        direction = direction / direction.norm(dim=1, keepdim=True)
        direction = (scheme.explicit_drift(states + 1e-5 * resolution * direction) - here) / (
            1e-5 * resolution
        )
        growths.append(direction.norm(dim=1))
    stiff = float(torch.stack(growths[6:]).log().mean(0).exp().nan_to_num(0, 0, 0).quantile(0.8))
    crossing = (dynamics.drift(states) / resolution).abs().mean(0).max()
    diffusing = (dynamics.noise(states[:16]) / resolution).square().sum(-2).reshape(
        -1, len(resolution)
    ).mean(0).max() / 2
    return Rates(stiff, max(stiff, float(crossing), float(diffusing)))


def is_settled(before: Tensor, after: Tensor) -> bool:
    """Whether chains have forgotten their start, judged from features of shape (chains, n).

    The two halves of the chains began in different places, and must now look alike.
    """
    spread = after.std(0)
    varying = spread > 1e-9 * after.abs().amax(0)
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
