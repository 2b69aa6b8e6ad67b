"""A proposal that is fitted to the density, and exact draws by rejection."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .._foundation.caching import cached
from .._foundation.devices import CPU
from .._structure.basins import Basins
from .._structure.chart import Chart
from .._structure.domain import defined_positions
from .._structure.wells import LogDensity, Wells
from ..kernels import Loop, Noise, sent, sent_like
from .mixture import Fitted, Mixture, efficiency, fit_mixture
from .moves import Draws, Move

# Wells are found and fitted up to so many positions, at a cost that grows with their cube.
MOST_FITTED = 256
# A larger torus, as of a fluid, has too many wells for any few to matter.
_MOST_CIRCLES = 32
_LEAST_ACCEPTANCE = 0.05
# A mixture proposes jumps if at least one of so many counts.
_LEAST_JUMPS = 500
# The chance that all of a replica's attempts are rejected.
_MISS = 1e-7


class Uniform:
    def __init__(self, periods: Tensor) -> None:
        self._periods = periods

    def from_cube(self, u: Tensor) -> tuple[Tensor, Tensor]:
        return u[:, 1:] * sent_like(self._periods, u), u.new_zeros(len(u))


@dataclass(frozen=True, eq=False)
class DensityFit:
    """A `proposal` for importance sampling, and the greatest log-density that was found.

    Attributes:
        tops: relaxed states, the user's first; or the best of the uniform draws.
        acceptance: of uniform draws on a torus, if that is so high that nothing else was sought.
        finest: the least width along each axis, of the pits within a well too.
    """

    density: LogDensity
    proposal: Mixture | Uniform
    efficiency: float
    peak: float
    tops: Tensor
    acceptance: float = 0
    wells: Wells | None = None
    mixture: Mixture | None = None
    basins: Basins | None = None
    finest: Tensor | None = None
    # Whether or not its mixture is used.
    fitted: Fitted | None = None

    @classmethod
    def of(cls, dynamics: Dynamics, earlier: Fitted | None = None) -> DensityFit:
        """The wells are sought anew, whatever was `fitted` to an `earlier` density."""
        density = LogDensity(chart := Chart(dynamics))
        periods, is_small = density.periods, dynamics.dim <= MOST_FITTED
        peak = uniform = 0.0
        hints = (
            [] if dynamics.start is None else [chart.coordinates(dynamics.start[:, : dynamics.dim])]
        )
        if periods.all() and is_small:
            q = density.uniforms(max(256, 2**16 // dynamics.dim), dynamics.dim) * periods
            logs = density(q)
            peak, uniform = float(logs.max()), efficiency(logs)
            if (acceptance := float((logs - peak).exp().mean())) >= _LEAST_ACCEPTANCE:
                return cls(
                    density, Uniform(periods), uniform, peak, q[logs.argmax(), None], acceptance
                )
            hints.append(q[logs.topk(64).indices])
        elif dynamics.geometry.curved:
            hints.append(chart.coordinates(defined_positions(dynamics)))
        tops = density.tops(torch.cat(hints) if hints else None)
        if not is_small or (periods.all() and dynamics.dim > _MOST_CIRCLES):
            return cls(density, Uniform(periods), uniform, peak, tops)
        wells = density.wells(tops)
        basins = Basins.of(density, wells)
        finest, wells = wells.widths.amin(0), density.wells_at(basins.centres)
        mixture, quality, _ = fitted = fit_mixture(density, wells, basins, earlier)
        # The uniform proposal keeps an integrand smooth, which is worth some efficiency.
        proposal, best = (
            (mixture, quality) if quality > 5 * uniform else (Uniform(periods), uniform)
        )
        peak, proposes = float(wells.log_densities.max()), quality * _LEAST_JUMPS > 1
        jumps = mixture if proposes else None
        return cls(density, proposal, best, peak, tops, 0, wells, jumps, basins, finest, fitted)

    def starts(self, count: int) -> Tensor:
        """Walkers as unlike as can be found, the likeliest first."""
        density, mixture = self.density, self.mixture
        if mixture is None or self.wells is None:
            density.require_finite_somewhere(logs := density(self.tops))
            given = 0 if (start := density.chart.dynamics.start) is None else len(start)
            # What lies below the user's states is taken to be trapped. Otherwise it may be a phase.
            least = logs[:given].min() - 1 if given else logs.max() - len(density.periods)
            order = logs.argsort(descending=True, stable=True)[: int((logs >= least).sum())]
            return self.tops[order[torch.arange(count) * len(order) // count]]
        centres, rest = self.wells.centres, count - count // 2 - count // 8
        # Importance resampling, with the tails favoured.
        q, log_proposal = mixture.from_cube(density.uniforms(4 * rest, len(density.periods) + 1))
        weights = (0.9 * density(q) - log_proposal).softmax(0)
        resampled = q[torch.multinomial(weights, rest, True, generator=density.generator)]
        others = centres[torch.arange(count // 8) % len(centres)]
        return torch.cat([centres[:1].expand(count // 2, -1), others, resampled])


class Rejection(Move):
    """Exact draws on a torus. It keeps the last accepted of a fixed number, so no count goes to the host.

    Should a state exceed the bound from the scan, leaving it becomes harder in proportion. That is
    a Metropolis correction, which repairs what the wrong bound would have done.
    """

    def __init__(self, fit: DensityFit) -> None:
        self._fit, self._chart = fit, fit.density.chart
        self._attempts = math.ceil(math.log(_MISS) / math.log1p(-0.95 * fit.acceptance))

    def moved(self, x: Tensor, draws: Draws, rounds: int) -> Tensor:
        loop = self._loop(x.device)
        loop.run(
            carry := loop.carry([x]),
            seed=draws.seed,
            replica=draws.replicas.start,
            reads=self._attempts,
        )
        return self._chart.positions(loop.parts(carry)[0])

    def seconds(self, device: torch.device) -> float:
        return self._loop(CPU).timing(device).seconds(self._attempts)

    def compile_ahead(self, device: torch.device) -> None:
        self._loop(device).compile_ahead()

    @cached
    def _loop(self, device: torch.device) -> Loop:
        periods = sent(self._fit.density.periods, device)
        dim, peak = len(periods), sent_like(self._fit.peak, periods)

        def attempt(q: Tensor, excess: Tensor, uniforms: Tensor) -> list[Tensor]:
            trial = uniforms[:, :dim] * periods
            log_mu = (self._chart.log_density(trial) - peak)[:, None]
            accept = uniforms[:, dim:] < (log_mu - excess).exp()
            return [torch.where(accept, trial, q), torch.where(accept, log_mu.clamp_min(0), excess)]

        return Loop([dim, 1], periods[:0], advance=attempt, noise=Noise(dim + 1, uniform=True))
