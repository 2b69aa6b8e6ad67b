"""Finds the wells of a density without being told where, or in what units, to look."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._dynamics.geometry import nearest_image
from .._foundation.functions import gradient
from .._foundation.seeds import fixed_normals, host_generator
from ..kernels import Loop
from .chart import Chart

_DECADES = 14
_MOST_WELLS = 64
# Climbs of so many steps go on until they gain less than kT.
_CLIMB, _MOST_CLIMBS = 100, 16
# Wells whose log-mass lies further below the heaviest one's are left out.
MOST_DEPTH = 20


def most_wells(dim: int) -> int:
    return min(_MOST_WELLS, 4 + 4096 // dim**2)


class NotConfining(ValueError):
    """There is no stationary law, or more than one."""


class Wells(NamedTuple):
    """Heaviest first."""

    centres: Tensor
    widths: Tensor
    log_densities: Tensor

    @property
    def log_masses(self) -> Tensor:
        return self.log_densities + self.widths.log().sum(1)


class LogDensity:
    """In the coordinates of its `chart`, and never NaN."""

    def __init__(self, chart: Chart) -> None:
        self.chart, self._name = chart, chart.dynamics.density_name
        self.periods = torch.tensor(chart.periods, dtype=torch.float64)
        self.generator = host_generator()

    def __call__(self, q: Tensor) -> Tensor:
        return self.chart.log_density(q).nan_to_num(-math.inf, math.inf, -math.inf)

    def at(self, points: Tensor) -> Tensor:
        """For any shape of batch."""
        return self(points.flatten(0, -2)).view(points.shape[:-1])

    def require_finite_somewhere(self, logs: Tensor) -> None:
        if not (logs > -math.inf).any():
            raise ValueError(f"{self._name} must be finite somewhere, found only NaN or infinity")

    def not_confining(self) -> NotConfining:
        return NotConfining(
            f"the {self._name} does not confine: its density does not fall off in every "
            "direction, so there is no stationary law. If it is periodic, give its period"
        )

    def uniforms(self, *shape: int) -> Tensor:
        return torch.rand(shape, dtype=torch.float64, generator=self.generator).clamp_min(1e-16)

    def scattered(self, centre: Tensor | float, radii: Tensor) -> Tensor:
        """A point for each row of `radii`: Gaussian on a line, and anywhere on a circle."""
        shape = (len(radii), len(self.periods))
        normals = torch.randn(shape, dtype=torch.float64, generator=self.generator)
        return torch.where(
            self.periods > 0, self.uniforms(*shape) * self.periods, centre + radii * normals
        )

    def tops(self, hints: Tensor | None = None) -> Tensor:
        """Relaxed from the `hints`, and then from states of all sizes.

        On lines every third leans to one side as a whole, as an ordered phase does.
        """
        radii = torch.logspace(-_DECADES, _DECADES, 2 * _DECADES + 1, dtype=torch.float64)
        radii = radii.repeat(max(3, min(16, 128 // len(self.periods))))[:, None]
        turns = torch.arange(len(radii))[:, None] % 6
        starts = self.scattered(3 * radii * ((turns == 0).int() - (turns == 3).int()), radii)
        steps = torch.where(self.periods > 0, self.periods / 50, radii / 10)
        if hints is not None:
            starts = torch.cat([hints, starts])
            sizes = hints.std(0, correction=0) + 1e-2 * hints.abs().mean().clamp_min(1e-30)
            steps = torch.cat([(sizes / 10).expand_as(hints), steps])
        return self.climb(starts, steps)

    def wells(self, tops: Tensor) -> Wells:
        found = self._distinct(tops)
        hidden, steps = self._behind_barriers(found)
        return (
            self._distinct(torch.cat([found.centres, self.climb(hidden, steps)]))
            if len(hidden)
            else found
        )

    @cached_property
    def _rprop(self) -> Loop:
        """It uses only the gradient's signs, and so works at any scale and on any overlap."""

        def step(q: Tensor, steps: Tensor, last: Tensor, log_mu: Tensor, _: Tensor) -> list[Tensor]:
            slope = gradient(self.chart.log_density, q)
            signs = slope.where(slope == slope, 0).sign()
            trial = q + signs * steps
            reached = self.chart.log_density(trial)[:, None]
            better = reached >= log_mu
            steps = steps * torch.where(better & (signs * last >= 0), 1.6, 0.4).where(signs != 0, 1)
            return [trial.where(better, q), steps, signs * better, reached.where(better, log_mu)]

        return Loop([len(self.periods)] * 3 + [1], self.periods[:0], advance=step)

    def climb(self, q: Tensor, steps: Tensor) -> Tensor:
        """To the top of each point's well, with these first `steps`."""
        carry = self._rprop.carry({0: q, 1: steps, 3: self(q)[:, None]})
        q, _, _, log_mu = self._rprop.parts(carry)
        for _ in range(_MOST_CLIMBS):
            before = log_mu.median()
            self._rprop.run(carry, reads=_CLIMB)
            if not log_mu.median() > before + 1:
                break
        return q

    def thermal_lengths(self, q: Tensor, shape: Tensor) -> Tensor:
        """How far all positions must move at random from `q` for the energy to rise by kT/2 each."""
        factors = torch.logspace(-15, 15, 61, dtype=q.dtype)[:, None]
        factors = factors[(factors * shape < self.periods.where(self.periods > 0, math.inf)).all(1)]
        logs = self(torch.cat([q[None], q + factors * shape * fixed_normals(len(q))]))
        falls = logs[0] - logs[1:] > len(q) / 2
        if not (falls.any() or self.periods.any()) or logs[0] == math.inf or q.abs().max() > 1e20:
            raise self.not_confining()
        return shape * (factors[falls][0] if falls.any() else factors[-1]) / 2

    def _widths(self, centres: Tensor) -> Tensor:
        """How far along each axis the log-density takes to fall by about a half."""
        count, dim = centres.shape
        axes = torch.eye(dim, dtype=torch.float64)
        length = (centres.abs() * 1e-13).clamp_min(1e-18).expand(2, -1, -1)
        sides, top = centres.new_tensor([1, -1])[:, None, None], self(centres)[:, None]
        widths = torch.where(self.periods > 0, self.periods / 4, math.inf).expand(2, count, dim)
        searching = torch.ones_like(widths, dtype=torch.bool)
        for _ in range(64):
            trial = centres[:, None] + (sides * length)[..., None] * axes
            drop = top - self(trial.reshape(-1, dim)).view(2, count, dim)
            found = searching & (drop > 0.25) & (length < widths)
            widths = torch.where(found, length / (2 * drop).sqrt().clamp(1, 4), widths)
            searching, length = searching & ~found & (length < widths), length * 4
            if not searching.any():
                break
        return widths.mean(0)

    def wells_at(self, centres: Tensor) -> Wells:
        widths = self._widths(centres)
        return Wells(centres, widths[0].where(widths.isinf(), widths), self(centres))

    def _distinct(self, tops: Tensor) -> Wells:
        logs = self(tops)
        self.require_finite_somewhere(logs)
        order = logs.argsort(descending=True)
        tops, logs = tops[order], logs[order]
        width = self._widths(tops[:1])[0]
        distance = (nearest_image(tops - tops[0], self.periods) / width).abs().amax(1)
        # Far away there is much room, so even a low density would hold most of the mass.
        escapes = (distance > 1e7) & (logs + distance.log() > logs[0])
        if logs[0] == math.inf or width.isinf().any() or escapes.any():
            raise self.not_confining()
        left = logs > logs[0] - 2 * MOST_DEPTH
        kept: list[int] = []
        while left.any() and len(kept) < most_wells(len(width)):
            kept.append(int(left.int().argmax()))
            left &= (nearest_image(tops - tops[kept[-1]], self.periods) / width).norm(dim=1) > 1.5
        wells = self.wells_at(tops[kept])
        masses, order = wells.log_masses.sort(descending=True)
        return Wells(*(field[order[masses > masses[0] - MOST_DEPTH]] for field in wells))

    def _behind_barriers(self, wells: Wells) -> tuple[Tensor, Tensor]:
        """Points of a dense scan from which the way to the nearest known well first leads down."""
        count = 2**17 // len(self.periods) // max(1, len(wells.centres) // 8)
        which = torch.arange(count) % len(wells.centres)
        q = self.scattered(
            wells.centres[which], wells.widths[which] * 1000 ** self.uniforms(count, 1)
        )
        gaps = nearest_image(wells.centres - q[:, None], self.periods)
        gap = gaps[torch.arange(count), (gaps / wells.widths).square().sum(2).argmin(1)]
        logs = self(q)
        logs = logs.where(logs > self(q + gap / 20), -math.inf)
        best = logs.topk(min(count, 64))
        chosen = best.indices[best.values > -math.inf]
        return q[chosen], gap[chosen].abs() / 1000
