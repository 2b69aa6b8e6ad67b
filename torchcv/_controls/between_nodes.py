"""What a grid of harmonics misses of a system and its observables, at many positions of their own.

Two grids may both step over a thin wall. It turns back slow particles however thin it is, so the
density's misfit counts by its largest value.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from .._foundation.functions import Function
from ..kernels import sent
from .ansatz.fourier_hermite import hermites, waves
from .harmonics import Harmonics

_PROBES = 2**13
# Of a field's largest coefficient: a polynomial with none above this is left out, to save time.
_ABSENT = 1e-12
# Stands for a misfit that is not finite. Infinity times a zero would pass for no error.
_UNDEFINED = 1e100


class Misfits(NamedTuple):
    """By probe: its weight, the misfits of the log density and of G over its least rate, and those
    of each source."""

    weights: Tensor
    system: Tensor
    sources: list[Tensor]

    @property
    def share(self) -> float:
        """Of √(ρ(f, f)ρ(g, g)), by which the system's misfit may move ρ(f, g)."""
        return 2 * float(
            self.system.detach().abs().max().expm1().nan_to_num(_UNDEFINED, _UNDEFINED)
        )

    @property
    def sizes(self) -> Tensor:
        """The root mean squares of the sources' misfits, side by side."""
        squares = self.weights @ torch.cat(self.sources, 1).detach().square()
        return squares.sqrt().nan_to_num(_UNDEFINED, _UNDEFINED)


@cache
def _probes(dim: int) -> tuple[Tensor, Tensor]:
    """Angles and standard normals."""
    places = torch.quasirandom.SobolEngine(2 * dim).draw(_PROBES, dtype=torch.float64)
    angles, z = (places + 0.5 / _PROBES).chunk(2, 1)
    return 2 * torch.pi * angles, torch.special.ndtri(z)


def misfits(
    grid: Harmonics, sources: Sequence[tuple[Function, Tensor]], device: torch.device
) -> Misfits:
    """On the host, for sources with their fields. They can be differentiated if the fields can."""
    angles, z = _probes(len(grid.counts))
    factors = [waves(a, n) / n**0.5 for a, n in zip(angles.T, grid.counts, strict=True)]

    def at_probes(field: Tensor) -> Tensor:
        found = torch.tensordot(factors[0], grid.to_waves(field), 1)
        for factor in factors[1:]:
            found = (factor[:, None] @ found.flatten(2)).view(len(found), *found.shape[2:])
        return found

    q, dynamics = sent(angles / grid.wavenumbers, device), grid.dynamics
    system, nodal = (
        torch.cat([dynamics.log_density(at)[:, None], _varying_damping(grid, at)], 1).cpu()
        for at in (q, sent(grid.positions, device))
    )
    weights, found = system[:, 0].detach().softmax(0), []
    x = torch.cat([q, grid.momenta(sent(z, device))], 1)
    for source, field in sources:
        tops = field.detach().abs().flatten(0, -2).amax(0)
        kept = ~(tops <= _ABSENT * tops.max()) | (grid.degrees == 0)
        polynomials = hermites(z, grid.powers[kept].long().tolist())
        gaps = source(x).cpu() - (at_probes(field[..., kept]) @ polynomials[..., None])[..., 0]
        found.append(gaps - weights @ gaps)
    return Misfits(weights, system - at_probes(nodal.unflatten(0, grid.counts)), found)


def _varying_damping(grid: Harmonics, q: Tensor) -> Tensor:
    if grid.dynamics.is_additive:
        return q[:, :0]
    return grid.damping(q).flatten(1) / grid.least_rate
