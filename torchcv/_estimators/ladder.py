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

from .biases import Bias, extrapolated, measured_bias, stride_bias
from .problem import Problem
from .rare_states import RareStates
from .settings import Settings
from .static import Static
from .tally import Moments
from .windowed import Sums, WindowedRun

# At first this share of the replicas has twins, and as many again run in the companion. Neither
# are fewer than it takes to know their noise.
_FIRST_SHARE, _LEAST_TWINS, _LEAST_COMPANIONS = 1 / 8, 256, 32
# The tail goes on beyond twice the window.
_TAIL_MARGIN = 1.1
# A window that is too short for this has a bound of its own.
_SLOWEST_FALL = 0.3


class Findings(NamedTuple):
    """On the host. `unseen` is the bias from rare states; like noise, it falls with more replicas.

    `size` is the most that the correlation can be at any lag. `means` are those of the residuals.
    """

    dynamic: Moments
    window: Bias
    stride: Bias
    step: Bias
    unseen: Tensor
    size: Tensor
    means: Tensor
    curves: Moments
    replicas: int

    @property
    def biases(self) -> tuple[Bias, Bias, Bias]:
        return self.window, self.stride, self.step


class Ladder:
    """`order` is the weak order to expect, and `memory` the slowest decay time that was seen.

    A pilot runs no companion.
    """

    def __init__(
        self,
        problem: Problem,
        static: Static,
        settings: Settings,
        label: object,
        order: float,
        memory: float,
        with_companion: bool,
    ) -> None:
        self.problem, self.static, self.settings, self._order = problem, static, settings, order
        self._memory = memory
        self.run = WindowedRun(problem, static, settings, label)
        # A pilot is seldom the result, and on a GPU its close-up would be most of its launches.
        self.run.close_up.wanted &= with_companion or not self.run.loop.like.is_cuda
        self.rare, self.share = RareStates(problem, static), _FIRST_SHARE
        self._companion = self.run.doubled() if with_companion else None

    def replica_seconds(self, settings: Settings, device: torch.device | None = None) -> float:
        """With its share of twins, and of the companion's pairs of paths with half the steps."""
        return self.run.replica_seconds(settings, device) * (1 + 2 * self.share)

    def extend(self, count: int, out_of_time: Callable[[], bool]) -> None:
        """Run `count` more replicas, or as many as there is time for."""
        run, companion = self.run, self._companion
        total = run.planned + count
        # A GPU runs a wave of replicas in the time of one.
        wave = min(total, run.loop.rates().lanes) if run.loop.like.is_cuda else 0
        twins = max(math.ceil(total * self.share), _LEAST_TWINS, wave) - run.twinned
        run.extend(count, min(max(twins, 0), count), out_of_time)
        if companion is not None:
            least = max(_LEAST_COMPANIONS, min(total, _LEAST_TWINS) // 4, wave // 4)
            more = max(math.ceil(total * self.share), least) - companion.planned
            if more > 0:
                companion.extend(more, more, out_of_time)

    def findings(self) -> Findings | None:
        """None until two replicas have finished."""
        sums = self.run.sums()
        if sums is None:
            return None
        coarser = self._companion.sums() if self._companion else None
        # A handful of replicas cannot say how noisy they are.
        coarser = coarser if coarser and coarser.replicas >= _LEAST_COMPANIONS / 2 else None
        powers = sums.powers.maximum(self.static.powers)
        size = self.problem.paired(powers.sqrt())
        stride = stride_bias(
            sums.stride, coarser and coarser.stride, size * self.settings.spacing / 2
        )
        step = measured_bias(
            sums.step, coarser and coarser.step, self._order, self.problem.scheme.order
        )
        dynamic, curves = sums.dynamic, sums.curves
        if coarser and self._order == 2:
            error, step = extrapolated(sums.step, coarser.step, step)
            dynamic, curves = (each._replace(mean=each.mean - error) for each in (dynamic, curves))
        rare, replicas = self.rare, sums.replicas
        unseen = torch.stack(
            [
                rare.unvisited(replicas * self.settings.duration),
                rare.uncrossed(replicas * self.settings.duration, sums.dynamic.mean),
                rare.off_the_grid(dynamic),
                rare.unmet(sums.powers, sums.dynamic),
                rare.outlying(sums.fourth, sums.dynamic, replicas),
            ]
        ).amax(0)
        window = self._window_bias(sums)
        biases = window, stride, step, unseen
        return Findings(dynamic, *biases, size, sums.means, curves, replicas)

    def _window_bias(self, sums: Sums) -> Bias:
        known = self.rare.beyond(self.settings.time)
        # What the window's second half added goes on, falling as the slowest mode does.
        fall = min(math.exp(-self.settings.time / 2 / self._memory), _SLOWEST_FALL)
        going_on = sums.rise.beyond_noise() * fall / (1 - fall)
        is_larger = going_on > sums.window.beyond_chance()
        size = going_on.maximum(sums.window.beyond_chance())
        noise = torch.where(is_larger, sums.rise.stderr * fall / (1 - fall), sums.window.stderr)
        # An exponential falls faster than any power.
        order = torch.full_like(size, math.inf)
        return Bias.measured(_TAIL_MARGIN * size, _TAIL_MARGIN * noise, order, _TAIL_MARGIN * known)
