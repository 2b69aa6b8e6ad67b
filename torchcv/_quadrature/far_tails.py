"""Heavy tails as chains of cells along straight lines, which can be solved exactly.

They know what comes from further out than trajectories go, and from excursions that outlast a window.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from .._foundation.functions import Function
from .._structure.heavy_tails import RADII, heavy_directions, standard_axes
from .._structure.structure import Structure

# The tail's width is measured at every so many of the cells.
_CELLS, _LINES, _WIDTH_STRIDE = 193, 4, 8
# A cell with less of the mass than this has none, and is given this much.
_EMPTY = 1e-40


def _either_side(cells: Tensor) -> tuple[Tensor, Tensor]:
    """The sums below and above each edge, along the second axis."""
    return cells[:, :-1].cumsum(1), cells[:, 1:].flip(1).cumsum(1).flip(1)


def _log_widths(log_density: Function, line: Tensor, across: Tensor) -> Tensor:
    """Of the volume round each point of a line, by Laplace's method. A tail may flare."""
    points = line[::_WIDTH_STRIDE, None]
    bends = 2 * log_density(points) - log_density(points + across) - log_density(points - across)
    widths = -bends.abs().nan_to_num(1, 1, 1).clamp_min(RADII[-1] ** -2).log().sum(1) / 2
    fine = functional.interpolate(widths[None, None], len(line), mode="linear", align_corners=True)
    return fine[0, 0]


@dataclass(frozen=True, eq=False)
class FarTails:
    """Tensors begin with (tails, cells), or (tails, edges). The `modes` are columns, on the edges."""

    states: Tensor
    masses: Tensor
    resistances: Tensor
    times: Tensor
    modes: Tensor

    @classmethod
    def of(cls, structure: Structure) -> FarTails | None:
        dynamics, log_density = structure.dynamics, structure.dynamics.log_density_at
        if not len(ways := heavy_directions(structure, axes := standard_axes(structure))):
            return None
        places = (math.asinh(RADII[-1]) * torch.linspace(-1, 1, _CELLS).double()).sinh()
        steps, centre = ways @ axes, structure.centre[: dynamics.dim]
        lines = centre + places[:, None] * steps[:, None]
        logs = log_density(lines) + (places.square() + 1).log() / 2
        if len(axes) > 1:
            acrosses = torch.linalg.svd(ways[:, None]).Vh[:, 1:] @ axes
            pairs = zip(lines, acrosses, strict=True)
            logs = logs + torch.stack([_log_widths(log_density, *pair) for pair in pairs])
        masses = logs.softmax(1).nan_to_num(0)
        # Several lines side by side, through typical states.
        typical = structure.states[:_LINES]
        along = (typical[:, : dynamics.dim] - centre) @ torch.linalg.pinv(axes) @ ways.T
        moves = (places[:, None] - along.T[:, None])[..., None] * steps[:, None, None]
        states = typical + functional.pad(moves, (0, dynamics.size - dynamics.dim))
        states = dynamics.geometry.inside(states.where(masses[..., None, None] > _EMPTY, typical))
        slowness = _slowness(structure, states[:, :, 0], steps) / masses.clamp_min(_EMPTY)
        resistances = places.diff().square() * (slowness[:, :-1] * slowness[:, 1:]).sqrt()
        below, above = _either_side(masses)
        # Where one side is empty, nothing is there to relax.
        resistances = resistances.where(below.minimum(above) > _CELLS * _EMPTY, 0)
        if not resistances.isfinite().all():
            return None
        roots = resistances.sqrt()
        green = ((below * roots)[..., None] * (above * roots)[:, None]).triu()
        times, modes = torch.linalg.eigh(green, "U")
        return cls(states.flatten(0, 2), masses, resistances, times.clamp_min(0), modes)

    def _currents(self, values: Tensor, met: Tensor | float = 1) -> Tensor:
        """(tails, edges, lines, n), whose products sum to ρ. Cells count as far as they are `met`."""
        values = values.nan_to_num(0, 0, 0).view(*self.masses.shape, _LINES, -1)
        masses = self.masses[..., None, None]
        sources = masses * (values - (masses * values).sum(1, keepdim=True)) * met
        below, above = _either_side(sources - masses * sources.sum(1, keepdim=True))
        # Summed from the lighter side, a current keeps its digits far out in a tail.
        currents = below.where(torch.lt(*_either_side(masses)), -above)
        return currents * (self.resistances / _LINES).sqrt()[..., None, None]

    def parts(self, values: Tensor, pair: Function) -> Tensor:
        """From the residuals at the `states` to what each mode adds to the result, by `times`."""
        amplitudes = torch.einsum("tem,teln->tmln", self.modes, self._currents(values))
        return pair(amplitudes).sum(2).flatten(0, 1)

    def missed(self, values: Tensor, pair: Function, duration: float) -> Tensor:
        """What comes from the cells that an excursion from the middle takes longer to reach."""
        is_below = torch.lt(*_either_side(self.masses))
        inwards = (self.resistances * is_below).flip(1).cumsum(1).flip(1)
        outwards = (self.resistances * ~is_below).cumsum(1)
        waits = functional.pad(inwards, (0, 1)) + functional.pad(outwards, (1, 0))
        met = -(-duration / waits).expm1()[..., None, None]
        whole, seen = (pair(self._currents(values, each)).sum((0, 1, 2)) for each in (1, met))
        return (whole - seen).abs()


def _slowness(structure: Structure, states: Tensor, steps: Tensor) -> Tensor:
    """The time in which each of the `steps` is diffused, at each of its states."""
    dynamics, x = structure.dynamics, states.flatten(0, 1)
    ways = steps[:, None].expand(-1, states.shape[1], -1).flatten(0, 1)
    if dynamics.has_momenta or (sigma := dynamics.diffusion(x)).ndim == 2:
        times = (ways.square() / dynamics.diffusivity(x)).nan_to_num(0, math.inf)
    else:
        times = 2 * (torch.linalg.pinv(sigma) @ ways[..., None])[..., 0].square()
    return times.sum(1).view(states.shape[:2])
