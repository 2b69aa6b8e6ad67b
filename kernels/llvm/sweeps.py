"""Writes the loops over an index. A node's memory holds one vector of trajectories for each term."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

from ..cutoffs import Cutoff, cutoff_of
from ..graph import Node, node, ordered, rewrite
from ..neighbours import neighbourhood_of
from ..rewrites import factored
from ..sweeps import Sweep, Write, planned, read_by
from ..tables import Table
from .builder import Builder
from .expressions import Expressions
from .neighbours import BlockNeighbours

# A short body takes several terms at a turn, so that their chains of instructions overlap.
_OPERATIONS_PER_TURN, _MOST_TERMS_PER_TURN = 320, 4
# A cutoff that more than this share of the terms lie within is not tested for so many runs.
_MOST_PERCENT, _UNTESTED_RUNS = 60, 64

# A term of the loop: the counter, and what is added to it.
Term = tuple[str | int, int]


class Shared(NamedTuple):
    """What all updates of a kernel have in common. Without `is_brief` they keep no lists."""

    captured: Sequence[str]
    hoisted: dict[Node, str]
    tables: dict[Table, str]
    lists: dict[Hashable, BlockNeighbours]
    is_brief: str | None


class Sweeps:
    """`given` points at a row of the carry or at a draw."""

    def __init__(self, builder: Builder, shared: Shared, given: Callable[[int], str]) -> None:
        self._b, self._shared, self._given = builder, shared, given
        self._captured, self._hoisted, self._tables = shared[:3]
        self._memory: dict[Node, int] = {}
        self._kept: dict[Node, str] = {}
        # What the current turn has loaded from tables.
        self._places: dict[tuple[Table, Term], str] = {}

    def _run(self, roots: Sequence[Node]) -> list[Node]:
        """Returns the nodes that hold their values."""
        steps, results = planned(roots)
        for step in steps:
            if isinstance(step, Node):
                self._expressions().product(step, self._array(step.args[0]), self._array(step))
            elif step.count:
                self._sweep(step)
            else:
                (values,) = self._values(step.values, step.leaves, [(0, 0)])
                self._kept.update(zip(step.kept, values, strict=True))
        return results

    def scalars(self, roots: Sequence[Node]) -> list[str]:
        """Apart from all that is under way, so that they may stand in a branch."""
        apart = Sweeps(self._b, self._shared, self._given)
        return [apart._kept[result] for result in apart._run(roots)]

    def formula(self, make: Callable[..., Sequence[Node]], *values: str) -> list[str]:
        roots = make(*(node("input", detail=place) for place in range(len(values))))
        expressions = self._expressions()
        expressions.write(roots, lambda leaf: values[leaf.detail])
        return list(map(expressions.entry, roots))

    def load(self, array: Node, places: Table, term: str) -> str:
        self._places.clear()
        return self._b.load(self._cell(array, places, (term, 0)))

    def whole_number(self, table: Table, term: str) -> str:
        return self._whole_number(self._table(table), (term, 0))

    def write(self, changes: dict[int, Node]) -> None:
        b, results = self._b, self._run(list(changes.values()))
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

    def _listed_turns(
        self, roots: Sequence[Node], entries: str, length: str
    ) -> Iterator[list[Term]]:
        for places in self._turns(roots, length):
            yield [(self._whole_number(entries, place), 0) for place in places]

    def _neighbours(self, sweep: Sweep) -> tuple[str, str, str] | None:
        """As `BlockNeighbours.current`, if it can have one."""
        shared = self._shared
        if shared.is_brief is None or (near := neighbourhood_of(sweep)) is None:
            return None
        if near.key not in shared.lists:
            shared.lists[near.key] = BlockNeighbours(self._b, near, shared.is_brief)
        return shared.lists[near.key].current(self, near)

    def _within(
        self, sweep: Sweep, cutoff: Cutoff | None, neighbours: tuple[str, str, str] | None
    ) -> tuple[str, str]:
        """A list of the terms that count in any lane, and its length.

        Where the `cutoff` leaves out too few, it is not tested for a while.
        """
        b, count = self._b, sweep.count
        every, within = (b.on_heap(b.reserve(count + 1)) for _ in range(2))
        is_listed, entries, length = neighbours or ("false", every, count)
        counted, kept, rest = (b.counter() for _ in range(3))
        with b.when(b.index("icmp eq", b.load(counted, "i64"), 0)), b.loop(count) as each:
            b.append(every, counted, each)
        entries = b.choice(is_listed, entries, every, "ptr")
        length = b.choice(is_listed, length, count)
        if cutoff is None:
            return entries, length
        waiting = b.load(rest, "i64")
        b.store(b.index("sub", waiting, 1), rest, "i64")

        def test(turns: Iterator[list[Term]]) -> None:
            for terms in turns:
                masks = self._values([cutoff.condition], sweep.leaves, terms)
                for term, (mask,) in zip(terms, masks, strict=True):
                    b.append(within, kept, b.index("add", *term), b.any_lane(mask, cutoff.inside))

        with b.when(tests := b.index("icmp sle", waiting, 0)):
            b.store("0", kept, "i64")
            with b.when(b.value(f"xor i1 {is_listed}, true")):
                test(self._turns([cutoff.condition], count))
            if neighbours:
                with b.when(is_listed):
                    test(self._listed_turns([cutoff.condition], entries, length))
            percent = b.index("mul", b.load(kept, "i64"), 100)
            with b.when(b.index("icmp sgt", percent, b.index("mul", length, _MOST_PERCENT))):
                b.store(str(_UNTESTED_RUNS), rest, "i64")
        return b.choice(tests, within, entries, "ptr"), b.choice(tests, b.load(kept, "i64"), length)

    def _counting_turns(self, sweep: Sweep) -> Iterator[list[Term]]:
        cutoff, neighbours = cutoff_of(sweep), self._neighbours(sweep)
        if cutoff is None and neighbours is None:
            return self._turns(sweep.values, sweep.count)
        return self._listed_turns(sweep.values, *self._within(sweep, cutoff, neighbours))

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
            (value,) = self.formula(lambda *_: [write.combined()], b.load(cell), value)
        b.store(value, cell)
