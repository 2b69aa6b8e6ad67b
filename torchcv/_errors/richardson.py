"""A windowed run with all its errors measured.

A run compares its step and its stride with twice those. A coarser run on the same kernel compares
twice with four times, which shows how fast the biases really fall.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._estimators.lagged import CorrelationFunction, Lagged
from .._estimators.lagged_run import LaggedRun
from .._estimators.settings import FEW_REPLICAS, MANY_REPLICAS, Settings
from .._estimators.static import Static
from .._estimators.tally import Moments
from .._estimators.windowed import PairedRun, Sums, WindowedRun
from .._results.evidence import CHANCE
from .biases import Bias, extrapolated, interpolation_bias, measured_bias, stride_bias
from .rare_starts import RareStarts
from .rare_states import RareStates

# At first this share of the replicas has a path at twice the step, and the coarser run as many.
_FIRST_SHARE = 1 / 8
# The tail goes on beyond twice the window.
_TAIL_MARGIN = 1.1
# A window that is too short for this has a bound of its own.
_SLOWEST_FALL = 0.3


class Measurement(NamedTuple):
    """On the host. `size` is the most that the correlation can be, and `means` are the residuals'."""

    dynamic: Moments
    window: Bias
    stride: Bias
    step: Bias
    rare_states: Bias
    size: Tensor
    means: Tensor
    curves: Moments
    replicas: int
    # The most that reading half as often changes, before the rule's correction.
    by_halving: Tensor
    # Where its errors are those of a complex entry's modulus, the same with each part's own.
    by_parts: Measurement | None = None

    def with_whole(self, whole: Callable[[Tensor], Tensor]) -> Measurement:
        """With errors as `Problem.whole` has them."""
        mean, variance, stderr = self.dynamic
        if (error := whole(stderr)) is stderr:
            return self
        biases = (bias.changed(whole) for bias in (*self.discretisation, self.rare_states))
        dynamic, size = Moments(mean, whole(variance.sqrt()).square(), error), whole(self.size)
        window, stride, step, rare = biases
        known = self.means, self.curves, self.replicas, whole(self.by_halving)
        return Measurement(dynamic, window, stride, step, rare, size, *known, self)

    @property
    def discretisation(self) -> tuple[Bias, Bias, Bias]:
        """The biases that other settings would lower."""
        return self.window, self.stride, self.step


class RichardsonLevels:
    """`order` is the weak order to expect, and `decay_time` the slowest that was seen.

    A pilot has no coarser run.
    """

    def __init__(
        self,
        static: Static,
        settings: Settings,
        label: object,
        order: float,
        decay_time: float,
        is_pilot: bool,
    ) -> None:
        settings = static.problem.suited(settings)
        self.problem, self.static, self.settings = static.problem, static, settings
        self._order, self._decay_time, self._share = order, decay_time, _FIRST_SHARE
        # A pilot is seldom the result, and on a GPU its close-up would be most of its launches.
        pictured = not is_pilot or self.problem.call.device.type != "cuda"
        runner = LaggedRun if isinstance(self.problem, Lagged) else WindowedRun
        self.run: PairedRun = runner(self.problem, static, settings, label, pictured)
        self._coarser = None if is_pilot else self.run.coarser()
        kind = RareStarts if isinstance(self.problem, CorrelationFunction) else RareStates
        self.rare = kind(self.problem, static)

    def replica_seconds(self, settings: Settings, device: torch.device | None = None) -> float:
        """With its share of the paths at twice and four times the step."""
        settings = self.problem.suited(settings)
        return self.run.replica_seconds(settings, device) * (1 + 2 * self._share)

    def complete(self, count: int, out_of_time: Callable[[], bool]) -> bool:
        """Gives a pilot a coarser run, and `count` replicas in all. Returns whether it was one."""
        if is_pilot := self._coarser is None:
            self._coarser = self.run.coarser()
            self.extend(max(count - self.run.planned, 0), out_of_time)
        return is_pilot

    def pair_more(self) -> None:
        """Doubles that share, up to a half."""
        self._share = min(2 * self._share, 0.5)

    def extend(self, count: int, out_of_time: Callable[[], bool]) -> None:
        """Run `count` more replicas, or as many as there is time for."""
        run, coarser = self.run, self._coarser
        total = run.planned + count
        # A GPU runs a wave of replicas in the time of one.
        wave = min(total, run.loop.timing().lanes) if run.loop.like.is_cuda else 0
        pairs = max(math.ceil(total * self._share), MANY_REPLICAS, wave) - run.paired
        run.extend(count, min(max(pairs, 0), count), out_of_time)
        if coarser is not None:
            least = max(FEW_REPLICAS, min(total, MANY_REPLICAS) // 4, wave // 4)
            more = max(math.ceil(total * self._share), least) - coarser.planned
            if more > 0:
                coarser.extend(more, more, out_of_time)

    def measured(self) -> Measurement | None:
        """None until two replicas have finished."""
        sums = self.run.sums()
        if sums is None:
            return None
        coarser = self._coarser.sums() if self._coarser else None
        # A handful of replicas cannot say how noisy they are.
        coarser = coarser if coarser and coarser.replicas >= FEW_REPLICAS / 2 else None
        powers = sums.powers.maximum(self.static.powers)
        size = self.problem.paired(powers.sqrt())
        strides = sums.stride, coarser and coarser.stride
        if isinstance(self.problem, Lagged):
            stride = interpolation_bias(*strides)
        else:
            stride = stride_bias(*strides, size * self.settings.spacing / 2)
        step = measured_bias(
            sums.step, coarser and coarser.step, self._order, self.problem.scheme.order
        )
        dynamic, curves = sums.dynamic, sums.curves
        if coarser and self._order == 2:
            error, step = extrapolated(sums.step, coarser.step, step)
            dynamic, curves = (each._replace(mean=each.mean - error) for each in (dynamic, curves))
        rare = self.rare.bias(sums, self.settings.duration)
        biases = self._window_bias(sums), stride, step, rare
        by_halving = sums.stride.mean.abs() + CHANCE * sums.stride.stderr
        found = Measurement(dynamic, *biases, size, sums.means, curves, sums.replicas, by_halving)
        return found.with_whole(self.problem.whole)

    def _window_bias(self, sums: Sums) -> Bias:
        known = self.rare.beyond(self.settings.time)
        # What the window's second half added goes on, falling as the slowest mode does.
        fall = min(math.exp(-self.settings.time / 2 / self._decay_time), _SLOWEST_FALL)
        going_on = sums.rise.beyond_noise() * fall / (1 - fall)
        is_larger = going_on > sums.window.beyond_chance()
        size = going_on.maximum(sums.window.beyond_chance())
        noise = torch.where(is_larger, sums.rise.stderr * fall / (1 - fall), sums.window.stderr)
        # An exponential falls faster than any power.
        order = torch.full_like(size, math.inf)
        return Bias.measured(
            "window", _TAIL_MARGIN * size, _TAIL_MARGIN * noise, order, _TAIL_MARGIN * known
        )
