"""Slow, stiff or chaotic dynamics."""

import torch

import torchcv as cv

from .row import TAU, first, row, variance_of_first


def deep_wells(x):
    return 8 * (first(x) ** 2 - 1) ** 2


@row(413.692, "quadrature", uncertainty=5e-4)
def double_well(**goal):
    return variance_of_first(deep_wells, 1, **goal)


@row(109.279, "quadrature", uncertainty=5e-4)
def double_well_side(**goal):
    return cv.asymptotic_variance(cv.Overdamped(deep_wells, 1), lambda x: first(x) > 0, **goal)


@row(0.28396, "numerical solve", 10, rtol=3e-3, uncertainty=5e-6)
@row(0.061942, "numerical solve", 20, rtol=3e-3, uncertainty=5e-7)
def mueller_brown(temperature, **goal):
    height, a, b, c, x0, y0 = torch.tensor(
        [
            [-200, -100, -170, 15],
            [-1, -1, -6.5, 0.7],
            [0, 0, 11, 0.6],
            [-10, -10, -6.5, 0.7],
            [1, 0, -0.5, -1],
            [0, 0.5, 1.5, 1],
        ]
    )

    def potential(q):
        x, y = q[..., :1] - x0, q[..., 1:] - y0
        return (height * (a * x * x + b * x * y + c * y * y).exp()).sum(-1)

    return variance_of_first(potential, 2, beta=1 / temperature, **goal)


@row(0.012475, "numerical solve", uncertainty=5e-7)
def high_friction(**goal):
    return cv.mobility(cv.Langevin(lambda q: first(q).cos(), 1, friction=50, period=TAU), **goal)


@row(2.494 / (1840 + 1242.5), "closed form, kT over the whole friction", rtol=1e-2)
def bound_pair(**goal):
    k = TAU / 3
    bond = lambda q: -1000 * (k * (q[..., 0] - q[..., 1] - 0.28)).cos() / k**2
    pair = cv.Langevin(bond, 2, beta=1 / 2.494, mass=[23, 35.5], friction=[1840, 1242.5], period=3)
    return cv.estimate(pair, pair.velocity, **goal)


@row(24.00, "numerical solve", rtol=1e-2, uncertainty=5e-3, seconds=60)
def abc_flow(**goal):
    flow = lambda x: x.roll(1, -1).sin() + x.roll(-1, -1).cos()
    system = cv.SDE(flow, 0.02**0.5, 3, log_density=lambda x: 0 * first(x), period=TAU)
    return cv.estimate(system, lambda x: first(flow(x)), **goal)


@row(70.8, "simulation", rtol=1e-2, uncertainty=0.7, seconds=40)
def lorenz(**goal):
    def drift(state):
        x, y, z = state.unbind(-1)
        return torch.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], -1)

    return cv.estimate(cv.SDE(drift, 2, 3), first, **goal)


@row(0.7923431825, "mean minus harmonic mean of the diffusivity", rtol=3e-4)
def sharp_diffusivity(**goal):
    diffusivity = lambda x: 1 + 0.9 * (10 * x.sin()).tanh()
    slope = lambda x: 9 * x.cos() / (10 * x.sin()).cosh() ** 2
    noise = lambda x: (2 * diffusivity(x)).sqrt()
    system = cv.SDE(slope, noise, 1, log_density=lambda x: 0 * first(x), period=TAU)
    return cv.estimate(system, lambda x: first(slope(x)), **goal)


@row(3810, "numerical solve, to about 1%", rtol=1e-2, uncertainty=40, may_warn=True)
def funnel(**goal):
    def potential(q):
        v, x = q.unbind(-1)
        return v * v / 18 + v / 2 + x * x * (-v).exp() / 2

    return variance_of_first(potential, 2, **goal)
