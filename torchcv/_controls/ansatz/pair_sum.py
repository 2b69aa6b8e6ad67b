"""ψ as a sum over pairs of particles, whose derivatives cost about as much as their forces."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._dynamics.dynamics import Dynamics
from ..._foundation.functions import Function
from ...kernels import added_at, jet

_TENSORS = "ends", "weights", "outputs", "coefficients"
# The axes of the gap that it multiplies.
Monomial = Sequence[int]


def _sum(terms: Iterable[Tensor]) -> Tensor:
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
    return gap, _sum(each * each for each in gap)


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


class PairTerm(nn.Module):
    """u(|d|²)·Σₘ wₘ·monomialₘ(d) for the gap d of each pair, with one function u for all of them.

    A pair adds to a few `outputs`, (slots, pairs), each with its own `weights`, (slots, monomials, pairs).
    """

    ends: Tensor
    weights: Tensor
    outputs: Tensor
    coefficients: Tensor

    def __init__(self, radial: Radial, monomials: Sequence[Monomial], *tensors: Tensor) -> None:
        super().__init__()
        self.radial, self.monomials = radial, [list(each) for each in monomials]
        for name, tensor in zip(_TENSORS, tensors, strict=True):
            self.register_buffer(name, tensor.clone(memory_format=torch.contiguous_format))

    def weighted(self, values: Sequence[Tensor]) -> Tensor:
        """From one (K, pairs) for each monomial to (K, slots·pairs)."""
        slots = (_sum(map(torch.mul, values, each)) for each in self.weights.to(values[0]))
        return torch.cat(list(slots), 1)

    def values(self, x: Tensor, box: Sequence[float]) -> Tensor:
        gap, square = gaps(x, self.ends, box)
        u = self.radial(square, self.coefficients)[0]
        return self.weighted([times(u, gap, each) for each in self.monomials])

    def derivatives(
        self, x: Tensor, box: Sequence[float], drift: Tensor, variances: Tensor
    ) -> tuple[list[Tensor], Tensor]:
        """Along each axis of the gap, and by the generator."""
        (gap, square), moves = gaps(x, self.ends, box), differences(drift, self.ends)
        shakes = [
            variances[:, a] + variances[:, b] for a, b in zip(*self.ends.to(x.device), strict=True)
        ]
        u, slope, bend = self.radial(square, self.coefficients)
        shaken = list(map(torch.mul, shakes, gap))
        of_u = slope * (2 * _sum(map(torch.mul, moves, gap)) + _sum(shakes))
        of_u = of_u + 2 * bend * _sum(map(torch.mul, shaken, gap))
        gradients, generated = [], []
        for monomial in self.monomials:
            gradient = [times(2 * slope * each, gap, monomial) for each in gap]
            total = times(of_u, gap, monomial)
            for axis in monomial:
                rest = _without(monomial, axis)
                gradient[axis] = gradient[axis] + times(u, gap, rest)
                total = total + times(u * moves[axis] + 2 * slope * shaken[axis], gap, rest)
                if axis in rest:
                    total = total + times(u * shakes[axis] / 2, gap, _without(rest, axis))
            gradients.append(gradient)
            generated.append(total)
        return list(map(self.weighted, zip(*gradients, strict=True))), self.weighted(generated)


class PairSum(nn.Module):
    """Of `terms` for each kind of pair, in a `box` whose side is 0 along an axis without a period."""

    acts_on_each_state = is_termwise = is_smooth = True
    lattice = None

    def __init__(
        self, terms: Sequence[PairTerm], box: Sequence[float], shape: Sequence[int]
    ) -> None:
        super().__init__()
        self.terms: Any = nn.ModuleList(terms)
        self.box, self.shape = list(box), tuple(shape)

    def _total(self, parts: Sequence[Tensor]) -> Tensor:
        outputs = torch.cat([each.outputs.flatten() for each in self.terms])
        values = torch.cat([*parts], 1)
        empty = values.new_zeros(len(values), math.prod(self.shape))
        return added_at(empty, 1, outputs.to(values.device), values)

    def forward(self, x: Tensor) -> Tensor:
        states = x.reshape(-1, x.shape[-1])
        total = self._total([each.values(states, self.box) for each in self.terms])
        return total.reshape((*x.shape[:-1], *self.shape))

    def tangents(
        self, dynamics: Dynamics, x: Tensor, drift: Tensor, signs: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """As `Equation.tangents`, of x ↦ ψ(signs·x)."""
        turn = (lambda y: y) if signs is None else (lambda y: y * signs.to(y))
        if (sigma := dynamics.own_noise(x)) is None or dynamics.noises != dynamics.size:
            return jet(lambda y: self(turn(y)).reshape(len(y), -1), x, dynamics.noise(x), drift)
        x, drift, size = turn(x), turn(drift), math.prod(self.shape)
        found = [each.derivatives(x, self.box, drift, sigma.square()) for each in self.terms]
        places, pulls = [], []
        for term, (gradient, _) in zip(self.terms, found, strict=True):
            places.append((term.ends[:, :, None] * size + term.outputs).flatten())
            pulls += [*gradient, *map(torch.neg, gradient)]
        empty = x.new_zeros(len(x), dynamics.size * size)
        slopes = added_at(empty, 1, torch.cat(places).to(x.device), torch.cat(pulls, 1))
        slopes = slopes.unflatten(1, (-1, size)) * turn(sigma)[..., None]
        return self(x).reshape(len(x), size), slopes, self._total([each for _, each in found])

    def description(self) -> dict[str, Any]:
        terms = [(each.radial, each.monomials) for each in self.terms]
        return {"kind": "pairs", "terms": terms, "box": self.box, "shape": self.shape}

    @classmethod
    def restored(
        cls, stored: dict[str, Any], tensors: dict[str, Tensor], size: int, own: Function | None
    ) -> PairSum:
        terms = [
            PairTerm(
                Radial(*radial), monomials, *(tensors[f"terms.{i}.{name}"] for name in _TENSORS)
            )
            for i, (radial, monomials) in enumerate(stored["terms"])
        ]
        return cls(terms, stored["box"], stored["shape"])

    def in_words(self) -> str:
        pairs = torch.cat([each.ends[:, 0] for each in self.terms], 1).unique(dim=1).shape[1]
        return f"radial functions on {pairs:,} pairs"
