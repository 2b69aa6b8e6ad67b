"""Coordinates in which a density has no bounds and no flat directions, for sampling and rules."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from ..kernels import sent_like


class Chart:
    """Each interval is stretched onto the whole line, where a density at its end becomes a tail.

    Along free directions the positions stay where `Free.reduced` leaves them. The coordinates that
    this fixes are dummies: angles if all others are, and otherwise standard normals.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self._bounds = dynamics, dynamics.geometry.bounds
        self.dummies = dummies = dynamics.geometry.free.fixed
        periods = dynamics.geometry.periods[: dynamics.dim]
        self._on_a_torus = all(period or axis in dummies for axis, period in enumerate(periods))
        self.periods = tuple(p or float(self._on_a_torus) for p in periods)
        self._real = [axis not in dummies for axis in range(dynamics.dim)]

    def positions(self, y: Tensor) -> Tensor:
        q = self._bounds.clamped(self._bounds.spread_over(y)) if self._bounds else y
        return q * sent_like(self._real, q) if self.dummies else q

    def wrapped_positions(self, y: Tensor) -> Tensor:
        """The same, with periodic ones brought into [0, period)."""
        q = self.positions(y)
        return self.dynamics.geometry.wrapper(q, self.dynamics.dim)(q)

    def coordinates(self, q: Tensor) -> Tensor:
        """The inverse of `positions`, with dummies of 0."""
        q = self.dynamics.geometry.free.reduced(q)
        return self._bounds.gathered_from(q) if self._bounds else q

    def log_density(self, y: Tensor) -> Tensor:
        q = self.positions(y)
        if self._bounds:
            # A half-line's far end overflows, and a distribution is slow to refuse such states.
            finite = q.isfinite().all(1)
            q = q.where(finite[:, None], self.positions(torch.zeros_like(y[:1])))
            log_mu = self.dynamics.log_density(q) + self._bounds.log_stretch(y)
            log_mu = log_mu.where(finite, math.nan)
        else:
            log_mu = self.dynamics.log_density(q)
        if self.dummies and not self._on_a_torus:
            log_mu = log_mu - (y * (1 - sent_like(self._real, y))).square().sum(1) / 2
        return log_mu
