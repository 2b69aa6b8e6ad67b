"""A neighbour list on a CPU: the pairs that are close in any trajectory of a block.

So a pair's coordinates are still whole vectors, and nothing is gathered. It has room for all pairs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Protocol

import numpy as np

from ..graph import Node, maximum, node
from ..neighbours import Neighbourhood, Upkeep
from ..tables import Table
from .builder import Builder

# Making a list costs this share of testing every pair by the user's own formula.
_MAKING = 0.6
_ROUNDED = partial(node, "round")


class LoopBuilder(Protocol):
    """What a list needs of the loops that it serves."""

    def formula(self, make: Callable[..., Sequence[Node]], *values: str) -> list[str]: ...

    def scalars(self, roots: Sequence[Node]) -> list[str]: ...

    def load(self, array: Node, places: Table, term: str) -> str: ...

    def whole_number(self, table: Table, term: str) -> str: ...


class BlockNeighbours:
    """It lasts for a launch, through all the blocks of one thread. `is_brief` launches keep none."""

    def __init__(self, builder: Builder, near: Neighbourhood, is_brief: str) -> None:
        self._b, self._is_brief, self._terms = builder, is_brief, near.terms
        self._axes = len(near.scales)
        self._positions = builder.reserve(near.size * self._axes * builder.lanes)
        self._entries = builder.reserve(self._terms + 1)
        self._length, self._has_begun = builder.counter(), builder.counter()
        self._upkeep = [builder.allocate(builder.vector) for _ in Upkeep._fields]

    def current(self, writer: LoopBuilder, near: Neighbourhood) -> tuple[str, str, str]:
        """Whether there is a list for the positions as they are now, its terms, and its length."""
        b = self._b
        with b.when(b.index("icmp eq", b.load(self._has_begun, "i64"), 0)):
            b.store("1", self._has_begun, "i64")
            rest = b.choice(self._is_brief, b.constant(np.inf), b.constant(0), b.vector)
            self._keep(writer.formula(Upkeep.first, *writer.scalars([near.reach]), rest))
        self._keep(self._of_upkeep(writer, Upkeep.later))
        with b.when(self._holds(writer, lambda own: own.rest < 1)):
            farthest = self._farthest(writer, near)
            with b.when(self._holds(writer, Upkeep.is_due, farthest)):
                making = _MAKING * self._terms
                review = lambda own: own.reviewed(self._terms, making, self._axes)
                self._keep(self._of_upkeep(writer, review))
                with b.when(self._holds(writer, lambda own: own.rest < 1)):
                    self._make(writer, near)
        is_there = self._holds(writer, lambda own: node("le", 0, own.listed))
        return is_there, b.on_heap(self._entries), b.load(self._length, "i64")

    def _of_upkeep(
        self, writer: LoopBuilder, make: Callable[..., Sequence[Node]], *values: str
    ) -> list[str]:
        size = len(self._upkeep)
        own = map(self._b.load, self._upkeep)
        return writer.formula(lambda *x: make(Upkeep(*x[:size]), *x[size:]), *own, *values)

    def _holds(self, writer: LoopBuilder, condition: Callable[..., Node], *values: str) -> str:
        return self._b.any_lane(self._of_upkeep(writer, lambda *x: [condition(*x)], *values)[0])

    def _keep(self, values: Sequence[str]) -> None:
        for value, cell in zip(values, self._upkeep, strict=True):
            self._b.store(value, cell)

    def _cells(self, first: str) -> list[str]:
        """Where a particle was when the list was made, from the number of its first coordinate."""
        start = self._b.at(self._b.on_heap(self._positions), first)
        return [self._b.at(start, axis) for axis in range(self._axes)]

    def _particles(
        self, writer: LoopBuilder, near: Neighbourhood
    ) -> Iterator[tuple[list[str], list[str]]]:
        """Inside a loop over them: the position now, and the cells of the earlier one."""
        b, done = self._b, 0
        for group in near.particles:
            with b.loop(group.size) as each:
                x = [writer.load(*axis, each) for axis in zip(*group, strict=True)]
                cells = self._cells(b.index("mul", b.index("add", each, done), self._axes))
                yield writer.formula(lambda *x: near.position(x), *x), cells
            done += group.size

    def _farthest(self, writer: LoopBuilder, near: Neighbourhood) -> str:
        b, farthest = self._b, self._b.allocate(self._b.vector)
        b.store(b.constant(0), farthest)

        def further(most: Node, *x: Node) -> list[Node]:
            total, factor = near.square(x, _ROUNDED)
            return [maximum(most, total * factor)]

        for position, cells in self._particles(writer, near):
            (most,) = writer.formula(further, b.load(farthest), *position, *map(b.load, cells))
            b.store(most, farthest)
        return b.load(farthest)

    def _make(self, writer: LoopBuilder, near: Neighbourhood) -> None:
        b, extent = self._b, self._b.allocate(self._b.vector)
        b.store(b.constant(0), extent)
        for position, cells in self._particles(writer, near):
            for value, cell in zip(position, cells, strict=True):
                b.store(value, cell)
            wider = lambda most, *x: [maximum(most, near.extent(x))]
            b.store(writer.formula(wider, b.load(extent), *position)[0], extent)
        within = lambda own, most: [near.limit(own, most, b.epsilon)]
        (limit,) = self._of_upkeep(writer, within, b.load(extent))

        def is_close(limit: Node, *x: Node) -> list[Node]:
            return [near.square(x, _ROUNDED)[0] < limit]

        b.store("0", self._length, "i64")
        for term, ends in self._pairs(writer, near):
            (mask,) = writer.formula(is_close, limit, *ends)
            b.append(b.on_heap(self._entries), self._length, term, b.any_lane(mask))
        listed = b.value(f"uitofp i64 {b.load(self._length, 'i64')} to {b.scalar}")
        b.store(b.splat(listed), self._upkeep[Upkeep._fields.index("listed")])

    def _pairs(self, writer: LoopBuilder, near: Neighbourhood) -> Iterator[tuple[str, list[str]]]:
        """Inside a loop over them: the term, and the earlier positions of both ends.

        It goes by runs in which the first end stays and the second counts up.
        """
        b, (first, second) = self._b, (end.values for end in near.ends)
        starts = np.flatnonzero(np.r_[True, (np.diff(first) != 0) | (np.diff(second) != 1)])
        lengths = np.diff(starts, append=self._terms)
        tables = starts, lengths, first[starts] * self._axes, second[starts] * self._axes
        with b.loop(len(starts)) as run:
            start, length, own, other = (writer.whole_number(Table(x), run) for x in tables)
            here = list(map(b.load, self._cells(own)))
            with b.loop(length) as turn:
                there = self._cells(b.index("add", other, b.index("mul", turn, self._axes)))
                yield b.index("add", start, turn), [*here, *map(b.load, there)]
