"""The derivative of a windowed estimate, by one pass back along stored paths.

Only the adjoint of the state runs through time, in a kernel. The parameters then get their slopes
from single steps, in minibatches, so neither their number nor the path's length adds to a graph.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._foundation.sizes import numbers_at_once
from .._schemes.stability import BlowUp
from ..kernels import beat
from .question import Question
from .readings import Estimated, Readings, Reads
from .slopes import GROUPS
from .stepping import Stepping


@dataclass(frozen=True)
class BrownianPaths:
    """Normals for `count` replicas, made anew for each block of so many `steps` of the finer path."""

    seed: int
    count: int
    steps: int

    @classmethod
    def of(cls, seed: int, count: int, stepping: Stepping) -> BrownianPaths:
        numbers = numbers_at_once(stepping.like.device) // (count * stepping.width)
        return cls(seed, count, 2 * max(1, numbers // 2))

    def block(self, first: int, steps: int, stepping: Stepping, merged: int) -> Tensor:
        """(steps, count, draws), each from so many `merged` steps of the finer path."""
        carry = stepping.like.new_zeros(stepping.draws, self.count)
        draws = stepping.normals.run(
            carry, seed=self.seed, step=first * merged, snapshots=steps * merged
        )
        draws = draws.unflatten(0, (-1, merged)).sum(1) / math.sqrt(merged) if merged > 1 else draws
        return draws.mT


@dataclass(frozen=True, eq=False)
class Adjoint:
    """For paths from `starts`, whose steps are `merged` ones of the `noise`."""

    question: Question
    readings: Readings
    stepping: Stepping
    feedback: Tensor
    reads: Reads
    starts: Tensor
    noise: BrownianPaths
    merged: int

    @property
    def _length(self) -> int:
        return self.noise.steps // self.merged

    def _block(self, first: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """The states from step `first` to the end of its block, and the draws between them."""
        steps = min(self._length, self.reads.steps - first)
        draws = self.noise.block(first, steps, self.stepping, self.merged)
        states = x.new_empty(steps + 1, x.shape[1], len(x)).mT
        states[0] = x
        for step in range(steps):
            states[step + 1] = self.stepping.forwards(states[step], draws[step])
        return states, draws

    def _read(self, first: int, states: Tensor) -> tuple[slice, Tensor]:
        """The numbers of the reads in a block, which leaves its start to the one before; and their states."""
        stride = self.reads.stride
        read = states[stride - first % stride :: stride, :, : self.stepping.size]
        return slice(first // stride + 1, first // stride + 1 + len(read)), read

    def _pieces(self, *series: Tensor) -> Iterator[tuple[Tensor, ...]]:
        size = self.stepping.work.minibatch(series[0].device)
        return zip(*(each.flatten(0, 1).split(size) for each in series), strict=True)

    @cached_property
    def _forwards(self) -> tuple[list[Tensor], Tensor, tuple[Tensor, Tensor]]:
        """The state at the start of each block, all readings, and the last block."""
        x = self.stepping.scheme.with_carried(self.starts)
        checkpoints, series = [], [self.readings.at(self.starts)]
        for first in range(0, self.reads.steps, self._length):
            checkpoints.append(x)
            states, _ = last = self._block(first, x)
            if len(read := self._read(first, states)[1]):
                series += [self.readings.at(piece) for (piece,) in self._pieces(read)]
            x = states[-1].clone()
        if not x.isfinite().all():
            raise BlowUp(f"a trajectory blew up at dt={self.stepping.dt:g}")
        return checkpoints, torch.cat(series).unflatten(0, (-1, len(x))), last

    def slopes(self, memory: float = 1) -> tuple[Tensor, Tensor]:
        """The sums of each group's values and slopes, with this share of the window and the burn-in."""
        checkpoints, series, last = self._forwards
        stepping, reads = self.stepping, self.reads
        shorter = reads._replace(window=round(reads.window * memory))
        found = self.readings.estimated(series, shorter, reads.stride * stepping.dt)
        alive = range(round(reads.burn_in * (1 - memory)) * reads.stride, shorter.steps)
        sums, adjoint = self.question.parameters.zeros(GROUPS), torch.zeros_like(checkpoints[0])
        for number in reversed(range(alive.start // self._length, -(-alive.stop // self._length))):
            first = number * self._length
            is_last = number + 1 == len(checkpoints)
            states, draws = last if is_last else self._block(first, checkpoints[number])
            places, read = self._read(first, states)
            if self.readings.have_parameters and len(read):
                sums += self._by_group(self.readings.change, read, found.by_reading[places])
            if self.question.moves_the_dynamics:
                steps = slice(max(0, alive.start - first), min(len(draws), alive.stop - first))
                adjoints, adjoint = self._backwards(first, states, draws, steps, found, adjoint)
                sums += self._by_group(self._step_change, states[steps], draws[steps], adjoints)
        if self.question.moves_the_dynamics and not reads.burn_in:
            parts = self.starts, adjoint, found.to_come[0]
            sums += self._by_group(self._start_change, *(each[None] for each in parts))
        return found.values.double().view(GROUPS, -1).sum(1), sums

    def _backwards(
        self,
        first: int,
        states: Tensor,
        draws: Tensor,
        steps: slice,
        found: Estimated,
        adjoint: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """The adjoint of the state after each of these steps of a block, and of that before them."""
        stepping, stride = self.stepping, self.reads.stride
        places, read = self._read(first, states)
        pieces = self._pieces(read, found.by_reading[places])
        pulls = torch.cat([self.readings.by_state(*each) for each in pieces]) if len(read) else read
        pulls, adjoints = pulls.view(read.shape), torch.empty_like(states[1:])
        for step in reversed(range(steps.start, steps.stop)):
            later = (first + step) // stride + 1
            adjoints[step] = adjoint
            if later * stride == first + step + 1:
                adjoints[step, :, : stepping.size] += pulls[later - places.start]
            by_state, by_draws = stepping.backwards(states[step], draws[step], adjoints[step])
            steered = torch.addcmul(by_draws, found.to_come[later, :, None], draws[step], value=-1)
            adjoint = torch.addmm(by_state.T, self.feedback.T, steered.T, alpha=-1).T
        return adjoints[steps], adjoint

    def _step_change(self, x: Tensor, draws: Tensor, adjoint: Tensor) -> Tensor:
        step, dim = self.stepping.differentiable, self.question.problem.dynamics.dim
        if self.question.problem.dynamics.geometry.curved:
            # A refused step depends on no parameter, and its NaN would spoil the sum.
            taken = (self.stepping.forwards(x, draws) != x)[:, :dim].any(1)
            x, draws, adjoint = x[taken], draws[taken], adjoint[taken]
        return (step(x, draws) * adjoint).sum()

    def _start_change(self, x: Tensor, adjoint: Tensor, value: Tensor) -> Tensor:
        """With a density, its score takes the place of a burn-in."""
        carried = (self.stepping.scheme.with_carried(x) * adjoint).sum()
        return carried + value @ self.question.problem.dynamics.log_mu(x)

    def _by_group(self, change: Callable[..., Tensor], *series: Tensor) -> Tensor:
        """The slopes of `change`, summed over the times (the first axis) and each group's replicas."""
        parameters = self.question.parameters
        sums = parameters.zeros(GROUPS)
        for row, *own in zip(sums, *(each.chunk(GROUPS, 1) for each in series), strict=True):
            for piece in self._pieces(*own):
                beat()
                with torch.enable_grad():
                    scalar = change(*piece)
                row += parameters.slopes(scalar)
        return sums
