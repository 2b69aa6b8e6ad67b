"""Correlation functions and spectra of stored series, against those of a rotating velocity."""

import math

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from torchcv import correlation, from_series

RATE, DT = 1 - 2j, 0.1
LAGS, OMEGAS = np.array([0, 0.1, 0.25, 0.7, 2, 30]), np.array([0, -1, 2, 5, 15, math.pi / DT])


def velocities(rng, length=4000, replicas=4):
    """Of z = x + iy with E[z̄(0) z(t)] = 2 exp(−RATE · t)."""
    a = np.exp(-RATE * DT)
    noise = rng.standard_normal((length, replicas, 2)) @ [1, 1j]
    noise[1:] *= math.sqrt(1 - abs(a) ** 2)
    z = lfilter([1], [1, -a], noise, axis=0)
    return np.stack([z.real, z.imag], -1)


def matrices(same, turned):
    return torch.tensor(np.array([[same, turned], [-turned, same]])).permute(2, 0, 1)


CORRELATION = matrices(np.exp(-RATE * LAGS).real, np.exp(-RATE * LAGS).imag)
POLES = 1 / (RATE - 1j * OMEGAS), 1 / (RATE.conjugate() - 1j * OMEGAS)
SPECTRUM = matrices((POLES[0] + POLES[1]) / 2, (POLES[0] - POLES[1]) / 2j)
CALLS = {
    "lag": (lambda *x, **more: correlation(*x, lags=LAGS, dt=DT, **more), CORRELATION),
    "frequency": (lambda *x, **more: from_series(*x, frequencies=OMEGAS, dt=DT, **more), SPECTRUM),
}


def assert_agrees(result, exact):
    assert result.converged and result.value.shape == exact.shape
    for found, truth in ((result.real, exact.real), (result.imag, (exact + 0j).imag)):
        assert ((found.value - truth).abs() <= 4 * found.stderr + found.bias).all()
    assert (result.stderr + result.bias).max() < 0.15 * exact.abs().max()


@pytest.mark.parametrize("axis", CALLS)
def test_all_entries(rng, axis):
    (call, exact), v = CALLS[axis], velocities(rng)
    result = call(v + 5)
    assert_agrees(result, exact)
    assert result.axes[0].name == axis and axis in str(result)
    assert_agrees(call(v[..., 0], 3 * v), 3 * exact[:, 0])
    assert_agrees(call(v * [1, 2], entries="diagonal"), exact[:, :1, 0] * torch.tensor([1, 4]))
    assert_agrees(call(v, entries="mean-diagonal"), exact[:, 0, 0])


@pytest.mark.slow
@pytest.mark.parametrize("axis", CALLS)
def test_errors_are_calibrated_at_each_point(rng, axis):
    call, trials = CALLS[axis][0], 30
    results = [call(velocities(rng, 3000, 2)[..., 0]) for _ in range(trials)]
    values, errors = (torch.stack([getattr(r, n) for r in results]) for n in ("value", "stderr"))
    ratio = values.std(0) / errors.square().mean(0).sqrt()
    assert ratio.log().abs().max() < 4 / math.sqrt(2 * trials)
    assert results[0].plot().axes


def test_the_bias_bounds_the_trapezoid_rule_at_each_frequency(rng):
    result = from_series(velocities(rng, 4000, 64)[::3, :, 0], frequencies=[4, 8, 10], dt=3 * DT)
    omegas = result.axes[0].values
    exact = (1 / (RATE - 1j * omegas) + 1 / (RATE.conjugate() - 1j * omegas)) / 2
    assert_agrees(result, exact)
    assert ((result.real.value - exact.real).abs() > 4 * result.real.stderr)[1:].all()


def test_a_faint_narrow_line_is_resolved(rng):
    a, size = np.exp(-0.004 + 1j), (30_000, 4)
    line = lfilter([1], [1, -a], rng.standard_normal((*size, 2)) @ [1, 1j], axis=0).real
    result = from_series(rng.standard_normal(size) + 0.008 * line, frequencies=1)
    height = 0.008**2 / (1 - abs(a) ** 2) / 2 / (1 - abs(a))
    assert abs(float(result.real[0]) - 0.5 - height) < 4 * result.real.stderr < height


def test_every_lag_at_once_and_its_gradient(rng):
    x = torch.tensor(rng.standard_normal(3000), requires_grad=True)
    result = correlation(x, lags=0.1 * torch.arange(3000.0), dt=0.1)
    scores = result.value[1:].detach() / result.stderr[1:]
    assert not result.bias.any() and abs(scores.std() - 1) < 0.1
    result.value[0].backward()
    assert float(x.grad @ x.detach()) == pytest.approx(2 * float(result[0]), rel=1e-3)


def test_faults(rng):
    x = rng.standard_normal(100)
    for lags, message in (([-1], "not be negative"), ([50], "be at most 49.5")):
        with pytest.raises(ValueError, match=f"lags must {message}"):
            correlation(x, lags=lags, dt=0.5)
    with pytest.raises(ValueError, match=r"frequencies must be at most 6.28.*π/dt"):
        from_series(x, frequencies=[7], dt=0.5)
    for call, _ in CALLS.values():
        with pytest.warns(UserWarning, match="too short|trend"):
            assert not call(rng.standard_normal(500).cumsum()).converged
        with pytest.warns(UserWarning, match="never moves"):
            assert not call(np.ones(500)).value.any()


def test_arguments_of_the_stored_form(rng):
    f, g = rng.standard_normal((2, 500))
    expected = correlation(f, g, lags=2, dt=1).value
    assert correlation(f, g=g, lags=2, dt=1).value == expected
    assert correlation(f=f, g=g, lags=2, dt=1).value == expected
    for series, options, message in (
        ((f, g, g), {"dt": 1}, "found 3 series"),
        ((f,), {"dt": 1, "rtol": 0.1}, "rtol applies to a system"),
        ((f,), {}, "dt must be a positive"),
    ):
        with pytest.raises(TypeError, match=message):
            correlation(*series, lags=2, **options)
