"""The functions that a kernel calls: its updates, with their networks, and its noise."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, partial

import torch

from ..elementary import Elementary
from ..graph import Node, ordered
from ..noise import BYTE_MASK, WORD_MASK, philox, round_keys
from ..program import Program, lowered
from .moves import store_at
from .networks import Area, TileLoop
from .stages import Update, staged
from .text import HIDDEN_ZERO, MISSING, GpuElementary, Text, prelude

INTEGERS = (
    "first_column",
    "columns",
    "seed_low",
    "seed_high",
    "replica",
    "first_step",
    "stride",
    "reads",
    "snapshots",
)
SIZES = ("BLOCK", "TILE")
SIZE_PARAMETERS = [f"{name}: tl.constexpr" for name in SIZES]


def prepared(roots: Sequence[Node], inputs: int, dtype: torch.dtype) -> Update:
    return staged(roots, inputs, partial(lowered, elementary=GpuElementary(dtype), missing=MISSING))


def widen_integers(text: Text) -> None:
    for name in INTEGERS:
        text.line(f"{name} = {name}.to(tl.int64)")


class Functions:
    def __init__(self, program: Program) -> None:
        self._program = program
        self.definitions = prelude(Text(program.dtype).real)
        self.captured = [f"captured{slot}" for slot in range(program.slots)]
        # The scratch that is taken so far, in vectors of BLOCK numbers.
        self.scratch = 0
        if program.noise.draws:
            self.definitions.append(self._noise_block())
        if program.noise.draws and program.noise.matched:
            self.definitions.append(self._matched_draw())

    def module(self, kernel: Text, tables: Sequence[str] = ()) -> str:
        pointers = ["carry", "record", "scratch", *self.captured, *tables]
        parameters = [*pointers, *(f"{name}: tl.int64" for name in INTEGERS), *SIZE_PARAMETERS]
        return "\n\n".join([*self.definitions, kernel.function("time_loop", parameters)])

    def update(self, name: str, update: Update, given: dict[Node, str]) -> str:
        """Defines the function that returns the update's changes, and gives a call of it."""
        given = {x: given[x] for x in ordered(update.scalars) if x in given}
        body = Text(self._program.dtype)
        body.values = {x: f"given{place}" for place, x in enumerate(given)}
        parameters, arguments = list(body.values.values()), list(given.values())
        if update.stages:
            parameters += ["scratch", "zero"]
            arguments += ["scratch", f"{HIDDEN_ZERO}.to(tl.int32)"]
        if update.stages or any(
            x.op in ("lookup", "param") for x in ordered(update.scalars, given)
        ):
            parameters += self.captured
            arguments += self.captured
        self._write_update(body, name, update)
        self.definitions.append(body.function(name, [*parameters, *SIZE_PARAMETERS]))
        return f"{name}({', '.join([*arguments, *SIZES])})"

    def _write_update(self, text: Text, name: str, update: Update) -> None:
        results: dict[Node, str] = {}

        def fetched(result: Node) -> str:
            return text.value(f"load(own + {results[result]})")

        def vectors(roots: Sequence[Node]) -> list[str]:
            return [
                text.value(f"tl.broadcast_to({value}, [BLOCK])") if root.uniform else value
                for root, value in zip(roots, text.write(roots, fetched), strict=True)
            ]

        text.pair_angles(update.scalars)
        if update.stages:
            text.line("scratch += zero")
            text.line("own = scratch + tl.arange(0, BLOCK)")
        for stage in update.stages:
            areas = []
            for network in stage:
                areas.append(area := Area(network, self.scratch))
                self.scratch = area.end
                for number, evaluation in enumerate(network.evaluations):
                    if values := vectors(evaluation.inputs):
                        offsets = (area.offset(place, number) for place in range(len(values)))
                        store_at(
                            text, [text.value(f"own + {offset}") for offset in offsets], values
                        )
                    for result, (row, entry) in evaluation.results.items():
                        results[result] = area.offset(area.result_place(row, entry), number)
            text.line("tl.debug_barrier()")
            for area in areas:
                loop = TileLoop(text, f"{name}_tile{len(self.definitions)}", area, text.dtype)
                self.definitions.append(loop.definition)
            text.line("tl.debug_barrier()")
            text.values = {x: value for x, value in text.values.items() if not x.uniform}
        text.line(f"return {', '.join(vectors(list(update.changes.values())))},")

    def draws(self, text: Text, made: Sequence[str]) -> list[str]:
        """This step's draws, from what `four_draws` made: they, or words of which it takes a byte."""
        if not self._program.noise.matched or not made:
            return list(made)
        shift = text.value("(step & 3).to(tl.int32) * 8")
        return [text.value(f"matched_draw({word}, {shift})") for word in made]

    def _matched_draw(self) -> str:
        text = Text(self._program.dtype)
        byte = text.value(f"((word >> shift) & {BYTE_MASK}).to({text.real})")
        text.line(f"return {text.write(self._formulas(), lambda _: byte)[0]}")
        return text.function("matched_draw", ["word", "shift"])

    def _formulas(self) -> list[Node]:
        dtype = self._program.dtype
        return lowered(self._program.noise.formulas(dtype), Elementary(dtype), MISSING)

    def _noise_block(self) -> str:
        text = Text(self._program.dtype)

        @cache
        def word(value: int) -> str:
            return text.value(f"tl.full([], {value & WORD_MASK}, tl.uint32)")

        def multiply(x: str, factor: int) -> tuple[str, str]:
            high = text.value(f"tl.umulhi({x}, {word(factor)})")
            return high, text.value(f"{x} * {word(factor)}")

        key = [text.value(f"{half}.to(tl.uint32)") for half in ("seed_low", "seed_high")]
        keys = round_keys(key, lambda x, increment: text.value(f"{x} + {word(increment)}"))
        counter = [
            text.value(f"({number} >> {shift}).to(tl.uint32)")
            for number in ("block", "replica")
            for shift in (0, 32)
        ]
        words = philox(counter, keys, multiply, lambda a, b: text.value(f"{a} ^ {b}"))
        if self._program.noise.matched:
            values = [text.value(f"{word}.to(tl.int32, bitcast=True)") for word in words]
        else:
            values = text.write(
                self._formulas(),
                lambda x: text.value(f"({words[x.detail]} >> 1).to(tl.int32).to({text.real})"),
            )
        text.line(f"return {', '.join(values)}")
        return text.function("four_draws", ["block", "replica", "seed_low", "seed_high"])
