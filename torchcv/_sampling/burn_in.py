"""The law of an SDE that has neither a density nor a sampler, reached by running it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .._dynamics.invariants import find_invariants, noise_is_degenerate
from .._foundation.call import stream
from .._schemes.catalogue import scheme_for
from .._schemes.stepping import coupled_stepper
from ..kernels import Noise, phase
from .chains import from_pool
from .law import PROBES, Law, sampling_loop
from .resolving import StepTrial
from .rules import Rule, Samples
from .scales import Scales, is_settled, measure_rates, slow_features
from .wells import NotConfining

# The time step, as a fraction of the fastest time in the dynamics.
_STEP = 0.01
_FIRST_STEPS, _LONGEST, _EAGER_SLOWDOWN = 128, 2**18, 64
_MOST_FAILURES = 6
# A run that counts as settled keeps at most this correlation with its start; draws run longer.
_MEMORY_OF_A_RUN, _RUNS = 0.1, 1.5
# Euler's error changes a conserved quantity by _STEP or so in each step, at random. So it can pass
# for mixing after some 1/_STEP² steps, and then takes this many times as long at a finer step.
_SUSPECT_STEPS, _FINER = 2**13, 8
# After an extrapolation of order 1, what an error of order ½ leaves of the correction: √2.
_ROUGH_REMAINDER = 1.5
_CONSERVED = (
    "the SDE conserves a quantity, such as a length or a sum, so its stationary law depends on the "
    "start. Pass a sampler of the law that you mean"
)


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
        first, rate = _first_guess(dynamics)
        if find_invariants(dynamics, first.flip(0), constant=False) is not None:
            raise NotConfining(_CONSERVED)
        degenerate = noise_is_degenerate(dynamics, first)
        steps = self._settle(first, _STEP / rate, degenerate)
        if steps is None:
            # One more run as long as the last would give no better states.
            self.probes = self._pool
            causes = (
                "conserves a quantity, " * degenerate + "is metastable or has no stationary law"
            )
            self.doubts.append(
                f"the burn-in had not settled after a time of {self._time:.3g}, so its law still "
                f"depends on the start: the SDE {causes}. Pass its log_density or a sampler"
            )
        elif degenerate and steps >= _SUSPECT_STEPS and self._mixed_by_error(first, steps):
            raise NotConfining(_CONSERVED)

    def _settle(self, x: Tensor, dt: float, degenerate: bool) -> int | None:
        """Doubles the run until it forgets its start, and returns its steps if that happens."""
        steps, failures = _FIRST_STEPS, 0
        for turn in itertools.count():
            reached = self._run(x, stream(0, "burn-in", turn), 0, dt, steps)
            if not reached.abs().max() < 1e100:
                dt, failures = dt / 4, failures + 1
                if failures > _MOST_FAILURES:
                    raise NotConfining(
                        "the SDE blew up during its burn-in at every time step tried: the drift does "
                        "not confine, or a function is not finite at a state that is reached"
                        + ", or it conserves a quantity and needs a sampler"
                        * degenerate
                    )
                continue
            resolution = Scales(self.dynamics, reached).resolution
            fastest = measure_rates(self._scheme, reached[-64:], resolution).fastest
            # The rule of samples also takes twice this step, which must resolve the coefficients.
            self._step = StepTrial(self._scheme, reached, resolution).resolved(
                2 * _STEP / fastest / 2**failures
            )
            self._pool, self._time, self._dt = reached, steps * dt, self._step.dt / 2
            if dt < 1.5 * self._dt and self._forgot(x, reached):
                return steps
            if steps >= _LONGEST // (1 if self._fused else _EAGER_SLOWDOWN):
                break
            x, dt, steps = reached, min(self._dt, 4 * dt), 2 * steps
        return None

    def _forgot(self, before: Tensor, after: Tensor) -> bool:
        scales, periods = Scales(self.dynamics, after), self.dynamics.geometry.periods
        features = (
            slow_features(x, scales.centre, scales.spread, periods) for x in (before, after)
        )
        # One far outlier would hide all other states from the features; it does not from ranks.
        both = (torch.cat([before, after]) - after.median(0).values).abs()
        ranks = both.argsort(dim=0, stable=True).argsort(0).to(both) * (
            after.std(0) > 1e-9 * after.abs().amax(0)
        )
        return is_settled(*features) and is_settled(*ranks.chunk(2))

    def _mixed_by_error(self, first: Tensor, steps: int) -> bool:
        """Whether a finer step forgets the start more slowly: then the scheme's error did that."""
        start = first[::_FINER]
        run = partial(self._run, first=0, dt=self._dt / _FINER, steps=_FINER * steps)
        middle = run(start, stream(0, "finer", 0))
        return not self._forgot(middle, run(middle, stream(0, "finer", 1)))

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
        if x.is_cpu and not coupled:
            self._step_seconds = loop.seconds(1)
        return torch.cat(carry.T.chunk(copies, 1))[:, :size]

    def _burnt_in(
        self,
        seed: int,
        replicas: range,
        device: torch.device,
        dt: float,
        runs: float,
        coupled: bool,
    ) -> Tensor:
        """From the pool, for `runs` times as long as the run that settled."""
        start = from_pool(self._pool, replicas, device)
        return self._run(
            start, seed, replicas.start, dt, math.ceil(runs * self._time / dt), coupled
        )

    def _draw(
        self, seed: int, replicas: range, total: int, device: torch.device, dt: float | None
    ) -> Tensor:
        return self._burnt_in(seed, replicas, device, min(self._dt, dt or math.inf), _RUNS, False)

    def _rules(self) -> dict[str, Rule]:
        return {"samples": _Extrapolated(self)}


class _Extrapolated(Samples):
    """Pairs of states at dt and 2·dt with weights 2 and −1, which cancels the first-order bias."""

    weightings = 2

    def __init__(self, law: BurnInLaw) -> None:
        super().__init__(law.dynamics, law.draw, law._sample_points)
        self._law = law
        # The next order is smaller than the first by the coefficients' change in a step.
        self.remainder = _ROUGH_REMAINDER if law._step.order < 1 else 2 * law._step.change
        # The coarse path adds half to the steps.
        self.point_seconds = 1.5 * _RUNS * law._step_seconds * law._time / law._dt

    def _weightings(self, weights: Tensor) -> Tensor:
        return torch.stack([weights, weights.clamp_min(0)])

    def points(
        self, seed: int, level: int, device: torch.device
    ) -> Iterator[tuple[Tensor, Tensor]]:
        # All points share the pool's own error, which must fade below theirs.
        gain = math.sqrt(self.size(level) / len(self._law._pool))
        runs = max(_RUNS, math.log(_MEMORY_OF_A_RUN / gain, _MEMORY_OF_A_RUN))
        for replicas in self._pieces(level):
            x = self._law._burnt_in(seed, replicas, device, self._law._dt, runs, True)
            yield x, torch.cat([x.new_full((len(replicas),), weight) for weight in (2, -1)])
