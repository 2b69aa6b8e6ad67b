"""Fluids, polymers and chains between baths, whose stationary law takes work to reach."""

import torch
from torch.nn.functional import pad

import torchcv as cv

from .row import row

SELF = {"entries": "mean-diagonal"}


def squares(q, space=3, box=None):
    """Of the distances of all pairs."""
    q = q.unflatten(-1, (-1, space))
    i, j = torch.triu_indices(q.shape[-2], q.shape[-2], 1)
    gap = q[..., i, :] - q[..., j, :]
    return (gap - box * (gap / box).round() if box else gap).square().sum(-1)


def wca(square):
    s = square**-3
    return torch.where(s > 0.5, 4 * s * (s - 1) + 1, 0)


def bonds(q):
    return q.unflatten(-1, (-1, 3)).diff(dim=-2)


def soft_fluid():
    return cv.Overdamped(
        lambda q: 10 * (1 - squares(q, box=4) / 2.25).relu().pow(3).sum(-1), 96, period=4
    )


@row(0.601, "simulation", rtol=1e-2, uncertainty=2e-3)
def soft_fluid_diffusion(**goal):
    return cv.effective_diffusion(soft_fluid(), **SELF, **goal)


def heated_chain(quartic, sites=16):
    """With fixed ends and a bath on each end site; and the mean current in its bonds."""

    def potential(q):
        r = pad(q, (1, 1)).diff()
        return (r**2 / 2 + quartic * r**4 / 4).sum(-1)

    def current(x):
        r, p = x[..., :sites].diff(), x[..., sites:]
        return -((p[..., :-1] + p[..., 1:]) * (r + quartic * r**3)).mean(-1) / 2

    friction, beta = [1, *[0] * (sites - 2), 1], [1 / 1.5, *[1] * (sites - 2), 1 / 0.5]
    return cv.Langevin(potential, sites, friction=friction, beta=beta), current


@row(0.2011, "simulation", 1, rtol=1e-2, uncertainty=7e-4)
@row(0.190983, "closed form of Rieder, Lebowitz and Lieb", 0, rtol=1e-2, seconds=10)
def heat_current(quartic, **goal):
    return cv.average(*heated_chain(quartic), **goal)


STRAIGHT = pad(0.97 * torch.arange(16.0)[:, None], (0, 2)).flatten()


def kremer_grest(start=None):
    def potential(q):
        return wca(squares(q)).sum(-1) - 33.75 * (1 - bonds(q).square().sum(-1) / 2.25).log().sum(
            -1
        )

    return cv.Langevin(potential, 48, friction=0.5, start=start)


@row(1 / 8, "closed form, kT over the whole friction", "straight", rtol=3e-2)
@row(1 / 8, "closed form, kT over the whole friction", "scattered", rtol=3e-2)
def polymer(start, **goal):
    return cv.effective_diffusion(
        kremer_grest(STRAIGHT if start == "straight" else None), **SELF, **goal
    )


def single_file():
    return cv.Langevin(lambda q: wca(squares(q, 1, 32)).sum(-1), 16, period=32)


@row(1 / 16, "closed form, kT over the whole friction", rtol=3e-2)
def single_file_diffusion(**goal):
    return cv.effective_diffusion(single_file(), **SELF, **goal)


def fene_chain():
    """And its shear stress."""

    def stress(q):
        r = bonds(q)
        return (r[..., 0] * r[..., 1] / (1 - r.square().sum(-1) / 10)).sum(-1)

    return cv.Overdamped(
        lambda q: -5 * (1 - bonds(q).square().sum(-1) / 10).log().sum(-1), 48
    ), stress


@row(85 / 6, "closed form", rtol=3e-2)
def fene_viscosity(**goal):
    return cv.estimate(*fene_chain(), **goal)


def rouse():
    return cv.Langevin(lambda q: bonds(q).square().sum((-1, -2)) / 2, 96)


@row(1 / 32, "closed form, kT over the whole friction")
def rouse_chain(**goal):
    return cv.effective_diffusion(rouse(), **SELF, **goal)


def ions():
    charges, (i, j) = torch.tensor([1.0, -1] * 8), torch.triu_indices(16, 16, 1)

    def potential(q):
        square = squares(q, box=4)
        return (
            10 * (1 - square).relu() ** 2
            + 3 * charges[i] * charges[j] * (1 - square / 4).relu() ** 2
        ).sum(-1)

    return cv.Overdamped(potential, 48, period=4)


@row(0.733, "simulation", rtol=5e-2, uncertainty=5e-3)
def ion_matrix(**goal):
    """The whole matrix is asked for, and the mean of its diagonal held to one entry's error."""
    matrix = cv.effective_diffusion(ions(), **goal)
    diagonal = matrix.value.diagonal()
    return matrix[0, 0] + (diagonal.mean() - diagonal[0])
