"""Rules whose points are draws of μ: fresh ones, or many along a chain from each."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._foundation.devices import CPU
from .._foundation.seeds import stream
from .._foundation.sizes import CACHED_NUMBERS, numbers_at_once
from .._sampling.ensemble import Ensemble
from .._sampling.hmc import Hmc
from .._sampling.moves import Draws
from .._structure.chart import Chart
from .._structure.scales import centre_and_spread, well_widths
from ..kernels import Noise
from .rules import REPLICATES, AlongChains, Rule

# In thermal lengths: about a quarter of an oscillation. One such trajectory leaves a third of a
# local function's correlation, and costs far less than a network.
_LENGTH, _MOST_LEAPS, _MOVES_PER_POINT = 1.7, 32, 2
# A chain's moves take this many times as long as its start, up to so many points.
_MOVES_OVER_START, _MOST_POINTS = 8, 1024
_LEAST_CHAINS = 16
# What the first level may take, where draws are dear.
_FIRST_SECONDS = 0.2


class MonteCarlo(Rule):
    name, order = "samples", 0.5

    def __init__(self, ensemble: Ensemble) -> None:
        super().__init__(ensemble.dynamics)
        self._ensemble, usual = ensemble, len(ensemble.typical_states) // 8
        affordable = _FIRST_SECONDS / REPLICATES / self.point_seconds(CPU)
        self._base_points = max(4, min(usual, int(affordable)))

    def point_seconds(self, device: torch.device) -> float:
        return super().point_seconds(device) + self._ensemble.seconds(device)

    def points(
        self, seed: int, level: int, device: torch.device
    ) -> Iterator[tuple[Tensor, Tensor]]:
        for replicas in self.pieces(level):
            x = self._ensemble.draw(Draws(seed, replicas, self._base_points * 2**level), device)
            yield x, x.new_ones(len(x))


class ChainRule(AlongChains):
    """Every move keeps μ exactly, so there is no bias however badly it mixes."""

    def __init__(self, ensemble: Ensemble, move: Hmc) -> None:
        super().__init__(ensemble.dynamics)
        self._ensemble, self._move = ensemble, move
        self._base_points = max(_LEAST_CHAINS, 2**16 // REPLICATES // self.dynamics.size)

    @classmethod
    def tuned(cls, ensemble: Ensemble) -> ChainRule:
        chart, dim = Chart(ensemble.dynamics), ensemble.dynamics.dim
        y = chart.coordinates(ensemble.typical_states[:256, :dim])
        spread = centre_and_spread(y, y.new_tensor(chart.periods))[1]
        move: Any = Hmc(chart, well_widths(chart.log_density, y).minimum(spread), dim**-0.25)
        for turn in range(4):
            move = move.trial(y, stream(0, "chains", turn), _MOVES_PER_POINT).move
            move = replace(move, leaps=min(_MOST_LEAPS, math.ceil(_LENGTH / move.step)))
        return cls(ensemble, replace(move, count=_MOVES_PER_POINT))

    @cached_property
    def per_draw(self) -> int:  # type: ignore[override]
        wanted = round(_MOVES_OVER_START * self._ensemble.seconds(CPU) / self._move.seconds(CPU))
        return min(_MOST_POINTS, max(1, wanted))

    def point_seconds(self, device: torch.device) -> float:
        moving = self._move.seconds(device) + self._ensemble.seconds(device) / self.per_draw
        return super().point_seconds(device) + moving

    def _shape(self, level: float) -> tuple[int, int]:
        """The chains of a replicate, and the points of each."""
        points = self._base_points * 2**level
        chains = max(_LEAST_CHAINS, math.ceil(points / self.per_draw))
        return chains, max(1, round(points / chains))

    def size(self, level: float) -> int:
        return REPLICATES * math.prod(self._shape(level))

    def _along(self, draws: Draws, length: int, device: torch.device) -> Iterator[Tensor]:
        """The states of these chains at each point, as columns."""
        dynamics, move = self.dynamics, self._move
        starts = move.chart.coordinates(self._ensemble.draw(draws, device)[:, : dynamics.dim])
        moves = itertools.islice(move.run(starts, draws.apart("chains"), length), 1, None)
        for point, parts in enumerate(moves):
            rows = [move.chart.positions(parts[0]).T]
            if momenta := dynamics.size - dynamics.dim:
                normals = move.noise(draws.apart(point), device, Noise(momenta))
                rows.append(dynamics.momenta(normals).T)
            yield torch.cat(rows)

    def _side_by_side(
        self, seed: int, level: float, replicates: range, device: torch.device
    ) -> Iterator[tuple[int, Tensor, Tensor]]:
        chains, length = self._shape(level)
        numbers = CACHED_NUMBERS if device.type == "cpu" else numbers_at_once(device) // 8
        most = max(_LEAST_CHAINS, numbers // self.dynamics.size // REPLICATES)
        pieces = math.ceil(chains / most)
        for piece in range(pieces):
            count = len(range(piece, chains, pieces))
            own = range(count * replicates.start, count * replicates.stop)
            draws = Draws(stream(seed, level, piece), own, count * REPLICATES)
            points = self._along(draws, length, device)
            # Few chains fill a piece with several points each, which saves launches.
            while together := list(itertools.islice(points, most // count)):
                x = torch.cat([each.unflatten(1, (-1, count)) for each in together], 2)
                yield 0, x.permute(1, 2, 0), x.new_ones(x.shape[2])
