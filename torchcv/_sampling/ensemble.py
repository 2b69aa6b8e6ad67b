"""What all ways of drawing from a stationary law have in common."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.profiler import record_function

from .._dynamics.dynamics import Dynamics
from .._foundation.caching import cached
from .._foundation.functions import Function
from .._foundation.seeds import stream
from .._quadrature.rules import MonteCarlo, Rule
from .._structure.structure import Structure
from ..kernels import Loop, Noise, phase, sent

TYPICAL_STATES = 2048


def double(device: torch.device | str) -> Tensor:
    """An empty float64 tensor, to pass as a `like`."""
    return torch.empty(0, dtype=torch.float64, device=device)


def sampling_loop(
    widths: list[int], device: torch.device | str, advance: Any, noise: Noise, recorded: int = 0
) -> Loop:
    """Samplers work in float64, so that the starts do not depend on the dtype or the back end."""
    return Loop(widths, double(device), advance=advance, noise=noise, recorded=recorded)


def as_uniforms(normals: Tensor) -> Tensor:
    """Their distribution function, for a loop that needs both kinds of draw."""
    return 0.5 + 0.5 * torch.erf(normals * math.sqrt(0.5))


class Ensemble(abc.ABC):
    """It is tuned on the host in float64, and draws on the device that asks."""

    # The relative error of the draws, and of the rule of samples, from a burn-in's time step.
    start_bias = 0.0
    # The time that a run needs to forget states from `draw_nearly`.
    warm_up = 0.0
    # Whether μ is known to have a single well, and so no barrier that could trap trajectories.
    has_one_well = False
    # Why its draws cannot be vouched for.
    warnings: tuple[str, ...] = ()

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics

    @abc.abstractmethod
    def _draw(
        self, seed: int, replicas: range, total: int, device: torch.device, dt: float | None
    ) -> Tensor:
        """States, or only their first `dim` coordinates."""

    def draw(
        self, seed: int, replicas: range, total: int, device: torch.device, dt: float | None = None
    ) -> Tensor:
        """These `replicas` out of `total`, in float64. A burn-in uses no coarser step than `dt`."""
        with record_function("torchcv/sampling"), phase("drawing starts"):
            return self._completed(self._draw(seed, replicas, total, device, dt), seed, replicas)

    def draw_nearly(self, seed: int, replicas: range, total: int, device: torch.device) -> Tensor:
        """For trajectories that run for the time `warm_up` before they count."""
        return self.draw(seed, replicas, total, device)

    @property
    def start_seconds(self) -> float:
        """A model of what one state from `draw_nearly` costs a CPU."""
        return 0.0

    def draw_roughly(self, seed: int, count: int, device: torch.device) -> Tensor:
        """For training, where states that are not quite stationary or independent cause no bias."""
        with record_function("torchcv/sampling"), phase("drawing starts"):
            return self._completed(self._draw_roughly(seed, count, device), seed, range(count))

    def _draw_roughly(self, seed: int, count: int, device: torch.device) -> Tensor:
        return self._draw(seed, range(count), count, device, None)

    def _completed(self, x: Tensor, seed: int, replicas: range) -> Tensor:
        """With stationary momenta, if `x` has none."""
        if missing := self.dynamics.size - x.shape[1]:
            normals = self.noise(stream(seed, "thermal"), replicas, x.device, Noise(missing))
            x = torch.cat([x.T, self.dynamics.momenta(normals).T]).T
        return x

    def compile_ahead(self, device: torch.device) -> None:  # noqa: B027
        """Begin compiling what draws on a GPU will certainly need."""

    @cached
    def _noise_loop(self, device: torch.device, noise: Noise) -> Loop:
        return sampling_loop([noise.draws], device, lambda x, z: [z], noise)

    def noise(self, seed: int, replicas: range, device: torch.device, noise: Noise) -> Tensor:
        loop = self._noise_loop(device, noise)
        carry = loop.like.new_empty(noise.draws, len(replicas))
        loop.run(carry, seed=seed, replica=replicas.start)
        return carry.T

    @cached_property
    def typical_states(self) -> Tensor:
        count = max(64, min(TYPICAL_STATES, 2**15 // self.dynamics.size))
        return self.draw(stream(0, "probes"), range(count), count, torch.device("cpu")).contiguous()

    def rules(self, structure: Structure) -> list[Rule]:
        """The ways to integrate over μ, best first."""
        return [self._monte_carlo()]

    def _monte_carlo(self, draw_seconds: float = 0) -> Rule:
        points = max(8, len(self.typical_states) // 8)
        return MonteCarlo(self.dynamics, self.draw, points, draw_seconds)

    def rough_mean(self, function: Function, rule: Callable[[], Rule]) -> Tensor:
        """To centre an observable by."""
        return rule().mean(function)[0]


def from_pool(pool: Tensor, replicas: range, device: torch.device) -> Tensor:
    return sent(pool, device)[
        torch.arange(replicas.start, replicas.stop, device=device) % len(pool)
    ]
