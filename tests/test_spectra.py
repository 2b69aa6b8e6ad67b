"""Spectra and correlation functions, against closed forms."""

import math

import cases
import numpy as np
import pytest
import torch

import torchcv as cv
from profiles import responses
from torchcv._estimators.lag_weights import fourier_weights

first = lambda x: x[..., 0]
OMEGAS = np.array([0, 0.7, -2, 300])
LAGS = np.array([2.5, 0, 0.003, 1])
# Under this drift, and unit noise, the covariance is I/2.
TURNING = np.array([[-1.0, 2], [-2, -1]])


def turning():
    drift = lambda x: x @ torch.tensor(TURNING.T)
    return cv.SDE(drift, 1, 2, log_density=lambda x: -(x * x).sum(-1))


def holds(result, truth, rtol):
    truth, error = torch.tensor(truth), result.stderr + result.bias
    assert result.converged and result.value.shape == truth.shape
    assert error.max() <= rtol * result.value.abs().max()
    for part in ("real", "imag") if truth.is_complex() else ("real",):
        own, gap = getattr(result, part), getattr(result.value - truth, part).abs()
        assert (gap <= 4 * own.stderr + own.bias + 1e-7).all(), own


def test_the_weights_have_order_6_at_any_frequency():
    omegas = torch.tensor(OMEGAS)
    errors = []
    for step in (0.2, 0.1):
        decay = (-step * torch.arange(300, dtype=torch.float64)).exp().cdouble()
        sums = step * fourier_weights(step * omegas, 300) @ decay
        errors.append((sums - 1 / (1 - 1j * omegas)).abs())
    assert errors[0].max() < 1e-6
    assert math.log2(errors[0].max() / errors[1].max()) > 5.5


@pytest.mark.parametrize(
    ("control", "rtol"), [(False, 0.02), pytest.param(None, 1e-4, marks=pytest.mark.slow)]
)
def test_a_spectrum_has_the_sign_and_the_order_of_its_definition(control, rtol):
    truth = np.linalg.inv(-TURNING.T - 1j * OMEGAS[:, None, None] * np.eye(2)) / 2
    result = cv.estimate(
        turning(), lambda x: x, frequencies=OMEGAS, rtol=rtol, control=control, seed=0
    )
    holds(result, truth, rtol)
    assert (result.control is None) == (control is False)
    assert result.axes[0].values.tolist() == OMEGAS.tolist()


def test_a_poor_control_leaves_the_value_as_it_is():
    psi = lambda x: torch.stack([first(x).tanh(), first(x) ** 3], -1)
    g = lambda x: first(x) + 5
    control, goal = cv.Control(psi, lambda x: first(x).sin()), {"rtol": 0.02, "seed": 0}
    result = cv.estimate(cases.ou(), first, g, frequencies=OMEGAS, control=control, **goal)
    holds(result, 1 / (1 - 1j * OMEGAS), 0.02)
    assert result.control is control


@pytest.mark.slow
def test_a_trained_control_serves_all_frequencies():
    system = cv.Langevin(lambda q: -first(q).cos(), 1, friction=0.5, period=2 * math.pi)
    result = cv.mobility(system, frequencies=[0, 0.4, 0.8, 1.6], entries="diagonal", seed=0)
    truth = [0.7460758, 0.8482324 + 0.0103718j, 1.0449042 + 0.3846114j, 0.288537 + 0.6479953j]
    holds(result, np.array(truth)[:, None], 1e-3)
    assert result.variance.max() < 1e-4


@pytest.mark.slow
def test_a_spectrum_across_a_high_barrier():
    """The truth is from a Fourier solution with 129 modes."""
    system = cv.Overdamped(lambda x: 5 * (2 * first(x)).cos(), 1, period=2 * math.pi)
    omegas = np.r_[0, np.geomspace(1e-4, 10, 6)]
    result = cv.estimate(system, lambda x: first(x).sin(), frequencies=omegas, seed=0)
    modes = responses.on_a_circle(lambda x: 10 * np.sin(2 * x), np.ones_like, np.sin, np.sin, 129)
    assert result.converged
    assert (
        abs(result.value.numpy() - modes.spectrum(omegas)).max() < 1e-3 * result.value.abs().max()
    )


def test_the_mobility_of_an_overdamped_spring():
    system = cv.Overdamped(lambda x: (x * x).sum(-1), 2, beta=3)
    options = {"entries": "mean-diagonal", "rtol": 0.02, "control": False, "seed": 0}
    holds(cv.mobility(system, frequencies=OMEGAS, **options), 1 - 2 / (2 - 1j * OMEGAS), 0.02)


@pytest.mark.slow
def test_the_mobility_between_walls():
    slit = cv.Overdamped(lambda x: 0 * first(x), 2, walls=[(0, 1), None], beta=2)
    k, turns = np.pi * np.arange(1, 4001, 2), -1j * np.array([0, 2, 10])[:, None]
    truth = np.tile(np.diag([0j, 1]), (3, 1, 1))
    truth[:, 0, 0] = (8 / k**2 * turns / (k * k / 2 + turns)).sum(1)
    holds(cv.mobility(slit, frequencies=[0, 2, 10], rtol=0.04, seed=0), truth, 0.04)


def test_a_correlation_at_any_lags():
    rotation = lambda t: [[np.cos(2 * t), -np.sin(2 * t)], [np.sin(2 * t), np.cos(2 * t)]]
    truth = np.array([np.exp(-t) * np.array(rotation(t)) / 2 for t in LAGS])
    result = cv.correlation(turning(), lambda x: x + 3, lags=LAGS, rtol=0.01, seed=0)
    holds(result, truth, 0.01)
    assert result.axes[0].name == "lag" and result.plot().axes


def test_a_rough_observable_near_lag_zero():
    """Its correlation falls like a root, which no polynomial through the reads follows."""
    result = cv.correlation(cases.ou(), lambda x: first(x) > 0, lags=LAGS, rtol=0.02, seed=0)
    holds(result, np.arcsin(np.exp(-LAGS)) / (2 * np.pi), 0.02)


@pytest.mark.slow
def test_a_correlation_need_not_decay():
    deep = cv.Overdamped(lambda x: 30 * (first(x) ** 2 - 1) ** 2, 1)
    result = cv.correlation(deep, lambda x: first(x).sign(), lags=[0, 0.5], rtol=0.02, seed=0)
    holds(result, np.ones(2), 0.02)


def test_a_drive_is_in_the_correlation_and_not_in_the_spectrum():
    system = cv.SDE(lambda x, t: t.cos() - first(x), 1, 1, time_period=2 * math.pi)
    omegas, goal = np.array([0.5, 1]), {"rtol": 0.02, "seed": 0}
    holds(
        cv.correlation(system, first, lags=LAGS, **goal), np.exp(-LAGS) / 2 + np.cos(LAGS) / 4, 0.02
    )
    holds(cv.estimate(system, first, frequencies=omegas, **goal), 0.5 / (1 - 1j * omegas), 0.02)


def test_no_gradient_is_silently_left_out():
    scale = torch.tensor(1.0, requires_grad=True)
    f, goal = lambda x: scale * first(x), {"rtol": 0.1, "seed": 0}
    for result in (
        cv.estimate(cases.ou(), f, frequencies=1, **goal).real,
        cv.correlation(cases.ou(), f, lags=1, **goal),
    ):
        with pytest.raises(RuntimeError, match="no gradient"):
            (result.value.sum() + scale).backward()


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        (cv.estimate, {"frequencies": []}, "frequencies must be a sequence"),
        (cv.estimate, {"frequencies": [1j]}, "frequencies must be a real"),
        (cv.estimate, {"frequencies": [math.inf]}, "frequencies must be finite"),
        (cv.correlation, {"lags": [[1]]}, "lags must be a sequence"),
        (cv.correlation, {"lags": [-1]}, "lags must not be negative"),
        (cv.correlation, {"lags": [1], "dt": 0.1}, "dt must be None for a system"),
    ],
)
def test_what_is_refused(call, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(cases.ou(), first, **options)
