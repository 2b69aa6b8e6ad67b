"""One step of a scheme, forwards and backwards, and the feedback that keeps tangents small.

A change of a parameter displaces a path, and where the motion is chaotic the displacement grows
without bound. Changing the noise can steer the path back, at the price of Girsanov's weight. Any
such feedback leaves the derivative exact. None gives backpropagation through time, and the
strongest gives the likelihood ratio, which needs no derivative along the path to exist.
"""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from .._call import Call
from .._foundation.seeds import fixed_normals
from .._schemes.scheme import Scheme, Step
from .._structure.structure import Structure
from ..kernels import Loop, Map, Noise, beat, sent_like
from .pass_cost import PassCost

# For the mean Jacobian, and for watching tangents.
_JACOBIAN_ROWS, _WATCHED = 2**12, 128
# Directions that the noise reaches less than this are out of its reach.
_UNREACHED = 1e-9


def joined(*parts: Tensor) -> Tensor:
    """Side by side, with the replicas contiguous as a kernel holds them."""
    return torch.cat([part.T for part in parts]).T


def step_cost(scheme: Scheme, step: Step, x: Tensor) -> PassCost:
    """From one state."""
    return PassCost.of(step, scheme.with_carried(x), x.new_zeros(1, scheme.draws))


class Stepping:
    """States have `width` numbers, with what the scheme carries, and are never wrapped."""

    def __init__(self, scheme: Scheme, structure: Structure, dt: float, call: Call) -> None:
        self.scheme, self.dt, self.like = scheme.unwrapping(), dt, call.like
        self._structure, self._step = structure, self.scheme.stepper(dt, call.like)
        self.size, self.draws = scheme.dynamics.size, scheme.draws
        self.width = width = self.size + scheme.carried
        self.work = step_cost(self.scheme, self._step, sent_like(structure.states[:1], self.like))
        step = lambda y: [self._step(y[:, :width], y[:, width:])]
        self._forwards = Map(step, width + self.draws, self.like, call.backend)
        self.normals = Loop(
            [self.draws],
            self.like,
            advance=lambda _, z: [z],
            noise=Noise(self.draws),
            recorded=1,
            backend=call.backend,
        )
        backend = "torch" if self.work.has_jet else call.backend
        self._backwards = Map(self._pulled_back, 2 * width + self.draws, self.like, backend)

    @cached_property
    def differentiable(self) -> Step:
        """With constants that autograd can follow."""
        with torch.enable_grad():
            return self.scheme.stepper(self.dt, self.like)

    @property
    def is_fused(self) -> bool:
        return self._backwards.loop.program is not None

    def _pulled_back(self, parts: Tensor) -> list[Tensor]:
        x, draws, adjoint = parts.split([self.width, self.draws, self.width], 1)
        with torch.enable_grad():
            inputs = [each.detach().clone().requires_grad_() for each in (x, draws)]
            total = (self._step(*inputs) * adjoint).sum()
            return list(torch.autograd.grad(total, inputs, materialize_grads=True))

    def forwards(self, x: Tensor, draws: Tensor) -> Tensor:
        return self._forwards(joined(x, draws))[0]

    def backwards(self, x: Tensor, draws: Tensor, adjoint: Tensor) -> tuple[Tensor, Tensor]:
        """The slopes of adjoint·step by the state and by the draws."""
        by_state, by_draws = self._backwards(joined(x, draws, adjoint))
        if self.scheme.dynamics.geometry.curved:
            # A step that was refused has passed through NaN.
            return by_state.nan_to_num(0, 0, 0), by_draws.nan_to_num(0, 0, 0)
        return by_state, by_draws

    def _typical(self, count: int) -> Tensor:
        states = self._structure.states
        return self.scheme.with_carried(
            sent_like(states[torch.arange(count) % len(states)], self.like)
        )

    @cached_property
    def _mean_jacobians(self) -> tuple[Tensor, Tensor]:
        count = max(2, min(256, _JACOBIAN_ROWS // self.width))
        x, draws = self._typical(count), sent_like(fixed_normals(count, self.draws), self.like)
        means = []
        for units in torch.eye(self.width).to(self.like).split(max(1, _JACOBIAN_ROWS // count)):
            inputs = x.repeat(len(units), 1), draws.repeat(len(units), 1)
            slopes = joined(*self.backwards(*inputs, units.repeat_interleave(count, 0)))
            means.append(slopes.unflatten(0, (-1, count)).nanmean(1))
        by_state, by_draws = torch.cat(means).double().tensor_split([self.width], 1)
        return by_state, by_draws

    def feedbacks(self, doublings: int) -> list[Tensor]:
        """For 2, 4, 8… steps: the first of the least changes of noise that undo a displacement in
        that time, under the mean Jacobians. Each is a matrix (draws, width)."""
        power, last = self._mean_jacobians
        reach, found, size = last @ last.T, [], self.size
        for _ in range(doublings):
            beat()
            reach, last, power = reach + power @ reach @ power.T, power @ last, power @ power
            scale = reach.diagonal()[:size].rsqrt().nan_to_num(0, 0)
            scale = scale.outer(scale)
            inverse = torch.linalg.pinv(reach[:size, :size] * scale, _UNREACHED, hermitian=True)
            found.append((last[:size].T @ (inverse * scale) @ power[:size]).to(self.like.dtype))
        return found

    def gentlest(self, steps: int) -> int:
        """The doublings of the gentlest feedback under which tangents have shrunk after half so many
        steps. Their fourth moment is what an error bar depends on."""
        gains = torch.stack(self.feedbacks(max(1, steps.bit_length() - 1)))
        draws = sent_like(fixed_normals(steps, _WATCHED, self.draws), self.like)
        path = [self._typical(_WATCHED)]
        for each in draws[:-1]:
            path.append(self.forwards(path[-1], each))
        spread = sent_like(self._structure.spread.where(self._structure.spread > 0, 1), self.like)
        signs = sent_like(fixed_normals(_WATCHED, self.size).sign(), self.like)
        adjoint = self.like.new_zeros(len(gains), _WATCHED, self.width)
        adjoint[..., : self.size], worst = signs / spread, self.like.new_zeros(len(gains))
        for step in reversed(range(steps)):
            x, own = (each.repeat(len(gains), 1) for each in (path[step], draws[step]))
            by_state, by_draws = (
                each.unflatten(0, (len(gains), -1))
                for each in self.backwards(x, own, adjoint.flatten(0, 1))
            )
            adjoint = by_state - by_draws @ gains
            if step < steps // 2:
                worst = worst.maximum((adjoint[..., : self.size] * spread).pow(4).mean((1, 2)))
        sizes = worst.nan_to_num(torch.inf).clamp_min(1).tolist()
        return len(sizes) - sizes[::-1].index(min(sizes))
