"""From a function to its graph, unrolled if it is small and with loops if it is not."""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..evaluator import Evaluator
from ..graph import CannotFuse, Node, ordered, rewrite
from ..heartbeat import beat
from ..rewrites import lighten_loops
from . import formulas, loops, rules
from .arrays import MOST_OPERATIONS, NARROWEST_ROW
from .integers import inexact
from .recording import record
from .replays import Looped, Replay, Unrolled
from .tape import Tape

_MOST_UNROLLED_ENTRIES = 400_000
# From these sizes on, loops are as fast as unrolled code, which no longer fits in registers.
_LONG_AXIS, _LARGE_TENSOR = 32, 128
# The points of a finite difference through a network are many, and GPUs have loops for them.
_LARGE_BESIDE_NETWORK = 2048
# Unrolled, even copying so many numbers takes seconds to compile.
_LONG_RESULT = 256
_PRODUCTS = frozenset({"mm", "addmm", "mv", "addmv"})
_KEPT_GRAPHS = 128


class Graph:
    """A function's outputs, flattened, in terms of inputs that are numbered the same way."""

    def __init__(self, roots: list[Node], shapes: list[tuple[int, ...]]) -> None:
        self.roots, self.shapes = roots, shapes

    @cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.roots)


class Traced(NamedTuple):
    graph: Graph
    captured: list[Tensor]


def _sizes(tape: Tape) -> list[int]:
    return [math.prod(view.shape) for _, entry in tape.needed for view in entry.results]


def _wants_loops(tape: Tape) -> bool:
    """Whether unrolling would give long code. The width of a network's layer makes none."""
    entries = [entry for _, entry in tape.needed]
    named = [(rules.name_of(entry.op), entry) for entry in entries if not isinstance(entry.op, str)]
    layers = [entry.results[0].shape for name, entry in named if name in _PRODUCTS]
    shapes = [entry.results[0].shape for name, entry in named if name in formulas.FORMULAS]
    if any(
        e.op == "partials" and math.prod(e.results[0].shape) > loops.WIDEST_SINGLE_ROW
        for e in entries
    ):
        return True
    if batches := [entry.results[0].shape[0] for entry in entries if entry.op == "jet"]:
        # Only unrolled does a whole state keep the many zeros of its directions.
        has_sums = any(max(each, default=0) > 2 * loops.MOST_FEATURES for each in layers + shapes)
        return has_sums or max(batches) >= loops.SHORTEST_LOOP
    if sum(math.prod(view.shape) for view in tape.outputs) >= _LONG_RESULT:
        return True
    widths = {shape[-1] for shape in layers if shape[-1] >= NARROWEST_ROW}
    if any(max(shape) > loops.WIDEST_SINGLE_ROW or shape[0] >= _LONG_AXIS for shape in layers):
        return True
    shapes = [shape[:-1] if shape and shape[-1] in widths else shape for shape in shapes]
    largest = _LARGE_BESIDE_NETWORK if widths else _LARGE_TENSOR
    return any(
        max(shape, default=0) >= _LONG_AXIS or math.prod(shape) >= largest for shape in shapes
    )


def _replayed(tape: Tape, replay: Replay) -> Graph:
    with loops.numbered_by(replay.sources):
        for position, entry in tape.needed:
            beat()
            try:
                replay.run(position, entry)
            except CannotFuse as error:
                raise CannotFuse(tape.located(str(error), position)) from error
            except (TypeError, ValueError, AttributeError) as error:
                reason = f"it uses {entry.op} in a form that has no kernel"
                raise CannotFuse(tape.located(reason, position)) from error
    roots = [root for view in tape.outputs for root in replay.roots(view)]
    # The cuts only told the chain rule where to start; without them subexpressions are shared.
    roots = rewrite(roots, lambda current: current.args[0] if current.op == "cut" else current)
    if sum(current.op != "param" for current in ordered(roots)) > MOST_OPERATIONS:
        raise CannotFuse(f"it has more than {MOST_OPERATIONS} operations outside of sums and loops")
    return Graph(lighten_loops(roots) if replay.sources else roots, [v.shape for v in tape.outputs])


def _lower(tape: Tape, dtype: torch.dtype) -> Graph:
    if flaw := inexact(tape.needed, dtype):
        raise CannotFuse(tape.located(*flaw))
    ways: list[type[Replay]] = [Looped, Unrolled] if _wants_loops(tape) else [Unrolled, Looped]
    if sum(_sizes(tape)) > _MOST_UNROLLED_ENTRIES:
        ways = [Looped]
    reasons = {}
    for way in ways:
        try:
            return _replayed(tape, way())
        except CannotFuse as error:
            reasons[way] = error
    raise reasons[Looped]


_graphs: OrderedDict[Any, Graph | str] = OrderedDict()


class Unchanging:
    """A function of which only the captured tensors' values can change, so one trace serves."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.traces: dict[Any, Traced] = {}

    def __call__(self, *arguments: Tensor) -> Any:
        return self.function(*arguments)


def trace(function: Callable[..., Any], shapes: Sequence[Sequence[int]], like: Tensor) -> Traced:
    """The graph of `function` for arguments of these shapes. Raises CannotFuse if it has none."""
    if isinstance(function, Unchanging):
        kind = (*map(tuple, shapes), like.dtype, like.device)
        if kind not in function.traces:
            function.traces[kind] = trace(function.function, shapes, like)
        return function.traces[kind]

    def recorded(value: float) -> Tape:
        tape = record(function, *(like.new_full(shape, value) for shape in shapes))
        if tape.obstacle:
            raise CannotFuse(tape.obstacle)
        return tape

    tape = recorded(0.75)
    key = tape.key
    graph = _graphs.pop(key, None)
    if graph is None:
        # Catches any way out of torch that the tape cannot see.
        if recorded(0.375).key != key:
            # A function may set itself up in its first call.
            tape = recorded(0.75)
            if recorded(0.375).key != (key := tape.key):
                raise CannotFuse("what it computes changes with its data or from call to call")
        try:
            with torch.device("cpu"):
                graph = _lower(tape, like.dtype)
        except CannotFuse as error:
            graph = str(error)
    _graphs[key] = graph
    if len(_graphs) > _KEPT_GRAPHS:
        _graphs.popitem(last=False)
    if isinstance(graph, str):
        raise CannotFuse(graph)
    return Traced(graph, tape.captured)
