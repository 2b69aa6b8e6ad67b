"""ψ as a sum over pairs of particles, whose derivatives cost about as much as their forces."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._dynamics.dynamics import Dynamics
from ..._foundation.functions import Function
from ...kernels import added_at, jet
from .backflow import Backflow
from .radial import GapMotion, Monomial, Radial, gaps, times, total

_TENSORS = "ends", "weights", "outputs", "coefficients"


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
        slots = (total(map(torch.mul, values, each)) for each in self.weights.to(values[0]))
        return torch.cat(list(slots), 1)

    def values(self, x: Tensor, box: Sequence[float]) -> Tensor:
        gap, square = gaps(x, self.ends, box)
        u = self.radial(square, self.coefficients)[0]
        return self.weighted([times(u, gap, each) for each in self.monomials])

    def derivatives(
        self, x: Tensor, box: Sequence[float], drift: Tensor, variances: Tensor
    ) -> tuple[list[Tensor], Tensor]:
        """Along each axis of the gap, and by the generator."""
        motion = GapMotion.of(x, self.ends, box, drift, variances)
        jets = motion.jets(self.radial(motion.square, self.coefficients), self.monomials)
        _, gradients, generated = zip(*jets, strict=True)
        return list(map(self.weighted, zip(*gradients, strict=True))), self.weighted(generated)


class PairSum(nn.Module):
    """Of `terms` for each kind of pair, in a `box` whose side is 0 along an axis without a period."""

    acts_on_each_state = is_termwise = is_smooth = True
    lattice = None

    def __init__(
        self,
        terms: Sequence[PairTerm],
        box: Sequence[float],
        shape: Sequence[int],
        backflow: Backflow | None = None,
    ) -> None:
        super().__init__()
        self.terms: Any = nn.ModuleList(terms)
        self.backflow = backflow
        self.box, self.shape = list(box), tuple(shape)

    @property
    def coefficients(self) -> list[Tensor]:
        """It is linear in all of them."""
        return [each.coefficients for each in (*self.terms, self.backflow) if each is not None]

    def _total(self, parts: Sequence[Tensor]) -> Tensor:
        outputs = torch.cat([each.outputs.flatten() for each in self.terms])
        values = torch.cat([*parts], 1)
        empty = values.new_zeros(len(values), math.prod(self.shape))
        return added_at(empty, 1, outputs.to(values.device), values)

    def forward(self, x: Tensor) -> Tensor:
        states = x.reshape(-1, x.shape[-1])
        found = self._total([each.values(states, self.box) for each in self.terms])
        if self.backflow is not None:
            found = found + self.backflow.values(states, self.box)
        return found.reshape((*x.shape[:-1], *self.shape))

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
        slopes, generated = slopes.unflatten(1, (-1, size)), self._total([g for _, g in found])
        if self.backflow is not None:
            more = self.backflow.derivatives(x, self.box, drift, sigma.square())
            slopes, generated = slopes + more[0], generated + more[1]
        return self(x).reshape(len(x), size), slopes * turn(sigma)[..., None], generated

    def description(self) -> dict[str, Any]:
        terms = [(each.radial, each.monomials) for each in self.terms]
        flow = self.backflow and (self.backflow.radial, self.backflow.axes)
        return {"kind": "pairs", "terms": terms, "box": self.box, "shape": self.shape, "flow": flow}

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
        if flow := stored["flow"]:
            held = (tensors[f"backflow.{name}"] for name in Backflow.TENSORS)
            flow = Backflow(Radial(*flow[0]), flow[1], *held)
        return cls(terms, stored["box"], stored["shape"], flow)

    def in_words(self) -> str:
        pairs = torch.cat([each.ends[:, 0] for each in self.terms], 1).unique(dim=1).shape[1]
        return f"radial functions on {pairs:,} pairs" + ", with backflow" * bool(self.backflow)
