"""Writes a whole program as one function, which every thread runs until no block is left."""

from __future__ import annotations

from collections.abc import Callable

from ..elementary import EXPANDABLE
from ..graph import Node
from ..noise import WORD_MASK, philox, round_keys
from ..program import Program
from .builder import Builder
from .expressions import Expressions
from .machine import Target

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


def lane_count(program: Program, target: Target) -> int:
    # Without layers to interleave, two vectors at a time hide each other's latency.
    small = not program.widest_row and sum(program.work) < 3000
    return target.vector_bits // (8 * program.dtype.itemsize) * (2 if small else 1)


class TimeLoop:
    def __init__(self, program: Program, target: Target) -> None:
        self._program, self._sections = program, program.sections(EXPANDABLE)
        self._b = b = Builder(program.dtype, lane_count(program, target), target)
        # Words sit in 64-bit lanes, where one instruction gives both halves of a product.
        self._words = b.vector_of("i64")

        def argument(place: int, kind: str) -> str:
            return b.load(b.at("%arguments", place, "i64"), kind)

        self._given = {
            name: argument(place, "ptr" if name in ("carry", "record") else "i64")
            for place, name in enumerate(ARGUMENTS)
        }
        self._captured = [argument(len(ARGUMENTS) + slot, "ptr") for slot in range(program.slots)]
        hoisted = Expressions(b, self._captured, {})
        hoisted.write(self._sections.hoisted, str)
        self._hoisted = hoisted.values
        self._cells = [b.allocate(b.vector) for _ in range(program.rows)]
        self._pool = b.allocate(b.vector, max(1, 4 * program.noise.blocks_per_refill))
        key = (self._given["seed"], b.index("lshr", self._given["seed"], 32))
        keys = round_keys(key, lambda word, increment: b.index("add", word, increment))
        # Broadcasting from memory costs no arithmetic port, unlike from a register.
        self._keys = b.allocate("i64", 2 * len(keys))
        for place, word in enumerate(word for pair in keys for word in pair):
            b.statement(f"store volatile i64 {word}, ptr {b.at(self._keys, place, 'i64')}")
        self._all_blocks()
        self.source = b.module()

    def _write(self, roots: list[Node], leaf: Callable[[Node], str]) -> list[str]:
        return Expressions(self._b, self._captured, self._hoisted).write(roots, leaf)

    def _all_blocks(self) -> None:
        b, again = self._b, self._b.name()
        b.enter(again)
        column = b.value(f"atomicrmw add ptr %arguments, i64 {b.lanes} monotonic")
        with b.when(b.index("icmp slt", column, self._given["columns"])):
            self._block(column)
            b.statement(f"br label %{again}\n{b.name()}:")

    def _block(self, column: str) -> None:
        b, given, program = self._b, self._given, self._program

        def address(array: str, row: str | int) -> str:
            place = b.index("add", b.index("mul", row, given["columns"]), column)
            return b.at(given[array], place, b.scalar)

        for row, cell in enumerate(self._cells):
            b.store(b.load(address("carry", row)), cell)
        lanes = f"<{', '.join(f'i64 {lane}' for lane in range(b.lanes))}>"
        first = b.splat(b.index("add", given["replica"], column), "i64")
        replicas = self._word("add", first, lanes)
        clock = b.allocate("i64")
        b.store(given["step"], clock, "i64")
        with b.loop(given["snapshots"]) as snapshot:
            with b.loop(given["reads"]):
                with b.loop(given["stride"]):
                    step = b.load(clock, "i64")
                    self._update(self._sections.advance, self._draws(replicas, step))
                    b.store(b.index("add", step, 1), clock, "i64")
                self._update(self._sections.observe, self._pool)
            first_row = b.index("mul", snapshot, program.recorded)
            for row, cell in enumerate(self._cells[: program.recorded]):
                b.store(b.load(cell), address("record", b.index("add", first_row, row)))
        for row in sorted({*self._sections.advance, *self._sections.observe}):
            b.store(b.load(self._cells[row]), address("carry", row))

    def _update(self, changes: dict[int, Node], draws: str) -> None:
        b, rows = self._b, self._program.rows

        def leaf(current: Node) -> str:
            place = current.detail
            return b.load(self._cells[place] if place < rows else b.at(draws, place - rows))

        for row, value in zip(changes, self._write(list(changes.values()), leaf), strict=True):
            b.store(value, self._cells[row])

    def _word(self, op: str, a: str, b: str | int) -> str:
        return self._b.value(
            f"{op} {self._words} {a}, {f'splat (i64 {b})' if isinstance(b, int) else b}"
        )

    def _multiply(self, word: str, factor: int) -> tuple[str, str]:
        product = self._word("mul", self._word("and", word, WORD_MASK), factor)
        return self._word("lshr", product, 32), product

    def _draws(self, replicas: str, step: str) -> str:
        """Refills the pool when it is spent, and points at this step's draws in it."""
        b, noise = self._b, self._program.noise
        if not noise.draws:
            return self._pool
        phase = b.index("urem", step, noise.steps_per_refill)
        spent, fresh = b.index("icmp eq", phase, 0), b.index("icmp eq", step, self._given["step"])
        with b.when(b.value(f"or i1 {spent}, {fresh}")), b.loop(noise.blocks_per_refill) as part:
            first = b.index(
                "mul", b.index("udiv", step, noise.steps_per_refill), noise.blocks_per_refill
            )
            block = b.index("add", first, part)
            halves = [b.splat(half, "i64") for half in (block, b.index("lshr", block, 32))]
            counter = (*halves, replicas, self._word("lshr", replicas, 32))
            flat = [b.splat(b.load(b.at(self._keys, i, "i64"), "i64"), "i64") for i in range(20)]
            keys = list(zip(flat[::2], flat[1::2], strict=True))
            words = philox(counter, keys, self._multiply, lambda x, y: self._word("xor", x, y))

            def leaf(current: Node) -> str:
                narrow = b.vector_of("i32")
                # One permutation picks the low halves, where truncating takes several.
                wide, evens = (
                    f"<{2 * b.lanes} x i32>",
                    ", ".join(f"i32 {2 * i}" for i in range(b.lanes)),
                )
                both = b.value(f"bitcast {self._words} {words[current.detail]} to {wide}")
                word = b.value(f"shufflevector {wide} {both}, {wide} poison, {narrow} <{evens}>")
                top = b.value(f"lshr {narrow} {word}, splat (i32 1)")
                return b.value(f"sitofp {narrow} {top} to {b.vector}")

            pool = b.at(self._pool, b.index("mul", part, 4))
            for place, draw in enumerate(self._write(self._sections.draws, leaf)):
                b.store(draw, b.at(pool, place))
        return b.at(self._pool, b.index("mul", phase, noise.draws))
