"""The law of an SDE that has neither a density nor a sampler, reached by running it."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .._foundation.call import stream
from .._schemes.catalogue import scheme_for
from .._schemes.stepping import coupled_stepper
from ..kernels import Noise, phase
from .chains import from_pool
from .law import PROBES, Law, sampling_loop
from .rules import Rule, Samples
from .scales import Scales, is_settled, measure_rates, slow_features
from .wells import NotConfining

# The time step, as a fraction of the fastest time in the dynamics.
_STEP = 0.01
_LONGEST = 2**18


def _first_guess(dynamics: Dynamics) -> tuple[Tensor, float]:
    """States at the smallest scale where the drift can balance the noise, and their rate."""
    count = max(256, min(PROBES, 2**16 // dynamics.dim))
    normals = torch.randn(
        count, dynamics.dim, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    circle = min((p / (2 * math.pi) for p in dynamics.geometry.periods if p), default=math.inf)
    for origin in (0.0, 1.0):
        there = normals.new_full((1, dynamics.dim), origin)
        noise, drift = float(dynamics.noise(there).square().sum()), dynamics.drift(there)
        if noise > 0 and drift.isfinite().all():
            break
    for scale in torch.logspace(-15, 15, 61).tolist():
        pull = (dynamics.drift(origin + scale * normals[:16]) - drift).norm(dim=1).nanmean()
        if scale >= circle or scale * pull >= noise / 4:
            # Half of the chains start close together, and half far apart.
            normals[: count // 2] *= 0.1
            return origin + 2 * scale * normals, (noise or 1.0) / scale**2
    raise NotConfining(
        "the drift does not confine: it never balances the noise, so there is no stationary law"
    )


class BurnInLaw(Law):
    start_bias = _STEP

    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__(dynamics)
        self._scheme = scheme_for(dynamics)
        x, rate = _first_guess(dynamics)
        self._dt, steps, failures = _STEP / rate, 128, 0
        for turn in range(64):
            reached = self._run(x, stream(0, "burn-in", turn), 0, self._dt, steps)
            if not reached.abs().max() < 1e100:
                self._dt, failures = self._dt / 4, failures + 1
                if failures > 6:
                    raise NotConfining(
                        "the SDE blew up during its burn-in at every time step tried: the drift does "
                        "not confine, or a function is not finite at a state that is reached"
                    )
                continue
            scales = Scales(dynamics, reached)
            before, after = (
                slow_features(y, scales.centre, scales.spread, dynamics.geometry.periods)
                for y in (x, reached)
            )
            x, self._time = reached, steps * self._dt
            wanted = (
                _STEP
                / measure_rates(self._scheme, x[-64:], scales.resolution).fastest
                / 2**failures
            )
            if self._dt < 1.5 * wanted and is_settled(before, after):
                self._dt = wanted
                break
            if steps >= _LONGEST // (1 if self._fused else 64):
                self.doubts.append(
                    f"the burn-in had not settled after a time of {self._time:.3g}: the SDE is "
                    "metastable or has no stationary law. Pass its log_density or a sampler"
                )
                break
            self._dt, steps = min(wanted, 4 * self._dt), 2 * steps
        self._pool = x

    def _run(
        self, x: Tensor, seed: int, first: int, dt: float, steps: int, coupled: bool = False
    ) -> Tensor:
        """With `coupled`, the same noise also drives steps of 2·dt, whose states follow the others."""
        scheme, like, size = self._scheme, x[:0], self.dynamics.size
        step = coupled_stepper(scheme, dt, like) if coupled else scheme.stepper(dt, like)
        copies = 1 + coupled
        loop = sampling_loop(
            [copies * (size + scheme.carried)],
            x.device,
            lambda y, z: [step(y, z)],
            Noise(copies * scheme.draws),
        )
        carry = loop.carry([scheme.with_carried(x).repeat(1, copies)])
        reads = math.ceil(steps / copies)
        with phase("burn-in", reads) as progress:
            loop.run(carry, seed=seed, replica=first, reads=reads, on_reads=progress.update)
        self._fused = loop.program is not None
        return torch.cat(carry.T.chunk(copies, 1))[:, :size]

    def _burnt_in(
        self, seed: int, replicas: range, device: torch.device, dt: float, coupled: bool
    ) -> Tensor:
        start = from_pool(self._pool, replicas, device)
        return self._run(start, seed, replicas.start, dt, math.ceil(1.5 * self._time / dt), coupled)

    def _draw(
        self, seed: int, replicas: range, total: int, device: torch.device, dt: float | None
    ) -> Tensor:
        return self._burnt_in(seed, replicas, device, min(self._dt, dt or math.inf), False)

    def _rules(self) -> dict[str, Rule]:
        return {"samples": _Extrapolated(self)}


class _Extrapolated(Samples):
    """Pairs of states at dt and 2·dt with weights 2 and −1, which cancels the first-order bias."""

    relative_bias = 2 * _STEP**2

    def __init__(self, law: BurnInLaw) -> None:
        super().__init__(law.dynamics, law.draw, law._sample_points)
        self._law = law
        self.point_seconds = 3e-9 * law.dynamics.dim * law._time / law._dt

    def points(
        self, seed: int, level: int, device: torch.device
    ) -> Iterator[tuple[Tensor, Tensor]]:
        for replicas in self._pieces(level):
            x = self._law._burnt_in(seed, replicas, device, self._law._dt, True)
            yield x, torch.cat([x.new_full((len(replicas),), weight) for weight in (2, -1)])
