"""The time loop of the windowed estimator: one binary for any step, and for twice that step."""

from __future__ import annotations

import abc
import math
from typing import Any

import torch
from torch import Tensor

from .._foundation.caching import cached, cached_by
from .._schemes.scheme import Scheme
from .._schemes.stepping import occasional_starter, paired_steps, scheme_loop
from .._structure.structure import Structure
from ..kernels import Loop, Noise, Unchanging, Update
from . import sums
from .problem import Problem
from .settings import Settings
from .static import residuals_of

# While a path warms up nothing is kept, so its reads need only keep launches short.
_WARMING_STRIDE = 256


class PathKernel(abc.ABC):
    """Its parts are those that are `_kept`, of which the first few are recorded, and then the state."""

    _kept: list[int]
    _recorded_parts: int
    _observe: Update

    def __init__(self, problem: Problem) -> None:
        self._problem, self._scheme = problem, problem.scheme

    @property
    def recorded(self) -> int:
        """The numbers in a snapshot."""
        return sum(self._kept[: self._recorded_parts])

    @cached
    def loop(self, dt: float, coarse: bool) -> Loop:
        """Two steps of `dt` at a time, or if `coarse` one of twice that on the same noise."""
        problem, call = self._problem, self._problem.call
        steps = _steps(problem.structure, self._scheme, dt, coarse, call.dtype, call.device)
        noise, kept = Noise(2 * self._scheme.draws, matched=True), self._kept
        return scheme_loop(
            self._scheme, steps, noise, call, kept, self._recorded_parts, self._observe
        )

    @cached
    def _starter(self, backend: str) -> Update:
        return occasional_starter(self._problem.scheme, self._problem.call, backend)

    def states(self, x: Tensor, loop: Loop) -> Tensor:
        """As the loop carries them."""
        return self._starter(loop.backend)(x.to(loop.like.dtype))[0]

    @abc.abstractmethod
    def warming(self, settings: Settings) -> int:
        """The pairs of steps in which a path forgets a walker of a burn-in, and the bias of its step."""

    def begun(self, loop: Loop, states: Tensor, settings: Settings, **noise: Any) -> Tensor:
        """A carry, after any warming up."""
        carry = loop.carry({-1: states})
        if pairs := self.warming(settings):
            reads = math.ceil(pairs / _WARMING_STRIDE)
            loop.run(carry, stride=math.ceil(pairs / reads), reads=reads, **noise)
        return carry


class RecordingKernel(PathKernel):
    """It keeps the two factors as last read, or the one that they both are."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        assert problem.series_widths is not None
        sides = (problem.left, problem.right)[problem.is_symmetric :]
        self._kept, self._recorded_parts = [sum(problem.series_widths[-len(sides) :])], 1

        def read(_: Tensor, state: Tensor) -> list[Tensor]:
            x = state[:, : problem.dynamics.size]
            return [torch.cat([side(x) for side in sides], 1), state]

        self._observe = Unchanging(read)

    def warming(self, settings: Settings) -> int:
        ensemble, twins = self._problem.survey.ensemble, self._problem.has_twins
        time = max(ensemble.rounds * ensemble.move.duration, twins * settings.time)
        return math.ceil(time / (2 * settings.dt))


class WindowedKernel(PathKernel):
    """Its parts are one or two `sums.DoubleSum`s, the residuals' squares, a helper, and the state.

    For reads at points, the second sum takes every other read, and the helper is its weight. For
    increments there is no second sum, and the helper is 1/spacing followed by the last point.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._residuals = residuals_of(problem)
        self._increments = problem.uses_increments
        m, n, p = problem.widths
        # An increment is over by the time of its read, so all of it lies before that.
        own_weight = 1 if self._increments and not problem.is_symmetric else 0.5
        self.sum = sums.DoubleSum(problem.pair, m, n, p, problem.is_symmetric, own_weight)
        self.sums = 1 if self._increments else 2
        helper = 1 + m * self._increments
        self._kept = [*self.sum.widths * self.sums, m if problem.is_symmetric else m + n, helper]
        self._recorded_parts = len(self.sum.widths) * self.sums
        # The reads are traced once for all steps, since they take far longer to trace than a step.
        self._observe = Unchanging(self._at_increments if self._increments else self._at_points)
        self._scheme = problem.scheme.unwrapping() if self._increments else problem.scheme

    def _squares(self, left: Tensor, right: Tensor) -> Tensor:
        return (left if self._problem.is_symmetric else torch.cat([left, right], 1)).square()

    def _at_points(self, *parts: Tensor) -> list[Tensor]:
        *totals, powers, weight, state = parts
        x, half = state[:, : self._problem.dynamics.size], len(totals) // 2
        left = self._residuals.left(x)
        right = left if self._problem.is_symmetric else self._residuals.right(x)
        main = self.sum.add(totals[:half], left, right)
        strided = self.sum.add(totals[half:], weight * left, weight * right)
        return [*main, *strided, powers + self._squares(left, right), 2 - weight, state]

    def _at_increments(self, *parts: Tensor) -> list[Tensor]:
        problem, (*totals, powers, helper, state) = self._problem, parts
        geometry, x = problem.dynamics.geometry, state[:, : problem.dynamics.size]
        shift = 0 if problem.psi is None else problem.psi(x)
        rate, last = helper[:, :1], helper[:, 1:]
        velocity = (problem.positions(x) + shift - last) * rate
        left = velocity - (problem.forward.mean.to(x) + self._residuals.offsets[0])
        right = left if problem.is_symmetric else self._residuals.right(x)
        # Steps leave the positions unwrapped, and they come back here, before they lose digits.
        q, rest = state.split([geometry.dim, state.shape[1] - geometry.dim], 1)
        q = geometry.wrapper(q, geometry.dim)(geometry.free.reduced(q))
        helper = torch.cat([rate, problem.positions(q) + shift], 1)
        powers = powers + self._squares(left, right)
        return [*self.sum.add(totals, left, right), powers, helper, torch.cat([q, rest], 1)]

    def warming(self, settings: Settings) -> int:
        ensemble = self._problem.survey.ensemble
        return math.ceil(
            min(ensemble.rounds * ensemble.move.duration, settings.time) / (2 * settings.dt)
        )

    def begun(self, loop: Loop, states: Tensor, settings: Settings, **noise: Any) -> Tensor:
        """A carry with empty sums, after any warming up."""
        carry, is_warm = super().begun(loop, states, settings, **noise), self.warming(settings)
        if self._increments and not is_warm:
            loop.run(carry, stride=0, **noise)
        if self._increments or is_warm:
            carry[: sum(self._kept[:-1])] = 0
            loop.parts(carry)[-2][:, 0] = 1 / settings.spacing if self._increments else 0
        return carry

    def powers(self, carry: Tensor, loop: Loop) -> Tensor:
        """The sums of both residuals' squares over all reads and replicas."""
        total = loop.parts(carry)[-3].double().sum(0)
        return total.repeat(2) if self._problem.is_symmetric else total


@cached
def _steps(
    _: Structure, scheme: Scheme, dt: float, coarse: bool, dtype: torch.dtype, device: torch.device
) -> Update:
    """They are traced once for all controls."""
    return paired_steps(scheme, dt, coarse, torch.empty(0, dtype=dtype, device=device))


@cached_by(lambda problem: problem.place(residuals_of(problem)))
def kernel_of(problem: Problem) -> PathKernel:
    return (RecordingKernel if problem.series_widths else WindowedKernel)(problem)
