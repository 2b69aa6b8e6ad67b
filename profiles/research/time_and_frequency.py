"""Correlation functions, spectra and periodic drives."""

import numpy as np
import responses
import torch
from measuring import paper

import torchcv as cv

from .gradients import parameter, slope
from .row import TAU, first, row

FREQUENCIES = np.r_[0, 0.4, 0.8, 1.6, np.linspace(0.05, 4, 60)]
LAGS = np.r_[1, 3, 6, np.linspace(0, 10, 100)]
PAPER_FREQUENCIES = np.linspace(0, 4, 32)
# The lags and frequencies for a Rouse chain of 16, and the rates of its stress.
DECADES = np.r_[0, np.geomspace(0.01, 100, 25)]
ROUSE = 8 * np.sin(np.arange(1, 16) * np.pi / 32) ** 2


def washboard():
    return cv.Langevin(lambda q: -first(q).cos(), 1, friction=0.5, period=TAU)


@row(
    lambda: responses.mobility(lambda q: -np.cos(q), 0.5, FREQUENCIES),
    "continued fraction",
    uncertainty=3e-7,
)
def mobility_spectrum(**goal):
    return cv.mobility(washboard(), frequencies=FREQUENCIES, entries="mean-diagonal", **goal)


@row(
    lambda: responses.momentum(lambda q: -np.cos(q), 1, 0.5).correlation(LAGS),
    "spectral solve",
    uncertainty=1e-5,
)
def velocity_autocorrelation(**goal):
    return cv.correlation(washboard(), lambda x: x[..., 1], lags=LAGS, **goal)


def paper_truth():
    potential = lambda a, b: -(np.cos(2 * a) + np.cos(b) + np.cos(a) * np.cos(b)) / 2
    each = [responses.momentum(potential, 2, 1, axis, degrees=14, steps=200) for axis in (0, 1)]
    return np.transpose([modes.spectrum(PAPER_FREQUENCIES) for modes in each])[..., None] * np.eye(
        2
    )


@row(paper_truth, "spectral solve", rtol=1e-4, uncertainty=1e-5, seconds=40)
def paper_spectrum(**goal):
    return cv.mobility(paper(), frequencies=PAPER_FREQUENCIES, **goal)


def rouse_stress():
    bonds = lambda q: q.unflatten(-1, (16, 3)).diff(dim=-2)
    chain = cv.Overdamped(lambda q: bonds(q).square().sum((-1, -2)) / 2, 48)
    return chain, lambda q: (bonds(q)[..., 0] * bonds(q)[..., 1]).sum(-1)


@row(np.exp(-np.outer(DECADES, ROUSE)).sum(1), "closed form", rtol=1e-2)
def rouse_relaxation(**goal):
    return cv.correlation(*rouse_stress(), lags=DECADES, **goal)


@row((1 / (ROUSE - 1j * DECADES[:, None])).sum(1), "closed form", rtol=1e-2)
def rouse_spectrum(**goal):
    return cv.estimate(*rouse_stress(), frequencies=DECADES, **goal)


def ratchet_drift(amplitude):
    return lambda x, t: -x.cos() - (2 * x).cos() / 2 + amplitude * (t[..., None] / 2).cos()


def ratchet(amplitude=1.5):
    return cv.SDE(ratchet_drift(amplitude), 0.6**0.5, 1, period=TAU, time_period=2 * TAU)


@row(-0.0654693, "spectral solve", uncertainty=5e-8)
def ratchet_velocity(**goal):
    return cv.average(ratchet(), ratchet_drift(1.5), **goal)


@row(0.600389, "spectral solve", uncertainty=5e-7)
def ratchet_diffusion(**goal):
    return cv.effective_diffusion(ratchet(), **goal)


@row([[0.600389, 0], [0, 0]], "spectral solve", uncertainty=5e-7)
def ratchet_with_own_clock(**goal):
    def drift(state):
        x, phase = state.unbind(-1)
        pull = -x.cos() - (2 * x).cos() / 2 + 1.5 * phase.cos()
        return torch.stack([pull, torch.full_like(x, 0.5)], -1)

    return cv.effective_diffusion(cv.SDE(drift, [0.6**0.5, 0], 2, period=TAU), **goal)


@row(-0.063988, "spectral solve", rtol=5e-2, uncertainty=5e-7)
def ratchet_by_amplitude(**goal):
    amplitude = parameter(1.5)
    return slope(cv.average, ratchet(amplitude), ratchet_drift(amplitude), by=[amplitude], **goal)


@row([0.23966, 0.25559], "numerical solve", rtol=3e-3, uncertainty=5e-6)
def stochastic_resonance(**goal):
    drift = lambda x, t: x - x**3 + 0.1 * (0.1 * t[..., None]).cos()
    lock_in = lambda x, t: 2 * x * torch.stack([(0.1 * t).cos(), (0.1 * t).sin()], -1)
    return cv.average(cv.SDE(drift, 0.3**0.5, 1, time_period=10 * TAU), lock_in, **goal)


@row(0.855, "closed form", rtol=3e-3)
def pulsing_noise(**goal):
    noise = lambda x, t: t.cos() + 1.1
    return cv.effective_diffusion(cv.SDE(torch.zeros_like, noise, 1, time_period=TAU), **goal)


@row(1, "closed form", rtol=3e-3)
def shaken_well(**goal):
    system = cv.SDE(lambda x, t: t.cos() - first(x), 1, 1, time_period=TAU)
    return cv.asymptotic_variance(system, first, **goal)
