"""Smooth systems whose tails, wells or slow modes no single coordinate shows."""

import math

import torch
from scipy.linalg import hadamard

import torchcv as cv

from .row import first, row


def skewed():
    return cv.Overdamped(lambda x: (x.exp() - x).sum(-1), 8)


@row(15.8249, "closed form", rtol=1e-2, uncertainty=5e-5)
def skewed_average(**goal):
    return cv.average(skewed(), lambda x: x.square().sum(-1), **goal)


@row(28.849, "quadrature", rtol=3e-3, uncertainty=5e-4)
def skewed_integral(**goal):
    return cv.estimate(skewed(), lambda x: x.sum(-1), **goal)


@row(math.sqrt(math.e), "closed form", rtol=1e-2)
def funnel_average(**goal):
    def potential(q):
        v, x = first(q), q[..., 1:]
        return v * v / 2 + 2.5 * v + x.square().sum(-1) * (-v).exp() / 2

    return cv.average(cv.Overdamped(potential, 6), lambda q: q[..., 1] ** 2, **goal)


@row(1.522, "quadrature", rtol=1e-2, uncertainty=5e-4)
def rare_well(**goal):
    def potential(x):
        wells = torch.logaddexp(-(first(x) ** 2) / 2, -10 - (first(x) - 10) ** 2 / 2)
        return x[..., 1:].square().sum(-1) / 2 - wells

    return cv.estimate(cv.Overdamped(potential, 4), lambda x: 0.2 * first(x) + x[..., 1], **goal)


@row(1.1, "closed form", rtol=1e-2)
def weak_slow_mode(**goal):
    def drift(state):
        x, y = state.unbind(-1)
        return torch.stack([-x, -x - 0.01 * (y - x)], -1)

    system = cv.SDE(drift, [[2**0.5, 0], [2**0.5, 2e-5**0.5]], 2)
    return cv.estimate(system, lambda state: state[..., 1], **goal)


@row(1.1125, "quadrature", rtol=1e-2, uncertainty=5e-5)
def rotated_barrier(**goal):
    turn = torch.tensor(hadamard(4)).double() / 2

    def potential(x):
        y = x @ turn
        return 9 * (4 * first(y) ** 2 - 1) ** 2 + y[..., 1:].square().sum(-1) / 2

    f = lambda x: x @ (turn[1] + 0.06 * turn[0])
    return cv.estimate(cv.Overdamped(potential, 4), f, **goal)
