"""A rule for a law that only the SDE itself can reach: states along its trajectories."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from .._foundation.caching import cached
from .._foundation.devices import CPU
from .._foundation.seeds import host_generator, stream
from .._sampling.moves import RECALLED, double
from .._sampling.phases import turns_of
from .._schemes.choice import best_scheme, first_step
from .._schemes.resolving import Resolved
from .._schemes.scheme import Scheme
from .._schemes.stability import Escapes
from .._structure.structure import Structure
from ..kernels import Loop, Noise, sent
from .rules import REPLICATES, AlongChains

# A replicate begins with so many paths and states on each. Levels lengthen the paths first.
_PATHS, _STATES, _MOST_STRETCHES = 32, 32, 8
# States in the time that forgets a start, which is some five decay times or more.
_STATES_PER_SETTLING = 16
# Where they would be more pairs of steps apart than this, more states cost little, and average fast motion.
_MOST_PAIRS = 64
# What is left of the pool's own error, as a share of the rule's.
_POOL_SHARE = 0.1
# After an extrapolation of order 1, what an error of order ½ leaves of the correction: √2.
_ROUGH_REMAINDER = 1.5
# The next order is smaller by the coefficients' change in a step, and by no more than this.
_LEAST_REMAINDER = 0.2


class PathRule(AlongChains):
    """Each path has a coarse one beside it, with twice the step, for Richardson extrapolation."""

    weightings = 2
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
        pairs = settling / _STATES_PER_SETTLING / (2 * self._dt)
        self._denser = math.ceil(pairs / _MOST_PAIRS)
        self._pairs = math.ceil(pairs / self._denser)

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
        """Two states side by side on one Brownian path: two steps of dt, and one of twice that."""
        scheme, like = self._scheme, double(device)
        fine, coarse = scheme.stepper(self._dt, like), scheme.stepper(2 * self._dt, like)

        def both(states: Tensor, normals: Tensor) -> list[Tensor]:
            (x, y), (first, second) = states.chunk(2, 1), normals.chunk(2, 1)
            merged = (first + second) * math.sqrt(0.5)
            return [torch.cat([fine(fine(x, first), second), coarse(y, merged)], 1)]

        widths = [2 * (self.dynamics.size + scheme.carried)]
        noise = Noise(2 * scheme.draws, matched=True)
        return Loop(widths, like, advance=both, noise=noise, recorded=1)

    def _weightings(self, weights: Tensor) -> Tensor:
        return torch.stack([weights, weights.clamp_min(0)])

    def _shape(self, level: float) -> tuple[int, int]:
        """The paths of a replicate, and the stretches of `_STATES` on each."""
        wanted = math.ceil(self._denser / 2) * 2**level
        stretches = min(math.ceil(wanted), _MOST_STRETCHES * self._denser)
        return max(_PATHS, round(_PATHS * wanted / stretches)), stretches

    def size(self, level: float) -> int:
        return REPLICATES * _STATES * math.prod(self._shape(level))

    def _starts(self, seed: int, done: int, count: int, replicates: range) -> Tensor:
        """`count` for each replicate. Even phases cancel what follows a drive, in each by itself."""
        geometry, pool = self.dynamics.geometry, self._pool
        if not geometry.drive:
            first = seed % len(pool) + done * REPLICATES + count * replicates.start
            return pool[(first + torch.arange(count * len(replicates))) % len(pool)]
        generator = host_generator(stream(seed, "phases", done))
        shifts = torch.rand(REPLICATES, 1, dtype=pool.dtype, generator=generator)[replicates]
        places = ((torch.arange(count) + shifts) * len(pool) / count).long().flatten()
        return pool[turns_of(geometry, pool).argsort()[places % len(pool)]]

    def _side_by_side(
        self, seed: int, level: float, replicates: range, device: torch.device
    ) -> Iterator[tuple[int, Tensor, Tensor]]:
        loop, size, (paths, stretches) = self._loop(device), self.dynamics.size, self._shape(level)
        # All paths share the pool's own error, which must fade below theirs.
        gain = max(math.sqrt(self.size(level) / self._denser / len(self._pool)), 1)
        settlings = math.log(_POOL_SHARE / gain, RECALLED)
        warming = math.ceil(settlings * _STATES_PER_SETTLING * self._denser)
        together = max(_PATHS // 4, self.piece // _STATES // 4)
        escapes = Escapes(self._structure, loop.like)
        for done in range(0, paths, together):
            count = min(together, paths - done)
            first = done * REPLICATES + count * replicates.start
            start = sent(self._starts(seed, done, count, replicates), device)
            start = self._scheme.with_carried(start)
            carry = loop.carry([start.repeat(1, 2)])
            run = partial(loop.run, carry, replica=first, stride=self._pairs)
            run(seed=stream(seed, "warming"), reads=warming)
            for stretch in range(stretches):
                record = run(seed=seed, step=stretch * _STATES * self._pairs, snapshots=_STATES)
                by_replicate = loop.parts(record)[0].transpose(0, 1).unflatten(0, (-1, count))
                x = torch.cat(by_replicate.flatten(1, 2).chunk(2, 2), 1)[..., :size]
                escapes.add(loop, carry)
                weights = (2.0**self.bias_order, -1)
                yield (
                    0,
                    x,
                    torch.cat([x.new_full((count * _STATES,), weight) for weight in weights]),
                )
        Escapes.require_none(escapes.counts, self._dt)
