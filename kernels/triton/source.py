"""Writes a program as one Triton kernel, in which a scalar is a vector over a block.

The noise, the step and the observation are functions of their own, since Triton reads the body
of a loop twice for every loop around it.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, partial

from ..elementary import Elementary
from ..graph import Node, node, ordered
from ..noise import BYTE_MASK, WORD_MASK, philox, round_keys
from ..program import Program, invariants, lowered
from .moves import load_rows, store_at, store_rows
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
_SIZES = ("BLOCK", "TILE")
_SIZE_PARAMETERS = [f"{name}: tl.constexpr" for name in _SIZES]


def updates(program: Program) -> list[Update]:
    lower = partial(lowered, elementary=GpuElementary(program.dtype), missing=MISSING)
    return [staged(roots, program.rows + program.noise.draws, lower) for roots in program.updates]


class Source:
    def __init__(self, program: Program) -> None:
        self._program, self._kernel = program, Text(program.dtype)
        self._definitions = prelude(self._kernel.real)
        self._carry = [f"c{row}" for row in range(program.rows)]
        self._captured = [f"captured{slot}" for slot in range(program.slots)]
        self.advance, self.observe = updates(program)
        self.networks = [*self.advance.networks, *self.observe.networks]
        used = set(ordered([*self.advance.scalars, *self.observe.scalars]))
        # The rows that a read writes and nothing uses. They need not be loaded.
        self._results = {r for r in self.observe.changes if node("input", detail=r) not in used}
        # Whether one read does all that any number of steps and reads would.
        self._is_map = not (
            self.advance.changes or program.recorded or self.observe.changes.keys() - self._results
        )
        # The numbers of scratch that each trajectory needs.
        self.scratch = 0
        self._time_loop()
        integers = [f"{name}: tl.int64" for name in INTEGERS]
        parameters = ["carry", "record", "scratch", *self._captured, *integers, *_SIZE_PARAMETERS]
        self.text = "\n\n".join(
            [*self._definitions, self._kernel.function("time_loop", parameters)]
        )

    def _time_loop(self) -> None:
        program, text = self._program, self._kernel
        for name in INTEGERS:
            text.line(f"{name} = {name}.to(tl.int64)")
        text.line("first = tl.program_id(0).to(tl.int64) * BLOCK")
        text.line(f"scratch += first * {sum(n.places * len(n.evaluations) for n in self.networks)}")
        text.line("column = first_column + first + tl.arange(0, BLOCK)")
        text.line("inside = column < columns")
        text.line("step = first_step")
        needed = 1 + max(set(range(program.rows)) - self._results, default=0)
        for row in self._carry[needed:]:
            text.line(f"{row} = tl.full([BLOCK], 0, {text.real})")
        # Threads beyond the last trajectory repeat it, and store nothing.
        load_rows(text, "carry + tl.minimum(column, columns - 1)", self._carry[:needed])
        # No thread may store the carry before all that repeat its trajectory have loaded it.
        text.line("tl.debug_barrier()")
        # Beside a network, loading a parameter again costs less than its register.
        plain = [x for u in (self.advance, self.observe) if not u.stages for x in u.scalars]
        hoisted = [x for x in invariants(plain) if x.op != "const"]
        self._hoisted = dict(zip(hoisted, text.write(hoisted, str), strict=True))
        kind = "tl.int32" if program.noise.matched else text.real
        for place in range(4 * program.noise.blocks_per_refill):
            text.line(f"draw{place} = tl.full([BLOCK], 0, {kind})")
        if self._is_map:
            # What the compilers hoist out of a loop holds registers.
            self._update("observe", self.observe, [])
        else:
            self._snapshots()
        store_rows(text, "carry + column", self._carry, "inside")

    def _snapshots(self) -> None:
        program, text = self._program, self._kernel
        with text.repeat("snapshots") as snapshot:
            with text.repeat("reads"):
                if self.advance.changes:
                    with text.repeat("stride"):
                        self._update("advance", self.advance, self._draws())
                        text.line("step += 1")
                self._update("observe", self.observe, [])
            first = f"record + {snapshot} * {program.recorded} * columns + column"
            store_rows(text, first, self._carry[: program.recorded], "inside")

    def _update(self, name: str, update: Update, draws: Sequence[str]) -> None:
        if not update.changes:
            return
        given = {node("input", detail=i): x for i, x in enumerate([*self._carry, *draws])}
        given |= {} if update.stages else self._hoisted
        given = {x: given[x] for x in ordered(update.scalars) if x in given}
        body = Text(self._program.dtype)
        body.values = {x: f"given{place}" for place, x in enumerate(given)}
        parameters, arguments = list(body.values.values()), list(given.values())
        if update.stages:
            parameters += ["scratch", "zero"]
            arguments += ["scratch", f"{HIDDEN_ZERO}.to(tl.int32)"]
        if update.stages or any(x.op == "lookup" for x in ordered(update.scalars)):
            parameters += self._captured
            arguments += self._captured
        self._write_update(body, name, update)
        self._definitions.append(body.function(name, [*parameters, *_SIZE_PARAMETERS]))
        rows = ", ".join(self._carry[row] for row in update.changes)
        self._kernel.line(f"{rows}, = {name}({', '.join([*arguments, *_SIZES])})")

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
                loop = TileLoop(text, f"{name}_tile{len(self._definitions)}", area, text.dtype)
                self._definitions.append(loop.definition)
            text.line("tl.debug_barrier()")
            text.values = {x: value for x, value in text.values.items() if not x.uniform}
        text.line(f"return {', '.join(vectors(list(update.changes.values())))},")

    def _draws(self) -> list[str]:
        noise, text = self._program.noise, self._kernel
        shared = noise.steps_per_refill
        draws = [f"draw{place}" for place in range(noise.draws)]
        if shared == 1:
            self._refill()
            return draws
        phase = text.value(f"step & {shared - 1}")
        with text.indented(f"if ({phase} == 0) | (step == first_step):"):
            self._refill()
        for turn in range(1, noise.turns_per_refill):
            begun = text.value(f"{phase} >= {turn * noise.steps_per_word}")
            draws = [
                text.value(f"tl.where({begun}, draw{turn * noise.draws + place}, {draw})")
                for place, draw in enumerate(draws)
            ]
        if not noise.matched or not draws:
            return draws
        self._definitions.append(self._matched_draw())
        shift = text.value("(step & 3).to(tl.int32) * 8")
        return [text.value(f"matched_draw({word}, {shift})") for word in draws]

    def _matched_draw(self) -> str:
        text = Text(self._program.dtype)
        byte = text.value(f"((word >> shift) & {BYTE_MASK}).to({text.real})")
        text.line(f"return {text.write(self._formulas(), lambda _: byte)[0]}")
        return text.function("matched_draw", ["word", "shift"])

    def _formulas(self) -> list[Node]:
        dtype = self._program.dtype
        return lowered(self._program.noise.formulas(dtype), Elementary(dtype), MISSING)

    def _refill(self) -> None:
        noise, text = self._program.noise, self._kernel
        if not noise.draws:
            return
        self._definitions.append(self._noise_block())
        # Beside a network, making the twenty keys again costs less than their registers.
        zero = HIDDEN_ZERO if self._program.widest_row else 0
        key = f"seed_low + {zero}, seed_high + {zero}"
        refill = f"(step >> {noise.steps_per_refill.bit_length() - 1})"
        for part in range(noise.blocks_per_refill):
            draws = ", ".join(f"draw{4 * part + place}" for place in range(4))
            block = f"{refill} * {noise.blocks_per_refill} + {part}"
            text.line(f"{draws} = four_draws({block}, replica + column, {key})")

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
