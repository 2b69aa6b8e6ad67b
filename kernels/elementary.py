"""Elementary functions as branch-free arithmetic, for the back ends that lack them.

They rest on a few operations on a float's bits. A `shifted` number is an integer plus
1.5·2^mantissa, which leaves that integer in its lowest bits:

    pow2(shifted)           2 to that integer, less the exponent's bias
    flip(x, shifted)        −x if that integer is odd, else x
    exponent(x), mantissa(x)    x = mantissa·2^(exponent/exponent_unit), the mantissa in [√½, √2)
    unfused_mul(a, b)       a·b, never part of a multiply-add, in which it could not overflow
    near_angle(x)           x, less a multiple of 2π if |x| exceeds `angle_limit`
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from fractions import Fraction

import torch

from .graph import Node, clamp, node, ordered, rewrite, where
from .polynomials import ERFC_REACH, economised, erfc_variable, horner, scaled_erfc

_PI = Fraction("3.14159265358979323846264338327950288419716939937510")
_LOG2 = Fraction("0.69314718055994530941723212145817656807550013436026")
EXPANDABLE = frozenset(
    "sin cos cos_beside_sin exp expm1 tanh log log_of_normal log1p atan erf pow sigmoid".split()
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
        # Where the exponent begins in the 32-bit word that holds it.
        self.exponent_unit = 2.0 ** (self.mantissa_bits % 32)
        self.angle_limit = 1e4 if self.single else 1e6
        self._shift = 1.5 * 2**self.mantissa_bits
        self._biased_shift = self._shift + self.exponent_bias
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

    def _split_exp(self, x: Node, parts: int = 2, rate: int = 1) -> tuple[Node, Node]:
        """(shifted n, e) with exp(rate·x) = 2ⁿ(1 + rate·e)."""
        shifted = x * (rate / math.log(2)) + self._biased_shift
        r = self._reduced(x, shifted - self._biased_shift, _LOG2 / rate, parts)
        series = economised("exp", 2 * self.limits.eps)
        return shifted, (r * r) * horner([c * rate**k for k, c in enumerate(series, 1)], r) + r

    def _moderate_expm1(self, x: Node, parts: int = 2, rate: int = 1) -> Node:
        """expm1(rate·x)/rate."""
        shifted, excess = self._split_exp(clamp(x, -40 / rate, 40 / rate), parts, rate)
        scale = node("pow2", shifted)
        return scale * excess + (scale * (1 / rate) - 1 / rate)

    def exp(self, x: Node) -> Node:
        reach, shift = 1.25 * math.log(self.limits.max), self._biased_shift
        shifted, excess = self._split_exp(clamp(x, -reach, reach))
        # Two factors, so that overflow and gradual underflow happen in the last product.
        half = (shifted - shift) * 0.5 + shift
        rest = shifted - (half - shift)
        return node("unfused_mul", (excess + 1) * node("pow2", half), node("pow2", rest))

    def sigmoid(self, x: Node) -> Node:
        """One factor will do for exp(−x), since its bits end at zero and at infinity."""
        step = math.log(2)
        exponent = clamp(-x, -self.exponent_bias * step, (self.exponent_bias + 1) * step)
        # In float32, one part of log 2 is off by two roundings at the very end of the range.
        shifted, excess = self._split_exp(exponent, parts=1 if self.single else 2)
        return 1 / (node("pow2", shifted) * (excess + 1) + 1)

    def expm1(self, x: Node) -> Node:
        return where(x > 40, node("exp", x), self._moderate_expm1(x))

    def tanh(self, x: Node) -> Node:
        # Where one part of log 2 is too coarse, tanh is too flat for that to show.
        growth = self._moderate_expm1(x, parts=1, rate=2)
        return growth / (growth + 1)

    def log_of_normal(self, x: Node, offset: Node | float = 0) -> Node:
        """For an x that is positive, finite and not subnormal."""
        excess = node("mantissa", x) - 1
        if self.single:
            near_one = (excess * excess) * self._series("log1p", excess, 0.5) + excess
        else:
            s = excess / (excess + 2)
            square = s * s
            near_one = s * (square * self._series("log", square, 0.06) - excess) + excess
        return (node("exponent", x) - offset) * (math.log(2) / self.exponent_unit) + near_one

    def log(self, x: Node) -> Node:
        small = x < self.limits.tiny
        offset = where(small, 60 * self.exponent_unit, 0)
        usual = self.log_of_normal(where(small, x * 2.0**60, x), offset)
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
