"""Exact derivatives of torch functions, usable inside and outside kernels alike."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from .chain_rule import propagate
from .evaluator import Evaluator
from .graph import ONE, ZERO, CannotFuse, node
from .heartbeat import beat
from .torch_kernel import traces_of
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
        tape, start = _cut(x)
        value = function(start)
        channels = value.new_zeros((len(x), seeds.shape[1], value.shape[1]))
        tape.mark("jet", [start, value, seeds], [channels])
        return value, channels if drift is not None else channels[:, :-1]

    if Tape.current() is not None:
        value, channels = on_tape(x, seeds)
    else:
        known = traces_of(function, drift is None)
        found = _by_graph(on_tape, [x, seeds], known)
        value, channels = found or _by_autograd(function, x, seeds, drift is not None)
    return value, channels[:, : directions.shape[-2]], channels[:, -1]


def partials(function: Function, x: Tensor, axes: Sequence[int]) -> tuple[Tensor, Tensor]:
    """f, and the slope of its output i along the coordinate `axes[i]`: the terms of a divergence."""

    def on_tape(x: Tensor) -> tuple[Tensor, Tensor]:
        tape, start = _cut(x)
        if x.requires_grad and torch.is_grad_enabled():
            tape.block("autograd cannot follow a divergence into a kernel")
        value = function(start)
        slopes = torch.zeros_like(value)
        tape.mark("partials", [start, value, torch.tensor(axes, device="cpu")], [slopes])
        return value, slopes

    if Tape.current() is not None:
        return on_tape(x)
    if found := _by_graph(on_tape, [x], traces_of(function, "partials")):
        return found
    units = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    value, channels = _by_autograd(function, x, units.expand(len(x), -1, -1), False)
    return value, channels[:, list(axes), list(range(len(axes)))]


def _cut(x: Tensor) -> tuple[Tape, Tensor]:
    """The current tape, and a copy of `x` from which the chain rule starts."""
    tape, start = Tape.current(), x.detach().clone()
    assert tape is not None
    tape.mark("cut", [x], [start])
    return tape, start


@cache
def taylor_terms(function: Function, third: bool = False) -> Callable[[Tensor], list[Tensor]]:
    """From z to f, f′, f″/2 and perhaps f‴/2, for an f that acts on each entry and captures nothing."""
    graph, _ = trace(function, [(1, 1)], torch.empty(0, dtype=torch.float64, device="cpu"))
    seeds = {node("input", detail=0): [ONE, ZERO]}
    derivatives = propagate(graph.roots, seeds)[0]
    if third:
        derivatives.append(propagate(derivatives[1:], seeds)[0][0])
    return Evaluator([*graph.roots, *derivatives]).entrywise


def _by_graph(
    on_tape: Callable[..., tuple[Tensor, Tensor]], given: Sequence[Tensor], known: dict[Any, Any]
) -> tuple[Tensor, Tensor] | None:
    x, wants_gradient = given[0], torch.is_grad_enabled()
    # Tracing reads constants, which a meta tensor does not have.
    if x.is_meta:
        return None

    def faithful(*inputs: Tensor) -> tuple[Tensor, Tensor]:
        outputs, tape = on_tape(*inputs), Tape.current()
        if wants_gradient and tape and tape.alters_gradients:
            tape.block("it detaches a parameter, or writes to what it computes from one")
        return outputs

    shapes = tuple((1, *each.shape[1:]) for each in given)
    if (kind := (shapes, x.dtype, x.device, wants_gradient)) not in known:
        try:
            known[kind] = trace(faithful, shapes, x)
        except CannotFuse:
            known[kind] = None
    if known[kind] is None:
        return None
    graph, captured = known[kind]
    width = graph.shapes[0][1]
    flat = graph.evaluator(torch.cat([each.flatten(1) for each in given], 1), captured)
    return flat[:, :width], flat[:, width:].unflatten(1, graph.shapes[1][1:])


def _by_autograd(
    function: Function, x: Tensor, seeds: Tensor, second: bool
) -> tuple[Tensor, Tensor]:
    keep = torch.is_grad_enabled()
    with torch.enable_grad():
        # A copy, so that seeds which were computed from x count as constants.
        start = x.clone() if x.requires_grad else x.detach().clone().requires_grad_()
        value = function(start)
        weights = torch.zeros_like(value, requires_grad=True)
        linear = _pulled_back(value, start, weights)
        channels = [_pulled_back(linear, weights, seed, keep) for seed in seeds.unbind(1)]
        if second:
            # One output at a time: the way above would nest four backward passes, and beyond two
            # torch gets some operations wrong, such as layer_norm.
            curvatures = [_curvature(y, start, seeds[:, :-1], keep) for y in value.unbind(1)]
            channels[-1] = channels[-1] + torch.stack(curvatures, 1) / 2
    stacked = torch.stack(channels, 1)
    return (value, stacked) if keep else (value.detach(), stacked.detach())


def _curvature(output: Tensor, x: Tensor, directions: Tensor, keep: bool) -> Tensor:
    slope = _pulled_back(output, x, torch.ones_like(output))
    terms = ((_pulled_back(slope, x, each, keep) * each).sum(1) for each in directions.unbind(1))
    return sum(terms, torch.zeros_like(output))


def _pulled_back(y: Tensor, x: Tensor, weights: Tensor, keep: bool = True) -> Tensor:
    """Only with `keep` can it be differentiated again, at the memory of a whole pass."""
    beat()
    if not y.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(y, x, weights, True, keep, materialize_grads=True)[0]
