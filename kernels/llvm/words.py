"""Philox on vectors. Words sit in 64-bit lanes, where one instruction gives a whole product."""

from __future__ import annotations

from functools import partial

from ..noise import BYTE_MASK, WORD_MASK, philox, round_keys
from .builder import Builder

# The rounds of one turn of a loop. More would only take longer to compile.
_UNROLLED_ROUNDS = 2


class Words:
    def __init__(self, builder: Builder, seed: str) -> None:
        self._b = b = builder
        keys = round_keys((seed, b.index("lshr", seed, 32)), partial(b.index, "add"))
        self._rounds, self._keys = len(keys), b.allocate("[2 x i64]", len(keys))
        for place, word in enumerate(word for pair in keys for word in pair):
            b.keep(word, b.at(self._keys, place, "i64"), "i64")

    def _word(self, op: str, a: str, b: str | int) -> str:
        second = f"splat (i64 {b})" if isinstance(b, int) else b
        return self._b.value(f"{op} {self._b.vector_of('i64')} {a}, {second}")

    def _multiply(self, word: str, factor: int) -> tuple[str, str]:
        product = self._word("mul", self._word("and", word, WORD_MASK), factor)
        return self._word("lshr", product, 32), product

    def _rounds_from(self, turn: str | int, counter: list[str]) -> list[str]:
        b = self._b
        first = b.at(self._keys, turn, "[2 x i64]")
        words = [b.broadcast(b.at(first, i, "i64"), "i64") for i in range(2 * _UNROLLED_ROUNDS)]
        keys = list(zip(words[::2], words[1::2], strict=True))
        return list(philox(counter, keys, self._multiply, partial(self._word, "xor")))

    def block(self, block: str, replica: str) -> list[str]:
        """Four vectors of 32-bit words, for `replica` and those after it."""
        b, kind = self._b, self._b.vector_of("i64")
        lanes = f"<{', '.join(f'i64 {lane}' for lane in range(b.lanes))}>"
        replicas = self._word("add", b.splat(replica, "i64"), lanes)
        halves = [b.splat(half, "i64") for half in (block, b.index("lshr", block, 32))]
        cells = [b.allocate(kind) for _ in range(4)]

        def put(words: list[str]) -> None:
            for word, cell in zip(words, cells, strict=True):
                b.store(word, cell, kind)

        # Outside the loop, the first rounds can share what is the same in all lanes.
        put(self._rounds_from(0, [*halves, replicas, self._word("lshr", replicas, 32)]))
        with b.loop(self._rounds - _UNROLLED_ROUNDS, _UNROLLED_ROUNDS) as done:
            turn = b.index("add", done, _UNROLLED_ROUNDS)
            put(self._rounds_from(turn, [b.load(cell, kind) for cell in cells]))
        return [self._narrowed(b.load(cell, kind)) for cell in cells]

    def _narrowed(self, word: str) -> str:
        b = self._b
        # One permutation picks the low halves, where truncating takes several.
        narrow, wide = b.vector_of("i32"), f"<{2 * b.lanes} x i32>"
        evens = ", ".join(f"i32 {2 * lane}" for lane in range(b.lanes))
        both = b.value(f"bitcast {b.vector_of('i64')} {word} to {wide}")
        return b.value(f"shufflevector {wide} {both}, {wide} poison, {narrow} <{evens}>")

    def top(self, word: str) -> str:
        """Its top 31 bits as a number."""
        b, kind = self._b, self._b.vector_of("i32")
        top = b.value(f"lshr {kind} {word}, splat (i32 1)")
        return b.value(f"sitofp {kind} {top} to {b.vector}")

    def byte(self, word: str, place: str) -> str:
        """One of its bytes as a number."""
        b, kind = self._b, self._b.vector_of("i32")
        shift = b.splat(b.value(f"trunc i64 {b.index('mul', place, 8)} to i32"), "i32")
        moved = b.value(f"lshr {kind} {word}, {shift}")
        byte = b.value(f"and {kind} {moved}, splat (i32 {BYTE_MASK})")
        return b.value(f"sitofp {kind} {byte} to {b.vector}")
