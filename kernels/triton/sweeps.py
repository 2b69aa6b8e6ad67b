"""Writes a program with loops over an index as one Triton kernel.

A vector holds several terms for each of a few trajectories. The carry, the draws and every node
with memory lie in the block's scratch, as `cells`, and a barrier ends each loop.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence

import numpy as np
import torch

from ..graph import Node, node, ordered
from ..neighbours import FEWEST_STEPS, neighbourhood_of
from ..program import Program
from ..sweeps import Sweep, Write, changes, planned, read_by, whole
from ..tables import Table
from .functions import SIZE_PARAMETERS, SIZES, Functions, prepared, widen_integers
from .layout import lanes
from .neighbours import ThreadNeighbours
from .passes import Pass, Segments, is_total, passes, rounds
from .products import write_product
from .stages import Subnetwork
from .text import BARRIER, HIDDEN_ZERO, Text

_TABLES = ("places", "constants")


def _not_unrolled(count: int) -> str:
    return f"{count} + {HIDDEN_ZERO}.to(tl.int32)"


class SweepSource:
    def __init__(self, program: Program) -> None:
        self._program, self._functions = program, Functions(program)
        self.lanes, self.text = lanes(program), Text(program.dtype)
        self._trajectories = f"(BLOCK // {self.lanes})"
        self.networks: list[Subnetwork] = []
        self._cells = program.rows + 4 * program.noise.blocks_per_refill
        self._memory: dict[Node, int] = {}
        self._kept: dict[Node, str] = {}
        self._places: dict[tuple[Table, str], str] = {}
        # Where each table begins among those of its kind.
        self._tables: dict[str, dict[Table, int]] = {name: {} for name in _TABLES}
        self._lists: dict[Hashable, ThreadNeighbours] = {}
        self._time_loop()
        # The numbers of scratch that each trajectory needs.
        self.scratch = self._cells + self.lanes * self._functions.scratch
        self.text.begin_with(self._opening())
        self.module = self._functions.module(self.text, _TABLES)
        self.tables = [
            torch.from_numpy(np.concatenate([*(t.values for t in self._tables[name]), [0]])).to(
                kind
            )
            for name, kind in zip(_TABLES, (torch.int32, program.dtype), strict=True)
        ]

    def _opening(self) -> list[str]:
        count, is_brief = self._trajectories, f"stride * reads * snapshots < {FEWEST_STEPS}"
        return [
            f"first = tl.program_id(0).to(tl.int64) * {count}",
            f"lane = tl.arange(0, BLOCK) // {count}",
            f"own = tl.arange(0, BLOCK) % {count}",
            f"corner = scratch + first * {self.scratch}",
            "cells = corner + own",
            f"scratch += first * {self.scratch} + {self._cells} * {count}",
            *(line for each in self._lists.values() for line in each.opening(is_brief)),
        ]

    def _time_loop(self) -> None:
        program, text = self._program, self.text
        widen_integers(text)
        text.line("first += first_column")
        text.line("step = first_step")
        # Threads beyond the last trajectory repeat it, and store nothing.
        with self.terms(program.rows) as (row, live):
            column = f"tl.minimum({self._column()}, columns - 1)"
            value = text.value(f"load(carry + {row} * columns + {column})")
            text.line(f"tl.store({self.cell(row)}, {value}, {live})")
        advance, observe = map(changes, program.updates)
        with text.repeat("snapshots") as snapshot:
            with text.repeat("reads"):
                if advance:
                    with text.repeat("stride"):
                        self._call("advance", advance)
                        text.line("step += 1")
                if observe:
                    self._call("observe", observe)
            self._copy_out(f"record + {snapshot} * {program.recorded} * columns", program.recorded)
        self._copy_out("carry", program.rows)

    def _column(self, zero: str = "0") -> str:
        """Made where it is needed, so that it holds no registers through the loops."""
        return self.text.value(f"first + (tl.arange(0, BLOCK) + {zero}) % {self._trajectories}")

    def _copy_out(self, tensor: str, rows: int) -> None:
        if not rows:
            return
        column = self._column(f"{HIDDEN_ZERO}.to(tl.int32)")
        with self.terms(rows) as (row, live):
            target, value = f"{tensor} + {row} * columns + {column}", f"load({self.cell(row)})"
            self.text.line(f"tl.store({target}, {value}, {live} & ({column} < columns))")

    def _call(self, name: str, roots: dict[int, Node]) -> None:
        """As a function, since Triton reads the body of a loop twice for every loop around it."""
        caller, self.text = self.text, Text(self._program.dtype)
        self._places.clear()
        # What depends on the hidden zero stays in the time loop, and holds no registers outside.
        self.text.line(f"lane += {HIDDEN_ZERO}.to(tl.int32)")
        self.text.line(f"cells += {HIDDEN_ZERO}")
        if name == "advance" and self._program.noise.draws:
            self._draws()
        self._update(roots)
        given = [
            "corner",
            "cells",
            "lane",
            "scratch",
            "step",
            "replica",
            "first",
            "seed_low",
            "seed_high",
        ]
        given += [*self._functions.captured, *_TABLES]
        self._functions.definitions.append(self.text.function(name, [*given, *SIZE_PARAMETERS]))
        self.text = caller
        caller.line(f"{name}({', '.join([*given, *SIZES])})")

    @contextlib.contextmanager
    def terms(self, count: int) -> Iterator[tuple[str, str]]:
        """Each thread's term, and whether it has one. Those without repeat the last."""
        text = self.text
        with text.repeat(_not_unrolled(count), "tl.int32", self.lanes) as self._first:
            wanted = text.value(f"{self._first} + lane")
            yield (
                text.value(f"tl.minimum({wanted}, {count - 1})"),
                text.value(f"{wanted} < {count}"),
            )
        text.line(BARRIER)

    def cell(self, place: str | int) -> str:
        return f"cells + {self.offset(place)}"

    def offset(self, place: str | int) -> str:
        return f"({place}) * {self._trajectories}"

    def reserve(self, count: int) -> int:
        self._cells += count
        return self._cells - count

    def _draws(self) -> None:
        noise, text = self._program.noise, self.text
        refill = text.value(f"step >> {noise.steps_per_refill.bit_length() - 1}")
        column = self._column(f"{HIDDEN_ZERO}.to(tl.int32)")
        with self.terms(noise.blocks_per_refill) as (part, live):
            made = [f"{part}_draw{place}" for place in range(4)]
            block = f"{refill} * {noise.blocks_per_refill} + {part}"
            text.line(
                f"{', '.join(made)} = four_draws({block}, replica + {column}, seed_low, seed_high)"
            )
            for place, draw in enumerate(self._functions.draws(text, made)):
                cell = self.cell(f"{self._program.rows + place} + 4 * {part}")
                text.line(f"tl.store({cell}, {draw}, {live})")
        turn = f"step >> {noise.steps_per_word.bit_length() - 1} & {noise.turns_per_refill - 1}"
        text.line(f"spent = ({turn}).to(tl.int32) * {noise.draws}")

    def _run(self, roots: Sequence[Node]) -> list[Node]:
        """Returns the nodes that hold their values."""
        steps, results = planned(roots)
        for step in steps:
            if isinstance(step, Node):
                self._product(step)
            elif not step.count:
                self._kept.update(zip(step.kept, self._values(step, step.values, ""), strict=True))
            else:
                self._sweep(step)
        return results

    def scalars(self, roots: Sequence[Node]) -> list[str]:
        """Apart from all that is under way, so that they may stand in a branch."""
        kept, self._kept = self._kept, {}
        values = [self._kept[result] for result in self._run(roots)]
        self._kept = kept
        return values

    def formula(self, make: Callable[..., Sequence[Node]], *values: str) -> list[str]:
        self.text.values = {node("input", detail=i): value for i, value in enumerate(values)}
        roots = make(*self.text.values)
        return [
            self.text.value(f"tl.broadcast_to({value}, [BLOCK])") if root.uniform else value
            for root, value in zip(roots, self.text.write(roots, str), strict=True)
        ]

    def _update(self, roots: dict[int, Node]) -> None:
        text, results = self.text, self._run(list(roots.values()))
        text.line(BARRIER)
        for row, result in zip(roots, results, strict=True):
            if not result.count:
                text.line(f"tl.store({self.cell(row)}, {self._kept[result]}, lane == 0)")
                continue
            with self.terms(result.count) as (term, live):
                value = text.value(f"load({self._pointer(result, term)})")
                text.line(f"tl.store({self.cell(f'{row} + {term}')}, {value}, {live})")
        text.line(BARRIER)

    def _table(self, kind: str, table: Table) -> str:
        known = self._tables[kind]
        return f"{kind} + {known.setdefault(table, sum(map(len, known)))}"

    def _row(self, row: int) -> str:
        return str(row) if row < self._program.rows else f"{row} + spent"

    def _pointer(self, array: Node, place: str | int) -> str:
        if array.op == "params":
            return f"captured{array.detail[0]} + ({place})"
        if array.op == "constants":
            return f"{self._table('constants', array.detail)} + ({place})"
        return self.cell(f"{self._first_cell(array)} + {place}")

    def _first_cell(self, array: Node) -> str:
        if array.op == "inputs":
            return self._row(array.detail[0])
        if array not in self._memory:
            self._memory[array] = self.reserve(array.count)
        return str(self._memory[array])

    def _product(self, current: Node) -> None:
        source = current.args[0]
        if source.op in ("params", "constants"):
            # The same vector for all trajectories, which is rare enough to be copied to each.
            given, source = source, node("span", source, detail=source.count)
            self._direct(
                Sweep(source.count, leaves=[given]),
                Pass([whole(source, node("input", detail=0))], None),
            )
        cells = map(self._first_cell, (source, current))
        write_product(self.text, current.detail, next(cells), next(cells), self._trajectories)

    def place(self, places: Table, term: str) -> str:
        if places.stride is not None:
            return f"{places.first} + {term} * {places.stride}"
        least, table = places.shifted
        # Its name is new for each loop, so what was loaded for a term is still in scope.
        if (table, term) not in self._places:
            pointer = f"{self._table('places', table)} + {term}"
            self._places[table, term] = self.text.value(f"load_place({pointer})")
        return f"{self._places[table, term]} + {least}"

    def load(self, array: Node, places: Table, term: str) -> str:
        return self.text.value(f"load({self._pointer(array, self.place(places, term))})")

    def _leaf(self, leaf: Node, term: str, order: np.ndarray | None) -> str:
        if leaf.count:
            array, places = read_by(leaf)
            return self.load(array, places if order is None else Table(places.values[order]), term)
        if leaf.op == "entry":
            pointer = self._pointer(leaf.args[0], leaf.detail)
        elif leaf.op == "input":
            pointer = self.cell(self._row(leaf.detail))
        else:
            return self._kept[leaf]
        return self.text.value(f"load({pointer})")

    def _values(
        self,
        sweep: Sweep,
        roots: Sequence[Node],
        term: str,
        order: np.ndarray | None = None,
        known: dict[Node, str] | None = None,
    ) -> list[str]:
        text, given = self.text, dict(known or {})
        for x in ordered(roots):
            if x.op == "input" and x not in given:
                given[x] = self._leaf(sweep.leaves[x.detail], term, order)
        wanted = [root for root in dict.fromkeys(roots) if root not in given]
        if wanted:
            update = prepared(wanted, len(sweep.leaves), self._program.dtype)
            # These are no rows of the carry, so one that looks unchanged is a result too.
            every = {i: update.changes.get(i, node("input", detail=i)) for i in range(len(wanted))}
            update = update._replace(changes=every)
            self.networks += update.networks
            name = f"terms{len(self._functions.definitions)}"
            call = self._functions.update(name, update, given)
            given |= {root: f"{name}_{place}" for place, root in enumerate(wanted)}
            text.line(f"{', '.join(given[root] for root in wanted)}, = {call}")
        return [given[root] for root in roots]

    def _combined(self, write: Write, old: str, new: str) -> str:
        return self.formula(lambda *_: [write.combined()], old, new)[0]

    def _empty(self, write: Write) -> str:
        number = f"float('{write.array.detail.empty}')"
        return self.text.value(f"tl.full([BLOCK], {number}, {self.text.real})")

    def _accumulate(self, write: Write, total: str, value: str, live: str) -> None:
        more = self._combined(write, total, value)
        self.text.line(f"{total} = tl.where({live}, {more}, {total})")

    def _put(self, writes: list[Write], values: Sequence[str], term: str, live: str) -> None:
        text = self.text
        for numbers in rounds(writes):
            stores = []
            for write, value in ((writes[number], values[number]) for number in numbers):
                cell = text.value(self._pointer(write.array, self.place(write.places, term)))
                if write.combines:
                    value = self._combined(write, text.value(f"load({cell})"), value)
                stores.append(f"tl.store({cell}, {value}, {live})")
            # Other threads repeat a load, or add to the same place next.
            barrier = [BARRIER] * any(writes[number].combines for number in numbers)
            for line in (*barrier, *stores, *barrier):
                text.line(line)

    def _sweep(self, sweep: Sweep) -> None:
        every, lists = passes(sweep, self.lanes), None
        near = neighbourhood_of(sweep) if self._program.advance else None
        if near is not None:
            # A sum over all terms has one part for each lane, and so its lists.
            by_lane = Segments(Table(np.arange(sweep.count) % self.lanes), self.lanes)
            every = [
                each._replace(segments=by_lane) if all(map(is_total, each.writes)) else each
                for each in every
            ]
            if listed := tuple(each.segments for each in every if each.segments):
                if (key := (near.key, listed)) not in self._lists:
                    self._lists[key] = ThreadNeighbours(self, near, listed)
                lists = self._lists[key]
                lists.refresh(near)
        for each in every:
            if each.segments:
                self._segmented(sweep, each.writes, each.segments, lists)
            else:
                self._direct(sweep, each)

    def _direct(self, sweep: Sweep, each: Pass) -> None:
        summed = [write for write in each.writes if is_total(write)]
        others = [write for write in each.writes if not is_total(write)]
        totals = list(map(self._empty, summed))
        with self.terms(sweep.count) as (term, live):
            values = self._values(sweep, [write.value for write in (*summed, *others)], term)
            for write, total, value in zip(summed, totals, values, strict=False):
                self._accumulate(write, total, value, live)
            self._put(others, values[len(summed) :], term, live)
        if summed:
            self._across_lanes(summed, totals)

    def _across_lanes(self, writes: list[Write], partials: Sequence[str]) -> None:
        text, first = self.text, self._functions.scratch
        self._functions.scratch += len(writes)
        starts = [f"scratch + {first + number} * BLOCK" for number in range(len(writes))]
        for start, partial in zip(starts, partials, strict=True):
            text.line(f"tl.store({start} + tl.arange(0, BLOCK), {partial})")
        text.line(BARRIER)
        totals = list(map(self._empty, writes))
        with text.repeat("BLOCK", "tl.int32", self._trajectories) as other:
            own = text.value(f"{other} + tl.arange(0, BLOCK) % {self._trajectories}")
            for write, total, start in zip(writes, totals, starts, strict=True):
                partial = text.value(f"load({start} + {own})")
                text.line(f"{total} = {self._combined(write, total, partial)}")
        self._put(writes, totals, "lane", "lane == 0")

    @contextlib.contextmanager
    def turns(self, segments: Segments, target: str) -> Iterator[tuple[str, str, str]]:
        """Of a place: where the term lies in their `order`, whether there is one, and the turn."""
        text, depths = self.text, Table(segments.depths)
        depth, start = (text.value(self.place(x, target)) for x in (depths, Table(segments.starts)))
        deepest = text.value(f"tl.load({self._table('places', depths)} + {self._first})")
        with text.repeat(deepest, "tl.int32") as turn:
            term = text.value(f"{start} + {turn} * {segments.width}")
            yield term, text.value(f"{turn} < {depth}"), turn

    def _staying(
        self, sweep: Sweep, roots: Sequence[Node], segments: Segments, target: str
    ) -> dict[Node, str]:
        """The inputs that are the same for all terms of a place, such as its own position."""
        known = {}
        for x in ordered(roots):
            if x.op == "input" and (leaf := sweep.leaves[x.detail]).count:
                array, places = read_by(leaf)
                if (own := segments.for_each_place(places)) is not None:
                    known[x] = self.load(array, own, target)
        return known

    def _segmented(
        self, sweep: Sweep, writes: list[Write], segments: Segments, lists: ThreadNeighbours | None
    ) -> None:
        roots, totals = [write.value for write in writes], list(map(self._empty, writes))
        by_lane = is_total(writes[0])
        with self.terms(len(segments.targets)) as (target, live):
            known = self._staying(sweep, roots, segments, target)
            for write, total in zip(writes, totals, strict=True):
                self.text.line(f"{total} = {self._empty(write)}")
            with (lists or self).turns(segments, target) as (term, counts, _):
                values = self._values(sweep, roots, term, segments.order, known)
                for write, total, value in zip(writes, totals, values, strict=True):
                    self._accumulate(
                        write, total, value, f"{counts} & {live}" if by_lane else counts
                    )
            if not by_lane:
                firsts = (segments.targets + write.places.shifted[0] for write in writes)
                at_targets = [
                    w._replace(places=Table(x)) for w, x in zip(writes, firsts, strict=True)
                ]
                self._put(at_targets, totals, target, live)
        if by_lane:
            self._across_lanes(writes, totals)
