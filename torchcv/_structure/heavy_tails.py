"""The directions in which a density falls off more slowly than an exponential."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn import functional

from .._foundation.functions import Function, gradient
from .._foundation.precision import ROUNDING
from .._foundation.seeds import fixed_normals
from .scales import Scales

# In standard deviations. A ridge of the density is followed out through these distances, in so many
# steps at each.
RADII, _STEPS = (16, 128, 1024, 8192), 40
# Over twice the distance, an exponential's logarithm falls twice as far, and a heavy tail's less.
_MOST_FALL = 1.6
_MOST_STARTS, _SAME_WAY = 128, 0.9


def standard_axes(scales: Scales) -> Tensor:
    """As rows, one standard deviation along each principal axis of the positions on lines."""
    dim = scales.dynamics.dim
    lengths = scales.spread[:dim] * (scales.periods[:dim] == 0)
    z = (scales.states - scales.centre)[:, :dim] / lengths.where(lengths > 0, math.inf)
    variances, axes = torch.linalg.eigh(z.T @ z / len(z))
    return (axes * variances.sqrt()).T[variances > ROUNDING**2] * lengths


def _highest_on_a_sphere(at: Function, z: Tensor, radius: float) -> Tensor:
    z, steps = radius * functional.normalize(z), torch.ones_like(z[:, :1])
    logs = at(z)
    for _ in range(_STEPS):
        slopes = gradient(at, z).nan_to_num(0, 0, 0)
        slopes = slopes - (slopes * z).sum(1, keepdim=True) * z / radius**2
        trial = radius * functional.normalize(z + steps * functional.normalize(slopes))
        better = ((reached := at(trial)) > logs)[:, None]
        z, logs = trial.where(better, z), reached.maximum(logs)
        if (steps := steps * torch.where(better, 1.3, 0.4)).max() < 0.05:
            break
    return z


def heavy_directions(scales: Scales, axes: Tensor) -> Tensor:
    """As unit rows in the coordinates of the `axes`, the heaviest first."""
    centre, log_density = scales.centre[: axes.shape[1]], scales.dynamics.log_density_at
    at = lambda z: log_density(centre + z @ axes)
    top = log_density(scales.states[:, : len(centre)]).max()
    z = fixed_normals(min(2 * len(axes), _MOST_STARTS // 2), len(axes))
    z = torch.cat([z, -z])
    for radius in RADII:
        if len(z):
            z = z[at(radius * functional.normalize(z)).isfinite()]
        if not len(z):
            break
        z = _highest_on_a_sphere(at, z, radius)
        near, far = top - at(z), top - at(2 * z)
        z = functional.normalize(z[order := near.argsort()][(far < _MOST_FALL * near)[order]])
        z = z[~((z @ z.T).abs() > _SAME_WAY).tril(-1).any(1)]
    return z[: len(axes)]
