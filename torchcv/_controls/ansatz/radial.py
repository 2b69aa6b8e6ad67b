"""Functions of the gap between two particles, with their derivatives."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

# The axes of the gap that it multiplies.
Monomial = Sequence[int]


def total(terms: Iterable[Tensor]) -> Tensor:
    return reduce(torch.add, terms)


def _without(monomial: Monomial, axis: int) -> Monomial:
    return [each for place, each in enumerate(monomial) if place != monomial.index(axis)]


def times(factor: Tensor, gap: Sequence[Tensor], monomial: Monomial) -> Tensor:
    return reduce(torch.mul, (gap[axis] for axis in monomial), factor)


def differences(x: Tensor, ends: Tensor) -> list[Tensor]:
    """For each axis of space, (K, pairs). `ends` is (2, axes, pairs)."""
    return [x[:, first] - x[:, second] for first, second in zip(*ends.to(x.device), strict=True)]


def gaps(x: Tensor, ends: Tensor, box: Sequence[float]) -> tuple[list[Tensor], Tensor]:
    """Between the nearest images, and their squares."""
    pairs = zip(differences(x, ends), box, strict=True)
    gap = [each - side * (each / side).round() if side else each for each, side in pairs]
    return gap, total(each * each for each in gap)


class Radial(NamedTuple):
    """Functions of s = r², so that they are smooth where two particles coincide.

    They are polynomials in t = (1 − s/reach²)/(1 + s/length²), which mostly lies from `low` to `high`.
    With a `reach`, which is otherwise 0, the factor t³ takes them to zero with two derivatives.
    """

    length: float
    reach: float
    low: float = 0
    high: float = 1

    @property
    def _slope(self) -> float:
        return self.reach and self.reach**-2

    def variable(self, square: Tensor) -> tuple[Tensor, Tensor]:
        """t, and the inverse of its denominator."""
        inverse = 1 / (1 + square * self.length**-2)
        return (1 - square * self._slope) * inverse, inverse

    def __call__(self, square: Tensor, coefficients: Tensor) -> list[Tensor]:
        """u, and its first two derivatives in s."""
        (t, inverse), scale = self.variable(square), 2 / (self.high - self.low)
        z, (*lower, u) = (t - self.low) * scale - 1, coefficients.to(square)
        slope = half_bend = torch.zeros_like(u)
        for coefficient in reversed(lower):
            u, slope, half_bend = u * z + coefficient, slope * z + u, half_bend * z + slope
        slope, bend = slope * scale, half_bend * (2 * scale**2)
        if self.reach:
            bend = t * (6 * u + t * (6 * slope + t * bend))
            u, slope = t * t * t * u, t * t * (3 * u + t * slope)
        rate = -(self._slope + t * self.length**-2) * inverse
        found = [u, slope * rate, (bend * rate - slope * inverse * (2 * self.length**-2)) * rate]
        # The compiler finds this cutoff, and gives the loop a neighbour list.
        return [each.where(square < self.reach**2, 0) for each in found] if self.reach else found


class PairJet(NamedTuple):
    """A function of each pair's gap, its slopes along the gap's axes, and the generator of it."""

    value: Tensor
    gradient: list[Tensor]
    generated: Tensor


class GapMotion(NamedTuple):
    """Of some pairs' gaps: for each axis their drift, and the variance of their noise."""

    gap: list[Tensor]
    square: Tensor
    moves: list[Tensor]
    shakes: list[Tensor]

    @classmethod
    def of(
        cls, x: Tensor, ends: Tensor, box: Sequence[float], drift: Tensor, variances: Tensor
    ) -> GapMotion:
        shakes = [
            variances[:, a] + variances[:, b] for a, b in zip(*ends.to(x.device), strict=True)
        ]
        return cls(*gaps(x, ends, box), differences(drift, ends), shakes)

    def jets(self, radial: list[Tensor], monomials: Iterable[Monomial]) -> list[PairJet]:
        """Of each monomial times u, from what a `Radial` gives."""
        (gap, _, moves, shakes), (u, slope, bend) = self, radial
        shaken, found = list(map(torch.mul, shakes, gap)), []
        of_u = slope * (2 * total(map(torch.mul, moves, gap)) + total(shakes))
        of_u = of_u + 2 * bend * total(map(torch.mul, shaken, gap))
        for monomial in monomials:
            gradient = [times(2 * slope * each, gap, monomial) for each in gap]
            whole = times(of_u, gap, monomial)
            for axis in monomial:
                rest = _without(monomial, axis)
                gradient[axis] = gradient[axis] + times(u, gap, rest)
                whole = whole + times(u * moves[axis] + 2 * slope * shaken[axis], gap, rest)
                if axis in rest:
                    whole = whole + times(u * shakes[axis] / 2, gap, _without(rest, axis))
            found.append(PairJet(times(u, gap, monomial), gradient, whole))
        return found
