"""Hamiltonian Monte Carlo, the one Metropolis kernel, with its tuner.

Its cost grows like that of a force, and it keeps μ exactly at any step.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._dynamics.geometry import nearest_image
from .._foundation.caching import cached
from .._foundation.devices import CPU
from .._foundation.functions import gradient
from .._foundation.precision import LOOSE_ROUNDING
from .._structure.chart import Chart
from .._structure.scales import centre_and_spread
from ..kernels import Loop, Noise, sent_like
from .mixture import Mixture
from .moves import Draws, MarkovChain, Trial, double

_ACCEPTANCE, _LEAST_EXPONENT = 0.8, 0.15
# A position's length changes by at most this in a trial, and within this of the median it is noise.
_GROWTH, _ALIKE = 8.0, 3.0
_GROUPS = 7
# Of the logarithm of a trajectory's step. It breaks resonances, and is more where wells differ.
_LEAST_JITTER = 0.2
# Trajectories are lengthened for as long as that takes them so much further, in the mean square.
_WORTH_LENGTHENING = 1.5


@dataclass(frozen=True, eq=False)
class Hmc(MarkovChain):
    """A round is `count` trajectories of so many `leaps`, in the coordinates of the chart.

    Attributes:
        lengths: 1/√E[V′²] for each position. A leap with a unit momentum goes `step` times as far.
        mixture: where the wells are known, a jump is proposed from it before each trajectory.
        is_heating: the error in a cold state's energy has one sign, so only a blow-up is rejected.
        dtype: of the forces.
        travel: the mean square move of a trajectory of this length, and of one half as long.
        room: the rejections wanted over those of the last trial. The step changes by that to the
            power `exponent`.
    """

    chart: Chart
    lengths: Tensor
    step: float
    mixture: Mixture | None = None
    is_heating: bool = False
    dtype: torch.dtype = torch.float64
    leaps: int = 4
    count: int = 1
    jitter: float = _LEAST_JITTER
    travel: tuple[float, float] = (0, 0)
    room: float = 1
    exponent: float = 0.5

    @property
    def steps(self) -> int:
        return self.leaps * self.count

    def states(self, x: Tensor) -> Tensor:
        return self.chart.wrapped_positions(x)

    @cached
    def _turn(self, device: torch.device) -> Loop:
        """Judges a trajectory, tries a jump, and begins the next trajectory."""
        dim, mixture = len(self.lengths), self.mixture and self.mixture.to(device)
        log_density = lambda y: self.chart.log_density(y)[:, None]
        periods = sent_like(self.chart.periods, double(device))
        step, jitter, slack = sent_like([self.step, self.jitter, self.is_heating * dim], periods)

        def turn(y: Tensor, p: Tensor, _: Tensor, power: Tensor, *rest: Tensor) -> list[Tensor]:
            old, old_log, level, chances, powers, normals = rest
            fresh, shake, uniforms, proposed = normals.tensor_split([dim, dim + 1, dim + 4], 1)
            uniforms = 0.5 + 0.5 * torch.erf(uniforms * math.sqrt(0.5))
            log_mu = log_density(y)
            gain = log_mu - p.square().sum(1, keepdim=True) / 2 - level
            gain = gain.where(gain == gain, -math.inf)
            accept = uniforms[:, :1].log() < gain + slack
            y = nearest_image(y, periods) if any(self.chart.periods) else y
            y, log_mu = y.where(accept, old), log_mu.where(accept, old_log)
            if mixture:
                trial, log_proposal = mixture.propose(uniforms[:, 1:2], proposed)
                there, odds = log_density(trial), (mixture.log_density(y) - log_proposal)[:, None]
                jumps = uniforms[:, 2:].log() < there - log_mu + odds
                y, log_mu = trial.where(jumps, y), there.where(jumps, log_mu)
            level = log_mu - fresh.square().sum(1, keepdim=True) / 2
            chances = chances + gain.clamp_max(0).exp()
            # The mean square slopes, and a count. A trajectory that blew up would swamp them.
            counts = (gain > -dim) & (gain < math.inf)
            powers = powers + torch.cat([power, torch.ones_like(gain)], 1).where(counts, 0)
            begun = [y, fresh, step * (jitter * shake).exp(), torch.zeros_like(y)]
            return [*begun, y, log_mu, level, chances, powers]

        noise = Noise(dim + 4 + dim * bool(mixture))
        return Loop(
            [dim, dim, 1, dim, dim, 1, 1, 1, dim + 1], periods[:0], advance=turn, noise=noise
        )

    @cached
    def _leap(self, device: torch.device) -> Loop:
        """On the first parts of the same carry. Rough forces only lower the acceptance."""
        dim, like = len(self.lengths), double(device).to(self.dtype)
        lengths = sent_like(self.lengths, like)

        def leap(y: Tensor, p: Tensor, step: Tensor, power: Tensor, _: Tensor) -> list[Tensor]:
            y = y + step / 2 * lengths * p
            slope = gradient(self.chart.log_density, y)
            p = p + step * lengths * slope
            return [y + step / 2 * lengths * p, p, step, power + slope * slope]

        return Loop([dim, dim, 1, dim], like, advance=leap)

    def run(self, x: Tensor, draws: Draws, rounds: int) -> Iterator[list[Tensor]]:
        """The parts of the carry at the start, and after each round."""
        turn, leap = self._turn(x.device), self._leap(x.device)
        nowhere = x.new_full((len(x), 1), -math.inf)
        carry = turn.carry({0: x, 4: x, 5: nowhere, 6: nowhere})
        moving = carry[: sum(leap.widths)]
        for done in range(rounds * self.count + 1):
            if done:
                leap.run(own := moving.to(leap.like.dtype), stride=self.leaps)
                moving.copy_(own)
            turn.run(carry, seed=draws.seed, replica=draws.replicas.start, step=done)
            if not done % self.count:
                yield turn.parts(carry)

    def moved(self, x: Tensor, draws: Draws, rounds: int) -> Tensor:
        return deque(self.run(x, draws, rounds), 1)[0][0]

    def seconds(self, device: torch.device) -> float:
        leap, turn = (loop(CPU).timing(device).step for loop in (self._leap, self._turn))
        return self.count * (self.leaps * leap + turn)

    def trial(self, x: Tensor, seed: int, rounds: int) -> Trial:
        seen = []
        for parts in self.run(x, Draws.all(seed, len(x)), rounds):
            seen.append((parts[0].clone(), parts[5].clone()))
        path, logs = map(torch.stack, zip(*seen, strict=True))
        acceptance = (float(parts[7].mean()) - 1) / (rounds * self.count)
        room = (1 - _ACCEPTANCE) / max(1 - acceptance, 1e-3)
        # Rejections grow with the square of the step, or faster, which shows as an overshoot.
        overshot = (room - 1) * (self.room - 1) < 0
        exponent = min(max(self.exponent * (0.6 if overshot else 1.5), _LEAST_EXPONENT), 0.5)
        step = self.step * min(max(room**exponent, 0.4), 1.5)
        lengths = self.lengths
        jitter = self.jitter
        periods = x.new_tensor(self.chart.periods)
        if acceptance > 0.1:
            power = (parts[8][:, :-1] / parts[8][:, -1:]).nan_to_num(math.inf) / self.leaps
            # A median of means, since most walkers may meet no force and a few an enormous one.
            means = torch.stack(
                [power[i::_GROUPS].nan_to_num(0, 0).mean(0) for i in range(_GROUPS)]
            )
            found = means.median(0).values.rsqrt().clamp(lengths / _GROWTH, lengths * _GROWTH)
            # Where nothing pushes, as in a flat well, the walkers' spread is the length.
            found = found.minimum(2 * centre_and_spread(path[-1], periods)[1].maximum(lengths / 2))
            lengths = found.median().where(
                (found / found.median()).log().abs() < math.log(_ALIKE), found
            )
            quartiles = (
                (power * lengths**2).mean(1).log().nan_to_num().quantile(x.new_tensor([0.25, 0.75]))
            )
            jitter = min(max(float(quartiles.diff()) / 2, _LEAST_JITTER), 1)
        is_steady = bool((lengths / self.lengths).log().abs().max() < math.log(_ALIKE))
        is_tuned = is_steady and (0.5 < room < 2 or (room >= 2 and step > 1))
        travel = (
            float((nearest_image(path.diff(dim=0), periods) / lengths).square().mean()) / self.count
        )
        move = replace(
            self,
            lengths=lengths,
            step=min(step, 1.5),
            jitter=jitter,
            room=room,
            exponent=exponent,
            travel=(travel, self.travel[1]),
            is_heating=self.is_heating and not is_tuned,
            dtype=self._precision(path[-1], lengths),
        )
        return Trial(path, logs, move, is_tuned and not self.is_heating)

    def with_precision(self, x: Tensor) -> Hmc:
        return replace(self, dtype=self._precision(x, self.lengths))

    def _precision(self, x: Tensor, lengths: Tensor) -> torch.dtype:
        """Forces with loops are most of the cost, so they get float32 where that resolves them."""
        program, fine = self._turn(CPU).program, lengths / x.abs().amax(0)
        resolves = fine.min() > 100 * LOOSE_ROUNDING and lengths.log10().abs().max() < 4
        return torch.float32 if program and program.has_loops and resolves else torch.float64

    def longer(self) -> Hmc:
        if self.travel[0] > _WORTH_LENGTHENING * self.travel[1]:
            return replace(self, leaps=2 * self.leaps, travel=(0, self.travel[0]))
        return replace(self, count=2 * self.count, travel=(0, math.inf))

    def shortened(self, steps: int) -> Hmc:
        return replace(self, leaps=min(self.leaps, steps), count=1)

    def unsettled(self, rounds: int) -> str:
        return (
            f"the stationary starts had not settled after {rounds * self.steps} steps: their Markov "
            "chains did not converge. The system may be solid or glassy, have several phases or "
            "many deep wells, or not be confined. Pass a start or a sampler"
        )
