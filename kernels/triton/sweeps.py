"""Writes a program with loops over an index as one Triton kernel.

A vector holds several terms for each of a few trajectories. The carry, the draws and every node
with memory lie in the block's scratch, as `cells`, and a barrier ends each loop.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from ..graph import Node, node, ordered
from ..program import Program, changes
from ..sweeps import Sweep, Write, planned, read_by
from ..tables import Table
from .functions import SIZE_PARAMETERS, SIZES, Functions, prepared, widen_integers
from .layout import lanes
from .passes import Pass, Segments, is_total, passes, rounds
from .stages import Network
from .text import HIDDEN_ZERO, Text

_TABLES = ("places", "constants")
_BARRIER = "tl.debug_barrier()"


def _not_unrolled(count: int) -> str:
    return f"{count} + {HIDDEN_ZERO}.to(tl.int32)"


class SweepSource:
    def __init__(self, program: Program) -> None:
        self._program, self._functions = program, Functions(program)
        self._lanes, self._text = lanes(program), Text(program.dtype)
        self._trajectories = f"(BLOCK // {self._lanes})"
        self.networks: list[Network] = []
        self._cells = program.rows + 4 * program.noise.blocks_per_refill
        self._memory: dict[Node, int] = {}
        self._kept: dict[Node, str] = {}
        self._places: dict[tuple[Table, str], str] = {}
        # Where each table begins among those of its kind.
        self._tables: dict[str, dict[Table, int]] = {name: {} for name in _TABLES}
        self._time_loop()
        # The numbers of scratch that each trajectory needs.
        self.scratch = self._cells + self._lanes * self._functions.scratch
        self._text.begin_with(self._opening())
        self.text = self._functions.module(self._text, _TABLES)
        self.tables = [
            torch.from_numpy(np.concatenate([*(t.values for t in self._tables[name]), [0]])).to(
                kind
            )
            for name, kind in zip(_TABLES, (torch.int32, program.dtype), strict=True)
        ]

    def _opening(self) -> list[str]:
        count = self._trajectories
        return [
            f"first = tl.program_id(0).to(tl.int64) * {count}",
            f"lane = tl.arange(0, BLOCK) // {count}",
            f"own = tl.arange(0, BLOCK) % {count}",
            f"cells = scratch + first * {self.scratch} + own",
            f"scratch += first * {self.scratch} + {self._cells} * {count}",
        ]

    def _time_loop(self) -> None:
        program, text = self._program, self._text
        widen_integers(text)
        text.line("column = first_column + first + own")
        text.line("step = first_step")
        # Threads beyond the last trajectory repeat it, and store nothing.
        with self._terms(program.rows) as (row, live):
            value = text.value(f"load(carry + {row} * columns + tl.minimum(column, columns - 1))")
            text.line(f"tl.store({self._cell(row)}, {value}, {live})")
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

    def _copy_out(self, tensor: str, rows: int) -> None:
        if not rows:
            return
        with self._terms(rows) as (row, live):
            target, value = f"{tensor} + {row} * columns + column", f"load({self._cell(row)})"
            self._text.line(f"tl.store({target}, {value}, {live} & (column < columns))")

    def _call(self, name: str, roots: dict[int, Node]) -> None:
        """As a function, since Triton reads the body of a loop twice for every loop around it."""
        caller, self._text = self._text, Text(self._program.dtype)
        # What depends on the hidden zero stays in the time loop, and holds no registers outside.
        self._text.line(f"lane += {HIDDEN_ZERO}.to(tl.int32)")
        self._text.line(f"cells += {HIDDEN_ZERO}")
        if name == "advance" and self._program.noise.draws:
            self._draws()
        self._update(roots)
        given = ["cells", "lane", "scratch", "step", "replica", "column", "seed_low", "seed_high"]
        given += [*self._functions.captured, *_TABLES]
        self._functions.definitions.append(self._text.function(name, [*given, *SIZE_PARAMETERS]))
        self._text = caller
        caller.line(f"{name}({', '.join([*given, *SIZES])})")

    @contextlib.contextmanager
    def _terms(self, count: int) -> Iterator[tuple[str, str]]:
        """Each thread's term, and whether it has one. Those without repeat the last."""
        text = self._text
        with text.repeat(_not_unrolled(count), "tl.int32", self._lanes) as self._first:
            wanted = text.value(f"{self._first} + lane")
            yield (
                text.value(f"tl.minimum({wanted}, {count - 1})"),
                text.value(f"{wanted} < {count}"),
            )
        text.line(_BARRIER)

    def _cell(self, place: str | int) -> str:
        return f"cells + ({place}) * {self._trajectories}"

    def _draws(self) -> None:
        noise, text = self._program.noise, self._text
        refill = text.value(f"step >> {noise.steps_per_refill.bit_length() - 1}")
        with self._terms(noise.blocks_per_refill) as (part, live):
            made = [f"{part}_draw{place}" for place in range(4)]
            block = f"{refill} * {noise.blocks_per_refill} + {part}"
            text.line(
                f"{', '.join(made)} = four_draws({block}, replica + column, seed_low, seed_high)"
            )
            for place, draw in enumerate(self._functions.draws(text, made)):
                cell = self._cell(f"{self._program.rows + place} + 4 * {part}")
                text.line(f"tl.store({cell}, {draw}, {live})")
        turn = f"step >> {noise.steps_per_word.bit_length() - 1} & {noise.turns_per_refill - 1}"
        text.line(f"spent = ({turn}).to(tl.int32) * {noise.draws}")

    def _update(self, roots: dict[int, Node]) -> None:
        text, (steps, results) = self._text, planned(list(roots.values()))
        for step in steps:
            if isinstance(step, Node):
                self._product(step)
            elif not step.count:
                self._kept.update(zip(step.kept, self._values(step, step.values, ""), strict=True))
            else:
                for each in passes(step):
                    (self._segmented if each.segments else self._direct)(step, each)
        text.line(_BARRIER)
        for row, result in zip(roots, results, strict=True):
            if not result.count:
                text.line(f"tl.store({self._cell(row)}, {self._kept[result]}, lane == 0)")
                continue
            with self._terms(result.count) as (term, live):
                value = text.value(f"load({self._pointer(result, term)})")
                text.line(f"tl.store({self._cell(f'{row} + {term}')}, {value}, {live})")
        text.line(_BARRIER)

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
        if array.op == "inputs":
            return self._cell(f"{self._row(array.detail[0])} + {place}")
        if array not in self._memory:
            self._memory[array], self._cells = self._cells, self._cells + array.count
        return self._cell(f"{self._memory[array]} + {place}")

    def _place(self, places: Table, term: str) -> str:
        if places.stride is not None:
            return f"{places.first} + {term} * {places.stride}"
        least, table = places.shifted
        if (table, term) not in self._places:
            pointer = f"{self._table('places', table)} + {term}"
            self._places[table, term] = self._text.value(f"load_place({pointer})")
        return f"{self._places[table, term]} + {least}"

    def _leaf(self, leaf: Node, term: str, order: np.ndarray | None) -> str:
        if leaf.count:
            array, places = read_by(leaf)
            places = places if order is None else Table(places.values[order])
            pointer = self._pointer(array, self._place(places, term))
        elif leaf.op == "entry":
            pointer = self._pointer(leaf.args[0], leaf.detail)
        elif leaf.op == "input":
            pointer = self._cell(self._row(leaf.detail))
        else:
            return self._kept[leaf]
        return self._text.value(f"load({pointer})")

    def _values(
        self, sweep: Sweep, roots: Sequence[Node], term: str, order: np.ndarray | None = None
    ) -> list[str]:
        self._places.clear()
        text, inputs = self._text, (x for x in ordered(roots) if x.op == "input")
        given = {x: self._leaf(sweep.leaves[x.detail], term, order) for x in inputs}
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
        self._text.values = {node("input", detail=0): old, node("input", detail=1): new}
        return self._text.write([write.combined()], str)[0]

    def _empty(self, write: Write) -> str:
        number = f"float('{write.array.detail.empty}')"
        return self._text.value(f"tl.full([BLOCK], {number}, {self._text.real})")

    def _accumulate(self, write: Write, total: str, value: str, live: str) -> None:
        more = self._combined(write, total, value)
        self._text.line(f"{total} = tl.where({live}, {more}, {total})")

    def _put(self, writes: list[Write], values: Sequence[str], term: str, live: str) -> None:
        text = self._text
        for numbers in rounds(writes):
            stores = []
            for write, value in ((writes[number], values[number]) for number in numbers):
                cell = text.value(self._pointer(write.array, self._place(write.places, term)))
                if write.combines:
                    value = self._combined(write, text.value(f"load({cell})"), value)
                stores.append(f"tl.store({cell}, {value}, {live})")
            # Other threads repeat a load, or add to the same place next.
            barrier = [_BARRIER] * any(writes[number].combines for number in numbers)
            for line in (*barrier, *stores, *barrier):
                text.line(line)

    def _direct(self, sweep: Sweep, each: Pass) -> None:
        summed = [write for write in each.writes if is_total(write)]
        others = [write for write in each.writes if not is_total(write)]
        totals = list(map(self._empty, summed))
        with self._terms(sweep.count) as (term, live):
            values = self._values(sweep, [write.value for write in (*summed, *others)], term)
            for write, total, value in zip(summed, totals, values, strict=False):
                self._accumulate(write, total, value, live)
            self._put(others, values[len(summed) :], term, live)
        if summed:
            self._across_lanes(summed, totals)

    def _across_lanes(self, writes: list[Write], partials: Sequence[str]) -> None:
        text, first = self._text, self._functions.scratch
        self._functions.scratch += len(writes)
        starts = [f"scratch + {first + number} * BLOCK" for number in range(len(writes))]
        for start, partial in zip(starts, partials, strict=True):
            text.line(f"tl.store({start} + tl.arange(0, BLOCK), {partial})")
        text.line(_BARRIER)
        totals = list(map(self._empty, writes))
        with text.repeat("BLOCK", "tl.int32", self._trajectories) as other:
            own = text.value(f"{other} + tl.arange(0, BLOCK) % {self._trajectories}")
            for write, total, start in zip(writes, totals, starts, strict=True):
                partial = text.value(f"load({start} + {own})")
                text.line(f"{total} = {self._combined(write, total, partial)}")
        self._put(writes, totals, "lane", "lane == 0")

    def _segmented(self, sweep: Sweep, each: Pass) -> None:
        text, segments = self._text, each.segments
        assert isinstance(segments, Segments)
        depths, starts = (
            self._table("places", Table(x)) for x in (segments.depths, segments.starts)
        )
        with self._terms(len(segments.targets)) as (target, live):
            depth, start = (text.value(f"load_place({x} + {target})") for x in (depths, starts))
            deepest = text.value(f"tl.load({depths} + {self._first})")
            totals = list(map(self._empty, each.writes))
            with text.repeat(deepest, "tl.int32") as turn:
                term = text.value(f"{start} + tl.minimum({turn}, {depth} - 1)")
                roots = [write.value for write in each.writes]
                values = self._values(sweep, roots, term, segments.order)
                for write, total, value in zip(each.writes, totals, values, strict=True):
                    self._accumulate(write, total, value, f"{turn} < {depth}")
            at_targets = [
                write._replace(places=Table(segments.targets + write.places.shifted[0]))
                for write in each.writes
            ]
            self._put(at_targets, totals, target, live)

    def _product(self, current: Node) -> None:
        text, matrix = self._text, current.detail
        with self._terms(matrix.outputs) as (output, live):
            line = f"captured{matrix.slot} + {matrix.offset} + {output} * {matrix.output_stride}"
            weights, total = text.value(line), text.value(f"tl.full([BLOCK], 0, {text.real})")
            with text.repeat(_not_unrolled(matrix.inputs), "tl.int32") as source:
                weight = text.value(f"load({weights} + {source} * {matrix.input_stride})")
                term = text.value(f"load({self._pointer(current.args[0], source)})")
                text.line(f"{total} = tl.fma({term}, {weight}, {total})")
            text.line(f"tl.store({self._pointer(current, output)}, {total}, {live})")
