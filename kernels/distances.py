"""Recognises a condition that can hold only where two points lie close together.

Nothing here matches one way of writing. A gap is whatever equals a − b up to its sign and to whole
periods, which any formula for the nearest image does. A condition is solved for the sum of the
gaps' squares, one operation at a time. What is assumed of captured tensors is checked as it runs.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from .graph import ONE, ZERO, Node, const, maximum, node, ordered, rewrite, where

# Constants that come from one number agree to this share, also if that went through float32.
_ROUNDING = 3e-7
Powers = frozenset[tuple[Node, int]]


class _Unknown(Exception):
    """The expression is not of the form that was looked for."""


class _Product(NamedTuple):
    """A number times powers of values that do not change in a launch."""

    number: float
    powers: Powers = frozenset()

    @classmethod
    def of(cls, value: Node) -> _Product:
        if value.op == "const":
            return cls(value.detail)
        if value.op == "neg":
            return cls(-1).times(cls.of(value.args[0]))
        if value.op in ("mul", "div"):
            return cls.of(value.args[0]).times(
                cls.of(value.args[1]), 1 if value.op == "mul" else -1
            )
        return cls(1, frozenset({(value, 1)}))

    def times(self, other: _Product, power: int = 1) -> _Product:
        if not math.isfinite(other.number) or (power < 0 and not other.number):
            raise _Unknown
        powers = Counter(dict(self.powers))
        powers.update({value: power * own for value, own in other.powers})
        kept = frozenset(pair for pair in powers.items() if pair[1])
        return _Product(self.number * other.number**power, kept)

    def whole_times(self, unit: _Product) -> int | None:
        """How often it holds `unit`, if that is a whole number."""
        ratio, powers = self.times(unit, -1)
        return None if powers or abs(ratio - round(ratio)) > _ROUNDING else round(ratio)

    def value(self, order: dict[Node, int]) -> Node:
        """`order` ranks the nodes, so that every process writes the same graph."""
        result = const(self.number)
        for factor, power in sorted(self.powers, key=lambda pair: order[pair[0]]):
            for _ in range(abs(power)):
                result = result * factor if power > 0 else result / factor
        return result


def _shorter(a: _Product | None, b: _Product | None) -> _Product | None:
    """The period of a sum."""
    if a is None or b is None:
        return a or b
    if a.whole_times(b):
        return b
    if b.whole_times(a):
        return a
    raise _Unknown


def _added(a: dict[Powers, float], b: dict[Powers, float], sign: int = 1) -> dict[Powers, float]:
    sums = {key: a.get(key, 0) + sign * b.get(key, 0) for key in a | b}
    return {key: x for key, x in sums.items() if abs(x) > _ROUNDING * abs(a.get(key, 0))}


class _Linear(NamedTuple):
    """Σ slope·input + Σ offsets + a whole number of periods. The first sum may have `either` sign."""

    slopes: dict[int, _Product]
    offsets: dict[Powers, float]
    period: _Product | None = None
    either: bool = False

    def times(self, factor: _Product, power: int = 1) -> _Linear:
        slopes = {place: slope.times(factor, power) for place, slope in self.slopes.items()}
        offsets = (_Product(x, powers).times(factor, power) for powers, x in self.offsets.items())
        period = self.period and self.period.times(factor, power)
        return _Linear(slopes, {each.powers: each.number for each in offsets}, period, self.either)

    def plus(self, other: _Linear) -> _Linear:
        either = self.either or other.either
        if self.slopes.keys() & other.slopes.keys() or (either and self.slopes and other.slopes):
            raise _Unknown
        offsets, period = _added(self.offsets, other.offsets), _shorter(self.period, other.period)
        return _Linear(self.slopes | other.slopes, offsets, period, either)

    def one_of(self, other: _Linear) -> _Linear:
        """What the two differ by becomes a period."""
        if self.slopes.keys() != other.slopes.keys():
            raise _Unknown
        signs = {slope.whole_times(other.slopes[place]) for place, slope in self.slopes.items()}
        if not (signs <= {1} or signs == {-1}):
            raise _Unknown
        period = _shorter(self.period, other.period)
        for powers, number in _added(self.offsets, other.offsets, -1).items():
            period = _shorter(period, _Product(number, powers))
        return self._replace(period=period, either=self.either or other.either or -1 in signs)

    def centred(self) -> _Linear:
        """Without its offsets, which must be whole periods."""
        for powers, number in self.offsets.items():
            if self.period is None or _Product(number, powers).whole_times(self.period) is None:
                raise _Unknown
        return self._replace(offsets={})


def _linear(value: Node) -> _Linear:
    op, args = value.op, value.args
    if value.uniform:
        number, powers = _Product.of(value)
        if not math.isfinite(number):
            raise _Unknown
        return _Linear({}, {powers: number} if number else {})
    if op == "input":
        return _Linear({value.detail: _Product(1)}, {})
    if op in ("round", "floor", "trunc"):
        return _Linear({}, {}, _Product(1))
    if op in ("add", "sub"):
        return _linear(args[0]).plus(_linear(args[1]).times(_Product(1 if op == "add" else -1)))
    if op == "neg":
        return _linear(args[0]).times(_Product(-1))
    if op == "abs":
        return _linear(args[0]).centred()._replace(either=True)
    if op == "where":
        return _linear(args[1]).one_of(_linear(args[2]))
    if op == "mul" and args[0].uniform:
        args = args[::-1]
    if op == "fmod" and args[1].uniform:
        return _linear(args[0]).plus(_Linear({}, {}, _Product.of(args[1])))
    if op in ("mul", "div") and args[1].uniform:
        return _linear(args[0]).times(_Product.of(args[1]), 1 if op == "mul" else -1)
    raise _Unknown


class Gap(NamedTuple):
    """Between two inputs: `scale` times their difference, less the nearest multiple of `period`."""

    ends: tuple[int, int]
    scale: Node
    period: Node | None


class Nearness(NamedTuple):
    """The condition needs Σ gap² ≤ `bound`, which may be infinite and differ between the terms."""

    gaps: tuple[Gap, ...]
    bound: Node


class _Solver:
    def __init__(self, condition: Node, is_fixed: Callable[[int], bool]) -> None:
        self._order = {current: place for place, current in enumerate(ordered([condition]))}
        self._moving: set[Node] = set()
        for current in self._order:
            is_moving = current.op == "input" and not is_fixed(current.detail)
            if is_moving or self._moving.intersection(current.args):
                self._moving.add(current)
        self._is_fixed = is_fixed
        # What has been taken to be true.
        self._assumed: list[Node] = []

    def _peeled(self, value: Node) -> tuple[_Product, Node]:
        """Its uniform factors, and the rest."""
        op, args = value.op, (*value.args, const(-1))[:2]
        args = args[::-1] if op == "mul" and args[0].uniform else args
        if op not in ("mul", "div", "neg") or not args[1].uniform:
            return _Product(1), value
        factor, rest = self._peeled(args[0])
        return factor.times(_Product.of(args[1]), -1 if op == "div" else 1), rest

    def _gap(self, value: Node, weight: _Product) -> Gap:
        form = _linear(value).centred()
        if len(form.slopes) != 2 or any(map(self._is_fixed, form.slopes)):
            raise _Unknown
        (first, slope), (second, opposite) = form.slopes.items()
        if slope.whole_times(opposite) != -1 or weight.number <= 0:
            raise _Unknown
        if form.period and not form.period.number:
            raise _Unknown
        size = weight.value(self._order)
        self._assumed += [size > 0] * bool(weight.powers)
        period = form.period and abs(form.period.times(slope, -1).value(self._order))
        scale = abs(slope.value(self._order)) * (ONE if size is ONE else node("sqrt", abs(size)))
        return Gap((first, second), scale, period)

    def _squares(self, value: Node, weight: _Product) -> tuple[list[Gap], Node]:
        """The gaps whose squares `weight`·`value` sums, and what else it adds."""
        if value not in self._moving and value in self._order:
            return [], weight.value(self._order) * value
        factor, value = self._peeled(value)
        weight = weight.times(factor)
        if value.op == "add":
            (gaps, first), (more, second) = (self._squares(arg, weight) for arg in value.args)
            return gaps + more, first + second
        if value.op == "mul":
            (a, left), (b, right) = map(self._peeled, value.args)
            if left is right:
                return [self._gap(left, weight.times(a).times(b))], ZERO
        raise _Unknown

    def _sign(self, factor: Node) -> int:
        """That of its constants: the tensors in it are taken to be positive."""
        sign = -1 if _Product.of(factor).number < 0 else 1
        self._assumed.append(sign * factor > 0)
        return sign

    def solve(self, x: Node, side: int, limit: Node, strict: bool) -> Nearness:
        """From x ≤ limit if `side` is 1, and from x ≥ limit if it is −1."""
        op, args = x.op, x.args
        try:
            is_size = op == "abs" and side > 0
            gaps, rest = self._squares(args[0] * args[0] if is_size else x, _Product(side))
            return self._nearness(gaps, limit * limit if is_size else side * limit - rest)
        except _Unknown:
            pass
        moving = [arg for arg in args if arg in self._moving]
        if op == "where" and args[1] in moving and x is maximum(args[1], args[2]):
            if args[2] in moving:
                raise _Unknown
            self._assumed += [node("le" if strict else "lt", args[2], limit)] * (side < 0)
            return self.solve(args[1], side, limit, strict)
        if op == "mul" and args[0] is args[1] and side > 0:
            return self.solve(args[0], side, node("sqrt", maximum(limit, 0)), False)
        if len(moving) != 1:
            raise _Unknown
        (inner,) = moving
        other, is_first = args[-1] if inner is args[0] else args[0], inner is args[0]
        if op == "neg":
            return self.solve(inner, -side, -limit, strict)
        if op == "sqrt" and side > 0:
            return self.solve(inner, side, limit * limit, False)
        if op == "add" or (op == "sub" and is_first):
            return self.solve(inner, side, limit - other if op == "add" else limit + other, strict)
        if op == "sub":
            return self.solve(inner, -side, other - limit, strict)
        if op == "mul" or (op == "div" and is_first):
            limit = limit / other if op == "mul" else limit * other
            return self.solve(inner, side * self._sign(other), limit, strict)
        if op == "div" and side < 0:
            self._assumed += [other > 0, limit > 0]
            return self.solve(inner, 1, other / limit, strict)
        raise _Unknown

    def _nearness(self, gaps: list[Gap], bound: Node) -> Nearness:
        if not gaps:
            raise _Unknown
        if len(scales := {gap.scale for gap in gaps}) == 1:
            (scale,) = scales
            gaps, bound = [gap._replace(scale=ONE) for gap in gaps], bound / (scale * scale)
        holds = bound < math.inf
        for each in self._assumed:
            holds = holds & each
        return Nearness(tuple(gaps), where(holds, maximum(bound, 0), math.inf))


def _plain(current: Node) -> Node:
    if current.op == "fma":
        return current.args[0] * current.args[1] + current.args[2]
    return current.args[0] * current.args[1] if current.op == "unfused_mul" else current


def nearness(condition: Node, truth: bool, is_fixed: Callable[[int], bool]) -> Nearness | None:
    """What it takes for `condition` to be as `truth` says, at states that are not NaN.

    `is_fixed` tells whether an input keeps its value in a launch, as a pair's own cutoff does.
    """
    op, args = condition.op, condition.args
    if op == "or" and args[1].op == "ne" and args[1].args[0] is args[1].args[1]:
        return nearness(args[0], truth, is_fixed)
    if op == ("and" if truth else "or"):
        return nearness(args[0], truth, is_fixed) or nearness(args[1], truth, is_fixed)
    if op not in ("lt", "le") or condition.width:
        return None
    (condition,) = rewrite([condition], _plain)
    low, high = condition.args if truth else condition.args[::-1]
    for x, side, limit in ((low, 1, high), (high, -1, low)):
        inputs = (current.detail for current in ordered([limit]) if current.op == "input")
        if all(map(is_fixed, inputs)):
            try:
                return _Solver(condition, is_fixed).solve(x, side, limit, (op == "lt") == truth)
            except _Unknown:
                return None
    return None
