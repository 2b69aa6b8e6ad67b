"""The law of an SDE that has neither a density nor a sampler, reached by running it."""

from __future__ import annotations

import itertools
import math
from functools import partial

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .._foundation.caching import cached
from .._foundation.seeds import stream
from .._quadrature.rules import Rule
from .._schemes.catalogue import scheme_for
from .._schemes.rates import measure_rates
from .._schemes.resolving import StepTrial
from .._structure.invariants import find_invariants, noise_is_degenerate
from .._structure.scales import SOME, Scales
from .._structure.structure import Structure
from .._structure.wells import NotConfining
from ..kernels import Loop, Noise, phase
from .convergence import is_settled, slow_features
from .ensemble import Ensemble, double, from_pool, sampling_loop
from .first_guess import first_guess
from .paths import PathRule

# The time step, as a fraction of the fastest time in the dynamics.
_STEP = 0.01
_FIRST_STEPS, _LONGEST, _EAGER_SLOWDOWN = 128, 2**18, 64
_MOST_FAILURES = 6
# Draws run this many times as long as the run that settled. States for training need only part.
_RUNS, _ROUGH_STEPS = 1.5, 64
# Euler's error changes a conserved quantity by _STEP or so in each step, at random. So it can pass
# for mixing after some 1/_STEP² steps, and then takes this many times as long at a finer step.
_SUSPECT_STEPS, _FINER = 2**13, 8
# Runs that only bring the states from afar, each with up to four times the last one's step.
_MOST_LEGS = 64
_CONSERVED = (
    "the SDE conserves a quantity, such as a length or a sum, so its stationary law depends on the "
    "start. Pass a sampler of the law that you mean"
)


def _on_the_sealed_side(dynamics: Dynamics, x: Tensor) -> Tensor:
    """Positive in each coordinate that cannot fall through zero, as a population cannot."""
    x = x.clone()
    for axis in range(dynamics.dim):
        at_zero = x[:SOME].index_fill(1, torch.tensor(axis), 0)
        noise, drift = dynamics.noise(at_zero)[..., axis], dynamics.drift(at_zero)[:, axis]
        if not noise.any() and (drift >= 0).all():
            x[:, axis].abs_()
    return x


def _is_travelling(before: Tensor, after: Tensor) -> bool:
    """Whether the states have left their own range, as they do on their way from afar."""
    return bool(((after.amin(0) > before.amax(0)) | (after.amax(0) < before.amin(0))).any())


class BurnInEnsemble(Ensemble):
    start_bias = _STEP

    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__(dynamics)
        self._scheme = scheme_for(dynamics)

    def settled(self) -> BurnInEnsemble:
        first, rate = first_guess(dynamics := self.dynamics)
        self._seems_to_conserve = self._conserves(first)
        degenerate = noise_is_degenerate(dynamics, first)
        steps = self._settle(first, _STEP / rate, degenerate)
        self.warm_up = _RUNS * self._time
        if steps is None:
            # One more run as long as the last would give no better states.
            self.typical_states = self._pool
            causes = (
                "conserves a quantity, " * degenerate + "is metastable or has no stationary law"
            )
            self.warnings = (
                f"the burn-in had not settled after a time of {self._time:.3g}, so its law still "
                f"depends on the start: the SDE {causes}. Pass its period if it has one, its "
                "log_density or a sampler",
            )
        elif degenerate and steps >= _SUSPECT_STEPS and self._mixed_by_error(first, steps):
            raise NotConfining(_CONSERVED)
        return self

    def _conserves(self, x: Tensor) -> bool:
        """Far from where the states are going, a steep term may hide the one that mixes them."""
        return find_invariants(self.dynamics, x.flip(0), constant=False) is not None

    def _settle(self, x: Tensor, dt: float, degenerate: bool) -> int | None:
        """Doubles the run until it forgets its start, and returns its steps if that happens."""
        steps, failures = _FIRST_STEPS, 0
        for turn in itertools.count():
            reached = self._run(x, stream(0, "burn-in", turn), 0, dt, steps)
            if not reached.abs().max() < 1e100:
                dt, failures = dt / 4, failures + 1
                if failures > _MOST_FAILURES and self._seems_to_conserve:
                    raise NotConfining(_CONSERVED)
                if failures > _MOST_FAILURES:
                    raise NotConfining(
                        "the SDE blew up during its burn-in at every time step tried: the drift does "
                        "not confine, or a function is not finite at a state that is reached"
                        + ", or it conserves a quantity and needs a sampler"
                        * degenerate
                    )
                x = _on_the_sealed_side(self.dynamics, x)
                continue
            resolution = Scales.at(self.dynamics, reached).resolution
            rates = measure_rates(self._scheme, reached[-64:], resolution)
            self._seems_to_conserve = self._seems_to_conserve and self._conserves(reached)
            if turn < _MOST_LEGS and not failures and _is_travelling(x, reached):
                # On the way no law has to be resolved, and any stable step will do.
                x, dt = reached, min(4 * dt, self._scheme.stable_step(rates) / 4)
                continue
            if self._seems_to_conserve:
                raise NotConfining(_CONSERVED)
            # Half of a step that resolves the coefficients.
            step = StepTrial(self._scheme, reached, resolution).resolved(
                2 * _STEP / rates.fastest / 2**failures
            )
            self._pool, self._time, self._dt = reached, steps * dt, step.dt / 2
            if dt < 1.5 * self._dt and self._forgot(x, reached):
                return steps
            if steps >= _LONGEST // (1 if self._fused else _EAGER_SLOWDOWN):
                break
            x, dt, steps = reached, min(self._dt, 4 * dt), 2 * steps
        return None

    def _forgot(self, before: Tensor, after: Tensor) -> bool:
        scales, periods = Scales.at(self.dynamics, after), self.dynamics.geometry.periods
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

    @cached
    def _loop(self, dt: float, device: torch.device) -> Loop:
        scheme, step = self._scheme, self._scheme.stepper(dt, double(device))
        widths = [self.dynamics.size + scheme.carried]
        return sampling_loop(widths, device, lambda y, z: [step(y, z)], Noise(scheme.draws))

    def _run(self, x: Tensor, seed: int, first: int, dt: float, steps: int) -> Tensor:
        scheme, size, loop = self._scheme, self.dynamics.size, self._loop(dt, x.device)
        carry = loop.carry([scheme.with_carried(x)])
        with phase("burn-in", steps) as progress:
            loop.run(carry, seed=seed, replica=first, reads=steps, on_reads=progress.update)
        self._fused = loop.program is not None
        return self.dynamics.geometry.free.reduced(carry.T[:, :size])

    def _draw(
        self, seed: int, replicas: range, total: int, device: torch.device, dt: float | None
    ) -> Tensor:
        start, dt = from_pool(self._pool, replicas, device), min(self._dt, dt or math.inf)
        return self._run(start, seed, replicas.start, dt, math.ceil(self.warm_up / dt))

    def draw_nearly(self, seed: int, replicas: range, total: int, device: torch.device) -> Tensor:
        shift = seed % len(self._pool)
        return from_pool(self._pool, range(replicas.start + shift, replicas.stop + shift), device)

    def _draw_roughly(self, seed: int, count: int, device: torch.device) -> Tensor:
        steps = min(_ROUGH_STEPS, math.ceil(self._time / self._dt))
        return self._run(
            self.draw_nearly(seed, range(count), count, device), seed, 0, self._dt, steps
        )

    def rules(self, structure: Structure) -> list[Rule]:
        return [PathRule.of(structure, self._pool, self._time)]
