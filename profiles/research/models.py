"""Forces, walls, boundaries and general friction."""

import torch
from scipy.special import i0
from torch.distributions import Beta, Gamma
from torch.nn.functional import pad

import torchcv as cv

from .row import TAU, first, row

CLOSED = "closed form"


def cosine(q):
    return -first(q).cos()


@row(0.411130, "quadrature of Reimann and co-workers, PRL 87, 010602", uncertainty=5e-7)
def tilted_diffusion(**goal):
    return cv.effective_diffusion(cv.Overdamped(cosine, 1, beta=10, force=1, period=TAU), **goal)


@row(0.368953, "Stratonovich's quadrature", uncertainty=5e-7)
def tilted_velocity(**goal):
    system = cv.Overdamped(cosine, 1, beta=10, force=1, period=TAU)
    return cv.average(system, lambda x: 1 - first(x).sin(), **goal)


@row(2.350752, "numerical solve", uncertainty=5e-7)
def tilted_langevin(**goal):
    system = cv.Langevin(cosine, 1, force=0.5, friction=0.5, period=TAU)
    return cv.effective_diffusion(system, **goal)


@row(1 / i0(6) ** 2, "closed form of Lifson and Jackson")
def high_barrier(**goal):
    system = cv.Overdamped(lambda x: 6 * first(x).cos(), 1, period=TAU)
    return cv.effective_diffusion(system, **goal)


@row([[4.1, 0, 0], [0, 4.1, 0], [0, 0, 0.5]], "closed form, D_t + v²/2D_r")
def active_particle(**goal):
    def swim(x):
        angle = x[..., 2]
        return torch.stack([2 * angle.cos(), 2 * angle.sin(), 0 * angle], -1)

    system = cv.SDE(swim, [0.2**0.5, 0.2**0.5, 1], 3, period=[None, None, TAU])
    return cv.effective_diffusion(system, **goal)


@row([[4 / 7, -2 / 7], [-2 / 7, 8 / 7]], "closed form, the inverse of the friction")
def friction_matrix(**goal):
    friction, mass = [[2, 0.5], [0.5, 1]], [[1, 0.3], [0.3, 2]]
    return cv.mobility(cv.Langevin(lambda q: 0 * first(q), 2, friction=friction, mass=mass), **goal)


@row(0.643192, "numerical solve", uncertainty=5e-7)
def varying_friction(**goal):
    system = cv.Langevin(cosine, 1, friction=lambda q: 1 + 0.8 * first(q).cos(), period=TAU)
    return cv.mobility(system, **goal)


@row(2, CLOSED, 2, rtol=3e-3)
@row(1 / 2, CLOSED, 1, rtol=3e-3)
@row(1 / 8, CLOSED, 0.5, rtol=3e-3)
def square_root(s, log_density=None, **goal):
    system = cv.SDE(lambda x: 1 - x, lambda x: s * x.sqrt(), 1, log_density=log_density)
    return cv.estimate(system, first, **goal)


@row(2, CLOSED, 2, rtol=3e-3)
@row(1 / 2, CLOSED, 1, rtol=3e-3)
@row(1 / 8, CLOSED, 0.5, rtol=3e-3)
def square_root_gamma(s, **goal):
    return square_root(s, lambda x: Gamma(2 / s**2, 2 / s**2).log_prob(first(x)), **goal)


@row(0.025, CLOSED, "sampled", rtol=3e-3)
@row(0.025, CLOSED, "clamped", rtol=3e-3)
@row(0.025, CLOSED, "bare", rtol=3e-3)
def wright_fisher(form, **goal):
    def noise(x):
        return (x * (1 - x)).clamp_min(0).sqrt() if form == "clamped" else (x * (1 - x)).sqrt()

    sampler = (lambda n: Beta(2.0, 2.0).sample((n, 1))) if form == "sampled" else None
    return cv.estimate(cv.SDE(lambda x: 1 - 2 * x, noise, 1, sampler=sampler), first, **goal)


@row(1 / 120, CLOSED)
def walls(**goal):
    return cv.estimate(cv.Overdamped(lambda x: 0 * first(x), 1, walls=(0, 1)), first, **goal)


@row(25 / 36, CLOSED, rtol=3e-3)
def stratonovich(**goal):
    system = cv.SDE(torch.neg, lambda x: (1 + 0.2 * x * x).sqrt(), 1, calculus="stratonovich")
    return cv.estimate(system, first, **goal)


@row(4.88, "simulation", rtol=5e-2, uncertainty=0.17, seconds=60)
def chain_with_end_baths(**goal):
    def potential(q):
        r = pad(q, (1, 1)).diff()
        return (r**2 / 2 + r**4 / 4).sum(-1)

    def current(x):
        r, p = x[..., :32].diff(), x[..., 32:]
        return -((p[..., :-1] + p[..., 1:]) * (r + r**3)).sum(-1) / (2 * 32**0.5)

    return cv.estimate(cv.Langevin(potential, 32, friction=[1, *[0] * 30, 1]), current, **goal)
