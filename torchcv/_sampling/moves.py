"""What carries walkers towards the stationary law, or replaces them with draws from it."""

from __future__ import annotations

import abc
from typing import NamedTuple

import torch
from torch import Tensor

from .._foundation.caching import cached
from .._foundation.seeds import stream
from ..kernels import Loop, Noise

# Draws go on until this much of the correlation with their walker is left.
RECALLED = 0.01


def double(device: torch.device | str) -> Tensor:
    """An empty float64 tensor, to pass as a `like`."""
    return torch.empty(0, dtype=torch.float64, device=device)


class Draws(NamedTuple):
    """These `replicas` out of `total`. Each gets the same state however they are shared out."""

    seed: int
    replicas: range
    total: int

    @classmethod
    def all(cls, seed: int, count: int) -> Draws:
        return cls(seed, range(count), count)

    def apart(self, *labels: object) -> Draws:
        """With other random numbers."""
        return self._replace(seed=stream(self.seed, *labels))


class Move(abc.ABC):
    """It works in float64, so that starts do not depend on a call's dtype or back end."""

    # The relative error of its stationary law, and the time of the dynamics that a round takes.
    bias, duration = 0.0, 0.0

    @abc.abstractmethod
    def moved(self, x: Tensor, draws: Draws, rounds: int) -> Tensor:
        """The walkers `x`, after so many rounds."""

    def states(self, x: Tensor) -> Tensor:
        """From walkers to states, or to their positions."""
        return x

    def seconds(self, device: torch.device) -> float:
        """A model of one round for one walker."""
        return 0.0

    def finer(self, dt: float) -> Move:
        """With no longer a time step than this."""
        return self

    def compile_ahead(self, device: torch.device) -> None:  # noqa: B027
        """Begin compiling for a GPU."""

    @cached
    def noise_loop(self, device: torch.device, noise: Noise) -> Loop:
        return Loop([noise.draws], double(device), advance=lambda x, z: [z], noise=noise)

    def noise(self, draws: Draws, device: torch.device, noise: Noise) -> Tensor:
        loop = self.noise_loop(device, noise)
        carry = loop.like.new_empty(noise.draws, len(draws.replicas))
        loop.run(carry, seed=draws.seed, replica=draws.replicas.start)
        return carry.T


class Trial(NamedTuple):
    """Walkers before a run and after each round, with any log-densities; and the move for the next."""

    path: Tensor
    log_densities: Tensor | None
    move: MarkovChain
    was_tuned: bool


class MarkovChain(Move):
    """A move that has to be tuned, and repeated until it forgets its start."""

    @property
    @abc.abstractmethod
    def steps(self) -> int:
        """In a round."""

    @abc.abstractmethod
    def trial(self, x: Tensor, seed: int, rounds: int) -> Trial: ...

    @abc.abstractmethod
    def longer(self) -> MarkovChain:
        """With twice the steps in a round."""

    @abc.abstractmethod
    def shortened(self, steps: int) -> MarkovChain:
        """With at most so many steps in a round."""

    def suspect(self, x: Tensor) -> MarkovChain | None:
        """A copy that must forget as fast, or else it was not the dynamics that mixed `x`."""
        return None

    @abc.abstractmethod
    def unsettled(self, rounds: int) -> str:
        """The warning, if so many rounds did not forget their start."""
