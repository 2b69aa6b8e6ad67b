"""Conductivities of Brownian fluids, which a control on the pairs serves."""

import torch

import torchcv as cv

from .row import row
from .soft_matter import ions, squares, wca

DENSITIES = {"soft": 0.5, "wca": 0.4, "ions": 0.06}


def charges(count):
    return torch.tensor([1.0, -1.0], dtype=torch.float64).repeat(count // 2)


def dipole(count):
    """The weights of Σ eᵢxᵢ/√N."""
    return torch.outer(charges(count), torch.eye(3, dtype=torch.float64)[0]).flatten() / count**0.5


def brownian_fluid(kind, count=32):
    """Only the ions feel their charges: by Coulomb's law, with its force shifted to zero at 4."""
    box, (i, j) = (count / DENSITIES[kind]) ** (1 / 3), torch.triu_indices(count, count, 1)
    products = charges(count)[i] * charges(count)[j]

    def potential(q):
        square = squares(q, box=box)
        if kind == "soft":
            return 10 * (1 - square / 2.25).relu().pow(3).sum(-1)
        energy = wca(square)
        if kind == "ions":
            r = square.sqrt()
            energy = energy + torch.where(square < 16, 2 * products * (1 / r + r / 16 - 1 / 2), 0)
        return energy.sum(-1)

    return cv.Overdamped(potential, 3 * count, period=box)


@row(0.765, "simulation", rtol=3e-3, uncertainty=5e-3)
def soft_ion_conductivity(**goal):
    return cv.effective_diffusion(ions(), of=dipole(16), **goal)


@row(0.926, "simulation", "ions", rtol=2e-3, uncertainty=4e-3, seconds=120)
@row(0.625, "simulation", "wca", rtol=2e-3, uncertainty=6e-3, seconds=120)
@row(0.591, "simulation", "soft", rtol=2e-3, uncertainty=5e-3, seconds=120)
def conductivity(kind, **goal):
    return cv.effective_diffusion(brownian_fluid(kind), of=dipole(32), **goal)
