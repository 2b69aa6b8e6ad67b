"""Elementary functions as branch-free arithmetic, for the back ends that lack them.

They rest on a few operations on a float's bits. A `shifted` number is an integer plus
1.5·2^mantissa, which leaves that integer in its lowest bits:

    pow2(shifted)           2 to that integer
    flip(x, shifted)        −x if that integer is odd, else x
    exponent(x), mantissa(x)    x = mantissa·2^exponent, with the mantissa in [√½, √2)
    unfused_mul(a, b)       a·b, never part of a multiply-add, in which it could not overflow
    near_angle(x)           x, less a multiple of 2π if |x| exceeds `angle_limit`
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from fractions import Fraction

import torch

from .graph import Node, clamp, const, node, ordered, rewrite, where
from .polynomials import ERFC_REACH, economised, erfc_variable, horner, scaled_erfc

_PI = Fraction("3.14159265358979323846264338327950288419716939937510")
_LOG2 = Fraction("0.69314718055994530941723212145817656807550013436026")
EXPANDABLE = frozenset(
    "sin cos cos_beside_sin exp expm1 tanh log log_of_normal log1p atan erf pow".split()
)


def _short_parts(value: Fraction, bits: int, count: int) -> list[float]:
    """Parts that sum to `value`, all but the last so short that their multiples are exact."""
    parts = []
    for _ in range(count - 1):
        unit = Fraction(2) ** (math.frexp(value)[1] - bits)
        parts.append(round(value / unit) * unit)
        value -= parts[-1]
    return [float(part) for part in (*parts, value)]


class Elementary:
    def __init__(self, dtype: torch.dtype) -> None:
        self.limits = torch.finfo(dtype)
        self.single = dtype == torch.float32
        self.mantissa_bits = 23 if self.single else 52
        self.exponent_bias = 127 if self.single else 1023
        self.angle_limit = 1e4 if self.single else 1e6
        self._shift = 1.5 * 2**self.mantissa_bits
        self._part_bits = 11 if self.single else 32

    def expand(self, roots: Sequence[Node], missing: Collection[str]) -> list[Node]:
        """Replace every operation in `missing`, also those that a replacement brings in."""

        def rule(current: Node) -> Node:
            return getattr(self, current.op)(*current.args) if current.op in missing else current

        roots = list(roots)
        while any(current.op in missing for current in ordered(roots)):
            roots = rewrite(roots, rule)
        return roots

    def _series(self, name: str, x: Node, influence: float) -> Node:
        """`influence` bounds the factor by which the series enters the result."""
        return horner(economised(name, self.limits.eps / influence), x)

    def _reduced(self, x: Node, multiple: Node, unit: Fraction, parts: int) -> Node:
        for part in _short_parts(unit, self._part_bits, parts):
            x = multiple * -part + x
        return x

    def small_sin(self, r: Node) -> Node:
        """For |r| ≤ π/2."""
        square = r * r
        return (r * square) * self._series("sin", square, 4) + r

    def small_cos(self, r: Node) -> Node:
        """For |r| ≤ π/2, to absolute accuracy only."""
        square = r * r
        return square * self._series("cos", square, 2) + 1

    def _half_turns(self, x: Node) -> tuple[Node, Node]:
        """(shifted n, r) with x = nπ + r."""
        x = node("near_angle", x)
        shifted = x * (1 / math.pi) + self._shift
        return shifted, self._reduced(x, shifted - self._shift, _PI, 3)

    def sin(self, x: Node) -> Node:
        shifted, r = self._half_turns(x)
        return node("flip", self.small_sin(r), shifted)

    def cos_beside_sin(self, x: Node) -> Node:
        """Shares the sine's reduction, at the price of relative accuracy near its zeros."""
        shifted, r = self._half_turns(x)
        return node("flip", self.small_cos(r), shifted)

    def cos(self, x: Node) -> Node:
        x = node("near_angle", x)
        shifted = (x * (1 / math.pi) + 0.5) + self._shift
        half_turns = (shifted - self._shift) - 0.5
        return node("flip", self.small_sin(self._reduced(x, half_turns, _PI, 3)), shifted)

    def _split_exp(self, x: Node, parts: int = 2) -> tuple[Node, Node]:
        """(shifted n, e) with exp(x) = 2ⁿ(1 + e)."""
        shifted = x * (1 / math.log(2)) + self._shift
        r = self._reduced(x, shifted - self._shift, _LOG2, parts)
        return shifted, (r * r) * self._series("exp", r, 0.5) + r

    def _moderate_expm1(self, x: Node, parts: int = 2) -> Node:
        shifted, excess = self._split_exp(clamp(x, -40, 40), parts)
        scale = node("pow2", shifted)
        return scale * excess + (scale - 1)

    def exp(self, x: Node) -> Node:
        reach = 1.25 * math.log(self.limits.max)
        shifted, excess = self._split_exp(clamp(x, -reach, reach))
        # Two factors, so that overflow and gradual underflow happen in the last product.
        half = (shifted - self._shift) * 0.5 + self._shift
        rest = shifted - (half - self._shift)
        return node("unfused_mul", (excess + 1) * node("pow2", half), node("pow2", rest))

    def expm1(self, x: Node) -> Node:
        return where(x > 40, node("exp", x), self._moderate_expm1(x))

    def tanh(self, x: Node) -> Node:
        # Where one part of log 2 is too coarse, tanh is too flat for that to show.
        growth = self._moderate_expm1(x + x, parts=1)
        return growth / (growth + 2)

    def log_of_normal(self, x: Node, offset: Node | float = 0) -> Node:
        """For an x that is positive, finite and not subnormal."""
        excess = node("mantissa", x) - 1
        s = excess / (excess + 2)
        square = s * s
        near_one = s * (square * self._series("log", square, 0.06) - excess) + excess
        return (node("exponent", x) - offset) * math.log(2) + near_one

    def log(self, x: Node) -> Node:
        small = x < self.limits.tiny
        usual = self.log_of_normal(where(small, x * 2.0**60, x), where(small, 60, 0))
        unusual = where(node("eq", x, 0), -math.inf, where(x < 0, math.nan, x))
        return where((x > 0) & (x < math.inf), usual, unusual)

    def log1p(self, x: Node) -> Node:
        total = 1 + x
        corrected = node("log", total) * (x / (total - 1))
        return where(node("eq", total, 1) | node("eq", x, math.inf), x, corrected)

    def atan(self, x: Node) -> Node:
        size = abs(x)
        far, middle = size > math.tan(3 * math.pi / 8), size > math.tan(math.pi / 8)
        t = where(far, -1, where(middle, size - 1, size)) / where(
            far, size, where(middle, size + 1, 1)
        )
        square = t * t
        angle = (t * square) * self._series("atan", square, 0.4) + t
        angle = angle + where(far, math.pi / 2, where(middle, math.pi / 4, 0))
        return where(x < 0, -angle, angle)

    def erf(self, x: Node) -> Node:
        near = x * (2 / math.sqrt(math.pi) * self._series("erf", x * x, 4))
        size = clamp(abs(x), 1, ERFC_REACH)
        scaled = horner(scaled_erfc(6 if self.single else 15), erfc_variable(size))
        far = 1 - node("exp", -(size * size)) * scaled
        return where(abs(x) < 1, near, where(x < 0, -far, far))

    def pow(self, x: Node, y: Node) -> Node:
        size = where(
            node("eq", abs(x), 1) & node("eq", y, y), 1, node("exp", y * node("log", abs(x)))
        )
        whole = node("eq", node("floor", y), y)
        odd = whole & node("ne", node("floor", y * 0.5), y * 0.5)
        signed = where(odd, -size, where(whole | node("eq", x, -math.inf), size, math.nan))
        return where(node("eq", y, 0) | node("eq", x, 1), 1, where(x < 0, signed, size))


def share_angles(roots: Sequence[Node]) -> list[Node]:
    """Forces are full of sines and cosines of one angle and of its double; reduce it only once."""
    present = set(ordered(roots))

    def rule(current: Node) -> Node:
        if current.op not in ("sin", "cos"):
            return current
        angle = current.args[0]
        if angle.op == "mul" and const(2) in angle.args:
            half = angle.args[angle.args[0] is const(2)]
            if (sine := node("sin", half)) in present:
                doubled = sine + sine
                return (
                    doubled * node("cos_beside_sin", half)
                    if current.op == "sin"
                    else 1 - doubled * sine
                )
        shared = current.op == "cos" and node("sin", angle) in present
        return node("cos_beside_sin", angle) if shared else current

    return rewrite(roots, rule)


def fuse_multiply_adds(roots: Sequence[Node]) -> list[Node]:
    """Done here and not by the compilers, so that an expression rounds alike in every kernel."""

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
