"""A mixture with heavy tails that is fitted to a density, to propose states from."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .._dynamics.geometry import nearest_image
from .._structure.basins import Basins
from .._structure.wells import LogDensity, Wells
from ..kernels import sent

# A wide copy of the heaviest component keeps the importance weights bounded.
_SPARE_SHARE, _SPARE_WIDTH = 0.05, 3.0
_FITTING_POINTS = 8192
# Of its efficiency, what a fit may fall to and still serve a changed density.
_KEPT_SHARE = 0.5
# Logarithms are most of a density's cost, and a product of so few factors does not overflow.
_MOST_MULTIPLIED = 4
# From so many positions on, weighted draws are too few to find the correlations by themselves.
_LEAST_CURVED = 12
# So many wells get a component in any dimension, except on a torus, where they may be a fluid's.
_LEAST_WELLS = 6
# A fit in few dimensions takes about so many turns. One that goes as long without a gain is noise.
_TURNS = 10


def _applied(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Each component's matrix to its (K, components, dim). As layers, they compile far sooner."""
    return torch.stack(list(map(functional.linear, vectors.unbind(1), matrices)), 1)


@dataclass(frozen=True)
class Mixture:
    """Each component is centre + factor·sinh(αz)/α, with z standard normal.

    On a circle, a draw that lands more than half a period from its centre is void, which is
    marked by an infinite proposal density and so a weight of zero.
    """

    shares: Tensor
    centres: Tensor
    factors: Tensor
    inverses: Tensor
    log_peaks: Tensor
    periods: Tensor

    @classmethod
    def of(cls, shares: Tensor, centres: Tensor, factors: Tensor, periods: Tensor) -> Mixture:
        heaviest = int(shares.argmax())
        shares = torch.cat(
            [shares / shares.sum() * (1 - _SPARE_SHARE), shares.new_tensor([_SPARE_SHARE])]
        )
        centres = torch.cat([centres, centres[heaviest, None]])
        factors = torch.cat(
            [factors, _SPARE_WIDTH ** (len(periods) ** -0.5) * factors[heaviest, None]]
        )
        identity = torch.eye(len(periods), dtype=torch.float64)
        inverses = torch.linalg.solve_triangular(factors, identity, upper=False).contiguous()
        # The constant is that of the widest component, which keeps weights near 1 in any units.
        sizes = factors.diagonal(0, 1, 2).log().sum(1)
        return cls(shares, centres, factors, inverses, shares.log() - sizes + sizes.max(), periods)

    def to(self, device: torch.device) -> Mixture:
        return replace(self, **{name: sent(field, device) for name, field in vars(self).items()})

    @property
    def _tail(self) -> float:
        return 0.4 / len(self.periods) ** 0.25

    def component_densities(self, q: Tensor) -> Tensor:
        gaps = nearest_image(q[:, None] - self.centres, self.periods)
        y = self._tail * _applied(self.inverses, gaps)
        cosh = (1 + y * y).sqrt()
        z = (y.abs() + cosh).log() / self._tail
        is_few = len(self.periods) <= _MOST_MULTIPLIED
        stretch = cosh.prod(2).log() if is_few else cosh.log().sum(2)
        return self.log_peaks - (z * z).sum(2) / 2 - stretch

    def log_density(self, q: Tensor) -> Tensor:
        return self.component_densities(q).logsumexp(1)

    def propose(self, pick: Tensor, normals: Tensor) -> tuple[Tensor, Tensor]:
        """From one uniform (K, 1) and `dim` normals to positions and their log-density."""
        ends = self.shares.cumsum(0)[:-1]
        passed = torch.cat(
            [torch.ones_like(pick), (pick > ends).to(pick), torch.zeros_like(pick)], 1
        )
        chosen = passed[:, :-1] - passed[:, 1:]
        gaps = _applied(
            self.factors,
            ((self._tail * normals).sinh() / self._tail)[:, None].expand(-1, len(self.shares), -1),
        )
        gap = (chosen[:, :, None] * gaps).sum(1)
        q = (chosen[:, :, None] * self.centres).sum(1) + gap
        void = ((2 * gap.abs() > self.periods) & (self.periods > 0)).any(1)
        return q, torch.where(void, math.inf, self.log_density(q))

    def from_cube(self, u: Tensor) -> tuple[Tensor, Tensor]:
        return self.to(u.device).propose(u[:, :1], torch.special.ndtri(u[:, 1:]))


def efficiency(log_weights: Tensor) -> float:
    """The share of the points that effectively count."""
    return float((1 / log_weights.softmax(0).square().sum()).nan_to_num(0)) / len(log_weights)


class Fitted(NamedTuple):
    """The `efficiency` is that of the draws from a generator's `state`, the best of many turns."""

    mixture: Mixture
    efficiency: float
    state: Tensor

    def serves(self, density: LogDensity, centres: Tensor) -> bool:
        """By the same draws, since fresh ones would seem worse under the same density.

        And not if a well lies where the mixture hardly goes, which no draws of its own could show.
        """
        if not torch.equal(self.mixture.periods, density.periods):
            return False
        density.generator.set_state(self.state)
        log_weights = _weighed(density, self.mixture)[1]
        at_wells = density(centres) - self.mixture.log_density(centres)
        covers = bool(at_wells.max() < log_weights.max() + 1)
        return covers and efficiency(log_weights) > _KEPT_SHARE * self.efficiency


def fit_mixture(
    density: LogDensity, wells: Wells, basins: Basins, earlier: Fitted | None
) -> Fitted:
    """One component in each well, and more where that is a poor fit; or the `earlier` one."""
    count = max(2, min(16, 256 // len(density.periods) ** 2))
    heaviest = slice(max(count, _LEAST_WELLS * (not density.periods.all())))
    shares, centres = wells.log_masses[heaviest].softmax(0), wells.centres[heaviest]
    if earlier and earlier.serves(density, centres):
        return earlier
    starts = [(shares, centres, wells.widths[heaviest].diag_embed())]
    if len(density.periods) > 1:
        starts.append((basins.masses[heaviest], centres, basins.triangles[heaviest]))
        starts.sort(key=lambda start: -_tried(density, *start)[0].efficiency)
    best = _adapted(density, *starts[0])
    while best.efficiency < 0.7 and 2 * (len(best.mixture.shares) - 1) <= min(count, 8):
        # Split each along its longest axis, so that they can follow a curved well.
        shares, centres, factors = (
            field[:-1]
            for field in (best.mixture.shares, best.mixture.centres, best.mixture.factors)
        )
        axes, lengths, _ = torch.linalg.svd(factors / wells.widths[0, :, None])
        step = 0.7 * axes[..., 0] * lengths[:, :1] * wells.widths[0]
        finer = _adapted(
            density,
            shares.repeat(2) / 2,
            torch.cat([centres - step, centres + step]),
            0.8 * factors.repeat(2, 1, 1),
            to_beat=best.efficiency,
        )
        if finer.efficiency < 1.05 * best.efficiency:
            break
        best = finer
    return best


def _weighed(density: LogDensity, mixture: Mixture) -> tuple[Tensor, Tensor]:
    """Draws and their log-weights."""
    q, log_proposal = mixture.from_cube(density.uniforms(_FITTING_POINTS, len(density.periods) + 1))
    return q, density(q) - log_proposal


def _tried(
    density: LogDensity, shares: Tensor, centres: Tensor, factors: Tensor
) -> tuple[Fitted, Tensor, Tensor]:
    """A mixture, fresh draws from it, and their log-weights."""
    periods = density.periods
    # Even shares let every well measure its own mass; a floor keeps light ones reachable.
    mixture = Mixture.of(shares + 0.1 / len(shares), centres, factors, periods)
    state = density.generator.get_state()
    q, log_weights = _weighed(density, mixture)
    return Fitted(mixture, efficiency(log_weights), state), q, log_weights


def _adapted(
    density: LogDensity, shares: Tensor, centres: Tensor, factors: Tensor, to_beat: float = 0
) -> Fitted:
    """Population Monte Carlo: each turn refits the components to their own weighted draws."""
    dim, periods = len(density.periods), density.periods
    best: Fitted | None = None
    for turn in range(_TURNS + min(dim, 30)):
        tried, q, log_weights = _tried(density, shares, centres, factors)
        mixture, quality = tried.mixture, tried.efficiency
        stalled = best is not None and turn > 2 and 0.2 < quality < 1.03 * best.efficiency
        # In many dimensions, the noise of refitting only spoils a good start.
        stalled |= best is not None and dim >= _LEAST_CURVED and 0.2 < best.efficiency > quality
        if best is None or quality > best.efficiency:
            best, gained = tried, turn
        # Nor can a handful of draws that count, however often they are made, find so many numbers.
        stalled |= (
            dim >= _LEAST_CURVED and turn > gained + 1 and best.efficiency * _FITTING_POINTS < dim
        )
        stalled |= turn >= _TURNS + (gained if best.efficiency > to_beat else 0)
        if stalled or not quality:
            break
        while efficiency(log_weights) < 0.1 * float(log_weights.isfinite().double().mean()):
            log_weights = log_weights * 0.7
        weights = log_weights.softmax(0)[:, None] * mixture.component_densities(q)[:, :-1].softmax(
            1
        )
        shares = weights.sum(0)
        weights = weights / shares.clamp_min(1e-300)
        gaps = nearest_image(q[:, None] - centres, periods)
        moves = torch.einsum("kc,kci->ci", weights, gaps)
        covariances = torch.einsum(
            "kci,kcj->cij", weights[..., None] * (gaps - moves), gaps - moves
        )
        # A component that few points speak for mostly keeps its shape.
        trust = (1 / (1 + 4 * dim * weights.square().sum(0)) * (shares > 1e-200))[:, None]
        covariances = torch.lerp(factors @ factors.mT, 0.9 * covariances, trust[..., None])
        centres, factors = centres + trust * moves, torch.linalg.cholesky(covariances)
    assert best is not None
    return best
