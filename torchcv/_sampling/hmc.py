"""Many points from each stationary start, by Hamiltonian Monte Carlo.

Every move keeps μ exactly, so there is no bias from its step, however badly it mixes. Mala are
independent, so the replicates' spread includes what a chain's points have in common.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._foundation.caching import cached
from .._foundation.functions import Function, gradient
from .._foundation.seeds import stream
from .._quadrature.rules import REPLICATES, Rule
from .._structure.chart import Chart
from ..kernels import Loop, Noise, beat, sent
from .ensemble import Ensemble, double

_ACCEPTANCE, _TUNINGS = 0.85, 6
# One move leaves a third of a local function's correlation, and costs far less than a network.
_MOVES_PER_POINT = 2
# In thermal lengths, 1/√E[V′²]: about a quarter of an oscillation, which varies by this share.
_LENGTH, _JITTER, _MOST_STEPS = 1.7, 0.2, 32
# A chain's moves take this many times as long as its start, up to so many points.
_MOVES_OVER_START, _MOST_POINTS = 8, 1024
_LEAST_CHAINS, _FIRST_NUMBERS = 16, 2**16
_NUMBERS_AT_ONCE = {"cpu": 2**18, "cuda": 2**24}
# For a normal draw and a few eager passes over it.
_NUMBER_SECONDS = 1.5e-8


class Hmc(Rule):
    """Its levels may be fractions, and their sums may be added."""

    name, order, adds_up = "samples", 0.5, True

    def __init__(self, ensemble: Ensemble) -> None:
        super().__init__(dynamics := ensemble.dynamics)
        self._ensemble, self._chart = ensemble, Chart(dynamics)
        self._base_points = max(_LEAST_CHAINS, _FIRST_NUMBERS // REPLICATES // dynamics.size)

    def tuned(self) -> Hmc:
        dynamics, ensemble = self.dynamics, self._ensemble
        y = self._chart.coordinates(ensemble.typical_states[:256, : dynamics.dim])
        self._periods = y.new_tensor(self._chart.periods)
        lengths = gradient(self._chart.log_density, y).square().nanmean(0).rsqrt()
        widest = torch.where(self._periods > 0, self._periods / 4, 4 * y.std(0))
        self._lengths = lengths.minimum(widest.where(widest > 0, 1))
        self._step = dynamics.dim**-0.25
        for turn in range(_TUNINGS):
            carry = self._begun(y)
            before = self._move(carry, stream(0, "walking", turn), range(len(y)))[0].clone()
            # Rejections grow with the square of the step.
            rejected = max(float((before == y).all(1).double().mean()), 0.02)
            self._step *= min(max(math.sqrt((1 - _ACCEPTANCE) / rejected), 0.5), 1.3)
            y = self._loop(y.device).parts(carry)[0].clone()
        moving = self._loop(y.device).seconds(self._steps) + _NUMBER_SECONDS * dynamics.size
        moving *= _MOVES_PER_POINT
        wanted = round(_MOVES_OVER_START * ensemble.start_seconds / moving)
        self._length = min(_MOST_POINTS, max(1, wanted)) if ensemble.start_seconds else _MOST_POINTS
        self._point_seconds = moving + ensemble.start_seconds / self._length
        return self

    @property
    def _steps(self) -> int:
        return min(_MOST_STEPS, math.ceil(_LENGTH / self._step))

    @cached
    def _loop(self, device: torch.device) -> Loop:
        dim, log_density = self.dynamics.dim, self._chart.log_density
        lengths, periods = sent(self._lengths, device), sent(self._periods, device)
        turns = torch.where(periods > 0, 1 / periods, 0)

        def leap(y: Tensor, p: Tensor, step: Tensor, *rest: Tensor) -> list[Tensor]:
            y = y + step / 2 * lengths * p
            p = p + step * lengths * gradient(log_density, y)
            return [y + step / 2 * lengths * p, p, step, *rest[:-1]]

        def judge(y: Tensor, p: Tensor, step: Tensor, *rest: Tensor) -> list[Tensor]:
            bar, old, old_log_mu = rest
            log_mu = log_density(y)[:, None]
            accept = log_mu - p.square().sum(1, keepdim=True) / 2 > old_log_mu + bar
            y = torch.where(accept, y - periods * (y * turns).floor(), old)
            return [y, p, step, bar, y, torch.where(accept, log_mu, old_log_mu)]

        widths = [dim, dim, 1, 1, dim, 1]
        return Loop(widths, double(device), advance=leap, observe=judge)

    def _begun(self, y: Tensor) -> Tensor:
        loop = self._loop(y.device)
        carry = loop.carry({0: y, 4: y, 5: y.new_full((len(y), 1), -math.inf)})
        # This accepts the start, and so finds its log-density.
        loop.run(carry, stride=0)
        return carry

    def _move(self, carry: Tensor, seed: int, chains: range) -> tuple[Tensor, Tensor]:
        """Returns the chart's coordinates, and normals for any momenta of the states."""
        dim, loop = self.dynamics.dim, self._loop(carry.device)
        normals = self._ensemble.noise(seed, chains, carry.device, Noise(self.dynamics.size + 2))
        y, p, step, bar, *_ = loop.parts(carry)
        p.copy_(normals[:, :dim])
        step.copy_(self._step * (_JITTER * normals[:, -1:]).exp())
        bar.copy_(torch.special.log_ndtr(normals[:, -2:-1]) - p.square().sum(1, keepdim=True) / 2)
        loop.run(carry, stride=self._steps)
        return y, normals[:, dim:-2]

    def _shape(self, level: float) -> tuple[int, int]:
        """The chains of a replicate, and the points of each."""
        points = self._base_points * 2**level
        chains = max(_LEAST_CHAINS, math.ceil(points / self._length))
        return chains, max(1, round(points / chains))

    def size(self, level: float) -> int:
        return REPLICATES * math.prod(self._shape(level))

    def _states(
        self, seed: int, level: float, replicates: range, device: torch.device
    ) -> Iterator[Tensor]:
        """Each piece holds equally many states of each replicate, one after another."""
        dynamics, (chains, length) = self.dynamics, self._shape(level)
        most = _NUMBERS_AT_ONCE.get(device.type, _NUMBERS_AT_ONCE["cpu"]) // dynamics.size
        pieces = math.ceil(chains / max(_LEAST_CHAINS, most // REPLICATES))
        for piece in range(pieces):
            count, label = len(range(piece, chains, pieces)), stream(seed, level, piece)
            own = range(count * replicates.start, count * replicates.stop)
            starts = self._ensemble.draw(label, own, count * REPLICATES, device)
            carry = self._begun(self._chart.coordinates(starts[:, : dynamics.dim]))
            for point in range(length):
                beat()
                for move in range(_MOVES_PER_POINT):
                    y, normals = self._move(carry, stream(label, point, move), own)
                yield torch.cat([self._chart.positions(y).T, dynamics.momenta(normals).T]).T

    def points(
        self, seed: int, level: int, device: torch.device
    ) -> Iterator[tuple[Tensor, Tensor]]:
        return ((x, x.new_ones(len(x))) for x in self._states(seed, level, range(1), device))

    def sums(
        self, function: Function, seed: int, level: float, replicates: range, device: torch.device
    ) -> Tensor:
        totals, count = double(device).new_zeros(()), 0
        for x in self._states(seed, level, replicates, device):
            totals = totals + function(x).unflatten(0, (len(replicates), -1)).sum(1)
            count += len(x) // len(replicates)
        return torch.nn.functional.pad(totals, (1, 0), value=count)[:, None]
