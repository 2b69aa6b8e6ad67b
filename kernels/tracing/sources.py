"""Large tensors as arrays of numbers, each of which names a node and one of its terms.

NumPy and torch can then move the entries about, and Python only ever handles the few nodes.
"""

from __future__ import annotations

import numpy as np

from ..graph import IN_MEMORY, ZERO, CannotFuse, Node, const, node, ordered
from ..tables import Scatter, Table
from .arrays import MOST_OPERATIONS, array

_PLACE_BITS = 32
_PLACE_MASK = 2**_PLACE_BITS - 1
# Selecting terms stops at these: all other operations act term by term.
_BARRIERS = IN_MEMORY | {"take", "cut", "span"}


def source_of(numbers: np.ndarray) -> np.ndarray:
    return numbers >> _PLACE_BITS


def place_of(numbers: np.ndarray) -> np.ndarray:
    return numbers & _PLACE_MASK


def distinct_sources(numbers: np.ndarray) -> list[int]:
    return np.flatnonzero(np.bincount(source_of(numbers).ravel())).tolist()


def has_one_source(numbers: np.ndarray) -> bool:
    return bool(source_of(numbers.min()) == source_of(numbers.max()))


class Sources:
    """The number 0 stands for zero, so that padding and `zeros` need no translation."""

    def __init__(self) -> None:
        self.nodes = [ZERO]
        self._sources = {ZERO: 0}
        self._reach: dict[Node, int] = {}
        self._selected: dict[Table, dict[Node, Node]] = {}

    def numbers(self, value: Node, count: int | None = None) -> np.ndarray:
        """Of all its terms. A node without an index is repeated `count` times."""
        if value.op == "take":
            return self._first(value.args[0]) + value.detail.values.astype(np.int64)
        if value.count:
            return self._first(value) + np.arange(value.count)
        return np.full(1 if count is None else count, self._first(value))

    def _first(self, value: Node) -> int:
        if value not in self._sources:
            self._sources[value] = len(self.nodes)
            self.nodes.append(value)
            if len(self.nodes) > 10 * MOST_OPERATIONS:
                raise CannotFuse(f"it has more than {MOST_OPERATIONS} operations")
        return self._sources[value] << _PLACE_BITS

    def of_scalars(self, values: np.ndarray) -> np.ndarray:
        return np.array([self._first(x) for x in values.flat], np.int64).reshape(values.shape)

    def of_constants(self, values: np.ndarray) -> np.ndarray:
        """A mask is kept as two scalars, so that what it leaves out is never computed."""
        low, high = (values.min(), values.max()) if values.size else (0, 0)
        if ((values == low) | (values == high)).all():
            return np.where(values == low, self._first(const(low)), self._first(const(high)))
        return self.numbers(node("constants", detail=Table(values)))

    def constants(self, numbers: np.ndarray) -> np.ndarray | None:
        """Their values, if all are known while tracing."""
        values = np.empty(numbers.shape)
        for source in distinct_sources(numbers):
            value, chosen = self.nodes[source], source_of(numbers) == source
            if value.op not in ("const", "constants"):
                return None
            known = value.detail.values if value.count else np.array([value.detail])
            values[chosen] = known[place_of(numbers[chosen])]
        return values

    def node_of(self, number: int) -> Node:
        return self.nodes[int(number) >> _PLACE_BITS]

    def scalars(self, numbers: np.ndarray) -> np.ndarray:
        """As an array of nodes without an index."""
        return array([self.indexed(one) for one in numbers.reshape(-1, 1)], numbers.shape)

    def indexed(self, numbers: np.ndarray) -> Node:
        """The node whose terms are `numbers`; it has no index if they are all the same."""
        if len(numbers) > 1 and not has_one_source(numbers):
            numbers = self.joined(numbers)
        value, places = self.node_of(numbers[0]), place_of(numbers)
        if not value.count or (value.count > 1 and np.array_equal(places, np.arange(value.count))):
            return value
        if len(places) <= value.count and self._is_expansion(value):
            return self._computed_for(value, Table(places))
        return node("take", value, detail=Table(places))

    def joined(self, numbers: np.ndarray) -> np.ndarray:
        """The same values from one source, which holds all of theirs one after another."""
        sources = distinct_sources(numbers)
        parts = [self.numbers(self.nodes[source]) for source in sources]
        starts = np.zeros(sources[-1] + 1, np.int64)
        starts[sources] = np.cumsum([0, *map(len, parts[:-1])])
        every = np.concatenate(parts)
        whole = self.scattered(every, np.arange(len(every)), len(every))
        return self.numbers(whole, len(every))[starts[source_of(numbers)] + place_of(numbers)]

    def scattered(
        self, numbers: np.ndarray, targets: np.ndarray, count: int, largest: bool = False
    ) -> Node:
        """The sum of the terms at each of `count` places, or the largest of them."""
        order = np.argsort(numbers, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(source_of(numbers[order]))) + 1)
        tables = tuple(Table(targets[group]) for group in groups)
        terms = (self.indexed(numbers[group]) for group in groups)
        return node("scatter", *terms, detail=Scatter(count, tables, largest))

    def _is_expansion(self, value: Node) -> bool:
        """Whether it has far more terms than what it is made from, as pairs have."""
        for current in ordered([value], self._reach):
            if not current.count or current.op in ("params", "constants"):
                self._reach[current] = 0
            elif current.op == "take":
                given = current.args[0]
                self._reach[current] = self._reach[given] and given.count
            elif current.op in _BARRIERS:
                self._reach[current] = current.count
            else:
                self._reach[current] = max(self._reach[arg] for arg in current.args)
        return value.op not in _BARRIERS and value.count > 2 * self._reach[value]

    def _computed_for(self, value: Node, places: Table) -> Node:
        """The same formula on some terms of its leaves, so that the others are never stored."""
        new = self._selected.setdefault(places, {})
        pending = [value]
        while pending:
            current = pending[-1]
            if not current.count:
                new[current] = current
            elif current.op in _BARRIERS:
                new[current] = node("take", current, detail=places)
            elif missing := [arg for arg in current.args if arg not in new]:
                pending += missing
                continue
            else:
                args = (new[arg] for arg in current.args)
                new[current] = node(current.op, *args, detail=current.detail)
            pending.pop()
        return new[value]
