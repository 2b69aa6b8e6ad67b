"""Writes the loops over an index. A node's memory holds one vector of trajectories for each term."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from ..cutoffs import Cutoff, cutoff_of
from ..graph import Node, node, ordered, rewrite
from ..rewrites import factored
from ..sweeps import Sweep, Write, planned, read_by
from ..tables import Table
from .builder import Builder
from .expressions import Expressions

# A short body takes several terms at a turn, so that their chains of instructions overlap.
_OPERATIONS_PER_TURN, _MOST_TERMS_PER_TURN = 320, 4
# A cutoff that more than this share of the terms lie within is not tested for so many runs.
_MOST_LISTED, _UNTESTED_RUNS = 0.6, 64

# A term of the loop: the counter, and what is added to it.
Term = tuple[str | int, int]


class Sweeps:
    """`given` points at a row of the carry or at a draw. `tables` is shared within a kernel."""

    def __init__(
        self,
        builder: Builder,
        captured: Sequence[str],
        hoisted: dict[Node, str],
        tables: dict[Table, str],
        given: Callable[[int], str],
    ) -> None:
        self._b, self._captured, self._hoisted = builder, captured, hoisted
        self._tables, self._given = tables, given
        self._memory: dict[Node, int] = {}
        self._kept: dict[Node, str] = {}
        # What the current turn has loaded from tables.
        self._places: dict[tuple[Table, Term], str] = {}

    def write(self, changes: dict[int, Node]) -> None:
        b, (steps, results) = self._b, planned(list(changes.values()))
        for step in steps:
            if isinstance(step, Node):
                self._expressions().product(step, self._array(step.args[0]), self._array(step))
            elif step.count:
                self._sweep(step)
            else:
                (values,) = self._values(step.values, step.leaves, [(0, 0)])
                self._kept.update(zip(step.kept, values, strict=True))
        for row, result in zip(changes, results, strict=True):
            if not result.count:
                b.store(self._kept[result], self._given(row))
                continue
            source, target = self._array(result), self._given(row)
            with b.loop(result.count) as term:
                b.store(b.load(b.at(source, term)), b.at(target, term))

    def _expressions(self) -> Expressions:
        return Expressions(self._b, self._captured, self._hoisted)

    def _array(self, array: Node) -> str:
        if array.op == "inputs":
            return self._given(array.detail[0])
        if array.op == "params":
            return self._captured[array.detail[0]]
        if array.op == "constants":
            return self._table(array.detail)
        if array not in self._memory:
            self._memory[array] = self._b.reserve(array.count * self._b.lanes)
        return self._b.on_heap(self._memory[array])

    def _table(self, table: Table) -> str:
        if table not in self._tables:
            self._tables[table] = self._b.table(table.values)
        return self._tables[table]

    def _whole_number(self, table: str, term: Term) -> str:
        b, (counter, offset) = self._b, term
        number = b.load(b.at(b.at(table, counter, "i32"), offset, "i32"), "i32")
        return b.value(f"zext i32 {number} to i64")

    def _cell(self, array: Node, places: Table, term: Term) -> str:
        b, (counter, offset) = self._b, term
        kind = b.scalar if array.op in ("params", "constants") else b.vector
        if places.stride is not None:
            start = b.at(self._array(array), places.first + offset * places.stride, kind)
            return b.at(start, b.index("mul", counter, places.stride), kind)
        least, table = places.shifted
        if (table, term) not in self._places:
            self._places[table, term] = self._whole_number(self._table(table), term)
        return b.at(b.at(self._array(array), self._places[table, term], kind), least, kind)

    def _leaf(self, leaf: Node, term: Term) -> str:
        b = self._b
        if leaf.count:
            array, places = read_by(leaf)
            cell = self._cell(array, places, term)
            return b.broadcast(cell) if array.op in ("params", "constants") else b.load(cell)
        if leaf.op == "entry":
            return b.load(b.at(self._array(leaf.args[0]), leaf.detail))
        return b.load(self._given(leaf.detail)) if leaf.op == "input" else self._kept[leaf]

    def _values(
        self, roots: Sequence[Node], leaves: Sequence[Node], terms: Sequence[Term]
    ) -> list[list[str]]:
        """The `roots` for each of the terms, scheduled together."""

        def copy(number: int) -> list[Node]:
            shift = number * len(leaves)
            return rewrite(
                roots, lambda n: node("input", detail=n.detail + shift) if n.op == "input" else n
            )

        def leaf(current: Node) -> str:
            number, place = divmod(current.detail, len(leaves))
            return self._leaf(leaves[place], terms[number])

        self._places.clear()
        copies, expressions = list(map(copy, range(len(terms)))), self._expressions()
        expressions.write([value for values in copies for value in values], leaf)
        return [list(map(expressions.entry, values)) for values in copies]

    def _turns(self, roots: Sequence[Node], count: str | int) -> Iterator[list[Term]]:
        """Yields the terms of a full turn inside one loop, and those that are left inside another."""
        b = self._b
        body = [current for current in ordered(roots) if not current.uniform]
        together = _OPERATIONS_PER_TURN // (b.vectors * max(len(body), 1))
        together = 1 if any(n.width for n in body) else max(1, min(together, _MOST_TERMS_PER_TURN))
        left = count % together if isinstance(count, int) else b.index("urem", count, together)
        full = count - count % together if isinstance(count, int) else b.index("sub", count, left)
        if full:
            with b.loop(full, together) as counter:
                yield [(counter, offset) for offset in range(together)]
        if left and together > 1:
            with b.loop(left) as counter:
                yield [(b.index("add", counter, full), 0)]

    def _within(self, sweep: Sweep, cutoff: Cutoff) -> tuple[str, str]:
        """A list of the terms that count in any lane, and its length.

        Listing takes no branch, which could not be predicted. Where it leaves out too few, all
        terms are listed for a while.
        """
        b, count = self._b, sweep.count
        listed = b.on_heap(b.reserve(count + 1))
        length, rest = (b.counter() for _ in range(2))
        waiting = b.load(rest, "i64")
        b.store(b.index("sub", waiting, 1), rest, "i64")

        def enter(term: str, place: str) -> None:
            b.store(b.value(f"trunc i64 {term} to i32"), b.at(listed, place, "i32"), "i32")

        with b.when(b.index("icmp sle", waiting, 0)):
            b.store("0", length, "i64")
            for terms in self._turns([cutoff.condition], count):
                masks = self._values([cutoff.condition], sweep.leaves, terms)
                for term, (mask,) in zip(terms, masks, strict=True):
                    end = b.load(length, "i64")
                    enter(b.index("add", *term), end)
                    counts = b.value(f"zext i1 {b.any_lane(mask, cutoff.inside)} to i64")
                    b.store(b.index("add", end, counts), length, "i64")
            with b.when(b.index("icmp sgt", b.load(length, "i64"), int(_MOST_LISTED * count))):
                with b.loop(count) as each:
                    enter(each, each)
                b.store(str(count), length, "i64")
                b.store(str(_UNTESTED_RUNS), rest, "i64")
        return listed, b.load(length, "i64")

    def _counting_turns(self, sweep: Sweep) -> Iterator[list[Term]]:
        if (cutoff := cutoff_of(sweep)) is None:
            yield from self._turns(sweep.values, sweep.count)
            return
        listed, length = self._within(sweep, cutoff)
        for places in self._turns(sweep.values, length):
            yield [(self._whole_number(listed, place), 0) for place in places]

    def _sweep(self, sweep: Sweep) -> None:
        b = self._b
        # A sum into one place stays in a register.
        totals = {
            number: b.allocate(b.vector)
            for number, write in enumerate(sweep.writes)
            if write.combines and write.places.stride == 0
        }
        for number, total in totals.items():
            b.store(b.constant(sweep.writes[number].array.detail.empty), total)
        # Adding takes in a sign or a power of two for nothing, so both ends of a pair share the rest.
        factors, roots = zip(
            *(factored(w.value) if w.adds else (1, w.value) for w in sweep.writes), strict=True
        )
        for terms in self._counting_turns(sweep):
            for term, values in zip(terms, self._values(roots, sweep.leaves, terms), strict=True):
                for number, (write, value) in enumerate(zip(sweep.writes, values, strict=True)):
                    cell = totals.get(number) or self._cell(write.array, write.places, term)
                    self._put(write, value, cell, factors[number])
        self._places.clear()
        for number, total in totals.items():
            write = sweep.writes[number]
            self._put(write, b.load(total), self._cell(write.array, write.places, (0, 0)))

    def _put(self, write: Write, value: str, cell: str, factor: float = 1) -> None:
        b = self._b
        if abs(factor) != 1:
            value = b.operation("fma", b.constant(factor), value, b.load(cell))
        elif write.adds:
            value = b.operation("add" if factor > 0 else "sub", b.load(cell), value)
        elif write.combines:
            both, expressions = (b.load(cell), value), self._expressions()
            expressions.write([combined := write.combined()], lambda leaf: both[leaf.detail])
            value = expressions.entry(combined)
        b.store(value, cell)
