"""Many dimensions. The plain rows use no control."""

import math

import torch
from measuring import PAPER_MOBILITY, momentum, paper, paper_potential, rotors
from scipy.integrate import quad

import torchcv as cv

from .row import row

HEIGHTS = torch.linspace(0.2, 1.2, 12, dtype=torch.float64)
TIGHT = {"rtol": 1e-4, "seconds": 300}


@row(float(PAPER_MOBILITY[0, 0]), "spectral solve", rtol=2e-3, uncertainty=5e-8)
def plain_paper(**goal):
    return cv.estimate(paper(), momentum, control=False, **goal)


def ring_problem(sites):
    return rotors(sites), lambda x: x[..., sites:].sum(-1) / sites**0.5


def wells_problem():
    Q = torch.linalg.qr(torch.randn(12, 12, generator=torch.Generator().manual_seed(0)).double()).Q
    system = cv.Overdamped(lambda x: (HEIGHTS * ((x @ Q.T) ** 2 - 1) ** 2).sum(-1), 12)
    return system, lambda x: (x @ Q.T).sum(-1) / 12**0.5


def copies_problem(count):
    """Independent copies of the paper's system, and the sum of their first momenta."""
    potential = lambda q: paper_potential(q.unflatten(-1, (count, 2))).sum(-1)
    system = cv.Langevin(potential, 2 * count, period=2 * math.pi)
    return system, lambda x: x[..., 2 * count :: 2].sum(-1) / count**0.5


def chain_problem(sites):
    """The energy current of examples/thermal_conductivity.py."""

    def potential(q):
        stretch = q.roll(-1, -1) - q
        return (q**2 / 2 + stretch**2 / 2 + stretch**4 / 8).sum(-1)

    def current(x):
        q, p = x.chunk(2, -1)
        stretch = q.roll(-1, -1) - q
        return -((p + p.roll(-1, -1)) / 2 * (stretch + stretch**3 / 2)).sum(-1) / sites**0.5

    return cv.Langevin(potential, sites), current


@row(float(PAPER_MOBILITY[0, 0]), "spectral solve", 16, uncertainty=5e-8, **TIGHT)
def copies(count, **goal):
    return cv.estimate(*copies_problem(count), **goal)


@row(0.610, "simulation", 128, uncertainty=1e-3, **TIGHT)
@row(0.610, "simulation", 32, uncertainty=1e-3, **TIGHT)
@row(0.610, "simulation", 16, uncertainty=1e-3, **TIGHT)
@row(0.6105, "simulation", 5, uncertainty=2e-4, **TIGHT)
def ring(sites, **goal):
    return cv.estimate(*ring_problem(sites), **goal)


@row(0.6105, "simulation", 5, rtol=2e-3, uncertainty=2e-4)
def plain_ring(sites, **goal):
    return ring(sites, control=False, **goal)


def one_well(height):
    """∫ F²/μ, where F(y) = ∫ tμ(t) dt up to y."""
    mu = lambda y: math.exp(-height * (y * y - 1) ** 2)
    flux = lambda y: quad(lambda t: t * mu(t), y, 5, epsabs=0)[0]
    return quad(lambda y: flux(y) ** 2 / mu(y), 0, 4)[0] / quad(mu, 0, 5)[0]


@row(sum(map(one_well, HEIGHTS.tolist())) / 12, "quadrature, well by well", **TIGHT)
def rotated_wells(**goal):
    return cv.estimate(*wells_problem(), **goal)
