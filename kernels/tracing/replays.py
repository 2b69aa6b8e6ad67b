"""Replays a tape: unrolled on arrays of nodes, or as loops on arrays of numbers."""

from __future__ import annotations

import abc
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from ..chain_rule import propagate
from ..graph import CannotFuse, Node, const, node
from . import formulas, lookups, loops, rules
from .arrays import MOST_OPERATIONS, array
from .partials import own_slopes
from .sources import Sources, distinct_sources, place_of, source_of
from .tape import Entry, View

_UNKNOWN = "it uses the position of a maximum or minimum"
# An output in more runs than this is put together by a table.
_MOST_RUNS = 16


class Replay(abc.ABC):
    sources: Sources | None = None

    @abc.abstractmethod
    def _load(self, view: View) -> np.ndarray: ...

    @abc.abstractmethod
    def _store(self, view: View, values: np.ndarray) -> None: ...

    @abc.abstractmethod
    def _inputs(self, first: int, count: int) -> np.ndarray: ...

    @abc.abstractmethod
    def _captured(self, slot: int, count: int) -> np.ndarray: ...

    @abc.abstractmethod
    def _constants(self, values: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def _cut(self, position: int, x: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def _jet(self, x: np.ndarray, y: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """Shapes: x (K, d), y (K, n), seeds (K, channels, d); the result is (K, channels, n)."""

    def _partials(self, x: np.ndarray, y: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """The slope of each column of y along the coordinate in `axes`."""
        size = x.shape[1]
        units = self._constants(np.eye(size + 1, size).ravel()).reshape(-1, size)
        channels = self._jet(x, y, np.broadcast_to(units, (len(x), *units.shape)))
        return channels[:, axes, np.arange(len(axes))]

    @abc.abstractmethod
    def roots(self, view: View) -> list[Node]: ...

    def run(self, position: int, entry: Entry) -> None:
        shapes = [view.shape for view in entry.results]
        sizes = list(map(math.prod, shapes))
        results: Sequence[Any]
        if entry.op == "input":
            starts = np.cumsum([0, *sizes]).tolist()
            results = list(map(np.reshape, map(self._inputs, starts, sizes), shapes))
        elif entry.op == "constant":
            values = self._constants(np.frombuffer(entry.args[0]))
            results = [values.reshape(shapes[0] if values.size == sizes[0] else ())]
        elif entry.op == "captured":
            results = [self._captured(entry.args[0], sizes[0]).reshape(shapes[0])]
        elif entry.op == "cut":
            results = [self._cut(position, self._load(entry.args[0]))]
        elif entry.op == "jet":
            results = [self._jet(*self._read(entry.args))]
        elif entry.op == "partials":
            axes = self._read_indices(entry.args[2]).numpy()
            outputs, inputs = self._read(entry.args[:2])
            results = [self._partials(outputs, inputs, axes)]
        else:
            results = self._operation(entry)
        for view, values in zip(entry.results, results, strict=True):
            if values is not None:
                self._store(view, np.broadcast_to(loops.lifted(values), view.shape))

    def _read(self, value: Any) -> Any:
        if isinstance(value, View):
            return self._load(value)
        return tuple(map(self._read, value)) if isinstance(value, tuple) else value

    def _read_indices(self, value: Any) -> Any:
        if not isinstance(value, View):
            return value and tuple(map(self._read_indices, value))
        if (known := loops.constants(self._load(value))) is None:
            raise CannotFuse("it writes at places that depend on its data")
        return torch.from_numpy(known).to(value.dtype)

    def _is_lookup(self, indices: Any) -> bool:
        """Whether they are whole numbers, of which some are not known while tracing."""
        views = [indices] if isinstance(indices, View) else [view for view in indices if view]
        return all(view.dtype != torch.bool for view in views) and any(
            loops.constants(self._load(view)) is None for view in views
        )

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
            self._read_indices(arg) if place == indexed else self._read(arg)
            for place, arg in enumerate(entry.args)
        ]
        result = rule(*args, **{key: self._read(v) for key, v in entry.kwargs})
        if dtype == torch.bool and name not in rules.MOVES:
            return [loops.elementwise(formulas.nonzero, result)]
        if not dtype.is_floating_point and name in ("_to_copy", "copy"):
            return [loops.elementwise(formulas.FORMULAS["trunc"], result)]
        if name in formulas.FORMULAS:
            self._count(result)
        return result if isinstance(result, tuple) else (result,)

    def _count(self, result: np.ndarray) -> None:  # noqa: B027
        """A chance to give up early."""


class Unrolled(Replay):
    def __init__(self) -> None:
        self._memory: dict[int, dict[int, Node]] = {}
        self._operations = 0

    @staticmethod
    def _addresses(view: View) -> list[int]:
        places = np.array(view.offset)
        for size, stride in zip(view.shape, view.strides, strict=True):
            places = places[..., None] + stride * np.arange(size)
        return places.ravel().tolist()

    def _load(self, view: View) -> np.ndarray:
        cells = self._memory.get(view.storage, {})
        try:
            return array([cells[address] for address in self._addresses(view)], view.shape)
        except KeyError:
            raise CannotFuse(_UNKNOWN) from None

    def _store(self, view: View, values: np.ndarray) -> None:
        cells = self._memory.setdefault(view.storage, {})
        cells.update(zip(self._addresses(view), values.flat, strict=True))

    def _inputs(self, first: int, count: int) -> np.ndarray:
        return array([node("input", detail=first + i) for i in range(count)], [count])

    def _captured(self, slot: int, count: int) -> np.ndarray:
        return array([node("param", detail=(slot, i)) for i in range(count)], [count])

    def _constants(self, values: np.ndarray) -> np.ndarray:
        return array(list(map(const, values.tolist())), values.shape)

    def _cut(self, position: int, x: np.ndarray) -> np.ndarray:
        return array([node("cut", v, detail=(position, i)) for i, v in enumerate(x.flat)], x.shape)

    def _jet(self, x: np.ndarray, y: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        by_input = seeds.transpose(0, 2, 1).reshape(x.size, -1).tolist()
        jets = propagate(list(y.flat), dict(zip(x.flat, by_input, strict=True)))
        return array([part for jet in jets for part in jet], (*y.shape, -1)).transpose(0, 2, 1)

    def _count(self, result: np.ndarray) -> None:
        self._operations += sum(value.op != "pick" for value in result.flat)
        if self._operations > 5 * MOST_OPERATIONS:
            raise CannotFuse(f"it has more than {MOST_OPERATIONS} operations")

    def roots(self, view: View) -> list[Node]:
        return list(self._load(view).flat)


class Looped(Replay):
    sources: Sources

    def __init__(self) -> None:
        self.sources = Sources()
        # What has not been written is negative.
        self._memory: dict[int, np.ndarray] = {}

    def _window(self, view: View) -> np.ndarray:
        if not math.prod(view.shape):
            return np.empty(view.shape, np.int64)
        end = view.offset + 1 + sum((n - 1) * s for n, s in zip(*view[1:3], strict=True))
        cells = self._memory.get(view.storage, np.empty(0, np.int64))
        if len(cells) < end:
            cells = self._memory[view.storage] = np.append(cells, np.full(end - len(cells), -1))
        strides = [stride * cells.itemsize for stride in view.strides]
        return np.lib.stride_tricks.as_strided(cells[view.offset :], view.shape, strides)

    def _load(self, view: View) -> np.ndarray:
        numbers = self._window(view)
        if numbers.min(initial=0) < 0:
            raise CannotFuse(_UNKNOWN)
        return numbers

    def _store(self, view: View, values: np.ndarray) -> None:
        self._window(view)[...] = values

    def _inputs(self, first: int, count: int) -> np.ndarray:
        return self.sources.numbers(node("inputs", detail=(first, count)), count)

    def _captured(self, slot: int, count: int) -> np.ndarray:
        if count == 1:
            return self.sources.numbers(node("param", detail=(slot, 0)))
        return self.sources.numbers(node("params", detail=(slot, count)), count)

    def _constants(self, values: np.ndarray) -> np.ndarray:
        return self.sources.of_constants(values)

    def _cut(self, position: int, x: np.ndarray) -> np.ndarray:
        """A batch is cut by coordinate, so that the zeros among its directions stay known."""
        if len(x) >= loops.SHORTEST_LOOP and x.shape[1] <= loops.MOST_FEATURES:
            lines = x.T
        else:
            lines = x.T.reshape((1, -1) if x.size >= loops.SHORTEST_LOOP else (-1, 1))
        cuts = []
        for place, line in enumerate(lines):
            value = self.sources.indexed(line)
            if len(line) > 1 and not value.count:
                value = node("span", value, detail=len(line))
            cuts.append(self.sources.numbers(node("cut", value, detail=(position, place))))
        return np.array(cuts).reshape(x.T.shape).T

    def _jet(self, x: np.ndarray, y: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        sources, by_channel = self.sources, seeds.transpose(1, 2, 0)
        starts = {
            sources.nodes[source]: list(
                map(sources.indexed, by_channel[:, source_of(x.T) == source])
            )
            for source in distinct_sources(x)
        }
        ends = distinct_sources(y)
        result = np.empty((seeds.shape[1], *y.shape), np.int64)
        for end, jet in zip(ends, propagate([sources.nodes[e] for e in ends], starts), strict=True):
            chosen, count = source_of(y) == end, max(sources.nodes[end].count, 1)
            for channel, part in zip(result, jet, strict=True):
                channel[chosen] = sources.numbers(part, count)[place_of(y[chosen])]
        return result.transpose(1, 0, 2)

    def _partials(self, x: np.ndarray, y: np.ndarray, axes: np.ndarray) -> np.ndarray:
        slopes = own_slopes(self.sources, x, y, axes)
        return super()._partials(x, y, axes) if slopes is None else slopes

    def roots(self, view: View) -> list[Node]:
        numbers = self._load(view).ravel()
        runs = np.split(numbers, np.flatnonzero(np.diff(source_of(numbers))) + 1)
        if len(runs) > _MOST_RUNS and any(self.sources.node_of(run[0]).count for run in runs):
            whole = self.sources.scattered(numbers, np.arange(len(numbers)), len(numbers))
            return [node("span", whole, detail=len(numbers))]
        roots: list[Node] = []
        for run in runs:
            if len(run) < loops.SHORTEST_LOOP:
                roots += list(self.sources.scalars(run))
            else:
                roots.append(node("span", self.sources.indexed(run), detail=len(run)))
        return roots
