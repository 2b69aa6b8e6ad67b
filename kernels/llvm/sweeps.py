"""Writes the loops over an index. A node's memory holds one vector of trajectories for each term."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ..graph import Node, node, ordered, rewrite
from ..sweeps import Sweep, Write, planned, read_by
from ..tables import Table
from .builder import Builder
from .expressions import Expressions

# A short body takes several terms at a turn, so that their chains of instructions overlap.
_OPERATIONS_PER_TURN, _MOST_TERMS_PER_TURN = 320, 4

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
                self._kept.update(zip(step.kept, self._values(step, [(0, 0)])[0], strict=True))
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

    def _cell(self, array: Node, places: Table, term: Term) -> str:
        b, (counter, offset) = self._b, term
        kind = b.scalar if array.op in ("params", "constants") else b.vector
        if places.stride is not None:
            start = b.at(self._array(array), places.first + offset * places.stride, kind)
            return b.at(start, b.index("mul", counter, places.stride), kind)
        least, table = places.shifted
        if (table, term) not in self._places:
            place = b.load(b.at(b.at(self._table(table), counter, "i32"), offset, "i32"), "i32")
            self._places[table, term] = b.value(f"zext i32 {place} to i64")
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

    def _values(self, sweep: Sweep, terms: Sequence[Term]) -> list[list[str]]:
        """The sweep's values for each of the terms, scheduled together."""
        leaves = sweep.leaves

        def copy(number: int) -> list[Node]:
            shift = number * len(leaves)
            return rewrite(
                sweep.values,
                lambda n: node("input", detail=n.detail + shift) if n.op == "input" else n,
            )

        def leaf(current: Node) -> str:
            number, place = divmod(current.detail, len(leaves))
            return self._leaf(leaves[place], terms[number])

        self._places.clear()
        copies, expressions = list(map(copy, range(len(terms)))), self._expressions()
        expressions.write([value for values in copies for value in values], leaf)
        return [list(map(expressions.entry, values)) for values in copies]

    def _sweep(self, sweep: Sweep) -> None:
        b = self._b
        body = [current for current in ordered(sweep.values) if not current.uniform]
        together = _OPERATIONS_PER_TURN // (b.vectors * max(len(body), 1))
        together = 1 if any(n.width for n in body) else max(1, min(together, _MOST_TERMS_PER_TURN))
        # A sum into one place stays in a register.
        totals = {
            number: b.allocate(b.vector)
            for number, write in enumerate(sweep.writes)
            if write.combines and write.places.stride == 0
        }
        for number, total in totals.items():
            b.store(b.constant(sweep.writes[number].array.detail.empty), total)

        def turn(terms: Sequence[Term]) -> None:
            for term, values in zip(terms, self._values(sweep, terms), strict=True):
                for number, (write, value) in enumerate(zip(sweep.writes, values, strict=True)):
                    cell = totals.get(number) or self._cell(write.array, write.places, term)
                    self._put(write, value, cell)

        full = sweep.count - sweep.count % together
        if full:
            with b.loop(full, together) as counter:
                turn([(counter, offset) for offset in range(together)])
        if full < sweep.count:
            with b.loop(sweep.count - full) as counter:
                turn([(counter, full)])
        for number, total in totals.items():
            write = sweep.writes[number]
            self._put(write, b.load(total), self._cell(write.array, write.places, (0, 0)))

    def _put(self, write: Write, value: str, cell: str) -> None:
        if write.combines:
            both, expressions = (self._b.load(cell), value), self._expressions()
            expressions.write([combined := write.combined()], lambda leaf: both[leaf.detail])
            value = expressions.entry(combined)
        self._b.store(value, cell)
