"""A rule for a law that only the SDE itself can reach: states along its trajectories."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from .._foundation.caching import cached
from .._foundation.devices import CPU
from .._foundation.seeds import stream
from .._quadrature.rules import Rule
from .._schemes.choice import best_scheme, first_step
from .._schemes.resolving import Resolved
from .._schemes.scheme import Scheme
from .._schemes.stability import Escapes
from .._schemes.stepping import coupled_stepper
from .._structure.structure import Structure
from ..kernels import Loop, Noise, sent
from .moves import double

# A replicate begins with so many paths and states on each. Levels lengthen the paths first.
_PATHS, _STATES, _LENGTHENINGS = 32, 32, 3
# States in the time that forgets a start, which is some five decay times or more.
_STATES_PER_SETTLING = 16
# A run that counts as settled keeps at most this correlation with its start.
_MEMORY_OF_A_RUN = 0.1
# After an extrapolation of order 1, what an error of order ½ leaves of the correction: √2.
_ROUGH_REMAINDER = 1.5
# The next order is smaller by the coefficients' change in a step, and by no more than this.
_LEAST_REMAINDER = 0.2


class PathRule(Rule):
    """Each path has a coarse one beside it, with twice the step, for Richardson extrapolation."""

    name, order, weightings = "samples", 0.5, 2
    _base_points = _PATHS * _STATES

    def __init__(
        self, structure: Structure, scheme: Scheme, step: Resolved, pool: Tensor, settling: float
    ) -> None:
        """Runs from the states `pool` forget them in the time `settling`."""
        super().__init__(structure.dynamics)
        self._structure, self._scheme, self._step = structure, scheme, step
        self._pool, self._settling, self._dt = pool, settling, step.dt
        rough = step.order < scheme.order or structure.dynamics.geometry.bounds
        self.bias_order = 1 if rough else scheme.order
        self.remainder = _ROUGH_REMAINDER if rough else max(2 * step.change, _LEAST_REMAINDER)
        self._pairs = math.ceil(settling / _STATES_PER_SETTLING / (2 * self._dt))

    @classmethod
    def of(cls, structure: Structure, pool: Tensor, settling: float) -> PathRule:
        scheme = best_scheme(structure)
        return cls(structure, scheme, first_step(structure, scheme), pool, settling)

    def point_seconds(self, device: torch.device) -> float:
        return super().point_seconds(device) + self._loop(CPU).timing(device).seconds(self._pairs)

    def finer(self, times: float) -> PathRule:
        step = self._step._replace(dt=self._dt / times)
        return PathRule(self._structure, self._scheme, step, self._pool, self._settling)

    @cached
    def _loop(self, device: torch.device) -> Loop:
        scheme, step = self._scheme, coupled_stepper(self._scheme, self._dt, double(device))
        widths = [2 * (self.dynamics.size + scheme.carried)]
        noise = Noise(2 * scheme.draws, matched=True)
        return Loop(
            widths, double(device), advance=lambda y, z: [step(y, z)], noise=noise, recorded=1
        )

    def _weightings(self, weights: Tensor) -> Tensor:
        return torch.stack([weights, weights.clamp_min(0)])

    def points(
        self, seed: int, level: int, device: torch.device
    ) -> Iterator[tuple[Tensor, Tensor]]:
        loop, size, longer = self._loop(device), self.dynamics.size, min(level, _LENGTHENINGS)
        paths, states = range(_PATHS << (level - longer)), _STATES << longer
        # All paths share the pool's own error, which must fade below theirs.
        gain = max(math.sqrt(self.size(level) / len(self._pool)), 1)
        warming = math.ceil(
            math.log(_MEMORY_OF_A_RUN / gain, _MEMORY_OF_A_RUN) * _STATES_PER_SETTLING
        )
        together = min(len(paths), max(_PATHS, self.piece // _STATES))
        shift, escapes = seed % len(self._pool), Escapes(self._structure, loop.like)
        for first in paths[::together]:
            own = torch.arange(shift + first, shift + min(first + together, len(paths)))
            start = self._scheme.with_carried(sent(self._pool[own % len(self._pool)], device))
            carry = loop.carry([start.repeat(1, 2)])
            run = partial(loop.run, carry, replica=first, stride=self._pairs)
            run(seed=stream(seed, "warming"), reads=warming)
            for done in range(0, states, _STATES):
                record = run(seed=seed, step=done * self._pairs, snapshots=_STATES)
                x = torch.cat(loop.parts(record)[0].flatten(0, 1).chunk(2, 1))[:, :size]
                escapes.add(loop, carry)
                weights = (2.0**self.bias_order, -1)
                yield x, torch.cat([x.new_full((len(x) // 2,), weight) for weight in weights])
        Escapes.require_none(escapes.counts, self._dt)
