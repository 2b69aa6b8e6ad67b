"""How fast things happen at typical states, and the precision that this takes."""

from __future__ import annotations

import torch
from torch import Tensor

from .._foundation.caching import cached
from .._foundation.precision import DIFFERENCE_STEP
from .._foundation.seeds import fixed_normals
from .._structure.structure import Structure
from .catalogue import scheme_for
from .scheme import Rates, Scheme

# Power iterations on the drift's Jacobian, of which the first half only finds the direction.
_ITERATIONS = 12


def measure_rates(scheme: Scheme, states: Tensor, resolution: Tensor) -> Rates:
    dynamics, states = scheme.dynamics, states[:64]
    free = dynamics.geometry.free
    here, felt = scheme.explicit_drift(states), free.felt(states)
    direction = fixed_normals(*states.shape)
    growths, nudge = [], DIFFERENCE_STEP * resolution
    for _ in range(_ITERATIONS):
        direction = direction / direction.norm(dim=1, keepdim=True)
        direction = (scheme.explicit_drift(states + nudge * direction) - here) / nudge * felt
        growths.append(direction.norm(dim=1))
    growth = torch.stack(growths[_ITERATIONS // 2 :]).log().mean(0).exp()
    stiff = float(growth.nan_to_num(0, 0, 0).quantile(0.8))
    explicit, crossing = (
        float((free.reduced(drift) / resolution).abs().mean(0).max())
        for drift in (here, dynamics.drift(states))
    )
    variances = (dynamics.noise(states[:16]) * felt / resolution).square().sum(-2)
    diffusing = variances.reshape(-1, len(resolution)).mean(0).max() / 2
    # Where every coordinate is free, any step is exact.
    return Rates(stiff, max(stiff, explicit), max(stiff, crossing, float(diffusing)) or 1.0)


@cached
def rates_of(structure: Structure, scheme: Scheme) -> Rates:
    return measure_rates(scheme, structure.states, structure.resolution)


@cached
def needs_double(structure: Structure) -> str | None:
    """Why float32 would not do, if it would not."""
    dynamics, states, resolution = structure.dynamics, structure.states, structure.resolution
    fastest, free = rates_of(structure, scheme_for(dynamics)).fastest, dynamics.geometry.free
    sizes = torch.cat([structure.spread, resolution, states.new_tensor([fastest])])
    if sizes.min() < 1e-6 or sizes.max() > 1e6:
        return "the system's scales are so far from 1 that their powers leave its range"
    if (free.reduced(states).abs().quantile(0.9, 0) > 200 * resolution).any():
        return "the states lie far from the origin, compared with the lengths that matter"
    if (drive := dynamics.geometry.drive) and drive.cycle * fastest > 200:
        return "a cycle of the drive takes so many steps that rounding would change its length"
    if pivots := list(free.pivots):
        velocity = dynamics.position_drift(states).mean(0)
        if (velocity[pivots].abs() > fastest * resolution[pivots]).any():
            return "the states drift far from the origin along a free direction"
    return None
