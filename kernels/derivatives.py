"""Exact derivatives of torch functions, usable inside and outside kernels alike."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .graph import CannotFuse
from .tracing import Tape, trace

Function = Callable[[Tensor], Tensor]


def jet(
    function: Function, x: Tensor, directions: Tensor, drift: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """f, each σₖ·∇f, and b·∇f + ½ Σₖ σₖσₖᵀ:∇²f, carried forward in one pass.

    `function` maps (K, d) to (K, n). The `directions` σ are (K, m, d) or (m, d), and the `drift`
    b is (K, d). The results are (K, n), (K, m, n) and (K, n); without a drift the last is not
    to be used.
    """
    last = torch.zeros_like(x) if drift is None else drift
    seeds = torch.cat([directions.expand(len(x), -1, -1), last[:, None]], 1)

    def on_tape(x: Tensor, seeds: Tensor) -> tuple[Tensor, Tensor]:
        tape = Tape.current()
        assert tape is not None
        start = x.detach().clone()
        tape.mark("cut", [x], [start])
        value = function(start)
        channels = value.new_zeros((len(x), seeds.shape[1], value.shape[1]))
        tape.mark("jet", [start, value, seeds], [channels])
        return value, channels if drift is not None else channels[:, :-1]

    if Tape.current() is not None:
        value, channels = on_tape(x, seeds)
    else:
        try:
            graph, captured = trace(on_tape, [(1, *x.shape[1:]), (1, *seeds.shape[1:])], x)
        except CannotFuse:
            value, channels = _by_autograd(function, x, seeds, drift is not None)
        else:
            width = graph.shapes[0][1]
            flat = graph.evaluator(torch.cat([x, seeds.flatten(1)], 1), captured)
            value, channels = flat[:, :width], flat[:, width:].unflatten(1, (-1, width))
    return value, channels[:, : directions.shape[-2]], channels[:, -1]


def _by_autograd(
    function: Function, x: Tensor, seeds: Tensor, second: bool
) -> tuple[Tensor, Tensor]:
    """The same for a function that has no graph."""
    keep = torch.is_grad_enabled()

    def along(inner: Function, direction: Tensor) -> Function:
        return lambda y: torch.autograd.functional.jvp(inner, y, direction, create_graph=True)[1]

    with torch.enable_grad():
        channels = [along(function, seed)(x) for seed in seeds.unbind(1)]
        for seed in seeds.unbind(1)[:-1] if second else ():
            channels[-1] = channels[-1] + along(along(function, seed), seed)(x) / 2
    stacked = torch.stack(channels, 1)
    return function(x), stacked if keep else stacked.detach()
