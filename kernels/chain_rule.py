"""Exact derivatives of a graph: tangents and a second-order operator, carried forward together."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from .graph import CONDITIONS, ONE, ZERO, Node, Operand, const, node, ordered, sign, where
from .tables import Scatter

# From the result y and the arguments: the first partial derivatives, and the second ones by (i, j).
Partials = tuple[Sequence[Operand], dict[tuple[int, int], Operand]]


def _unary(first: Node, second: Callable[[Node], Node]) -> Partials:
    return [first], {(0, 0): second(first)}


def _quotient(y: Node, a: Node, b: Node) -> Partials:
    inverse = 1 / b
    square = inverse * inverse
    return [inverse, -(y * inverse)], {(0, 1): -square, (1, 1): 2 * y * square}


def _power(y: Node, a: Node, b: Node) -> Partials:
    log, lower = node("log", a), node("pow", a, b - 1)
    second: dict[tuple[int, int], Operand] = {
        (0, 0): b * (b - 1) * node("pow", a, b - 2),
        (0, 1): lower * (1 + b * log),
        (1, 1): y * log * log,
    }
    return [b * lower, y * log], second


_PARTIALS: dict[str, Callable[..., Partials]] = {
    "mul": lambda y, a, b: ([b, a], {(0, 1): ONE}),
    "div": _quotient,
    "pow": _power,
    "fmod": lambda y, a, b: ([ONE, -node("trunc", a / b)], {}),
    "abs": lambda y, x: ([sign(x)], {}),
    # As torch has it for a norm, so that a particle's distance from itself has no slope of 0·∞.
    "sqrt": lambda y, x: _unary(where(node("eq", y, 0), 0, 0.5 / y), lambda d: -2 * d * d * d),
    "exp": lambda y, x: _unary(y, lambda d: d),
    "expm1": lambda y, x: _unary(node("exp", x), lambda d: d),
    "log": lambda y, x: _unary(1 / x, lambda d: -(d * d)),
    "log1p": lambda y, x: _unary(1 / (1 + x), lambda d: -(d * d)),
    "sin": lambda y, x: _unary(node("cos", x), lambda d: -y),
    "cos": lambda y, x: _unary(-node("sin", x), lambda d: -y),
    "tanh": lambda y, x: _unary(1 - y * y, lambda d: -2 * (y * d)),
    "sigmoid": lambda y, x: _unary(y * (1 - y), lambda d: d * (1 - 2 * y)),
    "atan": lambda y, x: _unary(1 / (1 + x * x), lambda d: -2 * (x * d * d)),
    "erf": lambda y, x: _unary(
        2 / math.sqrt(math.pi) * node("exp", -(x * x)), lambda d: -2 * (x * d)
    ),
}
_LINEAR = frozenset("add sub neg cut pack pick dense where take entry scatter product span".split())
FLAT = CONDITIONS | {"floor", "round", "trunc", "lookup"}


def slopes_by_arguments(current: Node) -> list[Node]:
    """Of an operation that acts term by term, and is not `FLAT`."""
    signs: dict[str, Sequence[Operand]] = {"add": [1, 1], "sub": [1, -1], "neg": [-1]}
    return list(
        map(const, signs.get(current.op) or _PARTIALS[current.op](current, *current.args)[0])
    )


def _dot(left: Sequence[Operand], right: Sequence[Node]) -> Node:
    total = ZERO
    for a, b in zip(left, right, strict=True):
        if a is not ZERO and b is not ZERO:
            total = total + a * b
    return total


def _through_linear(current: Node, parts: Sequence[Node]) -> Node:
    if all(part is ZERO for part in parts):
        return ZERO
    if current.op == "cut":
        return parts[0]
    if current.op == "where":
        return where(current.args[0], *parts[1:])
    if current.op == "scatter" and current.detail.largest:
        return _through_largest(current, parts)
    return node(current.op, *parts, detail=current.detail)


def _through_largest(current: Node, parts: Sequence[Node]) -> Node:
    """As in torch, terms that tie for the largest have equal shares in it."""
    tables = current.detail.tables
    wins = [
        node("eq", term, node("take", current, detail=places))
        for term, places in zip(current.args, tables, strict=True)
    ]

    def total(terms: Sequence[Node]) -> Node:
        chosen = (where(win, term, 0) for win, term in zip(wins, terms, strict=True))
        return node("scatter", *chosen, detail=Scatter(current.count, tables))

    return total(parts) / total([ONE] * len(parts))


def _halved(value: Node) -> Node:
    if value.op == "mul" and value.args[0].op == "const":
        return value.args[0].detail / 2 * value.args[1]
    return 0.5 * value


def propagate(outputs: Sequence[Node], seeds: dict[Node, list[Node]]) -> list[list[Node]]:
    """Carry [σ₁·∇, …, σₘ·∇, b·∇ + ½ Σₖ σₖσₖᵀ:∇²] from the `seeds` to each of the `outputs`."""
    jets = dict(seeds)
    nothing = [ZERO] * len(next(iter(seeds.values())))
    for current in ordered(outputs, seeds):
        if current.op in FLAT or not any(arg in jets for arg in current.args):
            continue
        incoming = [jets.get(arg, nothing) for arg in current.args]
        channels = list(zip(*incoming, strict=True))
        if current.op in _LINEAR:
            jets[current] = [_through_linear(current, parts) for parts in channels]
            continue
        first, second = _PARTIALS[current.op](current, *current.args)
        jet = [_dot(first, parts) for parts in channels]
        for (i, j), curvature in second.items():
            factor = _halved(const(curvature)) if i == j else curvature
            jet[-1] = jet[-1] + _dot([factor], [_dot(incoming[i][:-1], incoming[j][:-1])])
        jets[current] = jet
    return [jets.get(output, nothing) for output in outputs]
