"""Finds the jumps that autograd cannot see."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from .._foundation.functions import Function, gradient
from .._foundation.seeds import fixed_normals
from .._schemes.scheme import Scheme
from ..kernels import keeping_copies, sent_like
from .parameters import Parameters
from .question import Question

# A step is cut into so many pieces, on which a smooth function is straight to a part in a thousand.
_PIECES = 8
# Of a function's variation. Jumps that make up less change a gradient by as little.
_UNSEEN = 0.01
# Of a parameter's size: large enough to carry a jump across some of the typical states.
_NUDGE = 0.01
# A jump that moves puts all of a state's change into one piece, and a kink at most doubles a piece's.
_ABRUPT = 0.9


def _projected(function: Function, x: Tensor) -> Function:
    """A sum of its outputs in which each counts alike."""
    spread = function(x).flatten(1).std(0).nan_to_num(0)
    weights = sent_like(fixed_normals(len(spread)), x) / spread.where(spread > 0, 1)
    return lambda y: function(y).flatten(1).expand(len(y), -1) @ weights


def _jumps_between(function: Function, starts: Tensor, ends: Tensor) -> bool:
    """Whether it changes otherwise than its slopes say."""
    scalar, piece = _projected(function, starts), (ends - starts) / _PIECES
    points = [starts + i * piece for i in range(_PIECES + 1)]
    changes = torch.stack([scalar(each) for each in points]).diff(1, 0)
    slopes = torch.stack([(gradient(scalar, each) * piece).sum(1) for each in points])
    unseen = (changes - (slopes[1:] + slopes[:-1]) / 2).abs().nan_to_num(0, 0).sum()
    return bool(unseen > _UNSEEN * changes.abs().nan_to_num(0, 0).sum())


def _functions(question: Question) -> tuple[list[Function], list[Function]]:
    """Those of the dynamics, and the observables."""
    problem, dynamics = question.problem, question.problem.dynamics
    own: list[Function] = [dynamics.drift, *[dynamics.diffusion] * (not dynamics.is_additive)]
    sources = dict.fromkeys([problem.forward.source, problem.adjoint.source])
    return own, [] if question.is_diffusion else list(sources)


def _states(question: Question) -> Tensor:
    states = question.problem.structure.states
    return states[: question.drift_cost.minibatch(states.device)]


def has_jumps(question: Question, scheme: Scheme, dt: float) -> bool:
    """Whether a path or what is read along it depends on the path's start with jumps."""
    dynamics, x = question.problem.dynamics, _states(question)
    if dynamics.geometry.curved or (dynamics.has_momenta and dynamics.geometry.bounds):
        return True
    draws = fixed_normals(len(x), scheme.draws)
    ends = scheme.unwrapping().stepper(dt, x)(scheme.with_carried(x), draws)[:, : dynamics.size]
    # A strong friction would hide the jumps of a force.
    moved = torch.cat([ends[:, : dynamics.dim], x[:, dynamics.dim :]], 1)
    own, observables = _functions(question)
    return any(_jumps_between(each, x, moved) for each in own) or any(
        _jumps_between(each, x, ends) for each in observables
    )


@contextlib.contextmanager
def _nudged(parameters: Parameters, share: float) -> Iterator[None]:
    """Through `.data`, so that autograd does not take them for updated."""
    tensors = [each for each in parameters.tensors if 0 not in each.stride()]
    saved = [each.detach().clone() for each in tensors]
    try:
        for each, old in zip(tensors, saved, strict=True):
            size = old.abs().where(old != 0, 1)
            each.data.copy_(
                old + share * size * sent_like(fixed_normals(old.numel()), old).view_as(old)
            )
        with keeping_copies():
            yield
    finally:
        for each, old in zip(tensors, saved, strict=True):
            each.data.copy_(old)


def moves_a_jump(question: Question) -> bool:
    """Whether a parameter changes the place of a jump, which adds a term that autograd leaves out."""
    x = _states(question)
    functions = [_projected(each, x) for part in _functions(question) for each in part]
    values = []
    for piece in range(_PIECES + 1):
        with _nudged(question.parameters, _NUDGE * (2 * piece / _PIECES - 1)):
            values.append(torch.stack([each(x) for each in functions]))
    changes = torch.stack(values).diff(1, 0).abs().nan_to_num(0, 0)
    whole, largest = changes.sum(0), changes.amax(0)
    # A kink that a state passes in the first or the last piece looks the same, but changes little.
    abrupt = (largest * (largest > _ABRUPT * whole)).sum(1)
    return bool((abrupt > _UNSEEN * whole.sum(1) + 1e-3).any())
