"""Writes LLVM text for vectors whose lanes are trajectories: one row for each operation."""

from __future__ import annotations

import contextlib
import math
import struct
from collections.abc import Callable, Iterator

import numpy as np
import torch

from ..elementary import Elementary
from ..heartbeat import beat
from .machine import Target

_NAMES_PER_BEAT = 1024
_INSTRUCTIONS = {
    "add": "fadd {v} {0}, {1}",
    "sub": "fsub {v} {0}, {1}",
    "mul": "fmul {v} {0}, {1}",
    "unfused_mul": "fmul {v} {0}, {1}",
    "div": "fdiv {v} {0}, {1}",
    "neg": "fneg {v} {0}",
    "lt": "fcmp olt {v} {0}, {1}",
    "le": "fcmp ole {v} {0}, {1}",
    "eq": "fcmp oeq {v} {0}, {1}",
    "ne": "fcmp une {v} {0}, {1}",
    "and": "and {b} {0}, {1}",
    "or": "or {b} {0}, {1}",
    "where": "select {b} {0}, {v} {1}, {v} {2}",
}
_INTRINSICS = {
    "abs": "fabs",
    "sqrt": "sqrt",
    "floor": "floor",
    "trunc": "trunc",
    "round": "rint",
    "fma": "fmuladd",
}
_C_LIBRARY = """
declare double @sin(double)
declare double @cos(double)
declare double @atan2(double, double)"""
_HEAP_LIBRARY = """
declare ptr @malloc(i64)
declare void @free(ptr)"""
# A thread that gets no memory takes no work, which the launcher notices.
_HEAP = """  %raw = call ptr @malloc(i64 {size})
  %failed = icmp eq ptr %raw, null
  br i1 %failed, label %refused, label %granted
refused:
  ret void
granted:
  %address = ptrtoint ptr %raw to i64
  %negated = sub i64 0, %address
  %gap = and i64 %negated, 63
  %heap = getelementptr i8, ptr %raw, i64 %gap"""
# Exact reduction of a huge angle, one lane at a time, by the C library.
_FAR_ANGLE = """
define internal {v} @far_angle{lanes}({v} %x) noinline cold nounwind {{
start:
  %wide = {widen} {v} %x to {d}
  br label %lane
lane:
  %i = phi i32 [0, %start], [%next, %lane]
  %old = phi {d} [%wide, %start], [%new, %lane]
  %angle = extractelement {d} %wide, i32 %i
  %sine = call double @sin(double %angle)
  %cosine = call double @cos(double %angle)
  %near = call double @atan2(double %sine, double %cosine)
  %new = insertelement {d} %old, double %near, i32 %i
  %next = add i32 %i, 1
  %more = icmp ult i32 %next, {lanes}
  br i1 %more, label %lane, label %done
done:
  %result = {narrow} {d} %new to {v}
  ret {v} %result
}}"""


class Builder:
    """`vectors` is how many of the processor's vectors an operation covers; it may be changed."""

    def __init__(self, dtype: torch.dtype, target: Target) -> None:
        self.target, self.vectors = target, 1
        self._format = Elementary(dtype)
        self.bits = 8 * dtype.itemsize
        self._lanes_per_vector = target.vector_bits // self.bits
        self.epsilon = self._format.limits.eps
        self.scalar = "float" if self._format.single else "double"
        self._stack: list[str] = []
        self._lines: list[str] = []
        self._globals: dict[str, None] = {}
        self._count = self._heap_bytes = 0

    @property
    def lanes(self) -> int:
        return self.vectors * self._lanes_per_vector

    @property
    def vector(self) -> str:
        return self.vector_of(self.scalar)

    @property
    def mask(self) -> str:
        return self.vector_of("i1")

    @property
    def _integers(self) -> str:
        return self.vector_of(f"i{self.bits}")

    def module(self) -> str:
        head = 'define void @run(ptr %arguments) nounwind "prefer-vector-width"="512" {'
        rare = '!0 = !{!"branch_weights", i32 1, i32 100000}'
        lines = self._lines
        if self._heap_bytes:
            self._globals[_HEAP_LIBRARY] = None
            lines = [_HEAP.format(size=self._heap_bytes + 64), *lines, "call void @free(ptr %raw)"]
        return "\n".join([*self._globals, head, *self._stack, *lines, "ret void\n}", rare])

    def vector_of(self, scalar: str) -> str:
        return f"<{self.lanes} x {scalar}>"

    def name(self) -> str:
        self._count += 1
        if not self._count % _NAMES_PER_BEAT:
            beat()
        return f"v{self._count}"

    def statement(self, text: str) -> None:
        self._lines.append(f"  {text}")

    def value(self, text: str) -> str:
        name = f"%{self.name()}"
        self.statement(f"{name} = {text}")
        return name

    def enter(self, label: str) -> None:
        """Fall through into a new block."""
        self.statement(f"br label %{label}\n{label}:")

    def allocate(self, kind: str, count: int = 1) -> str:
        name = f"%{self.name()}"
        self._stack.append(f"  {name} = alloca [{count} x {kind}], align 64")
        return name

    def counter(self) -> str:
        """A whole number that is zero when the function begins."""
        name = self.allocate("i64")
        self._stack.append(f"  store i64 0, ptr {name}")
        return name

    def reserve(self, count: int) -> int:
        """Where so many numbers begin on the heap. A thread's stack may be too small for them."""
        start = self._heap_bytes
        self._heap_bytes += -(-count * self.bits // 512) * 64
        return start

    def on_heap(self, start: int) -> str:
        return self.at("%heap", start, "i8")

    def table(self, values: np.ndarray) -> str:
        """A pointer to constant numbers, or to 32-bit integers."""
        kind = f"f{self.bits // 8}" if values.dtype.kind == "f" else "i4"
        with np.errstate(over="ignore"):
            data = values.astype(kind).tobytes()
        name, text = f"@{self.name()}", data.hex("\\")
        self._globals[f'{name} = private constant [{len(data)} x i8] c"\\{text}", align 64'] = None
        return name

    def at(self, pointer: str, index: str | int, kind: str | None = None) -> str:
        return self.value(f"getelementptr {kind or self.vector}, ptr {pointer}, i64 {index}")

    def load(self, pointer: str, kind: str | None = None) -> str:
        return self.value(f"load {kind or self.vector}, ptr {pointer}, align 4")

    def store(self, value: str, pointer: str, kind: str | None = None) -> None:
        self.statement(f"store {kind or self.vector} {value}, ptr {pointer}, align 4")

    def append(self, entries: str, length: str, number: str, wanted: str = "true") -> None:
        """To a list of 32-bit integers with a spare place. No branch could be predicted here."""
        end = self.load(length, "i64")
        self.store(self.value(f"trunc i64 {number} to i32"), self.at(entries, end, "i32"), "i32")
        self.store(self.index("add", end, self.value(f"zext i1 {wanted} to i64")), length, "i64")

    def keep(self, value: str, pointer: str, kind: str) -> None:
        """A store that LLVM may not turn back into a register."""
        self.statement(f"store volatile {kind} {value}, ptr {pointer}")

    def broadcast(self, pointer: str, scalar: str | None = None) -> str:
        return self.splat(self.load(pointer, scalar or self.scalar), scalar)

    def gather(self, table: str, places: str) -> str:
        """For each lane, the entry of `table` at a whole number."""
        words, pointers = self.vector_of("i32"), self.vector_of("ptr")
        offsets = self.value(f"fptosi {self.vector} {places} to {words}")
        spots = self.value(f"getelementptr {self.scalar}, ptr {table}, {words} {offsets}")
        result = "poison"
        for lane in range(self.lanes):
            entry = self.load(
                self.value(f"extractelement {pointers} {spots}, i32 {lane}"), self.scalar
            )
            result = self.value(
                f"insertelement {self.vector} {result}, {self.scalar} {entry}, i32 {lane}"
            )
        return result

    def index(self, op: str, a: str | int, b: str | int) -> str:
        return self.value(f"{op} i64 {a}, {b}")

    def choice(self, condition: str, yes: str | int, no: str | int, kind: str = "i64") -> str:
        return self.value(f"select i1 {condition}, {kind} {yes}, {kind} {no}")

    def minimum(self, a: str | int, b: str | int) -> str:
        return self.choice(self.index("icmp slt", a, b), a, b)

    def splat(self, value: str, scalar: str | None = None) -> str:
        scalar = scalar or self.scalar
        vector = self.vector_of(scalar)
        one = self.value(f"insertelement {vector} poison, {scalar} {value}, i32 0")
        order = f"{self.vector_of('i32')} zeroinitializer"
        return self.value(f"shufflevector {vector} {one}, {vector} poison, {order}")

    def constant(self, value: float) -> str:
        if self._format.single:
            fits = not abs(value) > self._format.limits.max
            value = struct.unpack("f", struct.pack("f", value))[0] if fits else value * math.inf
        return f"splat ({self.scalar} 0x{struct.pack('>d', value).hex()})"

    @contextlib.contextmanager
    def when(self, condition: str, hint: str = "") -> Iterator[None]:
        yes, after = self.name(), self.name()
        self.statement(f"br i1 {condition}, label %{yes}, label %{after}{hint}\n{yes}:")
        yield
        self.enter(after)

    @contextlib.contextmanager
    def loop(self, count: str | int, step: int = 1) -> Iterator[str]:
        """Counts from 0 to below `count`."""
        counter, body, after = self.allocate("i64"), self.name(), self.name()
        self.store("0", counter, "i64")
        certain = isinstance(count, int) and count > 0
        with contextlib.nullcontext() if certain else self.when(self.index("icmp sgt", count, 0)):
            self.enter(body)
            position = self.load(counter, "i64")
            yield position
            following = self.index("add", position, step)
            self.store(following, counter, "i64")
            more = self.index("icmp slt", following, count)
            self.statement(f"br i1 {more}, label %{body}, label %{after}\n{after}:")

    def operation(self, op: str, *args: str) -> str:
        if op in _INSTRUCTIONS:
            return self.value(_INSTRUCTIONS[op].format(*args, v=self.vector, b=self.mask))
        if op in _INTRINSICS:
            name = f"@llvm.{_INTRINSICS[op]}.v{self.lanes}f{self.bits}"
            self._globals[
                f"declare {self.vector} {name}({', '.join([self.vector] * len(args))})"
            ] = None
            return self.value(
                f"call {self.vector} {name}({', '.join(f'{self.vector} {a}' for a in args)})"
            )
        return getattr(self, f"_{op}")(*args)

    def _as_bits(self, x: str) -> str:
        return self.value(f"bitcast {self.vector} {x} to {self._integers}")

    def _as_float(self, bits: str) -> str:
        return self.value(f"bitcast {self._integers} {bits} to {self.vector}")

    def _bitwise(self, op: str, a: str, b: str | int) -> str:
        second = f"splat (i{self.bits} {b})" if isinstance(b, int) else b
        return self.value(f"{op} {self._integers} {a}, {second}")

    def _apart(self, x: str) -> str:
        return x

    def _pow2(self, shifted: str) -> str:
        return self._as_float(
            self._bitwise("shl", self._as_bits(shifted), self._format.mantissa_bits)
        )

    def _flip(self, x: str, shifted: str) -> str:
        sign = self._bitwise("shl", self._as_bits(shifted), self.bits - 1)
        return self._as_float(self._bitwise("xor", self._as_bits(x), sign))

    def _exponent_bits(self, x: str) -> str:
        excess = self._bitwise(
            "sub", self._as_bits(x), self._as_bits(self.constant(math.sqrt(0.5)))
        )
        return self._bitwise("and", excess, -(2**self._format.mantissa_bits))

    def _exponent(self, x: str) -> str:
        # The high word holds the exponent; few processors convert 64-bit integers as vectors.
        words, high = self.vector_of("i32"), self._exponent_bits(x)
        if self.bits == 64:
            high = self.value(
                f"trunc {self._integers} {self._bitwise('lshr', high, 32)} to {words}"
            )
        return self.value(f"sitofp {words} {high} to {self.vector}")

    def _mantissa(self, x: str) -> str:
        return self._as_float(self._bitwise("sub", self._as_bits(x), self._exponent_bits(x)))

    def any_lane(self, mask: str, truth: bool = True) -> str:
        lanes = self.value(f"bitcast {self.mask} {mask} to i{self.lanes}")
        return self.value(f"icmp ne i{self.lanes} {lanes}, {0 if truth else -1}")

    def _unless(self, rare: str, usual: str, exact: Callable[[], str]) -> str:
        """`usual`, but `exact()` in the `rare` lanes, and only computed if there are any."""
        result = self.allocate(self.vector)
        self.store(usual, result)
        with self.when(self.any_lane(rare), ", !prof !0"):
            self.store(self.operation("where", rare, exact(), usual), result)
        return self.load(result)

    def _near_angle(self, x: str) -> str:
        widen, narrow = ("fpext", "fptrunc") if self._format.single else ("bitcast", "bitcast")
        helper = _FAR_ANGLE.format(
            v=self.vector, d=self.vector_of("double"), lanes=self.lanes, widen=widen, narrow=narrow
        )
        self._globals[_C_LIBRARY] = self._globals[helper] = None
        far = self.operation(
            "lt", self.constant(self._format.angle_limit), self.operation("abs", x)
        )
        return self._unless(
            far,
            x,
            lambda: self.value(f"call {self.vector} @far_angle{self.lanes}({self.vector} {x})"),
        )

    def _fmod(self, x: str, y: str) -> str:
        op, zero = self.operation, self.constant(0)
        helper = f"define internal {self.vector} @exact_fmod{self.lanes}({self.vector} %x, {self.vector} %y)"
        body = f"%r = frem {self.vector} %x, %y\n  ret {self.vector} %r"
        self._globals[f"{helper} noinline cold nounwind {{\n  {body}\n}}"] = None

        def exact() -> str:
            return self.value(
                f"call {self.vector} @exact_fmod{self.lanes}({self.vector} {x}, {self.vector} {y})"
            )

        if not self.target.has_fma:
            return exact()
        size, unit = op("abs", x), op("abs", y)
        rest = op("fma", op("neg", op("trunc", op("div", size, unit))), unit, size)
        # With the right quotient the fused product is exact, and only then is the rest in range.
        right = op("and", op("le", zero, rest), op("lt", rest, unit))
        rare = self.value(f"xor {self.mask} {right}, splat (i1 true)")
        return self._unless(rare, op("where", op("lt", x, zero), op("neg", rest), rest), exact)
