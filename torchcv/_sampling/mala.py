"""The Metropolis-adjusted Langevin algorithm, with one chain for each replica."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._foundation.caching import cached
from .._foundation.functions import Function, gradient
from .._foundation.seeds import stream
from .._structure.wells import Wells
from ..kernels import Loop, Noise
from .convergence import is_settled, slow_features
from .ensemble import as_uniforms, from_pool, sampling_loop
from .mixture import Mixture

_LONGEST = 1024
# Beyond a few steps, a run of all the chains must fit in these seconds, by the kernel's cost model.
_FEW_STEPS, _LONGEST_SECONDS = 64, 2.0
# Langevin moves mix best when about this share of them is accepted.
_ACCEPTANCE = 0.55


class Mala:
    """Each step is a Langevin move within a well, then a jump proposed from the mixture.

    The length is doubled until chains from the deepest well and from all over agree, and have
    forgotten their starts. Draws begin where those chains ended, and run twice as long again.
    """

    def __init__(self, log_density: Function, mixture: Mixture) -> None:
        self._log_density, self._mixture, self._dim = log_density, mixture, len(mixture.periods)
        self._shape = mixture.factors[mixture.shares.argmax()] * self._dim ** (-1 / 6)

    def settle(self, wells: Wells, scattered: Callable[[int], Tensor]) -> bool:
        """Tunes the step and the length of a draw. Returns whether the chains converged."""
        # So many, because a few chains that are stuck in a tail must show.
        count, cpu = max(512, min(2**15, 2**17 // self._dim**2)), torch.device("cpu")
        deepest = wells.centres[:1].expand(count // 2, -1)
        others = from_pool(wells.centres, range(count // 8), cpu)
        q = torch.cat([deepest, others, scattered(count - len(deepest) - len(others))])
        for turn in range(6):
            q, acceptance = self._run(q, stream(0, "tuning", turn), 0, 4)
            self._shape.mul_(math.exp(2.5 * (float(acceptance.mean()) - _ACCEPTANCE)))
        self._steps, settled = 4, False
        longest = _LONGEST // 8
        if self._loop(cpu).program:
            affordable = _LONGEST_SECONDS / (count * self._loop(cpu).timing().step)
            longest = min(_LONGEST, max(_FEW_STEPS, int(affordable)))
        while not settled and 2 * self._steps <= longest:
            self._steps *= 2
            before, q = q, self._run(q, stream(0, "settling", self._steps), 0, self._steps)[0]
            settled = is_settled(self._features(before, q), self._features(q, q))
        self._pool = q
        return settled

    def _features(self, q: Tensor, reference: Tensor) -> Tensor:
        periods = self._mixture.periods
        spread = torch.where(periods > 0, periods / (2 * math.pi), reference.std(0))
        coordinates = slow_features(q, reference.mean(0), spread, periods.tolist())
        return torch.cat([coordinates, self._log_density(q)[:, None]], 1)

    @cached
    def _loop(self, device: torch.device) -> Loop:
        dim, mixture, shape = self._dim, self._mixture.to(device), self._shape.to(device)

        def log_mu(q: Tensor) -> Tensor:
            return self._log_density(q)[:, None]

        def step(q: Tensor, accepted: Tensor, normals: Tensor) -> list[Tensor]:
            kick, jump, extra = normals.split([dim, dim, 4], 1)
            uniforms = as_uniforms(extra[:, :3])
            # A random step length serves wells of different widths.
            length = extra[:, 3:].exp()
            half = kick + length / 2 * (gradient(self._log_density, q) @ shape)
            trial = q + length * (half @ shape.T)
            back = half + length / 2 * (gradient(self._log_density, trial) @ shape)
            here, there = log_mu(q), log_mu(trial)
            moves = (
                uniforms[:, :1].log()
                < there - here + (kick * kick - back * back).sum(1, keepdim=True) / 2
            )
            q, here = torch.where(moves, trial, q), torch.where(moves, there, here)
            trial, log_proposal = mixture.propose(uniforms[:, 1:2], jump)
            jumps = (
                uniforms[:, 2:].log()
                < log_mu(trial) - here + (mixture.log_density(q) - log_proposal)[:, None]
            )
            return [torch.where(jumps, trial, q), accepted + moves]

        return sampling_loop([dim, 1], device, step, Noise(2 * dim + 4))

    def _run(self, q: Tensor, seed: int, first: int, steps: int) -> tuple[Tensor, Tensor]:
        loop = self._loop(q.device)
        carry = loop.carry([q])
        loop.run(carry, seed=seed, replica=first, reads=steps)
        q, accepted = loop.parts(carry)
        return q, accepted / steps

    @property
    def draw_seconds(self) -> float:
        return self._loop(torch.device("cpu")).seconds(2 * self._steps)

    def draw(
        self, seed: int, replicas: range, device: torch.device, steps: int | None = None
    ) -> Tensor:
        start = from_pool(self._pool, replicas, device)
        return self._run(start, seed, replicas.start, steps or 2 * self._steps)[0]
