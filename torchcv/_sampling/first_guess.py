"""Where to begin a burn-in, knowing nothing of the SDE's units."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor
from torch.nn import functional

from .._dynamics.dynamics import Dynamics
from .._foundation.seeds import fixed_normals
from .._foundation.trial_states import generic_states, trial_states
from .._structure.wells import NotConfining
from .phases import at_few_phases

# The first step is a hundredth of the time in which the noise crosses the scale. This many times the
# drift that balances the noise moves a state by about that scale in it.
_STEEPEST, _MOST_HALVINGS = 100, 16


def _origin(dynamics: Dynamics) -> Tensor:
    """The first of some usual states that has noise and a finite drift."""
    geometry, dim = dynamics.geometry, dynamics.dim
    usual = torch.tensor([0, 1, 0.5], dtype=torch.float64)[:, None].expand(-1, dim)
    low, high = geometry.bounds.limits(usual)
    margin = ((high - low) / 2).clamp_max(1)
    usual = usual.clamp(low + margin, high - margin)
    batches = itertools.chain(
        [usual if dynamics.start is None else dynamics.start[:, :dim]],
        trial_states(generic_states(dim)),
    )
    for q in map(geometry.inside, batches):
        x = functional.pad(geometry.free.reduced(q), (0, dynamics.size - dim))
        noisy = dynamics.noise(x).flatten(1).square().sum(1) > 0
        if (usable := noisy & dynamics.is_defined(q)).any():
            return x[usable][:1]
    return functional.pad(usual[:1], (0, dynamics.size - dim))


def first_guess(dynamics: Dynamics, count: int) -> tuple[Tensor, float]:
    """States at the smallest scale where the drift can balance the noise, and their rate."""
    geometry, dim = dynamics.geometry, dynamics.dim
    there = at_few_phases(geometry, _origin(dynamics).expand(count, -1))
    clock = [*range(geometry.drive.axis, dynamics.size, dim)] if geometry.drive else []
    normals = fixed_normals(count, dynamics.size)
    normals[:, clock] = 0
    ways, momenta = geometry.free.reduced(normals[:, :dim]), dynamics.momenta(normals[:, dim:])
    circles = [p / (2 * math.pi) for i, p in enumerate(geometry.periods) if p and i not in clock]
    widths = [(b - a) / 4 for a, b in zip(geometry.bounds.lows, geometry.bounds.highs, strict=True)]
    room = min([*circles, *widths]) if ways.any() else 1.0
    felt = geometry.free.felt(there)
    origins = there if clock else there[:1]
    noise = float((felt * dynamics.noise(origins[:16])).square().sum((1, 2)).mean())
    drift = dynamics.drift(origins)
    balance = noise / 4
    if dynamics.has_momenta:
        velocities = dynamics.position_drift(torch.cat([ways, momenta], 1))
        # A force has to balance kT.
        balance = float((momenta * velocities).mean())

    def states(scale: float, count: int) -> Tensor:
        x = there[:count] + functional.pad(scale * ways[:count], (0, dynamics.size - dim))
        x = dynamics.mirrored(x)
        if not geometry.curved:
            return x
        return x.where(dynamics.is_defined(x[:, :dim])[:, None], there[:count])

    def pulls(x: Tensor) -> Tensor:
        return (felt * (dynamics.drift(x) - drift[: len(x)])).norm(dim=1)

    for scale in torch.logspace(-15, 15, 61).tolist():
        x = states(scale, 16)
        pull = pulls(x).nanmean()
        # A constant drift confines too, against a wall.
        pull = pull + drift[0, [axis + dynamics.size - dim for axis in geometry.bounds.axes]].norm()
        hemmed = geometry.curved and (x == there[:16]).all(1).double().mean() > 0.5
        if hemmed or scale >= room or scale * pull >= balance:
            # Half of the chains start close together, and half far apart.
            ways[: count // 2] *= 0.1
            for _ in range(_MOST_HALVINGS):
                # On a steep side, the first step would throw a state out of reach.
                x = states(2 * scale, count)
                if not (is_steep := scale * pulls(x) > _STEEPEST * balance).any():
                    break
                ways[is_steep] /= 2
            x[:, dim:] = momenta
            x = at_few_phases(geometry, x)
            if dynamics.has_momenta:
                crossing = float(velocities.std(0).norm()) / scale
                return x, crossing + noise / float(momenta.var(0)[: geometry.own_dim].min())
            return x, (noise or 1.0) / scale**2
    raise NotConfining(
        "the drift does not confine: it never balances the noise, so there is no stationary law"
    )
