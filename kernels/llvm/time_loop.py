"""Writes a whole program as one function, which every thread runs until no block is left.

A block of trajectories lives on the stack. Each section of the loop goes over it in passes of a
few vectors: enough to hide each other's latency, and few enough to stay in registers.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

from ..elementary import EXPANDABLE
from ..graph import Node, ordered
from ..neighbours import FEWEST_STEPS, listed_shares
from ..program import Program, is_indexed
from .builder import Builder
from .expressions import Expressions
from .machine import Target
from .sweeps import Shared, Sweeps
from .words import Words

# The function's one argument is an array of these 64-bit words, then the captured tensors.
ARGUMENTS = (
    "next_column",
    "columns",
    "carry",
    "record",
    "seed",
    "replica",
    "step",
    "stride",
    "reads",
    "snapshots",
)


_BLOCK_VECTORS = 4
# A processor is busy with so many independent operations. Longer code than this outgrows its cache.
_IN_FLIGHT, _LONGEST_PASS = 12, 800
# So few operations overlap with those of the next pass.
_SHORT_PASS = 48

# Of all pairs.
_SHORT_LIST = 0.75


def _pass_vectors(nodes: list[Node]) -> int:
    """Enough to keep the processor busy along the longest chain. More would only spill registers."""
    depths: dict[Node, int] = {}
    for current in nodes:
        depths[current] = bool(current.args) + max(
            (depths.get(a, 0) for a in current.args), default=0
        )
    operations = sum(bool(current.args) for current in nodes)
    if operations <= _SHORT_PASS:
        return 2
    wanted = _IN_FLIGHT * max(depths.values(), default=0) / max(operations, 1)
    fitting = (n for n in (4, 2) if 0.75 * n <= wanted and n * operations <= _LONGEST_PASS)
    return next(fitting, 1)


def _block_vectors(program: Program, target: Target) -> int:
    """A loop over an index takes a block in one pass, and its arrays should fit the nearest cache."""
    if not program.has_loops:
        return _BLOCK_VECTORS
    if program.widest_row:
        return target.registers // 16
    # A pair that is close in one lane is computed in all. With few to skip, wide blocks are faster.
    shares = listed_shares(program.advance) | listed_shares(program.observe)
    return 1 if target.vector_bits == 512 or min(shares.values(), default=1) < _SHORT_LIST else 2


class TimeLoop:
    def __init__(self, program: Program, target: Target) -> None:
        self._program, self._sections = program, program.sections(EXPANDABLE)
        self._b = b = Builder(program.dtype, target)
        self._vectors = _block_vectors(program, target)
        self._block = self._vectors * b.lanes

        def argument(place: int, kind: str) -> str:
            return b.load(b.at("%arguments", place, "i64"), kind)

        self._given = {
            name: argument(place, "ptr" if name in ("carry", "record") else "i64")
            for place, name in enumerate(ARGUMENTS)
        }
        self._captured = [argument(len(ARGUMENTS) + slot, "ptr") for slot in range(program.slots)]
        self._hoisted = Expressions(b, self._captured, {}).hoist(self._sections.hoisted)
        reads = b.index("mul", self._given["reads"], self._given["snapshots"])
        is_brief = b.index("icmp slt", b.index("mul", reads, self._given["stride"]), FEWEST_STEPS)
        self._shared = Shared(
            self._captured, self._hoisted, {}, {}, is_brief if program.advance else None
        )
        self._cells = self._rows(program.rows)
        self._pool = self._rows(4 * program.noise.blocks_per_refill)
        self._words = Words(b, self._given["seed"]) if program.noise.draws else None
        again = b.name()
        b.enter(again)
        self._column = b.value(f"atomicrmw add ptr %arguments, i64 {self._block} monotonic")
        self._active = b.minimum(b.index("sub", self._given["columns"], self._column), self._block)
        with b.when(b.index("icmp sgt", self._active, 0)):
            self._one_block()
            b.statement(f"br label %{again}\n{b.name()}:")
        self.source = b.module()

    def _rows(self, count: int) -> str:
        b, numbers = self._b, count * self._block
        if self._program.has_loops:
            return b.on_heap(b.reserve(numbers))
        return b.allocate(b.scalar, numbers)

    def _one_block(self) -> None:
        b, given, program = self._b, self._given, self._program
        self._copy("carry", 0, program.rows, inwards=True)
        clock = b.allocate("i64")
        b.store(given["step"], clock, "i64")
        with b.loop(given["snapshots"]) as snapshot:
            with b.loop(given["reads"]):
                with b.loop(given["stride"]):
                    step = b.load(clock, "i64")
                    self._update(self._sections.advance, self._draws(step))
                    b.store(b.index("add", step, 1), clock, "i64")
                self._update(self._sections.observe, self._pool)
            self._copy("record", b.index("mul", snapshot, program.recorded), program.recorded)
        self._copy("carry", 0, program.rows)

    def _place(self, array: str, row: str | int, lane: str | int = 0) -> str:
        b = self._b
        return b.at(b.at(array, lane, b.scalar), row, f"[{self._block} x {b.scalar}]")

    def _copy(self, tensor: str, first: str | int, rows: int, inwards: bool = False) -> None:
        """Between the cells and rows of a tensor. Lanes beyond its end repeat its last column."""
        b, whole = self._b, f"<{self._block} x {self._b.scalar}>"

        def move(cell: str, outer: str, kind: str) -> None:
            source, target = (outer, cell) if inwards else (cell, outer)
            b.store(b.load(source, kind), target, kind)

        with b.loop(rows) as row:
            start = b.index("mul", b.index("add", first, row), self._given["columns"])
            outer = b.at(self._given[tensor], b.index("add", start, self._column), b.scalar)
            with b.when(b.index("icmp eq", self._active, self._block)):
                move(self._place(self._cells, row), outer, whole)
            with (
                b.when(b.index("icmp ne", self._active, self._block)),
                b.loop(self._block if inwards else self._active) as lane,
            ):
                inside = b.minimum(lane, b.index("sub", self._active, 1))
                move(self._place(self._cells, row, lane), b.at(outer, inside, b.scalar), b.scalar)

    @contextlib.contextmanager
    def _passes(self, vectors: int) -> Iterator[str]:
        """Yields the first lane of each pass."""
        self._b.vectors = min(vectors, self._vectors)
        with self._b.loop(self._active, self._b.lanes) as lane:
            yield lane

    def _write(
        self, changes: dict[int, Node], leaf: Callable[[Node], str], array: str, lane: str
    ) -> None:
        expressions = Expressions(self._b, self._captured, self._hoisted)
        expressions.write(list(changes.values()), leaf)
        for row, value in changes.items():
            self._b.store(expressions.entry(value), self._place(array, row, lane))

    def _update(self, changes: dict[int, Node], draws: str) -> None:
        if not changes:
            return
        b, rows = self._b, self._program.rows
        if is_indexed(changes.values()):
            b.vectors = self._vectors

            def given(row: int) -> str:
                return self._place(*((self._cells, row) if row < rows else (draws, row - rows)))

            Sweeps(b, self._shared, given).write(changes)
            return
        nodes = [n for n in ordered(changes.values()) if not n.uniform]
        vectors = b.target.registers // 16 if any(n.width for n in nodes) else _pass_vectors(nodes)
        with self._passes(vectors) as lane:

            def leaf(current: Node) -> str:
                if current.detail < rows:
                    return b.load(self._place(self._cells, current.detail, lane))
                return b.load(self._place(draws, current.detail - rows, lane))

            self._write(changes, leaf, self._cells, lane)

    def _draws(self, step: str) -> str:
        """Refills the pool when it is spent, and points at this step's draws in it."""
        b, noise, words = self._b, self._program.noise, self._words
        if words is None:
            return self._pool
        formulas = dict(enumerate(self._sections.draws))
        phase = b.index("urem", step, noise.steps_per_refill)
        spent, fresh = b.index("icmp eq", phase, 0), b.index("icmp eq", step, self._given["step"])
        with b.when(b.value(f"or i1 {spent}, {fresh}")), b.loop(noise.blocks_per_refill) as part:
            refill = b.index("udiv", step, noise.steps_per_refill)
            block = b.index("add", b.index("mul", refill, noise.blocks_per_refill), part)
            replica = b.index("add", self._given["replica"], self._column)
            pool = self._place(self._pool, b.index("mul", part, 4))
            with self._passes(2) as lane:
                block_words = words.block(block, b.index("add", replica, lane))
                if noise.matched:
                    for row, word in enumerate(block_words):
                        b.store(word, self._word_place(pool, row, lane), b.vector_of("i32"))
                else:
                    tops = list(map(words.top, block_words))
                    self._write(formulas, lambda current: tops[current.detail], pool, lane)
        turn = b.index("udiv", phase, noise.steps_per_word)
        spare = self._place(self._pool, b.index("mul", turn, noise.draws))
        if not noise.matched:
            return spare
        draws, byte = self._rows(noise.draws), b.index("and", step, 3)
        with self._passes(_BLOCK_VECTORS) as lane, b.loop(noise.draws) as draw:
            word = b.load(self._word_place(spare, draw, lane), b.vector_of("i32"))
            self._write(formulas, lambda _: words.byte(word, byte), self._place(draws, draw), lane)
        return draws

    def _word_place(self, array: str, row: str | int, lane: str) -> str:
        return self._b.at(self._place(array, row), lane, "i32")
