"""A law that the user samples."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .._foundation import arguments
from .._foundation.seeds import seeded, stream
from .._quadrature.rules import Rule
from .._structure.structure import Structure
from .._structure.wells import NotConfining
from ..kernels import beat
from .density import DensityFit
from .ensemble import Ensemble

Sampler = Callable[[int], Any]
# Beyond this, looking for the wells is slow and what it finds is of little use.
_MOST_SURVEYED_DIMENSIONS = 12


class SamplerEnsemble(Ensemble):
    def __init__(self, dynamics: Dynamics, sampler: Sampler) -> None:
        super().__init__(dynamics)
        self._sampler = sampler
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

    def _draw(
        self, seed: int, replicas: range, total: int, device: torch.device, dt: float | None
    ) -> Tensor:
        """The sampler is always called on the same blocks, however the replicas are shared out."""
        pieces = []
        for first in range(
            replicas.start - replicas.start % self._block, replicas.stop, self._block
        ):
            beat()
            block = self._sampled(stream(seed, first), min(self._block, total - first))
            pieces.append(block[max(0, replicas.start - first) : replicas.stop - first])
        return torch.cat(pieces).to(device, torch.float64)

    def rules(self, structure: Structure) -> list[Rule]:
        if self.dynamics.has_density and self.dynamics.dim <= _MOST_SURVEYED_DIMENSIONS:
            # A sampler may serve a density that cannot be normalised, such as a free particle's.
            with contextlib.suppress(NotConfining):
                return DensityFit.of(self.dynamics).rules(structure.states) + super().rules(
                    structure
                )
        return super().rules(structure)
