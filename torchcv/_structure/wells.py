"""Finds the wells of a density without being told where, or in what units, to look."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._dynamics.geometry import nearest_image
from .._foundation.functions import gradient
from .._foundation.seeds import host_generator
from .chart import Chart

_DECADES = 14
_MOST_WELLS = 64
# Wells with less than e to the minus this of the mass are left out.
_NEGLIGIBLE = 20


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

    def wells(self, hints: Tensor | None = None) -> Wells:
        radii = torch.logspace(-_DECADES, _DECADES, 2 * _DECADES + 1, dtype=torch.float64)
        radii = radii.repeat(max(2, min(16, 128 // len(self.periods))))[:, None]
        starts = self.scattered(0.0, radii)
        steps = torch.where(self.periods > 0, self.periods / 50, radii / 10)
        if hints is not None:
            starts = torch.cat([starts, hints])
            steps = torch.cat([steps, (hints.std(0) / 10).expand_as(hints)])
        tops = self._climb(starts, steps, 200)
        found = self._distinct(tops)
        hidden, steps = self._behind_barriers(found)
        return (
            self._distinct(torch.cat([found.centres, self._climb(hidden, steps, 80)]))
            if len(hidden)
            else found
        )

    def _climb(self, q: Tensor, steps: Tensor, iterations: int) -> Tensor:
        """Rprop, which uses only the gradient's signs and so works at any scale."""
        logs, last = self(q), torch.zeros_like(q)
        for _ in range(iterations):
            signs = gradient(self.chart.log_density, q).nan_to_num(0).sign()
            trial = q + signs * steps
            reached = self(trial)
            better = (reached >= logs)[:, None]
            steps = steps * torch.where(better & (signs * last >= 0), 1.6, 0.4).where(signs != 0, 1)
            q = torch.where(better, trial, q)
            logs = torch.maximum(reached, logs)
            last = signs * better
        return q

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
        left = logs > logs[0] - 2 * _NEGLIGIBLE
        kept: list[int] = []
        while left.any() and len(kept) < min(_MOST_WELLS, 4 + 4096 // len(width) ** 2):
            kept.append(int(left.int().argmax()))
            left &= (nearest_image(tops - tops[kept[-1]], self.periods) / width).norm(dim=1) > 1.5
        widths = self._widths(tops[kept])
        wells = Wells(tops[kept], torch.where(widths.isinf(), width, widths), logs[kept])
        masses, order = wells.log_masses.sort(descending=True)
        return Wells(*(field[order[masses > masses[0] - _NEGLIGIBLE]] for field in wells))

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
