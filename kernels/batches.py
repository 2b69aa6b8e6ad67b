"""One call of a large function on many states, through a kernel.

Eager torch writes every pair of particles or row of data to memory, for every state and operation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .loop import Map
from .torch_kernel import runs_as_written
from .tracing import Tape

Function = Callable[[Tensor], Tensor]


def through_a_kernel(function: Function, x: Tensor) -> Tensor | None:
    """`function(x)`, from (K, d) to (K, n), or None if that is better left to torch.

    It is traced for each call, so it is never stale. A state that torch.distributions would refuse
    gives NaN. Autograd can follow `x`, and beyond the first derivative does so eagerly.
    """
    if runs_as_written() or torch._C._are_functorch_transforms_active():
        return None
    if forward_ad.unpack_dual(x).tangent is not None:
        return None
    kernel = Map(lambda y: [_checked(function, y)], x.shape[1], x.detach()[:0])
    if kernel.loop.program is None:
        return None
    if torch.is_grad_enabled() and kernel.loop.captures_parameters:
        return None
    return _Fused.apply(x, kernel, function)


def _checked(function: Function, x: Tensor) -> Tensor:
    value, tape = function(x), Tape.current()
    for holds in tape.checks if tape else ():
        value = value.where(holds.all(), math.nan)
    return value


def _pulled_back(function: Function, x: Tensor, weights: Tensor, keep: bool) -> Tensor:
    with torch.enable_grad():
        start = x.clone() if keep else x.detach().requires_grad_()
        value = function(start)
        if not value.requires_grad:
            return torch.zeros_like(x)
        # Weights that are constants go into a sum, since passing them makes torch import SymPy.
        value, given = (value, weights) if keep else ((value * weights).sum(), None)
        slopes = torch.autograd.grad(value, start, given, create_graph=keep, materialize_grads=True)
        return slopes[0]


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, kernel: Map, function: Function) -> Tensor:
        value = kernel(x)[0].contiguous().clone()
        context.function, context.refused = function, value.isnan().all(1, keepdim=True)
        context.save_for_backward(x)
        return value

    @staticmethod
    def backward(context: Any, weights: Tensor) -> tuple[Tensor, None, None]:
        (x,), function = context.saved_tensors, context.function
        if torch.is_grad_enabled():
            return _pulled_back(function, x, weights, True), None, None
        both, size = torch.cat([x, weights], 1), x.shape[1]
        kernel = Map(
            lambda y: [_pulled_back(function, y[:, :size], y[:, size:], False)],
            both.shape[1],
            both[:0],
        )
        return kernel(both)[0].masked_fill(context.refused, math.nan), None, None
