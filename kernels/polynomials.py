"""Polynomial approximations, derived here so that no coefficient is a magic number."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache

import numpy as np
import torch

from .graph import Node, const

# name: (coefficient of the k-th power, the interval's ends, terms that reach float64 accuracy)
_SERIES: dict[str, tuple[Callable[[int], Fraction], Fraction, Fraction, int]] = {
    # (sin r − r)/r³ and (cos r − 1)/r² in r², a little past r = π/2
    "sin": (
        lambda k: Fraction(-((-1) ** k), math.factorial(2 * k + 3)),
        Fraction(0),
        Fraction(5, 2),
        11,
    ),
    "cos": (
        lambda k: Fraction(-((-1) ** k), math.factorial(2 * k + 2)),
        Fraction(0),
        Fraction(5, 2),
        12,
    ),
    # (eʳ − 1 − r)/r² for |r| ≤ log(2)/2
    "exp": (lambda k: Fraction(1, math.factorial(k + 2)), Fraction(-7, 20), Fraction(7, 20), 14),
    # (log(1 + e) − e)/e² for 1 + e in [√½, √2]; only as long as float32 needs
    "log1p": (lambda k: Fraction(-((-1) ** k), k + 2), Fraction(-3, 10), Fraction(5, 12), 19),
    # 2(atanh s − s)/s³ in s²
    "log": (lambda k: Fraction(2, 2 * k + 3), Fraction(0), Fraction(3, 100), 11),
    # (atan t − t)/t³ in t², up to t = tan(π/8)
    "atan": (lambda k: Fraction(-((-1) ** k), 2 * k + 3), Fraction(0), Fraction(7, 40), 21),
    # √π erf(x)/2x in x², up to 1
    "erf": (
        lambda k: Fraction((-1) ** k, math.factorial(k) * (2 * k + 1)),
        Fraction(0),
        Fraction(1),
        19,
    ),
}
ERFC_REACH = 6.0
_ERFCX_DEGREE = 22


@cache
def _monic_chebyshev(degree: int, low: Fraction, high: Fraction) -> tuple[Fraction, ...]:
    if degree == 0:
        return (Fraction(1),)
    last = _monic_chebyshev(degree - 1, low, high)
    before = _monic_chebyshev(degree - 2, low, high) if degree > 1 else (Fraction(0),)
    middle, coupling = (low + high) / 2, (high - low) ** 2 / (8 if degree == 2 else 16)
    zero = Fraction(0)
    terms = zip((zero, *last), (*last, zero), (*before, zero, zero), strict=False)
    return tuple(shifted - middle * same - coupling * older for shifted, same, older in terms)


@cache
def economised(name: str, tolerance: float) -> list[float]:
    """A Taylor series, shortened in exact arithmetic by Chebyshev economisation."""
    coefficient, low, high, terms = _SERIES[name]
    series = [coefficient(k) for k in range(terms)]
    while True:
        degree = len(series) - 1
        tolerance -= 2 * abs(series[-1]) * float((high - low) / 4) ** degree
        if tolerance < 0:
            return [float(c) for c in series]
        chebyshev = _monic_chebyshev(degree, low, high)
        series = [c - series[-1] * t for c, t in zip(series[:-1], chebyshev, strict=False)]


def erfc_variable(x: Node) -> Node:
    """Maps [1, ERFC_REACH] onto [−1, 1], where exp(x²) erfc(x) is nearly a polynomial."""
    return 2.2 - 9.6 / (x + 2)


@cache
def scaled_erfc(degree: int) -> list[float]:
    def target(t: np.ndarray) -> np.ndarray:
        return np.array([math.exp(x * x) * math.erfc(x) for x in 9.6 / (2.2 - t) - 2])

    chebyshev = np.polynomial.chebyshev
    points = chebyshev.chebpts1(4 * degree)
    return chebyshev.cheb2poly(chebyshev.chebfit(points, target(points), degree)).tolist()


@cache
def erfcx_series() -> list[float]:
    """(1 + x) exp(x²) erfc(x) for all x ≥ 0, as a polynomial in (x − 4)/(x + 4)."""

    def target(t: np.ndarray) -> np.ndarray:
        x = 4 * (1 + t) / (1 - t)
        return (1 + x) * torch.special.erfcx(torch.from_numpy(x)).numpy()

    chebyshev = np.polynomial.chebyshev
    points = chebyshev.chebpts1(4 * _ERFCX_DEGREE)
    return chebyshev.cheb2poly(chebyshev.chebfit(points, target(points), _ERFCX_DEGREE)).tolist()


def horner(coefficients: Sequence[float], x: Node) -> Node:
    total = const(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total
