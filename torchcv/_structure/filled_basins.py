"""Wells with points in each, and masses that owe less to Laplace's method."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._foundation.functions import gradient
from .._foundation.precision import DIFFERENCE_STEP
from .._foundation.seeds import fixed_normals
from .basins import Basins

POINTS = 64
# Into wells, and as many onto barriers. Their cost grows with the square.
MOST_SHIFTS = 4
_FITTING_STEPS = 30
# In kT: how much more the energy may rise in a well that counts as like another. For each coordinate,
# a Gaussian's points may rise by half of it.
_MOST_RISE = 2


def _gaussian(basins: Basins) -> Tensor:
    """(wells, `POINTS`, dim). Where a Gaussian is a poor guess, its points are drawn inwards."""
    centres, normals = basins.centres[:, None], fixed_normals(POINTS // 2, basins.centres.shape[1])
    gaps = torch.cat([normals, -normals]) @ basins.factors.mT
    rises = basins.density.at(centres) - basins.density.at(centres + gaps)
    most = _MOST_RISE * (1 + gaps.shape[2] / 2)
    return centres + gaps * (most / rises.clamp_min(most)).sqrt()[..., None]


def _shifts(basins: Basins, y: Tensor) -> Tensor:
    """What moves the heaviest well's points `y` into each well, and leaves their mean slope as it is."""
    slopes, shifts = gradient(basins.density, y), basins.gaps(basins.centres, basins.centres[0])
    inverse = torch.linalg.pinv((slopes.T @ slopes / len(y)).nan_to_num(0, 0, 0), hermitian=True)
    for _ in range(_FITTING_STEPS):
        moved = gradient(basins.density.at, y + shifts[:, None])
        pulls = (moved - slopes).mean(1).nan_to_num(0, 0, 0)
        lengths = (pulls @ inverse * pulls).sum(1, keepdim=True).sqrt()
        shifts = shifts + pulls @ inverse / (2 + lengths)
    return shifts


@dataclass(frozen=True, eq=False)
class FilledBasins(Basins):
    """A well that `is_like` the heaviest has that one's typical states as its `points`, moved there.

    Shallow pits, which set the centres off sideways, do not show in their `middles`.
    """

    points: Tensor
    middles: Tensor
    is_like: Tensor

    @classmethod
    def with_states(cls, basins: Basins, typical: Tensor) -> FilledBasins:
        count, occupied = len(basins.centres), basins.nearest(typical)
        # Laplace's method may be far off, but the states know which well is heaviest.
        order = occupied.bincount(minlength=count).argsort(descending=True, stable=True)
        density, centres = basins.density, basins.centres[order]
        basins = Basins(density, centres, basins.factors[order], basins.masses[order])
        y = density.chart.coordinates(typical[occupied == order[0], : centres.shape[1]])
        y = centres[0] + basins.gaps(y[: POINTS + 8 * y.shape[1]], centres[0])
        known = density, centres, basins.factors
        if len(y) < POINTS:
            return cls(*known, basins.masses, _gaussian(basins), centres, torch.zeros(count).bool())
        moved = y + _shifts(basins, y)[:, None]
        logs, middles = density.at(moved), moved.mean(1)
        rises = density(centres) - logs.mean(1)
        is_like = (rises - rises[0]).abs() < _MOST_RISE
        is_like &= basins.distances(middles).argmin(1) == torch.arange(count)
        weighed = (logs - logs[0]).logsumexp(1) - math.log(len(y))
        return cls(
            *known,
            weighed.where(is_like, (basins.masses / basins.masses[0]).log()).softmax(0),
            moved[:, :POINTS].where(is_like[:, None, None], _gaussian(basins)),
            middles.where(is_like[:, None], centres),
            is_like,
        )

    @property
    def is_shifted_to(self) -> Tensor:
        """The rare wells that rules reach by copies of their points."""
        wanted = self.is_rare & self.is_like
        return wanted & (wanted.cumsum(0) <= MOST_SHIFTS)

    def as_states(self, y: Tensor) -> Tensor:
        """From (..., count, dim), with momenta that differ only along the axis of `count`."""
        chart = self.density.chart
        dynamics, q = chart.dynamics, chart.wrapped_positions(y.flatten(0, -2)).view_as(y)
        momenta = dynamics.momenta(fixed_normals(y.shape[-2], dynamics.size - dynamics.dim))
        return torch.cat([q, momenta.expand(*y.shape[:-1], -1)], -1)

    def states_in(self, wells: Tensor) -> Tensor:
        """`POINTS` for each of these, one well after another."""
        return self.as_states(self.points[wells]).flatten(0, 1)

    @cached_property
    def links(self) -> Tensor:
        """(links, 2), the heavier first: the pairs of wells to both of which no third is nearer."""
        apart = (self.gaps(self.middles[:, None], self.middles) @ self.inverses[0].T).norm(dim=2)
        detour = apart[:, None].maximum(apart[None]).amin(2)
        pairs = (apart <= detour * (1 + DIFFERENCE_STEP)).triu(1).nonzero()
        return pairs.gather(1, self.masses[pairs].argsort(dim=1, descending=True, stable=True))
