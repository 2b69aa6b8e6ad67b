"""A windowed run with all its errors measured.

A run compares its step and its stride with twice those. A companion on the same kernel compares
twice with four times, which shows how fast the biases really fall.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .biases import Bias, measured_bias, unresolved_error
from .problem import Problem
from .rare_states import RareStates
from .settings import Settings
from .static import Static
from .tally import Moments
from .windowed import Sums, WindowedRun

# Its changes are at least twice as large, so a quarter of the replicas measures them as well.
_COMPANION_SHARE, _LEAST_COMPANIONS = 0.25, 32
# The trapezoid rule has order 2 once the reads resolve the correlation, and 1.5 for an indicator.
_STRIDE_ORDER, _EXPECTED_STRIDE_ORDER = 2, 1.75
# The tail goes on beyond twice the window.
_TAIL_MARGIN = 1.1


class Findings(NamedTuple):
    """On the host. `unseen` is the bias from rare states; like noise, it falls with more replicas.

    `size` is the most that the correlation can be at any lag.
    """

    dynamic: Moments
    window: Bias
    stride: Bias
    step: Bias
    unseen: Tensor
    size: Tensor
    curves: Moments
    replicas: int

    @property
    def biases(self) -> tuple[Bias, Bias, Bias]:
        return self.window, self.stride, self.step


class Ladder:
    """`order` is the weak order to expect of the scheme. A pilot runs no companion."""

    def __init__(
        self,
        problem: Problem,
        static: Static,
        settings: Settings,
        label: object,
        order: float,
        with_companion: bool,
    ) -> None:
        self.problem, self.static, self.settings, self._order = problem, static, settings, order
        self.run = WindowedRun(problem, static, settings, label)
        self.rare = RareStates(problem, static)
        self._companion = self.run.doubled() if with_companion else None

    def replica_seconds(self, settings: Settings, device: torch.device | None = None) -> float:
        """With its share of a companion, whose steps are half as many."""
        return self.run.replica_seconds(settings, device) * (1 + _COMPANION_SHARE / 2)

    def extend(self, count: int, out_of_time: Callable[[], bool]) -> None:
        """Run `count` more replicas, or as many as there is time for."""
        self.run.extend(count, out_of_time)
        if self._companion is not None:
            wanted = max(math.ceil(self.run.planned * _COMPANION_SHARE), _LEAST_COMPANIONS)
            self._companion.extend(wanted - self._companion.planned, out_of_time)

    def findings(self) -> Findings | None:
        """None until two replicas have finished."""
        sums = self.run.sums()
        if sums is None:
            return None
        coarser = self._companion.sums() if self._companion else None
        # A handful of replicas cannot say how noisy they are.
        coarser = coarser if coarser and coarser.replicas >= _LEAST_COMPANIONS / 2 else None
        stride = measured_bias(
            sums.stride, coarser and coarser.stride, _EXPECTED_STRIDE_ORDER, _STRIDE_ORDER
        )
        size = self.problem.paired(sums.powers.maximum(self.static.powers).sqrt())
        stride = stride.at_least(unresolved_error(sums.stride, size * self.settings.spacing / 2))
        step = measured_bias(
            sums.step, coarser and coarser.step, self._order, self.problem.scheme.order
        )
        rare, replicas = self.rare, sums.replicas
        unseen = torch.stack(
            [
                rare.unvisited(replicas * self.settings.duration),
                rare.unmet(sums.powers, sums.dynamic),
                rare.outlying(sums.fourth, sums.dynamic, replicas),
            ]
        ).amax(0)
        window = self._window_bias(sums)
        return Findings(
            sums.dynamic, window, stride, step, unseen, size, sums.curves, sums.replicas
        )

    def _window_bias(self, sums: Sums) -> Bias:
        known = self.rare.beyond(self.settings.time)
        size, noise = sums.window.beyond_noise(), sums.window.stderr
        # An exponential falls faster than any power.
        order = torch.full_like(size, math.inf)
        return Bias.measured(_TAIL_MARGIN * size, _TAIL_MARGIN * noise, order, _TAIL_MARGIN * known)
