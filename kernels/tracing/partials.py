"""For each output of a graph with loops, its slope along one coordinate of its own.

A jet would carry every coordinate through every term. Here a first pass, from the outputs back,
finds which slopes of which terms are needed, and a second computes only those. So the divergence of
a matrix of pairs costs a few times the matrix, however many particles there are.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ..chain_rule import FLAT, slopes_by_arguments
from ..graph import CONDITIONS, ZERO, Node, node, ordered, where
from ..tables import Table
from .sources import Sources, distinct_sources, place_of, source_of


def _meetings(targets: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All i and j for which places[i] is targets[j]."""
    order = np.argsort(targets, kind="stable")
    first, end = (np.searchsorted(targets[order], places, side) for side in ("left", "right"))
    i = np.repeat(np.arange(len(places)), end - first)
    return i, order[np.arange(len(i)) + (end - np.cumsum(end - first))[i]]


def _reads(current: Node, places: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each argument: which of these terms of `current` read it, and where."""
    every = np.arange(len(places))
    for number, arg in enumerate(current.args):
        readers, read = every, places
        if current.op == "scatter":
            readers, read = _meetings(current.detail.tables[number].values, places)
        elif current.op in ("take", "entry"):
            read = np.atleast_1d(getattr(current.detail, "values", current.detail))[places]
        yield readers, read.astype(np.int64) * bool(arg.count)


def _mixes_all_terms(current: Node) -> bool:
    is_largest = current.op == "scatter" and current.detail.largest
    return bool(current.width) or current.op == "product" or is_largest


class _NeededSlopes:
    """A key is a term's place times `size`, plus the coordinate that its slope is taken along."""

    def __init__(self, sources: Sources, size: int) -> None:
        self._sources, self._size = sources, size
        self.keys: dict[Node, np.ndarray] = defaultdict(lambda: np.empty(0, np.int64))
        self.found: dict[Node, Node] = {}

    def ask(self, value: Node, places: np.ndarray, axes: np.ndarray) -> None:
        self.keys[value] = np.union1d(self.keys[value], places * self._size + axes)

    def asked(self, value: Node) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(self.keys[value], self._size)

    def numbers(self, value: Node, places: np.ndarray, axes: np.ndarray) -> np.ndarray:
        if value not in self.found:
            return np.zeros(len(places), np.int64)
        terms = np.searchsorted(self.keys[value], places * self._size + axes)
        return self._sources.numbers(self.found[value], len(self.keys[value]))[terms]

    def of(self, current: Node) -> Node:
        """From those of its arguments."""
        sources, (places, axes) = self._sources, self.asked(current)
        reads = list(_reads(current, places))
        parts = [
            self.numbers(arg, read, axes[readers])
            for arg, (readers, read) in zip(current.args, reads, strict=True)
        ]
        if current.op == "scatter":
            terms, readers = np.concatenate(parts), np.concatenate([each for each, _ in reads])
            return sources.scattered(terms, readers, len(places)) if terms.any() else ZERO

        def at_places(value: Node) -> Node:
            # A condition has no memory of its own.
            if value.op in CONDITIONS:
                return node(value.op, *map(at_places, value.args))
            return sources.indexed(sources.numbers(value)[places * bool(value.count)])

        slopes = list(map(sources.indexed, parts))
        if current.op == "where":
            return where(at_places(current.args[0]), *slopes[1:])
        if current.op in ("take", "entry", "span", "cut"):
            return slopes[0]
        factors = zip(slopes_by_arguments(current), slopes, strict=True)
        return sum((at_places(a) * b for a, b in factors if b is not ZERO), ZERO)


def own_slopes(
    sources: Sources, x: np.ndarray, y: np.ndarray, axes: np.ndarray
) -> np.ndarray | None:
    """∂y[k, i]/∂x[k, axes[i]], for numbers x (K, d) that were cut, and y (K, n).

    None if a network or the like lies between them, through which only a jet passes.
    """
    starts = {sources.nodes[source]: source for source in distinct_sources(x)}
    ends = {sources.nodes[source]: source_of(y) == source for source in distinct_sources(y)}
    moving = dict.fromkeys(starts)
    for current in ordered(ends, starts):
        if current.op not in FLAT and any(arg in moving for arg in current.args):
            moving[current] = None
    if any(map(_mixes_all_terms, moving)):
        return None
    slopes, axes = _NeededSlopes(sources, x.shape[1]), np.broadcast_to(axes, y.shape)
    for end, chosen in ends.items():
        slopes.ask(end, place_of(y[chosen]), axes[chosen])
    between = list(moving)[len(starts) :]
    for current in reversed(between):
        places, along = slopes.asked(current)
        for arg, (readers, read) in zip(current.args, _reads(current, places), strict=True):
            if arg in moving:
                slopes.ask(arg, read, along[readers])
    for start, source in starts.items():
        places, along = slopes.asked(start)
        own, coordinates = source_of(x) == source, np.empty(max(start.count, 1), np.int64)
        coordinates[place_of(x[own])] = own.nonzero()[1]
        if len(places):
            slopes.found[start] = node(
                "constants", detail=Table(1.0 * (coordinates[places] == along))
            )
    for current in between:
        if len(slopes.keys[current]):
            slopes.found[current] = slopes.of(current)
    result = np.empty(y.shape, np.int64)
    for end, chosen in ends.items():
        result[chosen] = slopes.numbers(end, place_of(y[chosen]), axes[chosen])
    return result
