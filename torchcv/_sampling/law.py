"""What is known of a stationary law, whichever way it is sampled."""

from __future__ import annotations

import abc
import math
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.profiler import record_function

from .._dynamics.dynamics import Dynamics
from .._dynamics.invariants import Invariants
from .._foundation import arguments
from .._foundation.call import stream
from .._foundation.functions import Function
from .._schemes.catalogue import scheme_for
from .._schemes.scheme import Rates, Scheme
from ..kernels import Loop, Noise, Tape, phase
from .quadrature import Quadrature
from .rules import REPLICATES, Rule, Samples
from .scales import Scales, measure_rates

T = TypeVar("T")
PROBES = 2048
RULES = ("auto", "quadrature", "qmc", "samples")
# A law remembers so many things, and forgets the least recently used first.
_KEPT = 48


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


class Law(abc.ABC):
    """Surveys run on the host in float64; draws are made on the device that asks for them."""

    # The relative error of the draws, and of the rule of samples, from a burn-in's time step.
    start_bias = 0.0
    # The time that a run needs to forget states from `draw_nearly`.
    warm_up = 0.0
    # Whether positions may leave the region of the draws, as a free particle does.
    may_wander = False
    # Whether μ is known to have a single well, and so no barrier that could trap trajectories.
    has_one_well = False
    # The surface that a sampler's states lie on and that the dynamics keeps to, if there is one.
    surface: Invariants | None = None
    # Why no result can be had from this law, though it can be sampled.
    fault: str | None = None
    # What the system's functions did when they were last looked at.
    definition: Tape

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self.doubts: list[str] = []
        self._rates: dict[Hashable, Rates] = {}
        self._remembered: OrderedDict[Hashable, Any] = OrderedDict()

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

    def _noise_loop(self, device: torch.device, noise: Noise) -> Loop:
        return self.remember(
            (noise, device), lambda: sampling_loop([noise.draws], device, lambda x, z: [z], noise)
        )

    def noise(self, seed: int, replicas: range, device: torch.device, noise: Noise) -> Tensor:
        loop = self._noise_loop(device, noise)
        carry = loop.like.new_empty(noise.draws, len(replicas))
        loop.run(carry, seed=seed, replica=replicas.start)
        return carry.T

    def remember(
        self,
        key: Hashable,
        build: Callable[[], T],
        renew: Callable[[T], T | None] | None = None,
    ) -> T:
        """What `build` made for `key`. `renew` brings that up to date, or gives None to build anew."""
        is_known = key in self._remembered
        known: Any = self._remembered.pop(key, None)
        if is_known and renew is not None:
            known = renew(known)
            is_known = known is not None
        self._remembered[key] = known = known if is_known else build()
        if len(self._remembered) > _KEPT:
            self._remembered.popitem(last=False)
        return known

    @cached_property
    def probes(self) -> Tensor:
        """Typical states, for scales and checks; no result is averaged over them."""
        count = max(64, min(PROBES, 2**15 // self.dynamics.size))
        return self.draw(stream(0, "probes"), range(count), count, torch.device("cpu")).contiguous()

    @cached_property
    def scales(self) -> Scales:
        return Scales(self.dynamics, self.probes)

    @property
    def resolution(self) -> Tensor:
        return self.scales.resolution

    def rates(self, scheme: Scheme) -> Rates:
        """How fast things happen at typical states, for this scheme."""
        if scheme.kind not in self._rates:
            self._rates[scheme.kind] = measure_rates(scheme, self.probes, self.resolution)
        return self._rates[scheme.kind]

    @cached_property
    def needs_double(self) -> str | None:
        """Why float32 would not do, if it would not."""
        fastest = self.rates(scheme_for(self.dynamics)).fastest
        sizes = torch.cat(
            [self.scales.spread, self.resolution, double("cpu").new_tensor([fastest])]
        )
        if sizes.min() < 1e-6 or sizes.max() > 1e6:
            return "the system's scales are so far from 1 that their powers leave its range"
        distances = self.dynamics.geometry.free.reduced(self.probes).abs().quantile(0.9, 0)
        if (distances > 200 * self.resolution).any():
            return "the states lie far from the origin, compared with the lengths that matter"
        if pivots := list(self.dynamics.geometry.free.pivots):
            velocity = self.dynamics.position_drift(self.probes).mean(0)
            if (velocity[pivots].abs() > fastest * self.resolution[pivots]).any():
                return "the states drift far from the origin along a free direction"
        return None

    @property
    def _sample_points(self) -> int:
        return max(8, len(self.probes) // 8)

    def _rules(self) -> dict[str, Rule]:
        """The ways to integrate over μ, best first."""
        return {"samples": Samples(self.dynamics, self.draw, self._sample_points)}

    def rule(self, name: str = "auto") -> Rule:
        arguments.choice("static", name, RULES)
        rules = self.remember("rules", self._rules)
        if name == "auto":
            return next(rule for rule in rules.values() if rule.is_efficient)
        if name not in rules:
            raise ValueError(
                f"static={name!r} needs a known density in few enough dimensions; this system "
                f"allows {', '.join(map(repr, rules))}"
            )
        return rules[name]

    @property
    def quadrature(self) -> Quadrature | None:
        """The product rule, if the density is known in few enough dimensions."""
        rule = self.remember("rules", self._rules).get("quadrature")
        return rule if isinstance(rule, Quadrature) else None

    def mean(self, function: Function, level: int = 0) -> tuple[Tensor, Tensor]:
        """E[function] and its standard error."""
        rule, cpu = self.rule(), torch.device("cpu")
        sums = rule.sums(function, stream(0, "mean"), level, range(REPLICATES), cpu)[:, 0]
        means = sums[:, 1:] / sums[:, :1].mean()
        mean = means.mean(0)
        return mean, (means - mean * sums[:, :1] / sums[:, :1].mean()).std(0) / REPLICATES**0.5
