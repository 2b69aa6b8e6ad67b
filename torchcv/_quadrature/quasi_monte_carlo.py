"""The rule for a density in more coordinates than a grid can serve."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor

from .._foundation.seeds import host_generator
from .._structure.chart import Chart
from ..kernels import sent
from .rules import WeightedRule
from .tails import LargestTerms

_MOST_FRAMED_MOMENTA = 12
# For one coordinate of a Sobol' point, its way through the proposal, and its part in the density.
_POSITION_SECONDS = 2e-7


class Proposal(Protocol):
    def from_cube(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """From uniforms (K, dim + 1) to positions and the log of their density."""


class QuasiMonteCarlo(WeightedRule):
    """Scrambled Sobol' points, mapped to a proposal and weighted by importance."""

    name, order, usual_order = "qmc", 0.6, 0.8
    _tails: LargestTerms | None = None

    def __init__(self, chart: Chart, peak: float, proposal: Proposal, efficiency: float) -> None:
        super().__init__(chart, peak)
        dynamics = chart.dynamics
        self._proposal, self.is_efficient = proposal, efficiency > 0.02
        self._momenta = dynamics.size - dynamics.dim
        self._framed = 0 < self._momenta <= _MOST_FRAMED_MOMENTA
        self._per_position = 2 * self._momenta + 1 if self._framed else 1
        self._base_points = 256 if self._framed else 1024
        self.piece = max(64, self.piece // self._per_position)
        self._point_seconds += _POSITION_SECONDS * dynamics.dim / self._per_position

    def positions(self, level: int) -> int:
        return super().size(level)

    def size(self, level: int) -> int:
        return self.positions(level) * self._per_position

    def watched(self, tails: LargestTerms) -> QuasiMonteCarlo:
        """A copy that shows its terms to `tails`."""
        other = copy.copy(self)
        other._tails = tails
        return other

    def _watch(self, weights: Tensor, values: Tensor) -> None:
        if self._tails:
            self._tails.add(
                *(each.unflatten(0, (self._per_position, -1)) for each in (weights, values))
            )

    def points(
        self, seed: int, level: int, device: torch.device
    ) -> Iterator[tuple[Tensor, Tensor]]:
        dynamics, generator = self.dynamics, host_generator(seed)
        engine = torch.quasirandom.SobolEngine(
            dynamics.size + 1 + 2 * self._framed, scramble=True, seed=seed >> 1
        )
        for piece in self.pieces(level):
            # Sobol' points have 30 bits; the middle of a cell is never 0 or 1.
            u = sent(engine.draw(len(piece), dtype=torch.float64), device)
            u = (u + 2.0**-31).clamp_max(1 - 2.0**-31)
            q, log_proposal = self._proposal.from_cube(u[:, : dynamics.dim + 1])
            q, weights = self._weighted(q, -log_proposal)
            normals = torch.special.ndtri(u[:, dynamics.dim + 1 :])
            if self._framed:
                normals, shares = _spherical_radial(normals, generator)
                q, weights = q.repeat(self._per_position, 1), (shares * weights).flatten()
            yield torch.cat([q, dynamics.momenta(normals)], 1), weights


def _spherical_radial(normals: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """A random rule for k standard normals, from k + 2 of them (Genz and Monahan's, of degree 3).

    It uses the origin and both ends of the axes of a random frame. It is unbiased, and exact for
    cubics, which removes most of what the momenta would add to the variance.
    """
    count, size = len(normals), normals.shape[1] - 2
    frame = torch.randn(size, size, count, dtype=normals.dtype, generator=generator).to(normals)
    for axis in range(size):
        frame[axis] /= frame[axis].square().sum(0).sqrt()
        frame[axis + 1 :] -= (frame[axis + 1 :] * frame[axis]).sum(1, keepdim=True) * frame[axis]
    square = normals.square().sum(1)
    ends = (frame * square.sqrt()).mT
    shares = torch.cat([1 - size / square[None], (0.5 / square).expand(2 * size, -1)])
    return torch.cat([torch.zeros_like(ends[:1]), ends, -ends]).flatten(0, 1), shares
