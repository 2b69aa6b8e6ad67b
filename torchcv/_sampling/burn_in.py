"""The SDE itself as the move, where there is neither a density nor a sampler."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .._foundation.caching import cached
from .._foundation.devices import CPU
from .._schemes.catalogue import scheme_for
from .._schemes.euler import EulerMaruyama
from .._schemes.projected import Projected
from .._schemes.rates import measure_rates
from .._schemes.resolving import StepTrial
from .._schemes.scheme import Scheme
from .._structure.clocks import require_one_cycle
from .._structure.invariants import Invariants, find_invariants, noise_is_degenerate
from .._structure.scales import FEW, SOME, Scales
from .._structure.wells import NotConfining
from ..kernels import Loop, Noise, phase
from .first_guess import first_guess
from .moves import Draws, MarkovChain, Trial, double
from .phases import at_few_phases

# A scheme's error changes a conserved quantity in each step. So it can pass for mixing after so
# many steps, and then takes this many times as long at a finer step.
_SUSPECT_STEPS, _FINER = 2**10, 8
_MOST_FAILURES = 6
CONSERVED = (
    "the SDE conserves a quantity, such as a length or a sum, so its stationary law depends on the "
    "start. Pass one start, or a sampler of the law that you mean"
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


def _scheme(dynamics: Dynamics, surface: Invariants | None) -> Scheme:
    """Of second order where nothing at an edge spoils that."""
    is_plain = not (dynamics.geometry.bounds or dynamics.geometry.curved or surface)
    is_cheap = dynamics.is_additive or (
        dynamics.noises <= FEW and not any(f.obstacle for f in dynamics.functions)
    )
    scheme = scheme_for(dynamics, "weak-2" if is_plain and is_cheap else None)
    return Projected(scheme, surface) if surface else scheme


@dataclass(frozen=True, eq=False)
class BurnIn(MarkovChain):
    """A round is `stride` steps of `dt`.

    Attributes:
        failures: how often a trial has blown up.
        seems_to_conserve: far from where the states are going, a steep term may hide what mixes them.
    """

    scheme: Scheme
    dt: float
    seems_to_conserve: bool
    stride: int = 16
    failures: int = 0
    bias = 0.01

    @classmethod
    def begun(cls, dynamics: Dynamics, count: int) -> tuple[BurnIn, Tensor]:
        """And so many walkers. The user's start chooses the value of whatever is conserved."""
        require_one_cycle(dynamics)
        x, rate = first_guess(dynamics, count)
        conserved, start = find_invariants(dynamics, x.flip(0), constant=False), dynamics.start
        if start is None:
            return cls(_scheme(dynamics, None), 0.01 / rate, conserved is not None), x
        x[:, : start.shape[1]] = start[torch.arange(count) * len(start) // count]
        x = at_few_phases(dynamics.geometry, x)
        surface = None if conserved is None or dynamics.has_momenta else conserved.through(x)
        return cls(
            _scheme(dynamics, surface), 0.01 / rate, conserved is not None and surface is None
        ), x

    @property
    def steps(self) -> int:
        return self.stride

    @property
    def duration(self) -> float:  # type: ignore[override]
        return self.stride * self.dt

    @cached
    def finer(self, dt: float) -> BurnIn:
        return replace(self, dt=dt, stride=math.ceil(self.duration / dt)) if dt < self.dt else self

    def longer(self) -> BurnIn:
        return replace(self, stride=2 * self.stride)

    def shortened(self, steps: int) -> BurnIn:
        return replace(self, stride=min(self.stride, steps))

    @cached
    def _loop(self, device: torch.device) -> Loop:
        scheme, step = self.scheme, self.scheme.stepper(self.dt, double(device))
        widths, advance = [scheme.dynamics.size + scheme.carried], lambda y, z: [step(y, z)]
        return Loop(widths, double(device), advance=advance, noise=Noise(scheme.draws), recorded=1)

    def seconds(self, device: torch.device) -> float:
        return self.stride * self._loop(CPU).timing(device).step

    def _path(self, x: Tensor, draws: Draws, rounds: int, snapshots: int) -> Tensor:
        loop, dynamics, reads = self._loop(x.device), self.scheme.dynamics, rounds * self.stride
        carry = loop.carry([self.scheme.with_carried(x)])
        with phase("burn-in", reads * snapshots) as progress:
            launch = {"seed": draws.seed, "replica": draws.replicas.start, "reads": reads}
            record = loop.run(carry, **launch, snapshots=snapshots, on_reads=progress.update)
        return dynamics.geometry.free.reduced(record.mT[..., : dynamics.size])

    def moved(self, x: Tensor, draws: Draws, rounds: int) -> Tensor:
        return self._path(x, draws, rounds, 1)[0]

    def trial(self, x: Tensor, seed: int, rounds: int) -> Trial:
        scheme, dynamics = self.scheme, self.scheme.dynamics
        path = torch.cat([x[None], self._path(x, Draws.all(seed, len(x)), 1, rounds)])
        if not (reached := path[-1]).abs().max() < 1e100:
            return self._after_a_blow_up(x).trial(_on_the_sealed_side(dynamics, x), seed, rounds)
        resolution = Scales.at(dynamics, reached).resolution
        rates = measure_rates(scheme, reached[-64:], resolution)
        conserves = (
            self.seems_to_conserve
            and find_invariants(dynamics, reached.flip(0), constant=False) is not None
        )
        if not self.failures and _is_travelling(x, reached):
            # On the way no law has to be resolved, and any stable step will do.
            dt = min(4 * self.dt, scheme.stable_step(rates) / 4)
            return Trial(path, None, replace(self, dt=dt, seems_to_conserve=conserves), False)
        if conserves:
            raise NotConfining(CONSERVED)
        # Half of a step that resolves the coefficients.
        usual = scheme.usual_step if scheme.expected_order > 1 else EulerMaruyama.usual_step
        step = StepTrial(scheme, reached, resolution).resolved(
            usual / rates.fastest / 2**self.failures
        )
        dt = (
            step.dt / 2
            if step.order == scheme.expected_order
            else min(step.dt, EulerMaruyama.usual_step / rates.fastest) / 2
        )
        move = replace(self, dt=min(dt, 4 * self.dt), seems_to_conserve=False)
        return Trial(path, None, move, dt / 4 <= self.dt < 1.5 * dt)

    def _after_a_blow_up(self, x: Tensor) -> BurnIn:
        if self.failures < _MOST_FAILURES:
            return replace(self, dt=self.dt / 4, failures=self.failures + 1)
        raise NotConfining(
            CONSERVED
            if self.seems_to_conserve
            else "the SDE blew up during its burn-in at every time step tried: the drift does not "
            "confine, or a function is not finite at a state that is reached"
            + ", or it conserves a quantity and needs a start"
            * noise_is_degenerate(self.scheme.dynamics, x)
        )

    def suspect(self, x: Tensor) -> BurnIn | None:
        """With a finer step. BAOAB's error mixes nothing."""
        dynamics = self.scheme.dynamics
        is_suspect = (
            self.stride >= _SUSPECT_STEPS
            and not dynamics.has_momenta
            and noise_is_degenerate(dynamics, x)
        )
        return self.finer(self.dt / _FINER) if is_suspect else None

    def unsettled(self, rounds: int) -> str:
        degenerate = noise_is_degenerate(self.scheme.dynamics, self.scheme.dynamics.generic_states)
        return (
            f"the burn-in had not settled after a time of {rounds * self.duration:.3g}, so its law "
            f"still depends on the start: the SDE {'conserves a quantity, ' * degenerate}is metastable "
            "or has no stationary law. Pass its period if it has one, its log_density or a sampler"
        )
