"""A law that the user samples."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .._foundation import arguments
from .._foundation.seeds import seeded, stream
from ..kernels import beat
from .moves import Draws, Move

Sampler = Callable[[int], Any]


class Sampled(Move):
    def __init__(self, dynamics: Dynamics, sampler: Sampler) -> None:
        self.dynamics, self._sampler = dynamics, sampler
        self._block = max(64, 2**16 // dynamics.size)
        self._last: tuple[tuple[int, int], Tensor] | None = None

    def _repeats_the_last(self, seed: int, x: Tensor) -> bool:
        """Under another seed. One state may come again by chance, as from a finite pool."""
        if self._last is None or self._last[0][0] == seed:
            return False
        both = min(len(x), len(self._last[1]))
        return both > 1 and torch.equal(x[:both].cpu(), self._last[1][:both].cpu())

    def _sampled(self, seed: int, count: int) -> Tensor:
        dynamics = self.dynamics
        if self._last is None or self._last[0] != (seed, count):
            with seeded(seed), torch.enable_grad():
                x = arguments.real_tensor("the sampler's result", self._sampler(count)).detach()
            x = x[:, None] if x.ndim == dynamics.dim == 1 else x
            if x.shape not in ((count, dynamics.size), (count, dynamics.dim)):
                raise ValueError(
                    f"sampler({count}) must return shape ({count}, {dynamics.size}), found {tuple(x.shape)}"
                )
            if self._repeats_the_last(seed, x):
                raise ValueError(
                    "sampler must return fresh states at each call, found the same ones again"
                )
            dynamics.geometry.require_inside("the sampler's states", x, walls_only=True)
            self._last = (seed, count), x.clone()
        return self._last[1]

    def moved(self, x: Tensor, draws: Draws, rounds: int) -> Tensor:
        """The sampler is always called on the same blocks, however the replicas are shared out."""
        (seed, replicas, total), pieces = draws, []
        for first in range(
            replicas.start - replicas.start % self._block, replicas.stop, self._block
        ):
            beat()
            block = self._sampled(stream(seed, first), min(self._block, total - first))
            pieces.append(block[max(0, replicas.start - first) : replicas.stop - first])
        return self.dynamics.geometry.at_time(torch.cat(pieces).to(x), 0)
