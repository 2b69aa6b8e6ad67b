"""Particles, data and tables."""

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch.distributions import Categorical, Independent, MixtureSameFamily, Normal
from torch.nn.functional import grid_sample, softplus

import torchcv as cv

from .row import first, row, variance_of_first

DENSITY = 0.7
KNOTS = torch.linspace(-3, 3, 61, dtype=torch.float64)
TABLE = 2 * (KNOTS**2 - 1) ** 2


def box_of(n):
    return (n / DENSITY) ** (1 / 3)


def wca_fluid(n, cutoff=2 ** (1 / 6), energy=1, **options):
    """The system, and its shear stress times the volume. A longer cutoff adds the attraction."""
    shift = -4 * cutoff**-6 * (cutoff**-6 - 1)
    box, (i, j) = box_of(n), torch.triu_indices(n, n, 1)

    def pairs(q):
        q = q.unflatten(-1, (n, 3))
        gap = q[..., i, :] - q[..., j, :]
        gap = gap - box * (gap / box).round()
        square = gap.square().sum(-1)
        return gap, square, square**-3, square < cutoff**2

    def potential(q):
        _, _, s, near = pairs(q)
        return torch.where(near, 4 * energy * s * (s - 1) + energy * shift, 0).sum(-1)

    def stress(x):
        (gap, square, s, near), p = pairs(x[..., : 3 * n]), x[..., 3 * n :].unflatten(-1, (n, 3))
        force = torch.where(near, 24 * energy * s * (2 * s - 1) / square, 0)
        virial = force * gap[..., 0] * gap[..., 1]
        return (p[..., 0] * p[..., 1]).sum(-1) + virial.sum(-1)

    return cv.Langevin(potential, 3 * n, period=box, **options), stress


@row(0.1013, "LAMMPS", rtol=1e-2, uncertainty=5e-4, seconds=60)
def wca_diffusion(**goal):
    return cv.effective_diffusion(wca_fluid(108)[0], entries="mean-diagonal", **goal)


@row(0.995, "LAMMPS", rtol=3e-2, uncertainty=0.027, seconds=60)
def wca_viscosity(**goal):
    system, stress = wca_fluid(32)
    return cv.estimate(system, lambda x: stress(x) * (DENSITY / 32) ** 0.5, **goal)


def regression_data(d, n):
    r = np.random.default_rng(d)
    X, w = r.standard_normal((n, d)), 2 * r.standard_normal(d) / d**0.5
    return torch.tensor(X), torch.tensor(r.random(n) < 1 / (1 + np.exp(-X @ w))).double()


def logistic_potential(X, y):
    def potential(w):
        logits = w @ X.T
        return (softplus(logits) - y * logits).sum(-1) + w.square().sum(-1) / 2

    return potential


@row(1.142e-4, "simulation", 25, rtol=3e-3, uncertainty=5.7e-7, seconds=40)
@row(3.603e-3, "simulation", 10, rtol=3e-3, uncertainty=1.8e-5, seconds=40)
def regression(d, **goal):
    potential = logistic_potential(*regression_data(d, {10: 200, 25: 1000}[d]))
    return variance_of_first(potential, d, **goal)


@row(63.0869, "quadrature", uncertainty=5e-5)
def mixture(**goal):
    normals = Independent(Normal(torch.tensor([[-2.0, 0], [2, 0]]), 1), 1)
    target = MixtureSameFamily(Categorical(torch.tensor([0.3, 0.7])), normals)
    return variance_of_first(lambda q: -target.log_prob(q), 2, **goal)


def interval_of(x):
    """The interval of the table that holds x, and how far into it x lies."""
    place = (torch.searchsorted(KNOTS, x.contiguous()) - 1).clamp(0, len(KNOTS) - 2)
    return place, x - KNOTS[place]


@row(3.51270, "quadrature", uncertainty=5e-6)
def linear_table(**goal):
    def potential(q):
        place, past = interval_of(first(q))
        return TABLE[place] + past * (TABLE[place + 1] - TABLE[place]) / 0.1

    return variance_of_first(potential, 1, **goal)


@row(3.59221, "quadrature", uncertainty=5e-6)
def spline_table(**goal):
    c = torch.tensor(CubicSpline(KNOTS, TABLE).c)

    def potential(q):
        place, t = interval_of(first(q))
        return ((c[0, place] * t + c[1, place]) * t + c[2, place]) * t + c[3, place]

    return variance_of_first(potential, 1, **goal)


@row(3.51270, "quadrature", rtol=1e-2, uncertainty=5e-6)
def grid_table(**goal):
    image = (TABLE + 2 * KNOTS[:, None] ** 2)[None, None]

    def potential(q):
        grid = q.reshape(1, 1, -1, 2) / 3
        inside = grid_sample(image, grid, padding_mode="border", align_corners=True)
        return inside.reshape(q.shape[:-1]) + 50 * (q.abs() - 3).relu().square().sum(-1)

    return variance_of_first(potential, 2, **goal)
