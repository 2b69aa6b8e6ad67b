"""A law that the user samples."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .._dynamics.invariants import find_invariants
from .._foundation import arguments
from .._foundation.call import stream
from .._foundation.functions import gradient
from .._foundation.torch_state import seeded
from ..kernels import beat
from .density import DensityLaw
from .law import Law
from .rules import Rule
from .wells import NotConfining

Sampler = Callable[[int], Any]
# Beyond this, looking for the wells is slow and what it finds is of little use.
_MOST_SURVEYED_DIMENSIONS = 12
# Nudges of each state, from this share of the spread up to all of it.
_NUDGES, _LEAST_NUDGE = 4, 1e-3
# A sampler that is merely too wide stays below this, and gets a warning.
_IMPOSSIBLE_GAIN = 100
_LAYOUT = "Check the order of its coordinates, and that no particles overlap"


class GivenLaw(Law):
    may_wander = True

    def __init__(self, dynamics: Dynamics, sampler: Sampler) -> None:
        super().__init__(dynamics)
        self._sampler = sampler
        self._block = max(64, 2**16 // dynamics.size)
        self._last: tuple[tuple[int, int], Tensor] | None = None
        self.fault = self._impossibility() if dynamics.has_density else None
        if self.fault:
            self.doubts.append(self.fault)
        elif len(self.probes.unique(dim=0)) < len(self.probes) / 2 and not self._is_all_free:
            self.doubts.append("the sampler repeats its states, so they are not independent draws")
        elif self._misses_balance():
            self.doubts.append("the sampler's states are not stationary for this system")
        elif not dynamics.has_momenta:
            self.surface = find_invariants(dynamics, self.probes, constant=True)

    @property
    def _is_all_free(self) -> bool:
        return len(self.dynamics.geometry.free.axes) == self.dynamics.size

    def _impossibility(self) -> str | None:
        """From a draw of μ, a blind nudge raises log μ by more than t with a chance below e⁻ᵗ."""
        dynamics, generator = self.dynamics, torch.Generator().manual_seed(0)
        q = self.probes[:, : dynamics.dim].repeat(_NUDGES, 1)
        normals = torch.randn(q.shape, dtype=q.dtype, generator=generator)
        sizes = _LEAST_NUDGE ** torch.rand(len(q), 1, dtype=q.dtype, generator=generator)
        here = dynamics.log_density(q)
        nudged = q + sizes * normals * self.scales.spread[: dynamics.dim]
        gains = (dynamics.log_density(nudged) - here) * dynamics.geometry.bounds.holds(nudged)
        gain = float(gains.nan_to_num(0).max())
        start = f"sampler must return states of the stationary law, but the {dynamics.density_name}"
        if (here.isnan() | (here == -math.inf)).any():
            return f"{start} is not finite at some of them. {_LAYOUT}"
        if gain > _IMPOSSIBLE_GAIN:
            return f"{start} makes one of them exp({gain:.2g}) times rarer than a state beside it. {_LAYOUT}"
        return None

    def _repeats_the_last(self, seed: int, x: Tensor) -> bool:
        """Under another seed. One state may come again by chance, as from a finite pool."""
        if self._last is None or self._last[0][0] == seed:
            return False
        both = min(len(x), len(self._last[1]))
        return both > 1 and torch.equal(x[:both].cpu(), self._last[1][:both].cpu())

    def _sampled(self, seed: int, count: int) -> Tensor:
        dynamics = self.dynamics
        if self._last is None or self._last[0] != (seed, count):
            with seeded(seed), torch.enable_grad():
                x = arguments.real_tensor("the sampler's result", self._sampler(count)).detach()
            x = x[:, None] if x.ndim == dynamics.dim == 1 else x
            if x.shape not in ((count, dynamics.size), (count, dynamics.dim)):
                raise ValueError(
                    f"sampler({count}) must return shape ({count}, {dynamics.size}), found {tuple(x.shape)}"
                )
            if self._repeats_the_last(seed, x):
                raise ValueError(
                    "sampler must return fresh states at each call, found the same ones again"
                )
            dynamics.geometry.require_inside("the sampler's states", x, walls_only=True)
            self._last = (seed, count), x.clone()
        return self._last[1]

    def _draw(
        self, seed: int, replicas: range, total: int, device: torch.device, dt: float | None
    ) -> Tensor:
        """The sampler is always called on the same blocks, however the replicas are shared out."""
        pieces = []
        for first in range(
            replicas.start - replicas.start % self._block, replicas.stop, self._block
        ):
            beat()
            block = self._sampled(stream(seed, first), min(self._block, total - first))
            pieces.append(block[max(0, replicas.start - first) : replicas.stop - first])
        return torch.cat(pieces).to(device, torch.float64)

    def _misses_balance(self) -> bool:
        """Tests E[Lφ] = 0 on simple φ; with a density, for the overdamped L that it defines."""
        dynamics, x, scales = self.dynamics, self.probes, self.scales
        if dynamics.has_density:
            thermal = -gradient(dynamics.kinetic_energy, x)[:, dynamics.dim :]
            drift = torch.cat([gradient(dynamics.log_density, x[:, : dynamics.dim]), thermal], 1)
            diffusion = torch.ones_like(x)
        else:
            drift, diffusion = dynamics.drift(x), dynamics.noise(x).square().sum(-2) / 2
        z, periodic = (x - scales.centre) / scales.spread, scales.periods > 0
        slopes = torch.stack(
            [torch.where(periodic, z.cos(), 1), torch.where(periodic, z.sin(), z.tanh())]
        )
        bends = torch.stack(
            [torch.where(periodic, -z.sin(), 0), torch.where(periodic, z.cos(), 1 - z.tanh() ** 2)]
        )
        geometry = dynamics.geometry
        if geometry.curved or dynamics.reflects_obliquely(x[:8]):
            return False
        if geometry.bounds:
            # The slope of φ must vanish at a bound.
            def fading(y: Tensor) -> Tensor:
                ways = (end - y for end in geometry.bounds.limits(y))
                return math.prod((way / scales.spread).clamp(-9, 9).tanh().square() for way in ways)  # type: ignore[return-value]

            bends = bends * fading(x) + slopes * gradient(fading, x) * scales.spread
            slopes = slopes * fading(x)
        generated = drift * slopes + diffusion * bends / scales.spread
        generated[..., geometry.free.moved] = 0
        return bool((generated.mean(1).abs() > 6.5 * generated.std(1) / math.sqrt(len(x))).any())

    def _rules(self) -> dict[str, Rule]:
        rules: dict[str, Rule] = {}
        if self.dynamics.has_density and self.dynamics.dim <= _MOST_SURVEYED_DIMENSIONS:
            # A sampler may serve a density that cannot be normalised, such as a free particle's.
            with contextlib.suppress(NotConfining):
                known = DensityLaw(self.dynamics)
                known.probes = self.probes
                rules = known._rules()
        return rules | super()._rules()
