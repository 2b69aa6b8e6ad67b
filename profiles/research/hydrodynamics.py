"""Beads that drag the solvent along, cells that are not boxes, and a magnetic field."""

import math

import torch
from torch.nn.functional import pad

import torchcv as cv

from .row import TAU, row
from .soft_matter import SELF, bonds


def rotne_prager(q, radius=0.5):
    """With Yamakawa's form where beads overlap, and an own mobility of 1."""
    x, eye = q.unflatten(-1, (-1, 3)), torch.eye(3).to(q)
    gap = (x[..., :, None, :] - x[..., None, :, :]) / radius
    r = gap.norm(dim=-1)[..., None, None].clamp_min(1e-9)
    along = gap[..., :, None] * gap[..., None, :] / r**2
    far = (eye + along) * (0.75 / r) + (eye - 3 * along) * (0.5 / r**3)
    near = eye + (along - 3 * eye) * (3 / 32 * r)
    return torch.where(r > 2, far, near).transpose(-3, -2).reshape(*q.shape, -1)


def springs(q):
    return bonds(q).square().sum((-1, -2)) / 2


def centre(beads):
    return torch.eye(3).repeat(1, beads) / beads


SIMULATED = "Kirkwood's formula less a simulated correction, by profiles/zimm.py"


@row(0.24, SIMULATED, 16, rtol=1e-2, uncertainty=6e-4, seconds=120)
@row(0.42876, SIMULATED, 5, rtol=3e-3, uncertainty=2e-4)
@row(0.5546, SIMULATED, 3, rtol=3e-3, uncertainty=2e-4)
@row(0.684373, "quadrature", 2, rtol=3e-3)
def zimm_chain(beads, **goal):
    chain = cv.Overdamped(springs, 3 * beads, mobility=rotne_prager)
    return cv.effective_diffusion(chain, of=centre(beads), **SELF, **goal)


@row(0.42876, SIMULATED, rtol=1e-2, uncertainty=2e-4)
def zimm_chain_by_hand(beads=5, **goal):
    """With the usual lift before the factor, which the density does not know of."""

    def drift(q):
        force = pad(bonds(q), (0, 0, 1, 1)).diff(dim=-2).flatten(-2)
        return (rotne_prager(q) @ force[..., None])[..., 0]

    def noise(q):
        return torch.linalg.cholesky(2 * (rotne_prager(q) + 1e-4 * torch.eye(3 * beads)))

    chain = cv.SDE(drift, noise, 3 * beads, log_density=lambda q: -springs(q))
    return cv.effective_diffusion(chain, of=centre(beads), **SELF, **goal)


@row(0.325, "simulation", rtol=1e-2, uncertainty=5e-3)
def kink(sites=16, **goal):
    """A Frenkel–Kontorova ring. It repeats only when all of its sites move together."""

    def potential(q):
        stretch = torch.cat([q, q[..., :1] + TAU], -1).diff() - TAU / sites
        return (stretch**2 / 2 - q.cos()).sum(-1)

    ring = cv.Langevin(potential, sites, period=[[TAU] * sites])
    return cv.effective_diffusion(ring, of=[sites**-0.5] * sites, **goal)


@row(0.33465 * torch.eye(2), "a spectral solve")
def hexagonal_cell(**goal):
    waves = torch.tensor([[2, 0], [-1, math.sqrt(3)], [-1, -math.sqrt(3)]], dtype=torch.float64) / 2
    lattice = cv.Overdamped(
        lambda x: -(x @ waves.T).cos().sum(-1), 2, period=TAU * waves[:2].inverse().T
    )
    return cv.effective_diffusion(lattice, **goal)


@row([[0.2 / 25.04, -5 / 25.04], [5 / 25.04, 0.2 / 25.04]], "closed form, the inverse friction")
def magnetic_field(**goal):
    particle = cv.Langevin(lambda q: 0 * q[..., 0], 2, friction=[[0.2, -5], [5, 0.2]])
    return cv.estimate(particle, particle.velocity, **goal)
