"""Writes a program as one Triton kernel.

Scalars are vectors over a block of trajectories, and rows are tiles padded to a power of two.
Only Triton's built-ins are called: its library functions need the interpreter to be switched on
for the whole process.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence

import torch

from ..elementary import Elementary
from ..graph import Matrix, Node, ordered
from ..noise import WORD_MASK, philox, round_keys
from ..program import Program

INTEGERS = (
    "columns",
    "seed_low",
    "seed_high",
    "replica",
    "first_step",
    "stride",
    "reads",
    "snapshots",
)
_MISSING = frozenset({"expm1", "tanh", "log1p", "atan", "pow"})
_OPERATIONS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    # Triton's own minus is 0 − x, which loses the sign of zero.
    "neg": "{0} * -1.0",
    "fma": "tl.fma({0}, {1}, {2})",
    "fmod": "{0} % {1}",
    "lt": "{0} < {1}",
    "le": "{0} <= {1}",
    "eq": "{0} == {1}",
    "ne": "({0} == {1}) == 0",
    # Through integers, since the interpreter loses the type of a scalar truth value.
    "and": "(tl.where({0}, 1, 0) & tl.where({1}, 1, 0)) != 0",
    "or": "(tl.where({0}, 1, 0) | tl.where({1}, 1, 0)) != 0",
    "where": "tl.where({0}, {1}, {2})",
    **{op: f"tl.{op}({{0}})" for op in ("abs", "sqrt", "exp", "log", "sin", "cos", "erf", "floor")},
    "apart": "{0}",
    "cos_beside_sin": "tl.cos({0})",
    "log_of_normal": "tl.log({0})",
    "trunc": "tl.where({0} < 0, tl.ceil({0}), tl.floor({0}))",
    "round": (
        "tl.where(tl.abs({0}) < {whole}, "
        "tl.where({0} < 0, ({0} - {whole}) + {whole}, ({0} + {whole}) - {whole}), {0})"
    ),
    "pow2": "({0}.to({integer}, bitcast=True) << {mantissa}).to({real}, bitcast=True)",
}
# In float32 the plain forms are approximate instructions, too coarse for second differences.
_SINGLE_OPERATIONS = {"div": "tl.div_rn({0}, {1})", "sqrt": "tl.sqrt_rn({0})"}
# With so few outputs, a sum for each is cheaper than a padded matrix product.
_FEW_OUTPUTS = 4
# What depends on this cannot be hoisted out of the time loop, where it would hold registers.
_HIDDEN_ZERO = "tl.minimum(step, 0)"
_LOAD = "{row} = tl.load({pointer}, mask=inside, other=1.0)"
_STORE = "tl.store({pointer}, {row}, mask=inside)"
_ROWS_AT_ONCE = 4


def padded(width: int) -> int:
    return max(16, 1 << (width - 1).bit_length())


class Source:
    def __init__(self, program: Program) -> None:
        self._program, self._sections = program, program.sections(_MISSING)
        limits = Elementary(program.dtype)
        self._single = limits.single
        self._real = "tl.float32" if limits.single else "tl.float64"
        self._operations = _OPERATIONS | (_SINGLE_OPERATIONS if limits.single else {})
        self._terms = {
            "real": self._real,
            "integer": "tl.int32" if limits.single else "tl.int64",
            "mantissa": limits.mantissa_bits,
            "whole": 2.0**limits.mantissa_bits,
        }
        self._lines: list[str] = []
        self._depth = 1
        self._hoisted: dict[Node, str] = {}
        self._weights: dict[Matrix, list[str]] = {}
        self._sums: dict[Node, list[str]] = {}
        self._kernel()
        integers = [f"{name}: tl.int64" for name in INTEGERS]
        tensors = [f"captured{slot}" for slot in range(program.slots)]
        signature = ", ".join(["carry", "record", *tensors, *integers, "BLOCK: tl.constexpr"])
        head = f"import triton.language as tl\n\n\ndef time_loop({signature}):"
        self.text = "\n".join([head, *self._lines, ""])

    def _line(self, text: str) -> None:
        self._lines.append("    " * self._depth + text)

    def _value(self, text: str) -> str:
        name = f"v{len(self._lines)}"
        self._line(f"{name} = {text}")
        return name

    @contextlib.contextmanager
    def _indented(self, head: str) -> Iterator[None]:
        self._line(head)
        self._depth += 1
        yield
        self._depth -= 1

    @contextlib.contextmanager
    def _repeat(self, count: str) -> Iterator[str]:
        # `range` with a run-time bound fails in older interpreters.
        counter = self._value("tl.full([], 0, tl.int64)")
        with self._indented(f"while {counter} < {count}:"):
            yield counter
            self._line(f"{counter} += 1")

    def _kernel(self) -> None:
        program, sections = self._program, self._sections
        for name in INTEGERS:
            self._line(f"{name} = {name}.to(tl.int64)")
        self._line("column = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)")
        self._line("inside = column < columns")
        self._line("step = first_step")
        for row in range(program.rows):
            self._line(f"c{row} = tl.full([BLOCK], 0, {self._real})")
        self._move("carry", program.rows, _LOAD)
        self._hoisted = self._write(sections.hoisted, str)
        for place in range(4 * program.noise.blocks_per_refill):
            self._line(f"draw{place} = tl.full([BLOCK], 0, {self._real})")
        with self._repeat("snapshots") as snapshot:
            with self._repeat("reads"):
                with self._repeat("stride"):
                    self._update(sections.advance, self._draws())
                    self._line("step += 1")
                self._update(sections.observe, [])
            first = f"record + {snapshot} * {program.recorded} * columns"
            self._move(first, program.recorded, _STORE)
        self._move("carry", program.rows, _STORE)

    def _move(self, first: str, rows: int, statement: str) -> None:
        """Writes a load or a store for each row, a few at a time in loops of one turn.

        Unless a pointer is a loop's variable, Triton searches the whole kernel for it, which adds
        up to minutes. The loops also keep ptxas from holding all addresses in registers at once.
        """
        pointer, gap = self._value(f"{first} + column"), self._value(f"columns + {_HIDDEN_ZERO}")
        for start in range(0, rows, _ROWS_AT_ONCE):
            pointers = {}
            for row in range(start, min(start + _ROWS_AT_ONCE, rows)):
                pointers[row], pointer = pointer, self._value(f"{pointer} + {gap}")
            with self._repeat(f"1 - {_HIDDEN_ZERO}"):
                for row, place in pointers.items():
                    self._line(statement.format(row=f"c{row}", pointer=place))
                    self._line(f"{place} += 1")

    def _update(self, changes: dict[int, Node], draws: Sequence[str]) -> None:
        inputs = [*(f"c{row}" for row in range(self._program.rows)), *draws]
        values = self._write(list(changes.values()), lambda leaf: inputs[leaf.detail])
        new = [
            self._value(f"tl.broadcast_to({values[value]}, [BLOCK])") for value in changes.values()
        ]
        for row, value in zip(changes, new, strict=True):
            self._line(f"c{row} = {value}")

    def _draws(self) -> list[str]:
        noise = self._program.noise
        shared = noise.steps_per_refill
        if shared == 1:
            self._refill()
            return [f"draw{place}" for place in range(noise.draws)]
        phase = self._value(f"step & {shared - 1}")
        with self._indented(f"if ({phase} == 0) | (step == first_step):"):
            self._refill()
        draws = [f"draw{place}" for place in range(noise.draws)]
        for turn in range(1, shared):
            draws = [
                self._value(
                    f"tl.where({phase} == {turn}, draw{turn * noise.draws + place}, {draw})"
                )
                for place, draw in enumerate(draws)
            ]
        return draws

    def _refill(self) -> None:
        noise = self._program.noise
        # Beside a network, making the twenty keys again costs less than their registers.
        zero = _HIDDEN_ZERO if self._program.widest_row else 0
        key = [
            self._value(f"({half} + {zero}).to(tl.uint32)") for half in ("seed_low", "seed_high")
        ]
        keys = round_keys(key, lambda word, increment: self._value(f"{word} + {_word(increment)}"))

        def multiply(word: str, factor: int) -> tuple[str, str]:
            both = word, _word(factor)
            return self._value("tl.umulhi({}, {})".format(*both)), self._value(" * ".join(both))

        for part in range(noise.blocks_per_refill):
            refill = f"(step >> {noise.steps_per_refill.bit_length() - 1})"
            block = f"{refill} * {noise.blocks_per_refill} + {part}"
            counter = [
                self._value(f"(({number}) >> {shift}).to(tl.uint32)")
                for number in (block, "replica + column")
                for shift in (0, 32)
            ]
            words = philox(counter, keys, multiply, lambda a, b: self._value(f"{a} ^ {b}"))
            tops = [self._value(f"({word} >> 1).to(tl.int32).to({self._real})") for word in words]
            values = self._write(self._sections.draws, lambda leaf, tops=tops: tops[leaf.detail])
            for place, draw in enumerate(self._sections.draws):
                self._line(f"draw{4 * part + place} = {values[draw]}")

    def _write(self, roots: Sequence[Node], leaf: Callable[..., str]) -> dict[Node, str]:
        # Weights take many registers, so each section loads its own when it needs them.
        values, self._weights = dict(self._hoisted), {}
        for current in ordered(roots, values):
            is_leaf = current.op in ("input", "draw")
            values[current] = leaf(current) if is_leaf else self._expression(current, values)
        return values

    def _expression(self, current: Node, values: dict[Node, str]) -> str:
        op, detail = current.op, current.detail
        if op == "const":
            number = float(
                torch.tensor(detail, dtype=torch.float64, device="cpu").to(self._program.dtype)
            )
            return self._value(f"tl.full([], float('{number!r}'), {self._real})")
        if op == "param":
            return self._value(f"tl.load(captured{detail[0]} + {detail[1]})")
        # A scalar that differs between trajectories meets a tile as a column.
        args = [
            values[arg] + ("[:, None]" if current.width and not (arg.width or arg.uniform) else "")
            for arg in current.args
        ]
        if op == "pack":
            return self._pack(args)
        if op == "dense":
            return self._dense(current, args[0])
        if op == "pick":
            return self._pick(current, values)
        return self._value(self._operations[op].format(*args, **self._terms))

    def _pack(self, entries: Sequence[str]) -> str:
        places = _places(len(entries))
        tile = self._value(f"tl.full([1, {padded(len(entries))}], 0, {self._real})")
        for place, entry in enumerate(entries):
            tile = self._value(f"tl.where({places} == {place}, {entry}, {tile})")
        return tile

    def _load_weights(self, matrix: Matrix) -> list[str]:
        first = f"captured{matrix.slot} + {matrix.offset} + {_HIDDEN_ZERO}"
        inputs = _places(matrix.inputs)
        if matrix.outputs <= _FEW_OUTPUTS:
            rows = (
                f"{inputs} * {matrix.input_stride} + {i * matrix.output_stride}"
                for i in range(matrix.outputs)
            )
            return [
                self._value(f"tl.load({first} + {row}, mask={inputs} < {matrix.inputs}, other=0.0)")
                for row in rows
            ]
        inputs, outputs = f"tl.arange(0, {padded(matrix.inputs)})[:, None]", _places(matrix.outputs)
        place = f"{inputs} * {matrix.input_stride} + {outputs} * {matrix.output_stride}"
        mask = f"({inputs} < {matrix.inputs}) & ({outputs} < {matrix.outputs})"
        return [self._value(f"tl.load({first} + {place}, mask={mask}, other=0.0)")]

    def _dense(self, current: Node, tile: str) -> str:
        matrix = current.detail
        if matrix not in self._weights:
            self._weights[matrix] = self._load_weights(matrix)
        weights = self._weights[matrix]
        if current.args[0].op != "pack":
            # The padding may have become NaN, which a zero weight would not remove.
            tile = self._value(f"tl.where({_places(matrix.inputs)} < {matrix.inputs}, {tile}, 0.0)")
        if matrix.outputs <= _FEW_OUTPUTS:
            sums = [self._value(_total(f"{tile} * {row}", current.uniform)) for row in weights]
            self._sums[current] = sums
            return self._pack([total + ("" if current.uniform else "[:, None]") for total in sums])
        if current.uniform:
            return self._value(
                f"tl.reduce(tl.trans({tile}) * {weights[0]}, 0, tl.standard._sum_combine)[None, :]"
            )
        precision = (
            'input_precision="ieee"'
            if self._single
            else 'input_precision="ieee", out_dtype=tl.float64'
        )
        return self._value(f"tl.dot({tile}, {weights[0]}, {precision})")

    def _pick(self, current: Node, values: dict[Node, str]) -> str:
        row = current.args[0]
        if row in self._sums:
            return self._sums[row][current.detail]
        chosen = f"tl.where({_places(row.width)} == {current.detail}, {values[row]}, 0.0)"
        return self._value(_total(chosen, row.uniform))


def _word(value: int) -> str:
    return f"tl.full([], {value & WORD_MASK}, tl.uint32)"


def _places(width: int) -> str:
    return f"tl.arange(0, {padded(width)})[None, :]"


def _total(tile: str, uniform: bool) -> str:
    return f"tl.reduce({tile}, {None if uniform else 1}, tl.standard._sum_combine)"
