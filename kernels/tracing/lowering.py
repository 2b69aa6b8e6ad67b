"""Replays a tape on arrays of nodes."""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..chain_rule import propagate
from ..evaluator import Evaluator
from ..graph import CannotFuse, Node, const, node, ordered, rewrite
from ..heartbeat import beat
from . import formulas, lookups, rules
from .arrays import MOST_OPERATIONS, array, elementwise, indices, lifted
from .tape import Entry, Tape, View, record

# Weights and hidden layers are many entries but few operations, hence the two limits.
_MOST_ENTRIES = 400_000
_KEPT_GRAPHS = 128


class Graph:
    """A function's outputs, flattened, in terms of `input` nodes numbered the same way."""

    def __init__(self, roots: list[Node], shapes: list[tuple[int, ...]]) -> None:
        self.roots, self.shapes = roots, shapes

    @cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.roots)


class Traced(NamedTuple):
    graph: Graph
    captured: list[Tensor]


def _addresses(view: View) -> np.ndarray:
    places = np.array(view.offset)
    for size, stride in zip(view.shape, view.strides, strict=True):
        places = places[..., None] + stride * np.arange(size)
    return places


class _Replay:
    def __init__(self) -> None:
        self._memory: dict[int, dict[int, Node]] = {}
        self._operations = 0

    def read(self, value: Any) -> Any:
        if not isinstance(value, View):
            return tuple(map(self.read, value)) if isinstance(value, tuple) else value
        cells = self._memory.get(value.storage, {})
        try:
            return array([cells[a] for a in _addresses(value).ravel().tolist()], value.shape)
        except KeyError:
            raise CannotFuse("it uses the position of a maximum or minimum") from None

    def _read_indices(self, value: Any) -> Any:
        if isinstance(value, View):
            return indices(self.read(value), value.dtype)
        return value and tuple(map(self._read_indices, value))

    def _is_lookup(self, indices: Any) -> bool:
        """Whether they are whole numbers, of which some are not known while tracing."""
        views = [indices] if isinstance(indices, View) else [view for view in indices if view]
        return all(view.dtype != torch.bool for view in views) and any(
            entry.op != "const" for view in views for entry in self.read(view).flat
        )

    def _write(self, view: View, values: Any) -> None:
        entries = np.broadcast_to(lifted(values), view.shape).flat
        cells = self._memory.setdefault(view.storage, {})
        cells.update(zip(_addresses(view).ravel().tolist(), entries, strict=True))

    def run(self, position: int, entry: Entry) -> None:
        sizes = [math.prod(view.shape) for view in entry.results]
        if entry.op == "input":
            starts = np.cumsum([0, *sizes]).tolist()
            results: Any = [
                array([node("input", detail=start + i) for i in range(size)], view.shape)
                for start, size, view in zip(starts, sizes, entry.results, strict=False)
            ]
        elif entry.op == "constant":
            values = np.frombuffer(entry.args[0]).tolist()
            results = [array(list(map(const, values)), entry.results[0].shape)]
        elif entry.op == "captured":
            params = [node("param", detail=(entry.args[0], i)) for i in range(sizes[0])]
            results = [array(params, entry.results[0].shape)]
        elif entry.op == "cut":
            x = self.read(entry.args[0])
            cuts = [node("cut", value, detail=(position, i)) for i, value in enumerate(x.flat)]
            results = [array(cuts, x.shape)]
        elif entry.op == "jet":
            results = [_jet(*self.read(entry.args))]
        else:
            results = self._operation(entry)
        for view, values in zip(entry.results, results, strict=True):
            if values is not None:
                self._write(view, values)

    def _operation(self, entry: Entry) -> Sequence[Any]:
        name, dtype = rules.name_of(entry.op), entry.results[0].dtype
        if name in formulas.BITWISE and dtype != torch.bool:
            raise CannotFuse(f"it uses {name} on integers")
        if name in ("max", "min") and isinstance(entry.args[-1], View) and len(entry.args) == 2:
            name += "imum"
        indexed, rule = rules.INDEX_ARGUMENT.get(name), rules.RULES[name]
        if indexed and name in lookups.BY_DATA and self._is_lookup(entry.args[indexed]):
            indexed, rule = None, lookups.BY_DATA[name]
        args = [
            self._read_indices(arg) if place == indexed else self.read(arg)
            for place, arg in enumerate(entry.args)
        ]
        result = rule(*args, **{key: self.read(v) for key, v in entry.kwargs})
        results = result if isinstance(result, tuple) else (result,)
        if dtype == torch.bool and name not in rules.MOVES:
            return [elementwise(lambda x: formulas.select(x, 1, 0), result)]
        if not dtype.is_floating_point and name in ("_to_copy", "copy"):
            return [elementwise(formulas.FORMULAS["trunc"], result)]
        if name in formulas.FORMULAS and name != "clone":
            self._operations += sum(value.op != "pick" for value in result.flat)
        if self._operations > 5 * MOST_OPERATIONS:
            raise CannotFuse(f"it has more than {MOST_OPERATIONS} operations")
        return results


def _jet(x: np.ndarray, y: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Shapes: x (K, d), y (K, n), seeds (K, channels, d); the result is (K, channels, n)."""
    by_input = seeds.transpose(0, 2, 1).reshape(x.size, -1).tolist()
    jets = propagate(list(y.flat), dict(zip(x.flat, by_input, strict=True)))
    return array([part for jet in jets for part in jet], (*y.shape, -1)).transpose(0, 2, 1)


def _lower(tape: Tape) -> Graph:
    entries = sum(math.prod(view.shape) for entry in tape.entries for view in entry.results)
    if entries > _MOST_ENTRIES:
        raise CannotFuse(f"its tensors hold {entries} numbers, more than {_MOST_ENTRIES}")
    replay = _Replay()
    for position, entry in enumerate(tape.entries):
        beat()
        try:
            replay.run(position, entry)
        except (TypeError, ValueError, AttributeError) as error:
            raise CannotFuse(f"it uses {entry.op} in a form that has no kernel") from error
    roots = [value for view in tape.outputs for value in replay.read(view).flat]
    # The cuts only told the chain rule where to start; without them subexpressions are shared.
    roots = rewrite(roots, lambda current: current.args[0] if current.op == "cut" else current)
    if sum(current.op != "param" for current in ordered(roots)) > MOST_OPERATIONS:
        raise CannotFuse(f"it has more than {MOST_OPERATIONS} operations")
    return Graph(roots, [view.shape for view in tape.outputs])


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
                graph = _lower(tape)
        except CannotFuse as error:
            graph = str(error)
    _graphs[key] = graph
    if len(_graphs) > _KEPT_GRAPHS:
        _graphs.popitem(last=False)
    if isinstance(graph, str):
        raise CannotFuse(graph)
    return Traced(graph, tape.captured)
