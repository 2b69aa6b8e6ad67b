"""Neighbour lists on a GPU: each thread lists the turns of its own place in its own trajectory.

A kernel cannot allocate. So a list that is full goes on with every later turn, and drops none.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..elementary import Elementary
from ..graph import Node, maximum, where
from ..neighbours import Neighbourhood, Upkeep
from ..tables import Table
from .passes import Segments
from .text import BARRIER, Text

# Making a list costs this share of computing every term.
_MAKING = 0.35
# A list has room for so many turns, and for this share of all that its place has.
_ROOM, _SHARE_OF_TURNS = 24, 1 / 16


class Writer(Protocol):
    """What a list needs of the loops that it serves."""

    text: Text
    lanes: int

    def formula(self, make: Callable[..., Sequence[Node]], *values: str) -> list[str]: ...

    def scalars(self, roots: Sequence[Node]) -> list[str]: ...

    def terms(self, count: int) -> contextlib.AbstractContextManager[tuple[str, str]]: ...

    def turns(
        self, segments: Segments, target: str
    ) -> contextlib.AbstractContextManager[tuple[str, str, str]]: ...

    def reserve(self, count: int) -> int: ...

    def offset(self, place: str | int) -> str: ...

    def cell(self, place: str | int) -> str: ...

    def place(self, places: Table, term: str) -> str: ...

    def load(self, array: Node, places: Table, term: str) -> str: ...


class _Lists(NamedTuple):
    """Those of one pass, in cells. For each place, `lengths` has the turns that are kept and then
    the turn from which all are taken."""

    starts: Table
    rooms: Table
    lengths: int

    @classmethod
    def of(cls, writer: Writer, segments: Segments) -> _Lists:
        deepest, count = segments.depths[:: writer.lanes], len(segments.targets)
        rooms = np.minimum(deepest, _ROOM + (_SHARE_OF_TURNS * deepest).astype(int))
        starts = writer.reserve(writer.lanes * int(rooms.sum())) + segments.laid_out(
            rooms, writer.lanes
        )
        return cls(
            Table(starts), Table(rooms.repeat(writer.lanes)[:count]), writer.reserve(2 * count)
        )


class ThreadNeighbours:
    """It lasts for a launch. All trajectories of a block make theirs anew together."""

    def __init__(self, writer: Writer, near: Neighbourhood, passes: Sequence[Segments]) -> None:
        self._writer, self._axes = writer, len(near.scales)
        self._positions = writer.reserve(near.size * self._axes)
        self._upkeep = writer.reserve(len(Upkeep._fields))
        self._passes = {each: _Lists.of(writer, each) for each in passes}
        self._is_there = ""

    def opening(self, is_brief: str) -> list[str]:
        """The lines that a launch begins with. A negative age marks that nothing is known yet."""
        real = self._writer.text.real
        first = {"age": "-1", "rest": f"tl.where({is_brief}, 1e9, 0.0)"}
        return [
            f"tl.store({self._own(name)}, tl.full([BLOCK], 0, {real}) + {value}, lane == 0)"
            for name, value in first.items()
        ]

    def _own(self, name: str) -> str:
        return self._writer.cell(self._upkeep + Upkeep._fields.index(name))

    def _rounded(self, x: Node) -> Node:
        """By two additions. They fail only so far out that rounding has listed every pair."""
        shift = 1.5 * 2.0 ** Elementary(self._writer.text.dtype).mantissa_bits
        return (x + shift) - shift

    def refresh(self, near: Neighbourhood) -> None:
        """For the positions as they are now."""
        writer, text = self._writer, self._writer.text
        own = [text.value(f"load({self._own(name)})") for name in Upkeep._fields]
        named = dict(zip(Upkeep._fields, own, strict=True))

        def of_upkeep(make: Callable[..., Sequence[Node]], *values: str) -> list[str]:
            return writer.formula(
                lambda *x: make(Upkeep(*x[: len(own)]), *x[len(own) :]), *own, *values
            )

        def become(values: Sequence[str]) -> None:
            text.line(f"{', '.join(own)} = {', '.join(values)}")

        def when(
            condition: Callable[..., Node], *values: str
        ) -> contextlib.AbstractContextManager[None]:
            (holds,) = of_upkeep(lambda *x: [where(condition(*x), 1, 0)], *values)
            return text.indented(f"if {text.largest(holds)} > 0:")

        with when(lambda upkeep: upkeep.age < 0):
            become(writer.formula(Upkeep.first, *writer.scalars([near.reach]), named["rest"]))
        become(of_upkeep(Upkeep.later))
        with when(lambda upkeep: upkeep.rest < 1), when(Upkeep.is_due, self._farthest(near)):
            terms = sum(segments.terms for segments in self._passes)
            become(of_upkeep(lambda upkeep: upkeep.reviewed(terms, _MAKING * terms, self._axes)))
            with when(lambda upkeep: upkeep.rest < 1):
                epsilon = Elementary(text.dtype).limits.eps
                within = lambda upkeep, extent: [near.limit(upkeep, extent, epsilon)]
                (limit,) = of_upkeep(within, self._keep_positions(near))
                text.line(f"{named['listed']} = {text.zeros()}")
                for segments in self._passes:
                    self._make(near, segments, limit, named["listed"])
        text.line(BARRIER)
        for name, value in named.items():
            text.line(f"tl.store({self._own(name)}, {value}, lane == 0)")
        text.line(BARRIER)
        self._is_there = text.value(f"{named['listed']} >= 0")

    def _earlier(self, near: Neighbourhood, particle: str) -> list[str]:
        """The cells with its position from when the lists were made."""
        firsts = (self._positions + axis * near.size for axis in range(self._axes))
        return [f"{self._writer.cell(particle)} + {self._writer.offset(first)}" for first in firsts]

    def _particles(self, near: Neighbourhood) -> Iterator[tuple[list[str], list[str], str]]:
        """Inside a loop over them: the position now, the earlier one's cells, and whether it is one."""
        writer, done = self._writer, 0
        for group in near.particles:
            with writer.terms(group.size) as (each, live):
                x = [writer.load(*axis, each) for axis in zip(*group, strict=True)]
                position = writer.formula(lambda *x: near.position(x), *x)
                yield position, self._earlier(near, f"{done} + {each}"), live
            done += group.size

    def _farthest(self, near: Neighbourhood) -> str:
        text, farthest = self._writer.text, self._writer.text.zeros()

        def further(most: Node, *x: Node) -> list[Node]:
            total, factor = near.square(x, self._rounded)
            return [maximum(most, total * factor)]

        for position, cells, _ in self._particles(near):
            earlier = [text.value(f"load({cell})") for cell in cells]
            text.line(
                f"{farthest} = {self._writer.formula(further, farthest, *position, *earlier)[0]}"
            )
        return farthest

    def _keep_positions(self, near: Neighbourhood) -> str:
        """Returns their largest extent, without those that are NaN."""
        text, extent = self._writer.text, self._writer.text.zeros()
        wider = lambda most, *x: [where(near.extent(x) > most, near.extent(x), most)]
        for position, cells, live in self._particles(near):
            for value, cell in zip(position, cells, strict=True):
                text.line(f"tl.store({cell}, {value}, {live})")
            text.line(f"{extent} = {self._writer.formula(wider, extent, *position)[0]}")
        return text.largest(extent)

    def _make(self, near: Neighbourhood, segments: Segments, limit: str, listed: str) -> None:
        writer, text, lists = self._writer, self._writer.text, self._passes[segments]
        is_close = lambda limit, *x: [near.square(x, self._rounded)[0] < limit]

        def position(end: Table, term: str) -> list[str]:
            cells = self._earlier(near, writer.place(end, term))
            return [text.value(f"load({cell})") for cell in cells]

        with writer.terms(len(segments.targets)) as (target, live):
            start, room, depth = (
                text.value(writer.place(table, target))
                for table in (lists.starts, lists.rooms, Table(segments.depths))
            )
            staying = [segments.for_each_place(end) for end in near.ends]
            own = [x for end in staying if end is not None for x in position(end, target)]
            kept, tail = text.value(f"{depth} * 0"), text.value(f"{depth} + 0")
            with writer.turns(segments, target) as (term, counts, turn):
                moving = (
                    end for end, stays in zip(near.ends, staying, strict=True) if stays is None
                )
                others = [
                    x for end in moving for x in position(Table(end.values[segments.order]), term)
                ]
                close = text.value(
                    f"{writer.formula(is_close, limit, *own, *others)[0]} & {counts}"
                )
                fits = text.value(f"{close} & ({kept} < {room})")
                entry = writer.cell(f"{start} + {kept} * {writer.lanes}")
                text.line(f"tl.store({entry}, {turn}.to({text.real}), {fits} & {live})")
                text.line(
                    f"{tail} = tl.where({close} ^ {fits}, tl.minimum({tail}, {turn}), {tail})"
                )
                text.line(f"{kept} += {fits}.to(tl.int32)")
            for value, cell in zip((kept, tail), self._lengths(segments, target), strict=True):
                text.line(f"tl.store({cell}, {value}.to({text.real}), {live})")
            longest = text.largest(f"({kept} + {depth} - {tail}).to({text.real})")
            text.line(f"{listed} += {longest} * {writer.lanes}")

    def _lengths(self, segments: Segments, target: str) -> list[str]:
        first, count = self._passes[segments].lengths, len(segments.targets)
        return [self._writer.cell(f"{first + part * count} + {target}") for part in (0, 1)]

    @contextlib.contextmanager
    def turns(self, segments: Segments, target: str) -> Iterator[tuple[str, str, str]]:
        """As the writer's, but only those that are listed."""
        writer, text, lists = self._writer, self._writer.text, self._passes[segments]
        start, room, depth, first = (
            text.value(writer.place(table, target))
            for table in (lists.starts, lists.rooms, Table(segments.depths), Table(segments.starts))
        )
        kept, tail = (
            text.value(f"tl.where({self._is_there}, load({cell}), 0.0).to(tl.int32)")
            for cell in self._lengths(segments, target)
        )
        longest = text.largest(f"({kept} + {depth} - {tail}).to({text.real})")
        # Each entry is loaded a turn ahead, so that the loads that depend on it need not wait.
        ahead = text.value(f"load({writer.cell(start)})")
        with text.repeat(f"{longest}.to(tl.int32)", "tl.int32") as done:
            turn = text.value(
                f"tl.where({done} < {kept}, {ahead}.to(tl.int32), {tail} - {kept} + {done})"
            )
            following = f"{start} + tl.minimum({done} + 1, {room} - 1) * {writer.lanes}"
            text.line(f"{ahead} = load({writer.cell(following)})")
            term = text.value(f"{first} + tl.minimum({turn}, {depth} - 1) * {segments.width}")
            yield term, text.value(f"{turn} < {depth}"), turn
