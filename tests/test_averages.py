"""Means over the stationary law."""

import math

import cases
import numpy as np
import pytest
import torch
from cases import TAU, first, half_square, meets, slope_of, washboard

import torchcv as cv
from profiles import solvers


def student(freedom):
    return cv.Overdamped(lambda x: (freedom + 1) / 2 * (x * x / freedom).log1p(), 1)


def test_a_mean_velocity():
    system = cv.Langevin(washboard, 1, force=1, friction=1.5, period=TAU)
    truth = solvers.with_inertia(lambda q: 1 - np.sin(q), lambda q: 1.5)[0]
    meets(cv.average(system, system.velocity, rtol=0.01, seed=0), truth, 0.01)


def test_a_control_takes_noise_and_bias_away():
    system = cv.SDE(lambda x: -x @ torch.tensor([[1.0, 2], [-2, 1]]), 1, 2)
    trained = cv.average(system, torch.square, rtol=1e-3, seed=0)
    meets(trained, [0.5, 0.5], 1e-3)
    assert trained.control is not None
    given = cv.Control(lambda x: half_square(x) / 2)
    exact = cv.average(system, half_square, rtol=1e-6, control=given, seed=0)
    meets(exact, 0.5, 1e-6)


def test_every_back_end_gives_the_same(backend):
    options = {"backend": backend, "device": cases.device_for(backend), "seed": 0}
    meets(cv.average(cv.Overdamped(half_square, 1), torch.square, **options), 1, 1e-3)


@pytest.mark.parametrize(
    ("system", "f", "truth"),
    [
        (cv.Overdamped(half_square, 1), lambda x: (12 * x).exp(), math.exp(72)),
        (cv.Langevin(half_square, 1), lambda x: (6 * x[..., 1]).exp(), math.exp(18)),
        (student(2.3), torch.square, 2.3 / 0.3),
    ],
    ids=["positions", "momenta", "a power"],
)
def test_weight_far_out_in_a_tail(system, f, truth):
    meets(cv.average(system, f, seed=0), truth, 1e-3)


def test_a_mean_that_does_not_exist():
    with pytest.warns(UserWarning, match="may not exist"):
        result = cv.average(student(2), torch.square, seed=0)
    assert result.bias.isinf().all() and not result.converged


def test_gradients():
    pulled = lambda force: cv.average(cv.Overdamped(torch.square, 1, force=force), first, seed=0)
    assert slope_of(pulled, 1) == pytest.approx(0.5, rel=1e-3)
    unknown = lambda rate: cv.SDE(lambda x: -rate * x, 2**0.5, 1)
    weighed = lambda weight: cv.average(unknown(1), lambda x: weight * x * x, rtol=0.05, seed=0)
    # The noise of a gradient's own samples is about 1%.
    assert slope_of(weighed, 2) == pytest.approx(1, abs=0.04)
    slope = slope_of(lambda rate: cv.average(unknown(rate), torch.square, rtol=0.05, seed=0), 1)
    assert slope == pytest.approx(-1, abs=0.04)
