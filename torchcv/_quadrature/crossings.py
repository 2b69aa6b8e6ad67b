"""Straight lines from one well to the next, along which the dynamics is solved exactly.

Motion that is kept to lines is slower than the real one. So for reversible dynamics they bound the
time of a crossing from above, in any dimension, and are exact if the barrier is flat.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._structure.filled_basins import FilledBasins
from .._structure.structure import Structure

# A line goes so many of a well's lengths past its centre.
_NODES, _REACH = 256, 7
_LINES_IN_ALL, _FEWEST_LINES, _MOST_LINES = 128, 4, 16


def _within_own_wells(logs: Tensor, places: Tensor) -> Tensor:
    """(links, nodes): false from where the density rises again, towards a further well."""
    before = logs.where(places < 0, math.inf).flip(1).cummin(1).values.flip(1)
    after = logs.where(places > 1, math.inf).cummin(1).values
    return logs <= before.minimum(after) + 1


@dataclass(frozen=True, eq=False)
class Crossings:
    """Tensors are (links, nodes, lines, ...). Each line runs from the lighter well to the heavier.

    Attributes:
        masses: of the nodes, which add up to 1 in the lighter well.
        resistances: to a flow of probability. Unless `is_bound`, they are for a noise that crosses
            the lighter well in a unit of time.
        committor: the chance of reaching the heavier centre before the lighter.
        central_lines: the nodes from centre to centre, in the chart and without an axis of lines.
        normals: ½σσᵀ times each is the step to the next node.
    """

    states: Tensor
    masses: Tensor
    resistances: Tensor
    committor: Tensor
    central_lines: Tensor
    normals: Tensor | None

    @classmethod
    def of(cls, basins: FilledBasins, links: Tensor, structure: Structure) -> Crossings:
        (heavy, light), density = links.T, basins.density
        points, middles = basins.points, basins.middles
        ways = basins.gaps(middles[heavy], middles[light])
        own, other = ((basins.inverses[each] @ ways[..., None])[..., 0] for each in (light, heavy))
        low, high = (_REACH / each.norm(dim=1, keepdim=True) for each in (own, other))
        places = (1 + low + high) * torch.linspace(0, 1, _NODES, dtype=low.dtype) - low
        spacing = (1 + low + high) / (_NODES - 1)
        count = max(_FEWEST_LINES, min(_MOST_LINES, _LINES_IN_ALL // len(links)))
        sideways = points[light, :count] - middles[light, None]
        along = sideways @ basins.inverses[light].mT @ own[..., None]
        sideways = sideways - along * (ways / own.square().sum(1, keepdim=True))[:, None]
        central = middles[light, None] + places[..., None] * ways[:, None]
        y = central[:, :, None] + sideways[:, None]
        logs = density.at(y)
        masses = logs.softmax(1).nan_to_num(0)
        masses = masses * _within_own_wells(masses.mean(2).log(), places)[..., None]
        # A user's function may overflow where there is no mass.
        states = basins.as_states(y.where(masses[..., None] > 0, basins.centres[0]))
        normals, slowness = None, (spacing * own.norm(dim=1, keepdim=True)).square()[..., None]
        steps = (spacing * ways)[:, None, None].expand_as(y)
        if structure.reflection is not None:
            normals = _against_the_noise(basins, states, steps)
        if normals is not None:
            slowness = (normals * steps).sum(3)
        resistances = slowness / masses.clamp_min(1e-150)
        between = resistances * ((places > 0) & (places < 1))[..., None]
        committor = (between.cumsum(1) - between / 2) / between.sum(1, keepdim=True)
        lighter = (masses * (1 - committor)).sum(1, keepdim=True).clamp_min(1e-150)
        return cls(states, masses / lighter, between * lighter, committor, central, normals)

    @property
    def steps(self) -> Tensor:
        return self.central_lines[:, 1] - self.central_lines[:, 0]

    @property
    def is_bound(self) -> bool:
        return self.normals is not None

    @property
    def shares(self) -> Tensor:
        """Of each link's barrier, for each node. Its lines count alike."""
        return (self.resistances / self.resistances.sum(1, keepdim=True)).nan_to_num(
            0
        ) / self.masses.shape[2]

    @property
    def rates(self) -> Tensor:
        """Of leaving each link's lighter well by it. A line that misses that well would spoil a mean."""
        return self.resistances.sum(1).reciprocal().nan_to_num(0, 0, 0).median(1).values

    def differences(self, values: Tensor) -> Tensor:
        """From values (·, n) at the states to the heavier well's mean less the lighter's, by line."""
        heavier, lighter = (self.masses * side for side in (self.committor, 1 - self.committor))
        weights = (heavier / heavier.sum(1, keepdim=True) - lighter).nan_to_num(0, 0, 0)
        return (weights[..., None] * values.nan_to_num(0, 0, 0).view(*weights.shape, -1)).sum(1)


def _against_the_noise(basins: FilledBasins, states: Tensor, steps: Tensor) -> Tensor | None:
    """(½σσᵀ)⁻¹·steps, if the lines are straight in the positions and the noise reaches everywhere."""
    dynamics = basins.density.chart.dynamics
    if dynamics.has_momenta or dynamics.geometry.bounds or dynamics.noises < dynamics.dim:
        return None
    sigma, flat = dynamics.diffusion(states.flatten(0, 2)), steps.flatten(0, 2)
    if sigma.ndim == 2:
        normals = 2 * flat / sigma.square()
    else:
        normals = 2 * (torch.linalg.inv_ex(sigma @ sigma.mT)[0] @ flat[..., None])[..., 0]
    return normals.view_as(steps) if normals.isfinite().all() else None
