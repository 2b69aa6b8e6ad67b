"""Rewrites of a graph that save arithmetic and change its value by rounding alone.

They are done here and not by the compilers, so that an expression rounds alike in every kernel.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

from .graph import ONE, ZERO, Node, const, node, ordered, rewrite
from .tables import Scatter

# The most inputs that a layer can keep in registers for each of its channels.
MOST_SPREAD = 10


def lighten_loops(roots: Sequence[Node]) -> list[Node]:
    """The sums from both ends of a pair share their memory, and a nearest image takes no division."""

    def is_sum(value: Node) -> bool:
        return value.op == "scatter" and not (value.detail.largest or value.detail.only_moves)

    def multiplied(value: Node) -> Node:
        is_scaled = value.op == "div" and value.count and value.args[1].uniform
        return value.args[0] * (1 / value.args[1]) if is_scaled else value

    def rule(current: Node) -> Node:
        if current.op == "add" and all(map(is_sum, current.args)):
            a, b = current.args
            both = Scatter(current.count, a.detail.tables + b.detail.tables)
            return node("scatter", *a.args, *b.args, detail=both)
        if current.op == "round":
            return node("round", multiplied(current.args[0]))
        if current.op == "floor" and current.args[0].op == "add":
            ratio, shift = current.args[0].args
            return node("floor", multiplied(ratio) + shift) if shift is const(0.5) else current
        return current

    return rewrite(roots, rule)


def spread_inputs(roots: Sequence[Node]) -> list[Node]:
    """A layer with few inputs becomes a sum of rows of its weights, each times one input.

    Inputs that are zero then cost nothing, and uniform ones are hoisted together with the bias.
    """
    parts: dict[Node, tuple[Node, list[Node]]] = {}

    def rule(current: Node) -> Node:
        if current.op == "add" and current.args[0] in parts and current.args[1].uniform:
            shared, terms = parts[current.args[0]]
            return sum(terms, shared + current.args[1])
        if current.op != "dense" or current.uniform or current.args[0].op != "pack":
            return current
        matrix, entries = current.detail, current.args[0].args
        if sum(not entry.uniform for entry in entries) > MOST_SPREAD:
            return current
        shared, terms = ZERO, []
        for place, entry in enumerate(entries):
            line = matrix._replace(offset=matrix.offset + place * matrix.input_stride, inputs=1)
            term = entry * node("dense", ONE, detail=line)
            if entry.uniform:
                shared = shared + term
            else:
                terms.append(term)
        parts[total := sum(terms, shared)] = shared, terms
        return total

    return rewrite(roots, rule)


def factored(value: Node) -> tuple[float, Node]:
    """A small signed power of two, and what it multiplies."""
    if value.op == "neg":
        factor, rest = factored(value.args[0])
        return -factor, rest
    if value.op == "mul" and value.args[0].op == "const":
        factor = value.args[0].detail
        if abs(math.frexp(factor)[0]) == 0.5 and 2**-4 <= abs(factor) <= 2**4:
            return factor, value.args[1]
    return 1, value


def gather_factors(roots: Sequence[Node]) -> list[Node]:
    """Autograd scatters signs, halves and doubles through its products; most of them cancel."""

    def rule(current: Node) -> Node:
        if current.op not in ("mul", "neg") or current.uniform:
            return current
        if current.op == "neg":
            factor, rest = factored(current)
            return factor * rest
        left, right = sorted(current.args, key=lambda arg: not arg.uniform)
        factor, rest = factored(right)
        if left.uniform:
            return (const(factor * left.detail) if left.op == "const" else factor * left) * rest
        other, first = factored(left)
        return factor * other * (first * rest)

    return rewrite(roots, rule)


def share_angles(roots: Sequence[Node]) -> list[Node]:
    """Forces are full of sines and cosines of one angle and of its double; reduce it only once."""
    order, new = ordered(roots), dict[Node, Node]()
    present = set(order)

    def shared(old: Node) -> Node | None:
        """What is present is judged by the old nodes, since an angle may have been rewritten."""
        angle = old.args[0]
        if angle.op == "mul" and const(2) in angle.args:
            half = angle.args[angle.args[0] is const(2)]
            if node("sin", half) in present:
                sine, cosine = (node(op, new[half]) for op in ("sin", "cos_beside_sin"))
                return 2 * sine * cosine if old.op == "sin" else 1 - 2 * sine * sine
        is_beside = old.op == "cos" and node("sin", angle) in present
        return node("cos_beside_sin", new[angle]) if is_beside else None

    for old in order:
        args = tuple(new[arg] for arg in old.args)
        found = shared(old) if old.op in ("sin", "cos") else None
        new[old] = found or (old if args == old.args else node(old.op, *args, detail=old.detail))
    return [new[root] for root in roots]


def drop_thresholds(roots: Sequence[Node], epsilon: float) -> list[Node]:
    """The slope of softplus is cut off at 1 where, in float32, it has long been rounded to that."""

    def rule(current: Node) -> Node:
        if current.op != "where" or current.args[0].op != "lt":
            return current
        (threshold, x), above, below = current.args[0].args, *current.args[1:]
        is_flat = threshold.op == "const" and threshold.detail > -math.log(epsilon / 4)
        return below if is_flat and above is ONE and below is node("sigmoid", x) else current

    return rewrite(roots, rule)


def set_apart(roots: Sequence[Node], functions: Collection[str]) -> list[Node]:
    """Marks where these functions of a row begin and end, so that each gets a loop to itself.

    Its constants then stay in registers, and its long chains of instructions overlap.
    """

    def rule(current: Node) -> Node:
        if current.op not in functions or current.uniform or not current.width:
            return current
        args = (node("apart", arg) if arg.width else arg for arg in current.args)
        return node("apart", node(current.op, *args))

    return rewrite(roots, rule)


def fuse_multiply_adds(roots: Sequence[Node]) -> list[Node]:
    def rule(current: Node) -> Node:
        if current.op not in ("add", "sub") or current.args[0] is current.args[1]:
            return current
        left, right = current.args
        subtract = current.op == "sub"
        if right.op == "mul" and not right.uniform:
            a, b = right.args
            return node("fma", -a if subtract else a, b, left)
        if left.op == "mul" and not left.uniform:
            return node("fma", *left.args, -right if subtract else right)
        return current

    return rewrite(roots, rule)
