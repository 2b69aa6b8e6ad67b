"""Laws that are known through their density."""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from ..kernels import Loop, Noise, sent, sent_like
from .chains import Chains
from .chart import Chart
from .law import Law, sampling_loop
from .mixture import Mixture, efficiency, fit_mixture
from .quadrature import Quadrature
from .quasi_monte_carlo import Proposal, QuasiMonteCarlo
from .rules import Rule
from .scales import centre_and_spread, well_widths
from .wells import Landscape

_LEAST_ACCEPTANCE = 0.05
# The chance that all of a replica's attempts are rejected.
_MISS = 1e-7
# A grid grows exponentially with its coordinates: the most of those, and of its points.
_MOST_GRID_AXES, _LARGEST_QUADRATURE = 6, 2**24


class _Uniform:
    def __init__(self, periods: Tensor) -> None:
        self._periods = periods

    def from_cube(self, u: Tensor) -> tuple[Tensor, Tensor]:
        return u[:, 1:] * sent_like(self._periods, u), u.new_zeros(len(u))


class DensityLaw(Law):
    """Draws by rejection on a torus where that is efficient, and otherwise by Markov chains."""

    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__(dynamics)
        self._chart = chart = Chart(dynamics)
        self._landscape = landscape = Landscape(chart)
        periods = landscape.periods
        self._proposal: Proposal = _Uniform(periods)
        self._mixture: Mixture | None = None
        self._efficiency, hints = 0.0, None
        if periods.all():
            q = landscape.uniforms(max(256, 2**16 // dynamics.dim), dynamics.dim) * periods
            heights = landscape.height(q)
            self._peak, self._summit = float(heights.max()), q[heights.argmax()]
            self._acceptance = float((heights - self._peak).exp().mean())
            self._efficiency, hints = efficiency(heights), q[heights.topk(64).indices]
            if self._acceptance >= _LEAST_ACCEPTANCE:
                return
        if hints is None and dynamics.geometry.curved:
            # Two sizes, since the hints' spread sets the first steps from them.
            hints = chart.coordinates(dynamics.defined_positions())
            hints = torch.cat([hints, 0.99 * hints])
        self._wells = landscape.wells(hints)
        self._peak = float(self._wells.heights.max())
        self.has_one_well = len(self._wells.centres) == 1 and not periods.any()
        self._mixture, quality = fit_mixture(landscape, self._wells)
        # The uniform proposal keeps an integrand smooth, which is worth some efficiency.
        if quality > 5 * self._efficiency:
            self._proposal, self._efficiency = self._mixture, quality

    def _resampled(self, count: int) -> Tensor:
        """Roughly stationary positions, by importance resampling with the tails favoured."""
        assert self._mixture is not None
        landscape = self._landscape
        q, log_proposal = self._mixture.from_cube(
            landscape.uniforms(4 * count, self.dynamics.dim + 1)
        )
        weights = (0.9 * landscape.height(q) - log_proposal).softmax(0)
        return q[torch.multinomial(weights, count, True, generator=landscape.generator)]

    @cached_property
    def _chains(self) -> Chains:
        assert self._mixture is not None
        chains = Chains(self._chart.log_density, self._mixture, self._wells, self._resampled)
        if not chains.settled:
            self.doubts.append(
                "the Markov chains that draw the stationary starts did not converge, so the wells of "
                f"the {self.dynamics.density_name} may have the wrong weights. Pass a sampler"
            )
        return chains

    def _draw(
        self, seed: int, replicas: range, total: int, device: torch.device, dt: float | None
    ) -> Tensor:
        if self._mixture is not None:
            return self._chart.wrapped_positions(self._chains.draw(seed, replicas, device))
        loop = self._rejection_loop(device)
        carry = loop.carry([sent(self._summit, device).expand(len(replicas), -1)])
        loop.run(carry, seed=seed, replica=replicas.start, reads=self._attempts)
        return self._chart.positions(loop.parts(carry)[0])

    @property
    def start_seconds(self) -> float:
        if self._mixture is not None:
            return self._chains.draw_seconds
        return self._rejection_loop(torch.device("cpu")).seconds(self._attempts)

    @property
    def _attempts(self) -> int:
        return math.ceil(math.log(_MISS) / math.log1p(-0.95 * self._acceptance))

    def _draw_roughly(self, seed: int, count: int, device: torch.device) -> Tensor:
        if self._mixture is None:
            return super()._draw_roughly(seed, count, device)
        first = seed % 2**20
        return self._chart.positions(
            self._chains.draw(seed, range(first, first + count), device, steps=6)
        )

    def compile_ahead(self, device: torch.device) -> None:
        if self._mixture is None:
            self._rejection_loop(device).compile_ahead()
        if momenta := self.dynamics.size - self.dynamics.dim:
            self._noise_loop(device, Noise(momenta)).compile_ahead()

    def _rejection_loop(self, device: torch.device) -> Loop:
        return self.remember(("rejection", device), lambda: self._rejection(device))

    def _rejection(self, device: torch.device) -> Loop:
        """Keeps the last accepted of a fixed number of attempts, so no count goes to the host.

        Should a state exceed the bound from the scan, leaving it becomes harder in proportion.
        That is a Metropolis correction, which repairs what the wrong bound would have done.
        """
        periods, dim = sent(self._landscape.periods, device), self.dynamics.dim
        peak = sent_like(self._peak, periods)

        def attempt(q: Tensor, excess: Tensor, uniforms: Tensor) -> list[Tensor]:
            trial = uniforms[:, :dim] * periods
            height = (self._chart.log_density(trial) - peak)[:, None]
            accept = uniforms[:, dim:] < (height - excess).exp()
            return [torch.where(accept, trial, q), torch.where(accept, height.clamp_min(0), excess)]

        return sampling_loop([dim, 1], device, attempt, Noise(dim + 1, uniform=True))

    def _box(self) -> list[list[float]]:
        """For `Quadrature`: out to where even a fifth power of the distance has no weight left."""
        periods = self._landscape.periods
        probes = self._chart.coordinates(self.probes[:, : self.dynamics.dim])
        centre, spread = centre_and_spread(probes, periods)
        finest = torch.minimum(spread, well_widths(self._chart.log_density, probes))
        low, high = torch.zeros_like(periods), periods
        if self._mixture is not None:
            finest = torch.minimum(finest, 2 * self._wells.widths.amin(0))
            starts = torch.cat([probes, self._wells.centres.repeat(64, 1)]).repeat(16, 1)
            outwards = centre + (starts - centre) * 2 ** (
                12 * self._landscape.uniforms(len(starts), 1) ** 3
            )
            q = torch.cat(
                [
                    outwards,
                    self._landscape.scattered(
                        starts, finest * 8 ** self._landscape.uniforms(len(starts), 1)
                    ),
                ]
            )
            distance = ((q - centre) / spread * (periods == 0)).norm(dim=1)
            q = q[self._landscape.height(q) + 5 * distance.log1p() > self._peak - 22]
            low, high = q.amin(0).where(periods == 0, low), q.amax(0).where(periods == 0, high)
        return torch.stack([low, high, centre, 3 * spread, finest], 1).tolist()

    def _rules(self) -> dict[str, Rule]:
        rules: list[Rule] = [
            QuasiMonteCarlo(self._chart, self._peak, self._proposal, self._efficiency)
        ]
        if self.dynamics.size - len(self._chart.dummies) <= _MOST_GRID_AXES:
            quadrature = Quadrature(self._chart, self._peak, self._box())
            rules = [quadrature, *rules] if quadrature.size(0) <= _LARGEST_QUADRATURE else rules
        return {rule.name: rule for rule in rules} | super()._rules()
