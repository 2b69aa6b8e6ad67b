"""Metropolis-corrected chains, one for each replica."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._foundation.call import stream
from .._foundation.functions import Function, gradient
from ..kernels import Loop, Noise, sent
from .law import as_uniforms, sampling_loop
from .mixture import Mixture
from .scales import is_settled, slow_features
from .wells import Wells

_LONGEST = 1024
# Beyond a few steps, a run of all the chains must fit in these seconds, by the kernel's cost model.
_FEW_STEPS, _LONGEST_SECONDS = 64, 2.0
# Langevin moves mix best when about this share of them is accepted.
_ACCEPTANCE = 0.55


def from_pool(pool: Tensor, replicas: range, device: torch.device) -> Tensor:
    return sent(pool, device)[
        torch.arange(replicas.start, replicas.stop, device=device) % len(pool)
    ]


class Chains:
    """Each step is a Langevin move within a well, then a jump proposed from the mixture.

    The length is doubled until chains from the deepest well and from all over agree, and have
    forgotten their starts. Draws begin where those chains ended, and run twice as long again.
    """

    def __init__(
        self,
        log_density: Function,
        mixture: Mixture,
        wells: Wells,
        scattered: Callable[[int], Tensor],
    ) -> None:
        self._log_density, self._mixture = log_density, mixture
        self._dim = dim = len(mixture.periods)
        self._shape = mixture.factors[mixture.shares.argmax()] * dim ** (-1 / 6)
        self._loops: dict[torch.device, Loop] = {}
        # So many, because a few chains that are stuck in a tail must show.
        count, cpu = max(512, min(2**15, 2**17 // dim**2)), torch.device("cpu")
        deepest, others = (
            wells.centres[:1].expand(count // 2, -1),
            from_pool(wells.centres, range(count // 8), cpu),
        )
        q = torch.cat([deepest, others, scattered(count - len(deepest) - len(others))])
        for turn in range(6):
            q, acceptance = self._run(q, stream(0, "tuning", turn), 0, 4)
            self._shape.mul_(math.exp(2.5 * (float(acceptance.mean()) - _ACCEPTANCE)))
        self._steps, self.settled = 4, False
        longest = _LONGEST // 8
        if self._loops[cpu].program:
            affordable = _LONGEST_SECONDS / (count * self._loops[cpu].rates().step)
            longest = min(_LONGEST, max(_FEW_STEPS, int(affordable)))
        while not self.settled and 2 * self._steps <= longest:
            self._steps *= 2
            before, q = q, self._run(q, stream(0, "settling", self._steps), 0, self._steps)[0]
            self.settled = is_settled(self._features(before, q), self._features(q, q))
        self._pool = q

    def _features(self, q: Tensor, reference: Tensor) -> Tensor:
        periods = self._mixture.periods
        spread = torch.where(periods > 0, periods / (2 * math.pi), reference.std(0))
        coordinates = slow_features(q, reference.mean(0), spread, periods.tolist())
        return torch.cat([coordinates, self._log_density(q)[:, None]], 1)

    def _loop(self, device: torch.device) -> Loop:
        dim, mixture, shape = self._dim, self._mixture.to(device), self._shape.to(device)

        def height(q: Tensor) -> Tensor:
            return self._log_density(q)[:, None]

        def step(q: Tensor, accepted: Tensor, normals: Tensor) -> list[Tensor]:
            kick, jump, extra = normals.split([dim, dim, 4], 1)
            uniforms = as_uniforms(extra[:, :3])
            # A random step length serves wells of different widths.
            length = extra[:, 3:].exp()
            half = kick + length / 2 * (gradient(self._log_density, q) @ shape)
            trial = q + length * (half @ shape.T)
            back = half + length / 2 * (gradient(self._log_density, trial) @ shape)
            here, there = height(q), height(trial)
            moves = (
                uniforms[:, :1].log()
                < there - here + (kick * kick - back * back).sum(1, keepdim=True) / 2
            )
            q, here = torch.where(moves, trial, q), torch.where(moves, there, here)
            trial, log_proposal = mixture.propose(uniforms[:, 1:2], jump)
            jumps = (
                uniforms[:, 2:].log()
                < height(trial) - here + (mixture.log_density(q) - log_proposal)[:, None]
            )
            return [torch.where(jumps, trial, q), accepted + moves]

        return sampling_loop([dim, 1], device, step, Noise(2 * dim + 4))

    def _run(self, q: Tensor, seed: int, first: int, steps: int) -> tuple[Tensor, Tensor]:
        if q.device not in self._loops:
            self._loops[q.device] = self._loop(q.device)
        loop = self._loops[q.device]
        carry = loop.carry([q])
        loop.run(carry, seed=seed, replica=first, reads=steps)
        q, accepted = loop.parts(carry)
        return q, accepted / steps

    @property
    def draw_seconds(self) -> float:
        return self._loops[torch.device("cpu")].seconds(2 * self._steps)

    def draw(
        self, seed: int, replicas: range, device: torch.device, steps: int | None = None
    ) -> Tensor:
        start = from_pool(self._pool, replicas, device)
        return self._run(start, seed, replicas.start, steps or 2 * self._steps)[0]
