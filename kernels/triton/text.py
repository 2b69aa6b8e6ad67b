"""The text of Triton functions: lines, loops, arithmetic, and what every kernel begins with.

Only Triton's built-ins are called: its library functions need the interpreter to be switched on
for the whole process.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection, Iterator, Sequence

import torch

from ..elementary import Elementary
from ..graph import Node, node, ordered

MISSING = frozenset({"expm1", "tanh", "log1p", "atan", "pow", "sigmoid"})
# What depends on this cannot be hoisted out of the time loop, where it would hold registers.
HIDDEN_ZERO = "tl.minimum(step, 0)"
BARRIER = "tl.debug_barrier()"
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
    **{op: f"tl.{op}({{0}})" for op in ("abs", "sqrt", "rsqrt", "exp", "log", "erf", "floor")},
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
_COSINES = ("cos", "cos_beside_sin")
# Functions with this ending are called, and not copied to where they are used.
OUT_OF_LINE = "_once"
# `each(f, x)` applies a function of one number to all entries of x. It takes no pointers, and no
# function that is out of line.
_LOAD = """import triton.language as tl


def load_number(address):
    return tl.load(address.to(tl.pointer_type({real})))


def load(pointer):
    return each(load_number, pointer.to(tl.int64))


def load_integer(address):
    return tl.load(address.to(tl.pointer_type(tl.int32)))


def load_place(pointer):
    return each(load_integer, pointer.to(tl.int64))
"""
# A sine is a hundred instructions, most of them for large angles, so a kernel has one copy.
_SINES = {"sine": "tl.sin(x)", "cosine": "tl.cos(x)", "sine_and_cosine": "tl.sin(x), tl.cos(x)"}
_SINE = """def {name}{ending}(x):
    return {result}


def {name}(x):
    return {name}{ending}(x)
"""


def prelude(real: str) -> list[str]:
    sines = (_SINE.format(name=n, ending=OUT_OF_LINE, result=r) for n, r in _SINES.items())
    return [_LOAD.format(real=real), *sines]


class GpuElementary(Elementary):
    def sigmoid(self, x: Node) -> Node:
        return 1 / (1 + node("exp", -x))

    def tanh(self, x: Node) -> Node:
        """Its quotient is never extreme, so one Newton step does for a division with its branch."""
        quotient = super().tanh(x)
        if not self.single:
            return quotient
        top, bottom = quotient.args
        root = node("rsqrt", bottom)
        inverse = root * root
        first = top * inverse
        return node("fma", node("fma", -first, bottom, top), inverse, first)


class Text:
    """The body of one function. `values` names the nodes that it has computed or was given."""

    def __init__(self, dtype: torch.dtype) -> None:
        limits = Elementary(dtype)
        self.dtype, self.single = dtype, limits.single
        self.real = "tl.float32" if limits.single else "tl.float64"
        self.values: dict[Node, str] = {}
        self._operations = _OPERATIONS | (_SINGLE_OPERATIONS if limits.single else {})
        self._terms = {
            "real": self.real,
            "integer": "tl.int32" if limits.single else "tl.int64",
            "mantissa": limits.mantissa_bits,
            "whole": 2.0**limits.mantissa_bits,
        }
        self._paired: Collection[Node] = ()
        self._lines: list[str] = []
        self._depth = 1

    def function(self, name: str, parameters: Sequence[str]) -> str:
        return "\n".join([f"def {name}({', '.join(parameters)}):", *self._lines, ""])

    def line(self, text: str) -> None:
        self._lines.append("    " * self._depth + text)

    def begin_with(self, lines: Sequence[str]) -> None:
        """For what is known only once all else is written."""
        self._lines[:0] = [f"    {line}" for line in lines]

    def value(self, text: str) -> str:
        name = f"v{len(self._lines)}"
        self.line(f"{name} = {text}")
        return name

    def zeros(self) -> str:
        return self.value(f"tl.full([BLOCK], 0, {self.real})")

    def largest(self, vector: str) -> str:
        """Over the whole block, as a scalar."""
        return self.value(f"tl.reduce({vector}, 0, tl.standard._elementwise_max)")

    @contextlib.contextmanager
    def indented(self, head: str) -> Iterator[None]:
        self.line(head)
        self._depth += 1
        yield
        self._depth -= 1

    @contextlib.contextmanager
    def repeat(self, count: str, kind: str = "tl.int64", step: int | str = 1) -> Iterator[str]:
        # `range` with a run-time bound fails in older interpreters.
        counter = self.value(f"tl.full([], 0, {kind})")
        with self.indented(f"while {counter} < {count}:"):
            yield counter
            self.line(f"{counter} += {step}")

    def pair_angles(self, roots: Sequence[Node]) -> None:
        """Of the angles in `roots`, those that need both sine and cosine get them in one call."""
        present = set(ordered(roots))
        sines = (current.args[0] for current in present if current.op == "sin")
        self._paired = {x for x in sines if any(node(op, x) in present for op in _COSINES)}

    def write(self, roots: Sequence[Node], special: Callable[[Node], str]) -> list[str]:
        """Compute `roots`. `special` writes whatever is not arithmetic."""
        for current in ordered(roots, self.values):
            if current not in self.values:
                self.values[current] = self._arithmetic(current) or special(current)
        return [self.values[root] for root in roots]

    def _arithmetic(self, current: Node) -> str | None:
        op, detail = current.op, current.detail
        if op == "const":
            number = float(torch.tensor(detail, dtype=torch.float64, device="cpu").to(self.dtype))
            return self.value(f"tl.full([], float('{number!r}'), {self.real})")
        if op == "param":
            return self.value(f"tl.load(captured{detail[0]} + {detail[1]})")
        if op == "lookup":
            place = self.values[current.args[0]]
            load = "tl.load" if current.uniform else "load"
            return self.value(f"{load}(captured{detail} + {place}.to(tl.int32))")
        if op == "apart":
            return self.values[current.args[0]]
        if op == "sin" or op in _COSINES:
            return self._trigonometric(current)
        if op not in self._operations:
            return None
        args = (self.values[arg] for arg in current.args)
        return self.value(self._operations[op].format(*args, **self._terms))

    def _trigonometric(self, current: Node) -> str:
        angle = current.args[0]
        x = self.values[angle]
        name = "sine" if current.op == "sin" else "cosine"
        if angle.uniform and not angle.width:
            return self.value(f"{name}({x})")
        if angle not in self._paired:
            return self.value(f"each({name}, {x})")
        sine, cosine = f"sin_{x}", f"cos_{x}"
        self.line(f"{sine}, {cosine} = each(sine_and_cosine, {x})")
        self.values |= {node("sin", angle): sine} | {node(op, angle): cosine for op in _COSINES}
        return sine if current.op == "sin" else cosine
