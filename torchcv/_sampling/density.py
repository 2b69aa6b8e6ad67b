"""Ensembles and rules from a fit to the density."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .._foundation.caching import cached
from .._quadrature.product import ProductRule
from .._quadrature.quasi_monte_carlo import Proposal, QuasiMonteCarlo
from .._quadrature.rules import Rule
from .._structure.chart import Chart
from .._structure.domain import defined_positions
from .._structure.scales import centre_and_spread, well_widths
from .._structure.structure import Structure
from .._structure.wells import LogDensity, Wells
from ..kernels import Loop, Noise, sent, sent_like
from .ensemble import Ensemble, sampling_loop
from .mala import Mala
from .mixture import Mixture, efficiency, fit_mixture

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


@dataclass(frozen=True, eq=False)
class DensityFit:
    """A `proposal` for importance sampling, and the greatest log-density that was found.

    Either `mixture` and `wells` are known, or uniform draws on a torus are accepted often enough.
    """

    density: LogDensity
    proposal: Proposal
    efficiency: float
    peak: float
    summit: Tensor
    acceptance: float = 0
    wells: Wells | None = None
    mixture: Mixture | None = None

    @classmethod
    def of(cls, dynamics: Dynamics) -> DensityFit:
        density = LogDensity(chart := Chart(dynamics))
        periods, uniform, hints = density.periods, 0.0, None
        if periods.all():
            q = density.uniforms(max(256, 2**16 // dynamics.dim), dynamics.dim) * periods
            logs = density(q)
            peak, uniform, hints = float(logs.max()), efficiency(logs), q[logs.topk(64).indices]
            if (acceptance := float((logs - peak).exp().mean())) >= _LEAST_ACCEPTANCE:
                return cls(density, _Uniform(periods), uniform, peak, q[logs.argmax()], acceptance)
        elif dynamics.geometry.curved:
            # Two sizes, since the hints' spread sets the first steps from them.
            hints = chart.coordinates(defined_positions(dynamics))
            hints = torch.cat([hints, 0.99 * hints])
        wells = density.wells(hints)
        mixture, quality = fit_mixture(density, wells)
        # The uniform proposal keeps an integrand smooth, which is worth some efficiency.
        proposal, quality = (
            (mixture, quality) if quality > 5 * uniform else (_Uniform(periods), uniform)
        )
        peak = float(wells.log_densities.max())
        return cls(density, proposal, quality, peak, wells.centres[0], 0, wells, mixture)

    def _box(self, states: Tensor) -> list[list[float]]:
        """For `ProductRule`: out to where even a fifth power of the distance has no weight left."""
        density, chart, periods = self.density, self.density.chart, self.density.periods
        typical = chart.coordinates(states[:, : len(periods)])
        centre, spread = centre_and_spread(typical, periods)
        finest = torch.minimum(spread, well_widths(chart.log_density, typical))
        low, high = torch.zeros_like(periods), periods
        if self.wells is not None:
            finest = torch.minimum(finest, 2 * self.wells.widths.amin(0))
            starts = torch.cat([typical, self.wells.centres.repeat(64, 1)]).repeat(16, 1)
            outwards = centre + (starts - centre) * 2 ** (
                12 * density.uniforms(len(starts), 1) ** 3
            )
            around = density.scattered(starts, finest * 8 ** density.uniforms(len(starts), 1))
            q = torch.cat([outwards, around])
            distance = ((q - centre) / spread * (periods == 0)).norm(dim=1)
            q = q[density(q) + 5 * distance.log1p() > self.peak - 22]
            low, high = q.amin(0).where(periods == 0, low), q.amax(0).where(periods == 0, high)
        return torch.stack([low, high, centre, 3 * spread, finest], 1).tolist()

    def quasi_monte_carlo(self) -> Rule:
        return QuasiMonteCarlo(self.density.chart, self.peak, self.proposal, self.efficiency)

    @cached
    def rules(self, states: Tensor) -> list[Rule]:
        """Best first, for these typical states."""
        chart, rules = self.density.chart, [self.quasi_monte_carlo()]
        if chart.dynamics.size - len(chart.dummies) > _MOST_GRID_AXES:
            return rules
        product = ProductRule(chart, self.peak, self._box(states))
        return [product, *rules] if product.size(0) <= _LARGEST_QUADRATURE else rules


class _Fitted(Ensemble):
    def __init__(self, fit: DensityFit) -> None:
        super().__init__(fit.density.chart.dynamics)
        self._fit, self._chart = fit, fit.density.chart

    def compile_ahead(self, device: torch.device) -> None:
        if momenta := self.dynamics.size - self.dynamics.dim:
            self._noise_loop(device, Noise(momenta)).compile_ahead()

    def rules(self, structure: Structure) -> list[Rule]:
        return self._fit.rules(self.typical_states) + super().rules(structure)


class RejectionEnsemble(_Fitted):
    """Exact draws on a torus."""

    def _draw(
        self, seed: int, replicas: range, total: int, device: torch.device, dt: float | None
    ) -> Tensor:
        loop = self._loop(device)
        carry = loop.carry([sent(self._fit.summit, device).expand(len(replicas), -1)])
        loop.run(carry, seed=seed, replica=replicas.start, reads=self._attempts)
        return self._chart.positions(loop.parts(carry)[0])

    @property
    def start_seconds(self) -> float:
        return self._loop(torch.device("cpu")).seconds(self._attempts)

    @property
    def _attempts(self) -> int:
        return math.ceil(math.log(_MISS) / math.log1p(-0.95 * self._fit.acceptance))

    def compile_ahead(self, device: torch.device) -> None:
        self._loop(device).compile_ahead()
        super().compile_ahead(device)

    @cached
    def _loop(self, device: torch.device) -> Loop:
        """Keeps the last accepted of a fixed number of attempts, so no count goes to the host.

        Should a state exceed the bound from the scan, leaving it becomes harder in proportion.
        That is a Metropolis correction, which repairs what the wrong bound would have done.
        """
        periods, dim = sent(self._fit.density.periods, device), self.dynamics.dim
        peak = sent_like(self._fit.peak, periods)

        def attempt(q: Tensor, excess: Tensor, uniforms: Tensor) -> list[Tensor]:
            trial = uniforms[:, :dim] * periods
            log_mu = (self._chart.log_density(trial) - peak)[:, None]
            accept = uniforms[:, dim:] < (log_mu - excess).exp()
            return [torch.where(accept, trial, q), torch.where(accept, log_mu.clamp_min(0), excess)]

        return sampling_loop([dim, 1], device, attempt, Noise(dim + 1, uniform=True))


class MalaEnsemble(_Fitted):
    def __init__(self, fit: DensityFit, chains: Mala, converged: bool) -> None:
        super().__init__(fit)
        assert fit.wells is not None
        self._chains = chains
        self.has_one_well = len(fit.wells.centres) == 1 and not fit.density.periods.any()
        if not converged:
            self.warnings = (
                "the Markov chains that draw the stationary starts did not converge, so the wells of "
                f"the {self.dynamics.density_name} may have the wrong weights. Pass a sampler",
            )

    def _draw(
        self, seed: int, replicas: range, total: int, device: torch.device, dt: float | None
    ) -> Tensor:
        return self._chart.wrapped_positions(self._chains.draw(seed, replicas, device))

    @property
    def start_seconds(self) -> float:
        return self._chains.draw_seconds

    def _draw_roughly(self, seed: int, count: int, device: torch.device) -> Tensor:
        chains = range(seed % 2**20, seed % 2**20 + count)
        return self._chart.positions(self._chains.draw(seed, chains, device, steps=6))


def fitted_ensemble(dynamics: Dynamics) -> Ensemble:
    fit = DensityFit.of(dynamics)
    density, mixture = fit.density, fit.mixture
    if mixture is None or fit.wells is None:
        return RejectionEnsemble(fit)

    def resampled(count: int) -> Tensor:
        """Roughly stationary positions, by importance resampling with the tails favoured."""
        q, log_proposal = mixture.from_cube(density.uniforms(4 * count, dynamics.dim + 1))
        weights = (0.9 * density(q) - log_proposal).softmax(0)
        return q[torch.multinomial(weights, count, True, generator=density.generator)]

    chains = Mala(density.chart.log_density, mixture)
    return MalaEnsemble(fit, chains, chains.settle(fit.wells, resampled))
