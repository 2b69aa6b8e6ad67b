"""Shear viscosity of a few soft discs in a periodic box: η = β ρ(σ, σ)/area for the stress σ."""

import torch
from common import options, save

import torchcv as cv

COUNT, BOX, STIFFNESS = 4, 2.5, 3.0
FIRST, SECOND = torch.triu_indices(COUNT, COUNT, 1)


def pairs(q):
    """The vector between each pair's nearest images, and how much the two overlap."""
    positions = q.unflatten(-1, (COUNT, 2))
    gaps = positions[..., FIRST, :] - positions[..., SECOND, :]
    gaps = gaps - BOX * torch.round(gaps / BOX)
    return gaps, (1 - gaps.square().sum(-1)).clamp_min(0)


def potential(q):
    return STIFFNESS * (pairs(q)[1] ** 3).sum(-1)


def stress(x):
    q, p = x.chunk(2, -1)
    gaps, overlap = pairs(q)
    virial = 6 * STIFFNESS * (overlap**2 * gaps[..., 0] * gaps[..., 1]).sum(-1)
    return ((p[..., 0::2] * p[..., 1::2]).sum(-1) + virial) / BOX


arguments = options(__doc__)
system = cv.Langevin(potential, dim=2 * COUNT, period=BOX)
result = cv.estimate(system, stress, rtol=0.1 if arguments.quick else 0.01, **arguments.shared)
print(f"viscosity {result}")
print(f"an ideal gas would have n/(2γβ) = {COUNT / BOX**2 / 2:.4f}")
save(result.plot(), arguments.output / "shear_viscosity.png")
