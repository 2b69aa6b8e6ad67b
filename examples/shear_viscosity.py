"""Shear viscosity and self-diffusion of a dense fluid of Weeks–Chandler–Andersen particles.

The viscosity is β ρ(σ, σ)/volume for a shear stress σ. The bath's friction enters both numbers.
"""

import torch
from common import options, save

import torchcv as cv

arguments = options(__doc__)
COUNT, DENSITY = (16, 0.5) if arguments.quick else (64, 0.7)
BOX = (COUNT / DENSITY) ** (1 / 3)
FIRST, SECOND = torch.triu_indices(COUNT, COUNT, 1)


def pairs(q):
    """The vector between each pair's nearest images, and its square."""
    positions = q.unflatten(-1, (COUNT, 3))
    gaps = positions[..., FIRST, :] - positions[..., SECOND, :]
    gaps = gaps - BOX * torch.round(gaps / BOX)
    return gaps, gaps.square().sum(-1)


def potential(q):
    """Lennard-Jones, cut off at its minimum and shifted to zero there."""
    square = pairs(q)[1]
    return torch.where(square < 2 ** (1 / 3), 4 * (square**-6 - square**-3) + 1, 0).sum(-1)


def stresses(x):
    """The xy, yz and zx entries, over the root of the volume."""
    q, p = x.chunk(2, -1)
    (gaps, square), p = pairs(q), p.unflatten(-1, (COUNT, 3))
    push = torch.where(square < 2 ** (1 / 3), 24 * (2 * square**-7 - square**-4), 0)
    virial = (push[..., None] * gaps * gaps.roll(-1, -1)).sum(-2)
    return ((p * p.roll(-1, -1)).sum(-2) + virial) / BOX**1.5


fluid = cv.Langevin(potential, dim=3 * COUNT, period=BOX)
shared = {"entries": "mean-diagonal", **arguments.shared}
viscosity = cv.estimate(fluid, stresses, rtol=0.2 if arguments.quick else 0.03, **shared)
diffusion = cv.effective_diffusion(fluid, rtol=0.2 if arguments.quick else 0.01, **shared)
print(f"{COUNT} particles at density {DENSITY}")
print(f"viscosity {viscosity}\nself-diffusion {diffusion}")
save(viscosity.plot(), arguments.output / "shear_viscosity.png")
save(diffusion.plot(), arguments.output / "self_diffusion.png")
