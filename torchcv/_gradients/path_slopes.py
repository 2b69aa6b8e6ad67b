"""The part of a gradient that needs trajectories, with its biases from the step and the window."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._estimators.settings import Settings
from .._foundation.sizes import numbers_at_once
from .._sampling.moves import Draws
from .._schemes.catalogue import scheme_for
from .._schemes.choice import best_scheme
from .._schemes.scheme import Scheme
from .._schemes.weak_two import WeakTwo
from .._structure.structure import Structure
from ..kernels import phase
from .adjoint import Adjoint, BrownianPaths
from .pass_cost import PassCost
from .question import Question
from .readings import Readings, Reads
from .slopes import GROUPS, Slopes, size_of
from .stepping import Stepping, step_cost

STEP, WINDOW = "time step", "window"
# In a group. Centring by fewer would waste much of them.
_LEAST_REPLICAS = 8
# In a window: more would fill the memory, and positions need only a few.
_MOST_READS, _POSITION_READS = 512, 32
# Tangents are watched for no more steps than this.
_MOST_WATCHED = 256
# Of the change from doubling the step, what may be left after extrapolation.
_REMAINDER = 0.25
# The paths at twice the step, and again with half the memory, against the finer one.
_ALL_PASSES = 1.9
# What Python takes to launch one step forwards and backwards.
_LAUNCHES_SECONDS = 5e-4
# In passes for the parameters: a whole step with the state's adjoint fused or not, and a control.
_FUSED_PASSES, _EAGER_PASSES, _CONTROL_PASSES = 1.5, 4, 3


class Resolution(NamedTuple):
    """`decay_time` is the slowest that is known. A `rough` system has jumps."""

    scheme: Scheme
    settings: Settings
    order: float
    decay_time: float
    is_rough: bool


def scheme_for_paths(structure: Structure) -> tuple[Scheme, int]:
    """And how many times shorter its step is than the best scheme's. The terms of second order in a
    varying noise are dear to differentiate, and extrapolation gives that order as well."""
    best = best_scheme(structure)
    is_dear = best.name == WeakTwo.name and not (
        structure.dynamics.is_additive or structure.surface
    )
    return (scheme_for(structure.dynamics), 2) if is_dear else (best, 1)


def step_seconds(question: Question, scheme: Scheme) -> float:
    """A model of what the fewest replicas take for each step in the window."""
    x = question.problem.structure.states[:1]
    cost = step_cost(scheme, scheme.stepper(0, x), x)
    if psi := question.problem.psi:
        cost = cost._replace(numbers=cost.numbers + PassCost.of(psi, x).numbers)
    working = cost.seconds(_FUSED_PASSES * GROUPS * _LEAST_REPLICAS, question.call.device)
    windows = 3 - question.knows_the_law - question.is_mean
    return windows * _ALL_PASSES * (_LAUNCHES_SECONDS + working)


def _tail_over_rise(window: float, decay_time: float) -> float:
    """What lies beyond a window, over what its second half adds, for t·exp(−t/τ)."""
    half = min(window / decay_time / 2, 100)
    return (1 + 2 * half) / ((1 + half) * math.exp(half) - (1 + 2 * half))


class PathSlopes:
    """It meets `Term`. Every path is run again at twice the step, which extrapolates to none."""

    order = 0.5

    def __init__(self, question: Question, resolution: Resolution, label: object) -> None:
        self._question, self.resolution, self._label = question, resolution, label
        problem, settings = question.problem, question.problem.suited(resolution.settings)
        self._readings = Readings(question)
        self._fine, self._coarse = (
            Stepping(resolution.scheme, problem.structure, times * settings.dt, question.call)
            for times in (1, 2)
        )
        steps = 4 * math.ceil(settings.window / settings.dt / 4 - 1e-9)
        are_positions = question.is_diffusion and not problem.variate
        stride = steps // _POSITION_READS if are_positions else settings.pairs
        stride = max(stride, math.ceil(steps / _MOST_READS))
        window = 4 * math.ceil(steps / stride / 4)
        burn_in, lags = window * (not question.knows_the_law), window * (not question.is_mean)
        fade = lags // 4 if problem.dynamics.geometry.drive else 0
        self._reads = Reads(stride, burn_in, window, lags, fade)
        # What the strongest feedback leaves of a displacement lasts a few steps: an error of first order.
        is_steered = resolution.is_rough or self._readings.are_residuals
        self.step_order = min(resolution.order, 1) if is_steered else resolution.order
        least = 1 + problem.dynamics.has_momenta
        gentle = least if is_steered else self._fine.gentlest(min(steps, _MOST_WATCHED))
        # In the same time, unless that is too few steps.
        self._feedbacks = (
            self._fine.feedbacks(max(gentle, least))[-1],
            self._coarse.feedbacks(max(gentle - 1, least))[-1],
        )
        self.replicas, self._sums = 0, question.parameters.zeros(3, GROUPS)
        self._values = self._sums.new_zeros(3, GROUPS)

    @classmethod
    def begun(cls, question: Question, resolution: Resolution, label: object) -> PathSlopes:
        term = cls(question, resolution, label)
        term._add(GROUPS * _LEAST_REPLICAS)
        return term

    @property
    def window(self) -> float:
        return self._reads.origins * self._reads.stride * self._fine.dt

    @property
    def seconds(self) -> float:
        device, steps = self._question.call.device, _ALL_PASSES * self._reads.steps
        passes = _FUSED_PASSES if self._fine.is_fused else _EAGER_PASSES
        passes += _CONTROL_PASSES * self._readings.are_residuals
        drawing = self._question.problem.survey.ensemble.seconds(device)
        return self.replicas * (self._fine.work.seconds(steps * passes, device) + drawing)

    def _extrapolated(self, sums: Tensor) -> Tensor:
        return (sums[0] + (sums[0] - sums[1]) / (2**self.step_order - 1)) * GROUPS / self.replicas

    @property
    def values(self) -> Tensor:
        return self._extrapolated(self._values)

    def slopes(self) -> Slopes:
        fine, coarse, brief = self._sums * GROUPS / self.replicas
        biases = {STEP: _REMAINDER * (fine - coarse), WINDOW: coarse - brief}
        return Slopes(self._extrapolated(self._sums), biases)

    def tail_factor(self, found: Slopes) -> float:
        """From the window's second half to what lies beyond it. A large rise speaks of a slower mode."""
        rise, whole = size_of(found.biases[WINDOW]), float(found.mean.norm() + found.stderr.norm())
        ratio = min(rise / max(whole - rise, 1e-300), 0.9)
        return max(_tail_over_rise(self.window, self.resolution.decay_time), ratio**2 / (1 - ratio))

    def grow(self, times: float) -> None:
        numbers = numbers_at_once(self._question.call.device)
        # All readings are kept, and a block should have some dozens of steps.
        held = max(self._reads.total * self._readings.width / 2, 32 * self._fine.width)
        most = max(_LEAST_REPLICAS, int(numbers / held / GROUPS))
        wanted = max(_LEAST_REPLICAS, math.ceil(self.replicas * (times - 1) / GROUPS))
        batches = math.ceil(wanted / most)
        for _ in range(batches):
            self._add(GROUPS * max(_LEAST_REPLICAS, math.ceil(wanted / batches)))

    def _add(self, count: int) -> None:
        question, call, reads = self._question, self._question.call, self._reads
        seeds = [call.stream(use, self._label, self.replicas) for use in ("starts", "paths")]
        starts = question.problem.survey.ensemble.draw(Draws.all(seeds[0], count), call.device)
        shared = starts.to(call.dtype), BrownianPaths.of(seeds[1], count, self._fine)
        halved = Reads(reads.stride, *(each // 2 for each in reads[1:]))
        with phase("differentiating along paths"):
            fine, coarse = self._feedbacks
            found = [
                Adjoint(question, self._readings, self._fine, fine, reads, *shared, 1).slopes()
            ]
            doubled = Adjoint(question, self._readings, self._coarse, coarse, halved, *shared, 2)
            found += [doubled.slopes(), doubled.slopes(memory=0.5)]
        values, sums = map(torch.stack, zip(*found, strict=True))
        self._values, self._sums = self._values + values, self._sums + sums
        self.replicas += count
