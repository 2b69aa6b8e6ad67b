"""Writes a program as one Triton kernel, in which a scalar is a vector over a block.

The noise, the step and the observation are functions of their own, since Triton reads the body
of a loop twice for every loop around it.
"""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from ..graph import node, ordered
from ..program import Program, invariants
from .functions import Functions, prepared, widen_integers
from .moves import load_rows, store_rows
from .stages import Update
from .text import HIDDEN_ZERO, Text


class Source:
    tables: Sequence[Tensor] = ()

    def __init__(self, program: Program) -> None:
        self._program, self._kernel = program, Text(program.dtype)
        self._functions = Functions(program)
        self._carry = [f"c{row}" for row in range(program.rows)]
        inputs = program.rows + program.noise.draws
        self.advance, self.observe = (prepared(x, inputs, program.dtype) for x in program.updates)
        self.networks = [*self.advance.networks, *self.observe.networks]
        used = set(ordered([*self.advance.scalars, *self.observe.scalars]))
        # The rows that a read writes and nothing uses. They need not be loaded.
        self._results = {r for r in self.observe.changes if node("input", detail=r) not in used}
        # Whether one read does all that any number of steps and reads would.
        self._is_map = not (
            self.advance.changes or program.recorded or self.observe.changes.keys() - self._results
        )
        self._time_loop()
        # The numbers of scratch that each trajectory needs.
        self.scratch = self._functions.scratch
        self.module = self._functions.module(self._kernel)

    def _time_loop(self) -> None:
        program, text = self._program, self._kernel
        widen_integers(text)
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
        rows = ", ".join(self._carry[row] for row in update.changes)
        self._kernel.line(f"{rows}, = {self._functions.update(name, update, given)}")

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
        return self._functions.draws(text, draws)

    def _refill(self) -> None:
        noise, text = self._program.noise, self._kernel
        if not noise.draws:
            return
        # Beside a network, making the twenty keys again costs less than their registers.
        zero = HIDDEN_ZERO if self._program.widest_row else 0
        key = f"seed_low + {zero}, seed_high + {zero}"
        refill = f"(step >> {noise.steps_per_refill.bit_length() - 1})"
        for part in range(noise.blocks_per_refill):
            draws = ", ".join(f"draw{4 * part + place}" for place in range(4))
            block = f"{refill} * {noise.blocks_per_refill} + {part}"
            text.line(f"{draws} = four_draws({block}, replica + column, {key})")
