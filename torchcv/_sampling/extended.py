"""The law of a fluid, a chain or a lattice, whose wells are too many to find and fit."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._dynamics.dynamics import Dynamics
from .._foundation.functions import Function
from .._foundation.seeds import stream
from .._quadrature.rules import Rule
from .._structure.chart import Chart
from .._structure.scales import centre_and_spread
from .._structure.structure import Structure
from .._structure.wells import LogDensity
from ..kernels import Noise, phase, sent
from .convergence import is_settled, slow_features
from .ensemble import Ensemble, from_pool
from .ghmc import TRAJECTORIES, Ghmc, Reached

# Wells are found and fitted up to so many positions, at a cost that grows with their cube.
MOST_FITTED = 256
_FIRST_STEPS, _MOST_STEPS, _MOST_TUNINGS = 64, 2**15, 16
# The most that one run of all chains may take, by the cost model, before settling is given up. The
# shorter time is for a law that is not `patient`, since another method can take its place.
_LONGEST_SECONDS, _TRIAL_SECONDS = 40.0, 1.0
_ACCEPTANCE = 0.8
# A position's scale grows by at most this in one run, and within this of the median it is noise.
_GROWTH, _ALIKE = 8.0, 3.0
# In thermal lengths, 1/√E[V′²]: a particle that has gone this far has left its cage.
_CAGE = 5.0
# The correlation with the start that may be left, on average over the positions.
_CORRELATION = 0.15
# Coordinates this far apart are the same direction of two particles, in 2 or 3 dimensions alike.
_PARTNER = 6


def unfused(name: str, obstacle: str | None) -> ValueError:
    """The error for a large system that is not fused, whose starts would take hours."""
    return ValueError(
        f"{name} must be fused for the stationary starts of so large a system to be found, but "
        f"{obstacle}. Pass a sampler, or simulate elsewhere and use from_series"
    )


def _caged(moves: Tensor, cages: Tensor) -> Tensor:
    """The coordinates that have stayed near their start.

    The others need not have crossed the box, since they began evenly spread over it.
    """
    nearness = (moves / cages).cos().mean(0)
    return (nearness > max(_CORRELATION, 4 / math.sqrt(len(moves)))) | (
        nearness.mean() > _CORRELATION
    )


class ExtendedEnsemble(Ensemble):
    """Relaxes scattered states, heats them, and doubles a run until it forgets its start.

    On a torus each draw repeats all that from a start of its own. On lines, where there is no even
    way to scatter states, it begins where one of the chains ended, and runs twice as long again.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__(dynamics)
        self._chart = chart = Chart(dynamics)
        self._density = LogDensity(chart)
        self._periods = periods = self._density.periods
        self._ghmc, self._on_a_torus = Ghmc(chart.log_density, periods), bool(periods.all())

    def settled(self, patient: bool = True) -> ExtendedEnsemble:
        dim = self.dynamics.dim
        if dim > MOST_FITTED and self._ghmc.obstacle:
            raise unfused(self.dynamics.density_name, self._ghmc.obstacle)
        with phase("settling the starts"):
            heated = self._tuned(self._relaxed(max(64 if self._on_a_torus else 128, 2**14 // dim)))
            self._settled = self._settle(heated, _LONGEST_SECONDS if patient else _TRIAL_SECONDS)
        positions = self._positions(self._pool)
        self.typical_states = self._completed(positions, 0, range(len(positions))).contiguous()
        if not self._settled:
            self.warnings = (
                f"the stationary starts had not settled after {self._steps} steps: the system may "
                "be solid or glassy, have several phases, not be confined, or be too large. Pass a "
                "sampler",
            )
        return self

    def _run(self, x: Tensor, seed: int, first: int, steps: int, heating: bool = False) -> Reached:
        return self._ghmc.run(x, self._step * self._lengths, seed, first, steps, heating)

    def _relaxed(self, count: int) -> Tensor:
        """On lines, half of the starts lean to one side as a whole, as an ordered phase does."""
        density, periods = self._density, self._periods
        radii = 10 ** (12 * density.uniforms(count, 1) - 6)
        leaning = torch.arange(count) < count // 2
        sides = (density.uniforms(count, 1) - 0.5).sign() * leaning[:, None]
        q = density.scattered(3 * radii * sides, radii)
        lengths = torch.where(periods > 0, periods / 50, radii / 10)
        q = self._ghmc.relaxed(q, lengths, 1 if self._on_a_torus else 4)
        log_mu = density(q)
        density.require_finite_somewhere(log_mu)
        # Thermal energy is about dim/2, so one that is further down is still on its way.
        good = (log_mu >= log_mu.max() - len(periods)).nonzero()[:, 0]
        return q[good[torch.arange(count) * len(good) // count]]

    def _thermal_length(self, q: Tensor) -> float:
        """How far all positions must move at random for the energy to rise by kT/2 each."""
        lengths = torch.logspace(-15, 15, 61, dtype=q.dtype)[:, None]
        if self._on_a_torus:
            lengths = lengths[lengths[:, 0] < self._periods.min()]
        shifts = lengths * (self._density.uniforms(1, len(q)) - 0.5) * math.sqrt(12)
        log_mu = self._density(torch.cat([q[None], q + shifts]))
        falls = log_mu[0] - log_mu[1:] > len(q) / 2
        if not (falls.any() or self._on_a_torus) or log_mu[0] == math.inf or q.abs().max() > 1e20:
            raise self._density.not_confining()
        return float(lengths[falls][0] if falls.any() else lengths[-1]) / 2

    def _tuned(self, q: Tensor) -> Reached:
        """Heats the chains, while each position finds its own length and all of them a step."""
        self._lengths = torch.full_like(self._periods, self._thermal_length(q[0]))
        widest = torch.where(self._periods > 0, self._periods / (2 * math.pi), math.inf)
        self._step, x = len(widest) ** -0.25, pad(q, (0, len(widest)))
        for turn in range(_MOST_TUNINGS):
            reached = self._run(x, stream(0, "heating", turn), 0, _FIRST_STEPS, True)
            x, old = reached.states, self._lengths
            if reached.acceptance.mean() > 0.1:
                found = reached.power.nan_to_num(math.inf).median(0).values.rsqrt()
                found = found.clamp(old / _GROWTH, old * _GROWTH).minimum(widest)
                is_alike = (found / found.median()).log().abs() < math.log(_ALIKE)
                self._lengths = found.where(~is_alike, found.median())
            is_steady = (self._lengths / old).log().abs().max() < math.log(_ALIKE)
            if self._adapt(reached) and is_steady and turn > 1:
                break
        return reached

    def _adapt(self, reached: Reached) -> bool:
        """Whether the step was about right. Rejections grow with its square."""
        ratio = (1 - _ACCEPTANCE) / max(1 - float(reached.acceptance.mean()), 1e-3)
        self._step *= min(max(math.sqrt(ratio), 0.4), 1.5)
        return 0.5 < ratio < 2

    def _settle(self, before: Reached, most_seconds: float) -> bool:
        self._steps = _FIRST_STEPS
        while True:
            after = self._run(before.states, stream(0, "settling", self._steps), 0, self._steps)
            self._pool = after.states
            if self._forgot(before, after):
                return True
            seconds = len(self._pool) * self._ghmc.seconds(2 * self._steps)
            if self._steps >= _MOST_STEPS or seconds > most_seconds:
                return False
            self._adapt(after)
            before, self._steps = after, 2 * self._steps

    def _forgot(self, before: Reached, after: Reached) -> bool:
        """The energy must have stopped drifting, and no position or pair of them be trapped."""
        change = after.log_mu - before.log_mu
        drifts = not abs(change.mean()) <= 3 * change.std() / math.sqrt(len(change))
        if drifts or after.acceptance.mean() < _ACCEPTANCE / 2:
            return False
        dim, periods = self.dynamics.dim, self._periods
        old, new = (each.states[:, :dim] for each in (before, after))
        watched = torch.ones(dim, dtype=torch.bool)
        if self._on_a_torus:
            # A solid drifts as a whole, so differences count too.
            turns = old / periods, new / periods
            old, new = (torch.cat([q, q - q.roll(_PARTNER, 1)], 1) for q in turns)
            watched = _caged(new - old, (_CAGE * self._lengths / periods).repeat(2))
            periods = periods.new_ones(2 * dim)
        centre, spread = centre_and_spread(new, periods)

        def features(q: Tensor, log_mu: Tensor) -> Tensor:
            own = slow_features(q, centre, spread, periods.tolist()).unflatten(1, (2, -1))
            collective = own[..., :dim].mean(2)
            return torch.cat([own[..., watched].flatten(1), collective, log_mu[:, None]], 1)

        both = features(old, before.log_mu), features(new, after.log_mu)
        first, second = ((x - x.mean(0)) / x.std(0) for x in both)
        correlation = (first * second).mean(0).nan_to_num(0)
        return is_settled(*both) and bool(correlation.mean() < _CORRELATION)

    def _positions(self, x: Tensor) -> Tensor:
        return self._chart.wrapped_positions(x[:, : self.dynamics.dim])

    def _draw(
        self, seed: int, replicas: range, total: int, device: torch.device, dt: float | None
    ) -> Tensor:
        ghmc, dim = self._ghmc, self.dynamics.dim
        x = spare = from_pool(self._pool, replicas, device)
        if self._settled and self._on_a_torus:
            periods = sent(self._periods, device)
            q = periods * self.noise(stream(seed, "scatter"), replicas, device, Noise(dim, True))
            x = pad(ghmc.relaxed(q, periods / 50), (0, dim))
        for turn, heating in enumerate([self._settled and self._on_a_torus, False]):
            reached = self._run(x, stream(seed, turn), replicas.start, self._length, heating)
            # Only a start that was never relaxed has no chance in any of its trajectories.
            x = reached.states.where(reached.acceptance[:, None] > math.exp(-dim), spare)
        return self._positions(x)

    def _draw_roughly(self, seed: int, count: int, device: torch.device) -> Tensor:
        first = seed % 2**20
        x = from_pool(self._pool, range(first, first + count), device)
        return self._positions(self._run(x, seed, first, 4 * TRAJECTORIES).states)

    @property
    def _length(self) -> int:
        """Of each of a draw's two runs. Where the chains did not settle, no length would do."""
        return self._steps if self._settled else _FIRST_STEPS

    @property
    def start_seconds(self) -> float:
        return self._ghmc.seconds(2 * self._length, self._on_a_torus)

    def rough_mean(self, function: Function, rule: Callable[[], Rule]) -> Tensor:
        """Fresh states are dear."""
        return function(self.typical_states).mean(0)

    def rules(self, structure: Structure) -> list[Rule]:
        return [self._monte_carlo(self.start_seconds)]
