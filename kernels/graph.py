"""The expression graph: what one trajectory computes, as interned nodes.

A node of width 0 is one number per trajectory. A wider node is a row, such as a network's hidden
layer; `pack` and `dense` make rows, `pick` reads one, and other operations act on every entry.
`lookup` reads a captured tensor at a place that the graph itself keeps within it.

A node with a `count` has that many terms, one for each pair, site or row of data. Operations act
term by term, on rows too, and a node without a count is the same in all terms. The exceptions are:

    inputs, params, constants   a run of the carry, a captured tensor, and a table of numbers
    take(x), entry(x)           the terms of x at the places in a table, and at one place
    scatter(x, …)               the sums of terms at the places in their tables; see `Scatter`
    product(x)                  the terms of x, as a vector, times a captured matrix
    span(x)                     x with this count, even if it turns out to have none
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any, NamedTuple

from .heartbeat import beat
from .tables import Scatter, Table


class CannotFuse(Exception):
    """The function cannot become a kernel; the message says why."""


class Matrix(NamedTuple):
    """Where a dense layer's weights lie in a captured tensor."""

    slot: int
    offset: int
    inputs: int
    outputs: int
    input_stride: int
    output_stride: int


_COUNTS: dict[str, Callable[[Any], int]] = {
    "inputs": lambda first_and_count: first_and_count[1],
    "params": lambda slot_and_count: slot_and_count[1],
    "constants": len,
    "take": len,
    "entry": lambda place: 0,
    "scatter": lambda scatter: scatter.count,
    "product": lambda matrix: matrix.outputs,
    "span": int,
}
GIVEN = frozenset({"inputs", "params", "constants"})
IN_MEMORY = GIVEN | {"scatter", "product"}


class Node:
    """Equal expressions are one object, so they are computed once. Make nodes with `node`."""

    __slots__ = ("__weakref__", "args", "count", "detail", "op", "uniform", "width")

    def __init__(self, op: str, args: tuple[Node, ...], detail: Any) -> None:
        self.op, self.args, self.detail = op, args, detail
        count, width, uniform = 0, 0, op not in ("input", "draw", "cut")
        for arg in args:
            count, width = max(count, arg.count), max(width, arg.width)
            uniform = uniform and arg.uniform
        self.count: int = _COUNTS[op](detail) if op in _COUNTS else count
        # A uniform node is the same for all trajectories and steps, and is hoisted out of loops.
        self.uniform: bool = uniform and not self.count
        self.width: int
        if op == "pack":
            self.width = len(args)
        elif op == "dense":
            self.width = detail.outputs
        else:
            self.width = 0 if op == "pick" else width

    def __reduce__(self) -> tuple[Any, ...]:
        return _intern, (self.op, self.args, self.detail)

    def __add__(self, other: Operand) -> Node:
        return node("add", self, other)

    def __radd__(self, other: Operand) -> Node:
        return node("add", other, self)

    def __sub__(self, other: Operand) -> Node:
        return node("sub", self, other)

    def __rsub__(self, other: Operand) -> Node:
        return node("sub", other, self)

    def __mul__(self, other: Operand) -> Node:
        return node("mul", self, other)

    def __rmul__(self, other: Operand) -> Node:
        return node("mul", other, self)

    def __truediv__(self, other: Operand) -> Node:
        return node("div", self, other)

    def __rtruediv__(self, other: Operand) -> Node:
        return node("div", other, self)

    def __neg__(self) -> Node:
        return node("neg", self)

    def __abs__(self) -> Node:
        return node("abs", self)

    def __lt__(self, other: Operand) -> Node:
        return node("lt", self, other)

    def __gt__(self, other: Operand) -> Node:
        return node("lt", other, self)

    def __and__(self, other: Node) -> Node:
        return node("and", self, other)

    def __or__(self, other: Node) -> Node:
        return node("or", self, other)


Operand = Node | float
CONDITIONS = frozenset({"lt", "le", "eq", "ne", "and", "or"})
_interned: weakref.WeakValueDictionary[Any, Node] = weakref.WeakValueDictionary()


def _intern(op: str, args: tuple[Node, ...], detail: Any) -> Node:
    key = (op, tuple(map(id, args)), detail.hex() if op == "const" else detail)
    found = _interned.get(key)
    if found is None:
        found = _interned[key] = Node(op, args, detail)
    return found


def const(value: Operand) -> Node:
    return value if isinstance(value, Node) else _intern("const", (), float(value))


ZERO, ONE = const(0), const(1)


def node(op: str, *operands: Operand, detail: Any = None) -> Node:
    args = tuple(map(const, operands))
    if op == "dense" and not args[0].width:
        args = (node("pack", *args * detail.inputs),)
    if op == "product" and not args[0].count:
        args = (node("span", *args, detail=detail.inputs),)
    simplify = _simplified_move if op in _COUNTS else _simplified
    return simplify(op, args, detail) or _intern(op, args, detail)


def _simplified_move(op: str, args: tuple[Node, ...], detail: Any) -> Node | None:
    if op == "scatter":
        return _simplified_scatter(args, detail)
    if op in ("inputs", "params") and not detail[1]:
        return ZERO
    if op == "constants" and (detail.values == detail.values[0]).all():
        return const(detail.values[0])
    if op not in ("take", "entry"):
        return None
    (x,) = args
    if not x.count:
        return x
    if x.op == "span":
        return node(op, *x.args, detail=detail)
    if op == "entry":
        return _simplified_entry(x, detail)
    if detail.stride == 0:
        return node("entry", x, detail=detail.first)
    if detail.stride == 1 and len(detail) == x.count:
        return x
    if detail.stride == 1 and x.op == "inputs":
        return node("inputs", detail=(x.detail[0] + detail.first, len(detail)))
    if x.op in ("take", "constants"):
        return node(x.op, *x.args, detail=Table(x.detail.values[detail.values]))
    return None


def _simplified_entry(x: Node, place: int) -> Node | None:
    if x.op == "inputs":
        return node("input", detail=x.detail[0] + place)
    if x.op == "params":
        return node("param", detail=(x.detail[0], place))
    if x.op == "constants":
        return const(x.detail.values[place])
    return node("entry", *x.args, detail=int(x.detail.values[place])) if x.op == "take" else None


def _simplified_scatter(args: tuple[Node, ...], scatter: Scatter) -> Node | None:
    if scatter.largest or ZERO not in args:
        return None
    kept = [pair for pair in zip(args, scatter.tables, strict=True) if pair[0] is not ZERO]
    if not kept:
        return ZERO
    terms, tables = zip(*kept, strict=True)
    return node("scatter", *terms, detail=Scatter(scatter.count, tables))


def _simplified(op: str, args: tuple[Node, ...], detail: Any) -> Node | None:
    """Identities that also hold for a state that is infinite or NaN.

    The one exception is that a term which a mask has made zero stays so, and is never computed.
    """
    if op in ("mul", "div") and args[0] is ZERO and args[1].count:
        return ZERO
    if op == "mul" and args[1] is ZERO and args[0].count:
        return ZERO
    if op == "div" and args[0] is ZERO and abs(_literal(args[1])) > 0:
        return ZERO
    if op == "add" and ZERO in args:
        return args[args[0] is ZERO]
    if (op == "sub" and args[1] is ZERO) or (op == "div" and args[1] is ONE):
        return args[0]
    if op == "mul":
        for factor, other in (args, args[::-1]):
            if factor is ONE:
                return other
            if factor.op == "const" and factor.detail == -1:
                return -other
            if factor is ZERO and other.uniform and math.isfinite(_literal(other)):
                return ZERO
    if op == "neg" and args[0].op == "neg":
        return args[0].args[0]
    if op == "neg" and args[0].op == "const":
        return const(0 - args[0].detail)
    if op == "pick" and not args[0].width:
        return args[0]
    if op == "pick" and args[0].op == "pack":
        return args[0].args[detail]
    if op == "where" and args[1] is args[2]:
        return args[1]
    return None


def _literal(value: Node) -> float:
    return value.detail if value.op == "const" else 0.0


def where(condition: Node, yes: Operand, no: Operand) -> Node:
    return node("where", condition, yes, no)


def sign(x: Node) -> Node:
    return where(x > 0, 1, where(x < 0, -1, 0))


def maximum(a: Node, b: Operand) -> Node:
    return where((a > b) | node("ne", a, a), a, b)


def minimum(a: Node, b: Operand) -> Node:
    return where((a < b) | node("ne", a, a), a, b)


def clamp(x: Node, low: float, high: float) -> Node:
    """Written so that NaN passes through, and each bound is one machine instruction."""
    x = where(x > high, high, x)
    return where(x < low, low, x)


def ordered(roots: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
    """All that `roots` need apart from the `known` nodes, each after its arguments."""
    beat()
    order: list[Node] = []
    seen: set[Node] = set()
    path: list[Node] = []
    pending = [iter(roots)]
    while pending:
        for current in pending[-1]:
            if current not in seen and current not in known:
                seen.add(current)
                path.append(current)
                pending.append(iter(current.args))
                break
        else:
            pending.pop()
            if path:
                order.append(path.pop())
    return order


def rewrite(roots: Sequence[Node], rule: Callable[[Node], Node]) -> list[Node]:
    """Rebuild the graph from its leaves, passing every node through `rule`."""
    new: dict[Node, Node] = {}
    for old in ordered(roots):
        args = tuple(map(new.__getitem__, old.args))
        new[old] = rule(old if args == old.args else node(old.op, *args, detail=old.detail))
    return [new[root] for root in roots]
