"""Walkers that have reached the stationary law, and the move that makes fresh states from them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.profiler import record_function

from .._dynamics.dynamics import Dynamics
from .._dynamics.freedom import Free
from .._dynamics.geometry import with_momenta
from .._foundation.devices import CPU
from .._foundation.seeds import stream
from ..kernels import Noise, phase, sent, sent_like
from .density import DensityFit
from .moves import Draws, MarkovChain, Move

# For training, states need be only so many steps of the move away from the walkers.
_ROUGH_STEPS = 32


@dataclass(frozen=True, eq=False)
class Ensemble:
    """It is settled on the host, and draws on the device that asks.

    Attributes:
        walkers: one placeholder if the move draws exactly.
        rounds: so many of the move forget the walker that they began at.
        fit: to the density, if there is one.
        symmetries: that the walkers did not mix by, and that every draw is therefore given.
        warnings: why its draws cannot be vouched for.
    """

    dynamics: Dynamics
    move: Move
    walkers: Tensor
    rounds: int = 1
    fit: DensityFit | None = None
    symmetries: tuple[Free, Sequence[Tensor]] | None = None
    warnings: tuple[str, ...] = ()

    @property
    def is_exact(self) -> bool:
        return not isinstance(self.move, MarkovChain)

    @property
    def has_one_well(self) -> bool:
        """Whether μ is known to have no barrier that could trap trajectories."""
        wells = self.fit.wells if self.fit else None
        return (
            wells is not None
            and len(wells.centres) == 1
            and not any(self.dynamics.geometry.periods)
        )

    def walker_of(self, draws: Draws, device: torch.device) -> Tensor:
        """The number of each draw's walker."""
        first = draws.seed % len(self.walkers) + draws.replicas.start
        return torch.arange(first, first + len(draws.replicas), device=device) % len(self.walkers)

    def rounds_within(self, steps: float) -> int:
        """The most that so many steps allow. The dynamics itself can run in the caller's own loop."""
        if not isinstance(self.move, MarkovChain):
            return 1
        return 0 if self.move.duration else min(self.rounds, int(steps / self.move.steps))

    def seconds(self, device: torch.device, rounds: int | None = None) -> float:
        """A model of what one draw costs."""
        return (self.rounds if rounds is None else rounds) * self.move.seconds(device)

    def draw(
        self, draws: Draws, device: torch.device, dt: float = math.inf, rounds: int | None = None
    ) -> Tensor:
        """States in float64. With fewer `rounds` they are stationary, but recall their walkers.

        A burn-in takes no longer a step than `dt`.
        """
        return self._drawn(
            self.move.finer(dt), draws, device, self.rounds if rounds is None else rounds
        )

    def draw_roughly(self, seed: int, count: int, device: torch.device) -> Tensor:
        """For training, where states that are not quite independent cause no bias."""
        return self._drawn(self._brief[0], Draws.all(seed, count), device, self._brief[1])

    @cached_property
    def _brief(self) -> tuple[Move, int]:
        if not isinstance(self.move, MarkovChain):
            return self.move, 1
        move = self.move.shortened(_ROUGH_STEPS // 4)
        return move, min(self.rounds, _ROUGH_STEPS // move.steps)

    def _drawn(self, move: Move, draws: Draws, device: torch.device, rounds: int) -> Tensor:
        with record_function("torchcv/sampling"), phase("drawing starts"):
            x = sent(self.walkers, device)
            x = (
                x.expand(len(draws.replicas), -1)
                if self.is_exact
                else x[self.walker_of(draws, device)]
            )
            x = self._mixed(move.states(move.moved(x, draws, rounds) if rounds else x), draws)
            if missing := self.dynamics.size - x.shape[1]:
                normals = self.move.noise(draws.apart("thermal"), device, Noise(missing))
                x = torch.cat([x.T, self.dynamics.momenta(normals).T]).T
            return x

    def _mixed(self, x: Tensor, draws: Draws) -> Tensor:
        """Exchanged and turned at random, which are exact moves."""
        if self.symmetries is None:
            return x
        (turns, alike), geometry, dim = self.symmetries, self.dynamics.geometry, self.dynamics.dim
        uniforms = self.move.noise(
            draws.apart("symmetries"), x.device, Noise(2 * dim, uniform=True)
        )
        x, ways = x.clone(), sent(turns.directions(x.shape[1]), x.device)
        for members in alike:
            columns = sent(with_momenta(members, dim, x.shape[1]), x.device)
            x[:, columns.flatten()] = x.gather(
                1, columns[uniforms[:, columns[:, 0]].argsort(1)].flatten(1)
            )
        lengths = sent_like([geometry.periods[i] for i in (*turns.axes, *turns.pivots)], x)
        x = x + ((uniforms[:, dim : dim + len(ways)] * lengths)[..., None] * ways).sum(1)
        return geometry.wrapper(x, x.shape[1])(geometry.free.reduced(x))

    def compile_ahead(self, device: torch.device) -> None:
        """Begin compiling what draws on a GPU will certainly need."""
        self.move.compile_ahead(device)
        if self.dynamics.has_momenta and self.fit:
            self.move.noise_loop(
                device, Noise(self.dynamics.size - self.dynamics.dim)
            ).compile_ahead()

    @cached_property
    def typical_states(self) -> Tensor:
        count = max(64, min(2048, 2**15 // self.dynamics.size))
        rounds = self.rounds if count > len(self.walkers) else 0
        rounds = min(rounds, 1) if self.warnings else min(rounds, 4)
        return self.draw(Draws.all(stream(0, "probes"), count), CPU, rounds=rounds).contiguous()
