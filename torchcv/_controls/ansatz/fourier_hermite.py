"""ψ as waves in periodic positions times Hermite polynomials in their momenta."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cache, reduce
from typing import Any

import torch
from torch import Tensor, nn

from ..._dynamics.dynamics import Dynamics
from ..._foundation.functions import Function

_TENSORS = "table", "wavenumbers", "whitening"


def waves(angles: Tensor, count: int) -> Tensor:
    """1, then cosines and as many sines along a new last axis, each with a mean square of 1."""
    turns = angles[..., None] * torch.arange(1, count // 2 + 1).to(angles)
    parts = torch.ones_like(angles[..., None]), 2**0.5 * turns.cos(), 2**0.5 * turns.sin()
    return torch.cat(parts, -1)


def wave_slopes(count: int) -> Tensor:
    """The matrix that takes `waves` to their derivatives by the angle, from the right."""
    upper = torch.arange(count // 2 + 1, dtype=torch.float64).diag(count // 2)
    return upper - upper.T


@cache
def powers(dim: int, degree: int) -> list[tuple[int, ...]]:
    """Those of each polynomial up to this total `degree`: the even ones first, from the constant."""
    every = (n for n in itertools.product(range(degree + 1), repeat=dim) if sum(n) <= degree)
    return sorted(every, key=lambda n: (sum(n) % 2, sum(n)))


def hermites(z: Tensor, wanted: Sequence[Sequence[int]]) -> Tensor:
    """From (K, dim) to those with the `wanted` powers. They are orthonormal under the normal law."""
    each = [torch.ones_like(z), z]
    for n in range(1, max(map(max, wanted))):
        each.append((z * each[n] - n**0.5 * each[n - 1]) / (n + 1) ** 0.5)
    table, by_axis = torch.stack(each), enumerate(zip(*wanted, strict=True))
    return reduce(torch.mul, (table[list(n), :, axis] for axis, n in by_axis)).T


def lowering(dim: int, degree: int) -> Tensor:
    """For each momentum, the matrix that takes a row of coefficients to those of its derivative."""
    n = torch.tensor(powers(dim, degree), dtype=torch.float64)
    is_next = ((n[:, None] - n)[None] == torch.eye(dim)[:, None, None]).all(-1)
    return is_next * n.T.sqrt()[..., None]


class FourierHermite(nn.Module):
    """A function of the angles q·`wavenumbers` and of the standard normals p @ `whitening`.

    The `table` has an axis for the waves of each position, one for the outputs and one for the
    polynomials.
    """

    wavenumbers: Tensor
    whitening: Tensor
    lowering: Tensor
    acts_on_each_state = has_tangents = is_smooth = True

    def __init__(self, degree: int, shape: Sequence[int], tensors: dict[str, Tensor]) -> None:
        super().__init__()
        self.degree, self.shape = degree, tuple(shape)
        self.table = nn.Parameter(tensors["table"])
        for name in _TENSORS[1:]:
            self.register_buffer(name, tensors[name])
        self.register_buffer("lowering", lowering(len(self.wavenumbers), degree), persistent=False)

    @property
    def cells(self) -> list[int]:
        return [*self.table.shape[:-2], self.degree]

    def _factors(self, x: Tensor) -> tuple[list[Tensor], Tensor]:
        q, p = x.chunk(2, 1)
        angles = (q * self.wavenumbers.to(x)).unbind(1)
        found = list(map(waves, angles, self.table.shape))
        return found, hermites(p @ self.whitening.to(x), powers(len(found), self.degree))

    def _coefficients(self, factors: Sequence[Tensor]) -> Tensor:
        """Those of the polynomials, (K, outputs, polynomials), for these factors of each position."""
        products = reduce(lambda a, b: (a[:, :, None] * b[:, None]).flatten(1), factors)
        table = self.table.to(products).flatten(0, -3)
        return (products @ table.flatten(1)).unflatten(1, table.shape[1:])

    def forward(self, x: Tensor) -> Tensor:
        factors, polynomials = self._factors(x.reshape(-1, x.shape[-1]))
        values = (self._coefficients(factors) * polynomials[:, None]).sum(-1)
        return values.reshape((*x.shape[:-1], *self.shape))

    def tangents(
        self, dynamics: Dynamics, x: Tensor, drift: Tensor, signs: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """As `Equation.tangents`; with `signs`, of the function x ↦ ψ(signs·x)."""
        noise, dim = dynamics.noise(x), len(self.wavenumbers)
        if signs is not None:
            x, drift, noise = (each * signs.to(x) for each in (x, drift, noise))
        if noise[..., :dim].any():
            raise ValueError(
                "control must be for a system of the same kind, but it was made for one with "
                "momenta, and here noise acts on the positions"
            )
        (factors, polynomials), lower = self._factors(x), self.lowering.to(x)
        kicks, pushes = (each[..., dim:] @ self.whitening.to(x) for each in (noise, drift))
        slopes = polynomials @ lower.mT
        bends = torch.einsum("kci,kcj->kij", kicks, kicks).expand(len(x), -1, -1)
        bent = torch.einsum("ikh,igh->kg", torch.einsum("kij,jkh->ikh", bends, slopes), lower)
        generated = (pushes.T[..., None] * slopes).sum(0) + bent / 2
        rows = torch.stack([polynomials, generated, *slopes], 1)
        values, generated, by_momentum = (rows @ self._coefficients(factors).mT).split(
            [1, 1, dim], 1
        )
        for axis, speed in enumerate((drift[:, :dim] * self.wavenumbers.to(x)).T):
            moved = factors[axis] @ wave_slopes(factors[axis].shape[1]).to(x) * speed[:, None]
            along = self._coefficients([*factors[:axis], moved, *factors[axis + 1 :]])
            generated = generated + (along * polynomials[:, None]).sum(-1)[:, None]
        return values[:, 0], kicks @ by_momentum, generated[:, 0]

    def description(self) -> dict[str, Any]:
        return {"kind": "fourier-hermite", "degree": self.degree, "shape": self.shape}

    @classmethod
    def restored(
        cls, stored: dict[str, Any], tensors: dict[str, Tensor], size: int, own: Function | None
    ) -> FourierHermite:
        copies = {name: tensors[name].clone() for name in _TENSORS}
        return cls(stored["degree"], stored["shape"], copies)

    def in_words(self) -> str:
        waves = "×".join(map(str, self.cells[:-1]))
        return f"{waves} waves times Hermite polynomials up to degree {self.degree}"
