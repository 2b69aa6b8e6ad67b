"""A rule for a law that only the SDE itself can reach: states along its trajectories."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from .._foundation.call import stream
from .._schemes.stepping import coupled_stepper
from ..kernels import Loop, Noise
from .chains import from_pool
from .choice import best_scheme, first_step
from .law import Law, sampling_loop
from .rules import Rule
from .stability import Escapes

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


class Paths(Rule):
    """Each path has a twin with twice the step. Their weights cancel the bias of leading order."""

    name, order, weightings = "samples", 0.5, 2
    _base_points = _PATHS * _STATES

    def __init__(self, law: Law, pool: Tensor, settling: float, dt: float | None = None) -> None:
        """Runs from the states `pool` forget them in the time `settling`."""
        super().__init__(law.dynamics)
        self._law, self._pool, self._settling = law, pool, settling
        self._scheme = scheme = best_scheme(law)
        step = first_step(law, scheme)
        self._dt, geometry = dt or step.dt, law.dynamics.geometry
        rough = step.order < scheme.order or geometry.bounds
        self.bias_order = 1 if rough else scheme.order
        self.remainder = _ROUGH_REMAINDER if rough else max(2 * step.change, _LEAST_REMAINDER)
        self._pairs = math.ceil(settling / _STATES_PER_SETTLING / (2 * self._dt))
        self._loops: dict[torch.device, Loop] = {}
        self.point_seconds = Rule.point_seconds + self._loop(torch.device("cpu")).seconds(
            self._pairs
        )

    def finer(self, times: float) -> Paths:
        return Paths(self._law, self._pool, self._settling, self._dt / times)

    def _loop(self, device: torch.device) -> Loop:
        if device not in self._loops:
            scheme, like = self._scheme, self._pool[:0].to(device)
            step = coupled_stepper(scheme, self._dt, like)
            self._loops[device] = sampling_loop(
                [2 * (self._dynamics.size + scheme.carried)],
                device,
                lambda y, z: [step(y, z)],
                Noise(2 * scheme.draws, matched=True),
                recorded=1,
            )
        return self._loops[device]

    def _weightings(self, weights: Tensor) -> Tensor:
        return torch.stack([weights, weights.clamp_min(0)])

    def points(
        self, seed: int, level: int, device: torch.device
    ) -> Iterator[tuple[Tensor, Tensor]]:
        loop, size, longer = self._loop(device), self._dynamics.size, min(level, _LENGTHENINGS)
        paths, states = range(_PATHS << (level - longer)), _STATES << longer
        # All paths share the pool's own error, which must fade below theirs.
        gain = max(math.sqrt(self.size(level) / len(self._pool)), 1)
        warming = math.ceil(
            math.log(_MEMORY_OF_A_RUN / gain, _MEMORY_OF_A_RUN) * _STATES_PER_SETTLING
        )
        together = min(len(paths), max(_PATHS, self._piece // _STATES))
        shift, escapes = seed % len(self._pool), Escapes(self._law, loop.like)
        for first in paths[::together]:
            own = range(shift + first, shift + min(first + together, len(paths)))
            start = self._scheme.with_carried(from_pool(self._pool, own, device))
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
