"""Many dimensions. The plain rows use no control."""

import math

import torch
from measuring import PAPER_MOBILITY, momentum, paper, rotors
from scipy.integrate import quad

import torchcv as cv

from .row import row

HEIGHTS = torch.linspace(0.2, 1.2, 12, dtype=torch.float64)
TIGHT = {"rtol": 1e-4, "seconds": 300}


@row(float(PAPER_MOBILITY[0, 0]), "spectral solve", rtol=2e-3, uncertainty=5e-8)
def plain_paper(**goal):
    return cv.estimate(paper(), momentum, control=False, **goal)


@row(0.610, "simulation", 32, uncertainty=1e-3, **TIGHT)
@row(0.610, "simulation", 16, uncertainty=1e-3, **TIGHT)
@row(0.6105, "simulation", 5, uncertainty=2e-4, **TIGHT)
def ring(sites, **goal):
    return cv.estimate(rotors(sites), lambda x: x[..., sites:].sum(-1) / sites**0.5, **goal)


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
    Q = torch.linalg.qr(torch.randn(12, 12, generator=torch.Generator().manual_seed(0)).double()).Q
    system = cv.Overdamped(lambda x: (HEIGHTS * ((x @ Q.T) ** 2 - 1) ** 2).sum(-1), 12)
    return cv.estimate(system, lambda x: (x @ Q.T).sum(-1) / 12**0.5, **goal)
