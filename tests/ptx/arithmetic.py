"""The instructions that only compute. One that is not known here raises, and is never guessed."""

import operator
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

TYPES = {
    **{f"{kind}{bits}": np.dtype(f"u{bits // 8}") for kind in "bu" for bits in (8, 16, 32, 64)},
    **{f"s{bits}": np.dtype(f"i{bits // 8}") for bits in (8, 16, 32, 64)},
    **{f"f{bits}": np.dtype(f"f{bits // 8}") for bits in (32, 64)},
    "pred": np.dtype(bool),
}


class Operation(NamedTuple):
    function: Callable
    takes: list[str]
    gives: str


def _fused(a, b, c):
    """a·b + c, with the product exact: by Dekker's splitting and Knuth's sum for float64."""
    if a.dtype == np.float32:
        return a.astype(float) * b + c

    def halves(x):
        scaled = x * (2.0**27 + 1)
        high = scaled - (scaled - x)
        return high, x - high

    (a1, a2), (b1, b2), product = halves(a), halves(b), a * b
    product_error = ((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2
    total = product + c
    part = total - product
    error = ((product - (total - part)) + (c - part)) + product_error
    return np.where(np.isfinite(error) & (error != 0), total + error, total)


def _directed(function, direction):
    """Rounds a float32 operation down, up or towards zero."""

    def rounded(*arguments):
        exact = function(*(x.astype(float) for x in arguments))
        near = exact.astype(np.float32)
        goal = {"rm": -np.inf, "rp": np.inf, "rz": 0}[direction]
        beyond = np.sign(near - exact) * np.sign(goal - exact) < 0
        return np.where(beyond, np.nextafter(near, np.float32(goal)), near)

    return rounded


def _approximate(function):
    """Drops bits that the hardware does not promise, so that code which needs them fails."""

    def coarse(*arguments):
        value = function(*arguments)
        bits, dropped = (np.uint32, 1) if value.dtype == np.float32 else (np.uint64, 32)
        return (value.view(bits) >> bits(dropped) << bits(dropped)).view(value.dtype)

    return coarse


def _flushing(function):
    def flushed(x):
        x = np.asarray(x)
        return (
            np.where(np.abs(x) < np.finfo(np.float32).tiny, x * 0, x)
            if x.dtype == np.float32
            else x
        )

    return lambda *arguments: flushed(function(*map(flushed, arguments)))


def _widened(x):
    return x.astype(f"{x.dtype.kind}{2 * x.itemsize}")


def high_product(a, b):
    if a.itemsize == 8:
        return np.array([int(x) * int(y) >> 64 for x, y in zip(a, b, strict=True)], a.dtype)
    return (_widened(a) * b >> 8 * a.itemsize).astype(a.dtype)


def _field(x, start, length):
    bits = 8 * x.itemsize
    return x << (bits - start - length).astype(x.dtype) >> (bits - length).astype(x.dtype)


def _funnel(left):
    def shifted(low, high, count):
        both, count = _widened(high) << 32 | low, count & 31
        return both << count >> 32 if left else both >> count

    return shifted


def _permuted(low, high, selector):
    both = _widened(high) << 32 | low
    assert not (selector & 0x8888).any(), "prmt does not spread signs here"
    return sum((both >> 8 * (selector >> 4 * i & 7) & 0xFF) << 8 * i for i in range(4))


def _leading_zeros(x):
    return np.array([8 * x.itemsize - int(each).bit_length() for each in x])


def _unordered(a, b):
    return (a != a) | (b != b)


_ORDERED = {
    **{name: getattr(operator, name) for name in ("eq", "lt", "le", "gt", "ge")},
    "ne": lambda a, b: (a < b) | (a > b),
}
_COMPARISONS = {
    **_ORDERED,
    **{f"{n}u": lambda a, b, f=f: f(a, b) | _unordered(a, b) for n, f in _ORDERED.items()},
    "nan": _unordered,
    "num": lambda a, b: ~_unordered(a, b),
}
_TO_WHOLE = {"rni": np.rint, "rmi": np.floor, "rpi": np.ceil, "rzi": np.trunc}
# A row is the function, and the types that it takes and gives. T is the instruction's own type,
# and W is twice as wide.
_OPERATIONS = {
    "mov": (lambda x: x, "T", "T"),
    "add": (np.add, "T T", "T"),
    "sub": (np.subtract, "T T", "T"),
    "mul": (np.multiply, "T T", "T"),
    "mul.lo": (np.multiply, "T T", "T"),
    "mul.hi": (high_product, "T T", "T"),
    "mul.wide": (lambda a, b: _widened(a) * b, "T T", "W"),
    "mad.lo": (lambda a, b, c: a * b + c, "T T T", "T"),
    "mad.wide": (lambda a, b, c: _widened(a) * b + c, "T T W", "W"),
    "fma": (_fused, "T T T", "T"),
    "div": (np.divide, "T T", "T"),
    "rcp": (np.reciprocal, "T", "T"),
    "sqrt": (np.sqrt, "T", "T"),
    "div.approx": (_approximate(np.divide), "T T", "T"),
    "div.full": (_approximate(np.divide), "T T", "T"),
    "rcp.approx": (_approximate(np.reciprocal), "T", "T"),
    "rsqrt.approx": (_approximate(lambda x: 1 / np.sqrt(x)), "T", "T"),
    "ex2.approx": (_approximate(np.exp2), "T", "T"),
    "lg2.approx": (_approximate(np.log2), "T", "T"),
    "neg": (np.negative, "T", "T"),
    "abs": (np.abs, "T", "T"),
    "min": (np.fmin, "T T", "T"),
    "max": (np.fmax, "T T", "T"),
    "min.NaN": (np.minimum, "T T", "T"),
    "max.NaN": (np.maximum, "T T", "T"),
    "copysign": (lambda sign, x: np.copysign(x, sign), "T T", "T"),
    "and": (np.bitwise_and, "T T", "T"),
    "or": (np.bitwise_or, "T T", "T"),
    "xor": (np.bitwise_xor, "T T", "T"),
    "not": (np.invert, "T", "T"),
    "shl": (lambda x, count: x << count.astype(x.dtype), "T u32", "T"),
    "shr": (lambda x, count: x >> count.astype(x.dtype), "T u32", "T"),
    "shf.l.wrap": (_funnel(left=True), "T T u32", "T"),
    "shf.r.wrap": (_funnel(left=False), "T T u32", "T"),
    "bfe": (_field, "T u32 u32", "T"),
    "prmt": (_permuted, "T T T", "T"),
    "clz": (_leading_zeros, "T", "u32"),
    "selp": (lambda yes, no, condition: np.where(condition, yes, no), "T T pred", "T"),
    **{f"setp.{name}": (compare, "T T", "pred") for name, compare in _COMPARISONS.items()},
}


def _conversion(options, target, source):
    if unknown := set(options) - {"sat", *_TO_WHOLE}:
        raise NotImplementedError(f"cvt with {unknown}")

    def convert(x):
        for option in options:
            x = np.clip(np.nan_to_num(x), 0, 1) if option == "sat" else _TO_WHOLE[option](x)
        if source[0] == "f" and target[0] != "f":
            limits = np.iinfo(TYPES[target])
            x = np.clip(np.nan_to_num(x.astype(np.longdouble)), limits.min, limits.max)
        return x

    return Operation(convert, [source], target)


@cache
def operation(name, modifiers):
    types = [each for each in modifiers if each in TYPES]
    options = [each for each in modifiers if each not in (*TYPES, "rn", "ftz")]
    own = types[-1]
    if name == "cvt":
        function, takes, gives = _conversion(options, *types)
    else:
        direction = options.pop() if own == "f32" and options in (["rm"], ["rp"], ["rz"]) else None
        key = ".".join([name, *options])
        if key not in _OPERATIONS or (key == "div" and own[0] != "f"):
            raise NotImplementedError(".".join([name, *modifiers]))
        function, takes, gives = _OPERATIONS[key]
        function = _directed(function, direction) if direction else function
        named = {"T": own, "W": own[0] + {"16": "32"}.get(own[1:], "64")}
        takes, gives = [named.get(each, each) for each in takes.split()], named.get(gives, gives)
    return Operation(_flushing(function) if "ftz" in modifiers else function, takes, gives)
