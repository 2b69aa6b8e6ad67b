"""ψ as a cubic spline in one or two coordinates. Its graph is the same for any grid that fits."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from numpy.polynomial.polynomial import polyder
from torch import Tensor, nn

from ..._dynamics.drive import with_clock
from ..._dynamics.dynamics import Dynamics
from ..._foundation.functions import Function

# Six times the four B-splines that reach into a cell, by the power of the place in it.
_CUBICS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]])
ORDER = len(_CUBICS)
# As (power, derivative, spline, 1).
PIECES = torch.from_numpy(
    np.stack([np.pad(polyder(_CUBICS / 6, n), ((0, n), (0, 0))) for n in range(3)], 1)[..., None]
)
# A table is padded to this length times a power of four, so that one kernel serves many grids.
_LEAST_LENGTH = 2048


def padded_length(count: int) -> int:
    return _LEAST_LENGTH * 4 ** max(0, math.ceil(math.log(count / _LEAST_LENGTH, 4)))


def b_splines(z: Tensor, is_periodic: bool, frame: Sequence[Any], pieces: Tensor) -> list[Tensor]:
    """The cell of each z, and the B-splines there as (derivatives, splines, K).

    The `frame` has the place of the first cell, the cells in a unit, and the number of the last.
    """
    first, density, last = frame
    if is_periodic:
        t, rate = z - z.floor(), density
    else:
        # asinh z, in operations that a kernel has.
        sign, root = torch.where(z < 0, -1, 1).to(z), (1 + z * z).sqrt()
        t, rate = sign * (sign * z + root).log(), density / root
    u = (t - first) * density
    cell = u.detach().floor().clamp_min(0).clamp_max(last)
    s, (a, b, c, d) = u - cell, pieces
    values, *others = a + s * (b + s * (c + s * d))
    if others:
        slopes, bends = others[0] * rate, others[1] * (rate * rate)
        others = [slopes, bends if is_periodic else bends - slopes * (z / (root * root))]
    return [cell, torch.stack([values, *others])]


def generator_terms(drift: Tensor, noise: Tensor) -> Iterator[tuple[tuple[int, ...], Tensor]]:
    """Each term of L: its derivatives along each line, and its coefficient at each state."""
    lines = range(drift.shape[1])
    for i in lines:
        yield tuple(int(axis == i) for axis in lines), drift[:, i]
        for j in lines[i:]:
            both = (noise[..., i] * noise[..., j]).sum(1)
            yield tuple((axis == i) + (axis == j) for axis in lines), both / 2 if i == j else both


class Spline(nn.Module):
    """A function of z = x·`ways` − `centre`, with equal cells in z round a circle and in asinh z on
    a line. Past the last cell it goes on as in that.

    The rows of `frame` are the centre, the place of the first cell, the cells in a unit, the number
    of the last cell and the stride in the `table`.
    """

    ways: Tensor
    frame: Tensor
    offsets: Tensor
    pieces: Tensor
    acts_on_each_state = has_tangents = is_smooth = True
    # Whether the rounding of float32 coefficients would show in its residual.
    needs_double = False

    def __init__(
        self, periodic: Sequence[bool], shape: Sequence[int], tensors: dict[str, Tensor]
    ) -> None:
        super().__init__()
        self.periodic, self.shape = list(periodic), tuple(shape)
        self.table = nn.Parameter(tensors["table"])
        for name in ("ways", "frame", "offsets"):
            self.register_buffer(name, tensors[name])
        self.register_buffer("pieces", PIECES.clone())

    @property
    def cells(self) -> list[int]:
        return [round(last) + 1 for last in self.frame[3].tolist()]

    def _derivatives(self, z: Tensor, count: int) -> Tensor:
        """Those below the order `count` along each line, as (count, …, count, K, outputs)."""
        first = self.offsets.to(z)[:, None]
        factors = list[Tensor]()
        pieces = self.pieces.to(z)[:, :count]
        for y, turns, (centre, *frame, stride) in zip(
            z.T, self.periodic, self.frame.to(z).T, strict=True
        ):
            cell, splines = b_splines(y - centre, turns, frame, pieces)
            first, factors = first + cell * stride, [*factors, splines]
        # With the states along the last axis, a CPU works on whole vectors.
        parts = self.table.to(z).T[:, first.long()][:, None]
        for splines in factors:
            terms = parts.unflatten(2, (ORDER, -1))[:, :, None] * splines[:, :, None]
            parts = terms.sum(3).flatten(1, 2)
        return parts[:, :, 0].permute(1, 2, 0).unflatten(0, [count] * len(factors))

    def forward(self, x: Tensor, t: Tensor | float | None = None) -> Tensor:
        x = x if t is None else with_clock(x, t, x.shape[-1])
        z = x.reshape(-1, x.shape[-1]) @ self.ways.to(x)
        return self._derivatives(z, 1).reshape((*x.shape[:-1], *self.shape))

    def tangents(
        self, dynamics: Dynamics, x: Tensor, drift: Tensor, signs: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """As `Equation.tangents`; with `signs`, of the function x ↦ ψ(signs·x)."""
        ways = self.ways.to(x) if signs is None else signs.to(x)[:, None] * self.ways.to(x)
        parts, noise = self._derivatives(x @ ways, 3), dynamics.noise(x) @ ways
        terms = list(generator_terms(drift @ ways, noise))
        firsts = (parts[orders][:, None] for orders, _ in terms if sum(orders) == 1)
        slopes = map(torch.mul, noise.split(1, 2), firsts)
        generated = (factor[:, None] * parts[orders] for orders, factor in terms)
        return (
            parts[(0,) * len(self.periodic)],
            reduce(torch.add, slopes),
            reduce(torch.add, generated),
        )

    def description(self) -> dict[str, Any]:
        return {
            "kind": "spline",
            "periodic": self.periodic,
            "shape": self.shape,
            "double": self.needs_double,
        }

    @classmethod
    def restored(
        cls, stored: dict[str, Any], tensors: dict[str, Tensor], size: int, own: Function | None
    ) -> Spline:
        copies = {name: tensor.clone() for name, tensor in tensors.items()}
        spline = cls(stored["periodic"], stored["shape"], copies)
        spline.needs_double = stored["double"]
        return spline

    def in_words(self) -> str:
        return f"spline on {'×'.join(map(str, self.cells))} cells"
