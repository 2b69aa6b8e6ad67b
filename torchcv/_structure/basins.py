"""The wells of a density with their own axes, so that no linear change of coordinates alters them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from .._dynamics.geometry import nearest_image
from .._foundation.functions import gradient
from .._foundation.precision import DIFFERENCE_STEP, ROUNDING
from .._foundation.seeds import fixed_normals
from ..kernels import sent_like
from .wells import MOST_DEPTH, LogDensity, Wells, most_wells

# Newton's method goes on until no well gains so much.
_NEWTON_STEPS, _SLIGHT_GAIN = 30, 1e-9
# Its steps are tried at these multiples.
_STEPS = 0, 2, 1, 0.5, 0.1, 1e-2, 1e-4
# A length is sought within so many octaves of what the curvature gives, by so many bisections.
_OCTAVES, _BISECTIONS = 10, 8
# Further wells are sought from so many starts, between so many lengths away, in so many steps.
_STARTS, _NEAREST, _FARTHEST, _MOST_FLOW = 128, 3, 40, 150
# A lower barrier, in kT, does not part two wells. It is sought at so many points between them.
_LEAST_BARRIER, _ON_A_SEGMENT = 1.5, 17
# Of the heaviest well's mass. A pilot has a dozen trajectories or more in any well that is not rare.
_RARE = 0.05


def _curvatures(density: LogDensity, centres: Tensor, widths: Tensor) -> tuple[Tensor, Tensor]:
    """The slopes, and as columns the axes along which the curvature is ±1."""
    nudges = DIFFERENCE_STEP * widths.diag_embed()
    points = torch.cat([centres[:, None] - nudges, centres[:, None] + nudges, centres[:, None]], 1)
    slopes = gradient(density.at, points).nan_to_num(0, 0, 0)
    below, above, here = slopes.split(centres.shape[1], 1)
    hessians = (below - above) * widths[:, None] / (2 * DIFFERENCE_STEP)
    values, axes = torch.linalg.eigh((hessians + hessians.mT) / 2)
    return here[:, 0], widths[..., None] * axes * values.abs().clamp_min(ROUNDING).rsqrt()[:, None]


def _lengths(density: LogDensity, centres: Tensor, axes: Tensor) -> Tensor:
    """The multiple of each axis over which the energy rises by ½. It is 1 in a Gaussian well, but a
    flat bottom has no curvature, and a kink has too much."""
    tops, octaves = density(centres)[:, None], torch.zeros_like(centres)
    for turn in range(1, _BISECTIONS + 2):
        ways = 2 ** octaves[..., None] * axes.mT
        rises = tops - sum(density.at(centres[:, None] + way) for way in (ways, -ways)) / 2
        # Newton's step for a Gaussian, as far as a bisection would go.
        reach = _OCTAVES / 2**turn
        steps = (-(2 * rises).clamp_min(0).log2() / 2).clamp(-reach, reach)
        octaves = octaves + steps
        if steps.abs().max() < DIFFERENCE_STEP:
            break
    return 2**octaves


def _barriers(density: LogDensity, starts: Tensor, ends: Tensor) -> Tensor:
    """In kT, along straight lines and from the higher end of each."""
    ways = nearest_image(ends - starts, density.periods)
    logs = density.at(starts + torch.linspace(0, 1, _ON_A_SEGMENT).double()[:, None, None] * ways)
    return logs[0].minimum(logs[-1]) - logs.amin(0)


def _are_apart(density: LogDensity, tops: Tensor) -> Tensor:
    """For each of the `tops`, whether a barrier parts it from all before it. Any will do if it is rare."""
    logs, (later, earlier) = density(tops), torch.tril_indices(len(tops), len(tops), -1)
    is_apart, is_alike = logs.isfinite(), (logs[later] - logs[earlier]).abs() < -math.log(_RARE)
    later, earlier, is_alike = (
        each[is_alike | (earlier == 0)] for each in (later, earlier, is_alike)
    )
    if len(later):
        barriers = _barriers(density, tops[later], tops[earlier])
        is_apart[later[barriers < torch.where(is_alike, _LEAST_BARRIER, DIFFERENCE_STEP)]] = False
    return is_apart


def _flowed(density: LogDensity, centre: Tensor, factor: Tensor) -> Tensor:
    """Where the gradient flow of one well's own metric leads from all around it, if elsewhere."""
    radii = torch.logspace(math.log10(_NEAREST), math.log10(_FARTHEST), _STARTS).double()[:, None]
    z, at = radii * fixed_normals(_STARTS, len(centre)), lambda z: density(centre + z @ factor.T)
    z = z[at(z).isfinite()]
    logs, steps = at(z) if len(z) else z[:, 0], torch.ones_like(z[:, :1])
    for _ in range(_MOST_FLOW):
        if not len(moving := ((steps[:, 0] > 0.05) & (z.norm(dim=1) > 1)).nonzero()[:, 0]):
            break
        slopes = gradient(at, z[moving]).nan_to_num(0)
        slopes = functional.normalize(slopes / slopes.abs().amax(1, True).clamp_min(1e-300), dim=1)
        reached = at(trial := z[moving] + steps[moving] * slopes)
        better = reached > logs[moving]
        z[moving[better]], logs[moving[better]] = trial[better], reached[better]
        steps[moving] *= torch.where(better, 1.5, 0.4)[:, None]
        steps = steps.minimum(1 + z.norm(dim=1, keepdim=True) / 10)
    z = torch.cat([z.new_zeros(1, len(centre)), z[logs.argsort(descending=True)]])
    return centre + z[~(torch.cdist(z, z) < 2).tril(-1).any(1)][1:] @ factor.T


@dataclass(frozen=True, eq=False)
class Basins:
    """In the coordinates of the density's chart, heaviest first.

    Attributes:
        factors: of each well's covariance.
        masses: by Laplace's method.
    """

    density: LogDensity
    centres: Tensor
    factors: Tensor
    masses: Tensor

    @classmethod
    def of(cls, density: LogDensity, wells: Wells) -> Basins:
        """Climbs along the axes stop short in an oblique valley, and miss wells in many dimensions."""
        found = cls._polished(density, wells.centres, wells.widths)
        if len(density.periods) < 3 or density.periods.all():
            return found
        further = _flowed(density, found.centres[0], found.factors[0])
        centres = torch.cat([found.centres, further])
        centres = centres[_are_apart(density, centres)][: 2 * most_wells(centres.shape[1])]
        if len(centres) <= len(found.centres):
            return found
        return cls._polished(density, centres, wells.widths[0].expand_as(centres))

    @classmethod
    def _polished(cls, density: LogDensity, centres: Tensor, widths: Tensor) -> Basins:
        centres, logs, moving = centres.clone(), density(centres), torch.arange(len(centres))
        axes = widths.diag_embed()
        for _ in range(_NEWTON_STEPS):
            slopes, axes[moving] = _curvatures(density, centres[moving], widths[moving])
            steps = (slopes[:, None] @ axes[moving] @ axes[moving].mT)[:, 0]
            trials = centres[moving] + centres.new_tensor(_STEPS)[:, None, None] * steps
            reached, best = density.at(trials).max(0)
            gains, logs[moving] = reached - logs[moving], reached
            centres[moving] = trials[best, torch.arange(len(moving))]
            if not len(moving := moving[gains > _SLIGHT_GAIN]):
                break
        factors = axes * _lengths(density, centres, axes)[:, None]
        log_masses, order = (logs + factors.slogdet()[1]).sort(descending=True)
        found = cls(density, centres[order], factors[order], log_masses.softmax(0))
        is_new = ~(found.distances(found.centres) < 1).tril(-1).any(1)
        is_new[is_new.clone()] = _are_apart(density, found.centres[is_new])
        is_new &= (log_masses > log_masses[0] - MOST_DEPTH) & (
            is_new.cumsum(0) <= most_wells(centres.shape[1])
        )
        kept = order[is_new]
        return cls(density, centres[kept], factors[kept], log_masses[is_new].softmax(0))

    @property
    def triangles(self) -> Tensor:
        """The `factors`, turned until they are lower triangles with a positive diagonal."""
        lower = torch.linalg.qr(self.factors.mT).R.mT
        return lower * lower.diagonal(0, 1, 2).sign()[:, None]

    @property
    def is_rare(self) -> Tensor:
        return self.masses < _RARE * self.masses[0]

    @cached_property
    def inverses(self) -> Tensor:
        return torch.linalg.inv(self.factors)

    def gaps(self, y: Tensor, origins: Tensor) -> Tensor:
        return nearest_image(y - origins, sent_like(self.density.periods, y))

    def distances(self, y: Tensor) -> Tensor:
        """(K, wells), each in that well's own lengths."""
        wells = zip(sent_like(self.centres, y), sent_like(self.inverses, y), strict=True)
        return torch.stack([(self.gaps(y, c) @ inverse.T).norm(dim=1) for c, inverse in wells], 1)

    def are_walled_off(self, y: Tensor) -> Tensor:
        """For each position, whether a barrier parts it from the nearest centre."""
        centres = self.centres[self.distances(y).argmin(1)]
        return _barriers(self.density, y, centres) > _LEAST_BARRIER

    def nearest(self, states: Tensor, after_a_climb: bool = False) -> Tensor:
        """The well of each. A climb is dear, but is not misled by a well that bends."""
        chart = self.density.chart
        y = chart.coordinates(states[:, : chart.dynamics.dim])
        if after_a_climb:
            y = self.density.climb(y, self.factors.norm(dim=2).amin(0).expand_as(y) / 10)
        return self.distances(y).nan_to_num(math.inf).argmin(1)
