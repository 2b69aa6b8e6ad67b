"""Curves, and hard problems in one or two coordinates."""

import numpy as np
import torch

import torchcv as cv

from .row import TAU, first, row

FRICTIONS, DEPTHS = np.geomspace(0.1, 10, 20), np.linspace(0.2, 2, 32)
HEIGHTS = torch.tensor(np.random.default_rng(0).standard_normal(48))


def particle(friction):
    return cv.Langevin(lambda q: -first(q).cos(), 1, friction=friction, period=TAU)


def washboard(depth):
    return cv.Overdamped(lambda x: -depth * first(x).cos(), 1, period=TAU)


@row(2.214129, "spectral solve, at the lowest friction", rtol=3e-3, uncertainty=5e-7)
def twenty_frictions(**goal):
    curve = cv.sweep(cv.mobility, particle, FRICTIONS, **goal)
    return curve[0] if curve.converged else curve


@row(np.i0(DEPTHS) ** -2, "closed form, 1/I₀²", rtol=2e-2)
def thirty_two_depths(**goal):
    return cv.sweep(cv.effective_diffusion, washboard, DEPTHS, **goal)[:, 0, 0]


@row(4.283214e-7, "spectral solve", uncertainty=5e-14, seconds=5)
def cold_particle(**goal):
    system = cv.Langevin(lambda q: -first(q).cos(), 1, beta=8, period=TAU)
    return cv.effective_diffusion(system, **goal)


@row(0.0929557, "quadrature", uncertainty=5e-8, seconds=5)
def fifty_waves(**goal):
    waves = TAU * torch.arange(1, 51, dtype=torch.float64) / 100
    phases = torch.tensor(np.random.default_rng(1).uniform(0, TAU, 50))
    system = cv.Overdamped(lambda x: 0.3 * (waves * x + phases).cos().sum(-1), 1, period=100)
    return cv.effective_diffusion(system, **goal)


@row(np.i0(1) ** -4, "closed form, but for Bessel functions of order 40", seconds=5)
def ripples(**goal):
    system = cv.Overdamped(lambda x: -first(x).cos() + (40 * first(x)).cos(), 1, period=TAU)
    return cv.effective_diffusion(system, **goal)


def _mean_exponential(heights):
    """Of their linear interpolation."""
    later = heights.roll(-1)
    return float(((later.exp() - heights.exp()) / (later - heights)).mean())


@row(1 / (_mean_exponential(HEIGHTS) * _mean_exponential(-HEIGHTS)), "closed form", seconds=5)
def table_of_heights(**goal):
    def potential(x):
        place = first(x) * len(HEIGHTS) / TAU
        left = place.floor().long() % len(HEIGHTS)
        return HEIGHTS[left] + (place - place.floor()) * (HEIGHTS.roll(-1) - HEIGHTS)[left]

    return cv.effective_diffusion(cv.Overdamped(potential, 1, period=TAU), **goal)
