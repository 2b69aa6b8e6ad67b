"""Matrices that follow linear combinations, fluxes of mixtures, and what short runs may claim."""

import math

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from torchcv import from_series


def chain(rng, a, size=(20_000, 1)):
    """AR(1) with unit innovations, whose ρ is 1 / 2(1 − a)²."""
    return lfilter([1], [1, -a], rng.standard_normal((size[0] + 200, *size[1:])), axis=0)[200:]


def assert_agrees(result, exact):
    assert result.converged
    assert ((result.value - torch.as_tensor(exact)).abs() < 4 * result.stderr + result.bias).all()


def test_a_matrix_follows_linear_combinations(rng):
    fluxes = np.stack([chain(rng, 0.8), chain(rng, 0.9)], -1)
    mixes = [torch.tensor(rows).double() for rows in ([[1, 3], [0, 1]], [[1, -200], [2, 50]])]
    first, second = (from_series(fluxes @ mix.numpy().T) for mix in mixes)
    assert_agrees(first, mixes[0] @ torch.tensor([12.5, 50]).double().diag() @ mixes[0].T)
    change = mixes[1] @ mixes[0].inverse()
    torch.testing.assert_close(change @ first.value @ change.T, second.value, rtol=1e-6, atol=0)
    rho, alone = (first.value + first.value.T) / 2, from_series(fluxes[..., 0])
    assert abs(rho[0, 0] - rho[0, 1] ** 2 / rho[1, 1] - alone.value) < alone.stderr


def test_components_that_sum_to_zero(rng):
    first, second = chain(rng, 0.5, (4000, 2)), chain(rng, 0.0, (4000, 2))
    result = from_series(np.stack([first, second, -first - second], -1))
    assert_agrees(result, [[2, 0, -2], [0, 0.5, -0.5], [-2, -0.5, 2.5]])
    assert result.value.sum(0).abs().max() < 1e-9


def test_given_is_unchanged_by_its_own_multiples(rng):
    heat, mass = chain(rng, 0.8), chain(rng, 0.9)
    plain, mixed = (from_series(heat + c * mass, given=mass) for c in (0, 3000))
    assert_agrees(mixed, 12.5)
    assert mixed.stderr < 2 * from_series(heat).stderr
    torch.testing.assert_close(mixed.interval(), plain.interval(), rtol=1e-6, atol=0)


def test_given_takes_the_multiple_that_lowers_rho_and_not_the_variance(rng):
    # The echo is uncorrelated with the mass flux at lag zero, and the same flux in the long run.
    own, mass = chain(rng, 0.0, (4000, 4, 2)), chain(rng, 0.0, (4003, 4))
    fluxes = own + np.stack([2 * mass[:-3], -mass[3:]], -1)
    dependent = np.stack([mass[3:], -2 * mass[3:], np.ones_like(mass[3:])], -1)
    result = from_series(fluxes, given=dependent)
    assert_agrees(result, 0.5 * np.eye(2))
    assert torch.equal(result.value, result.value.T)
    assert_agrees(from_series(fluxes, given=mass[3:], entries="mean-diagonal"), 0.5)
    assert_agrees(from_series(fluxes[..., 0], fluxes[..., 1], given=mass[3:]), 0.0)


def test_bad_given(rng):
    flux = chain(rng, 0.5, (2000, 2))
    with pytest.raises(ValueError, match=r"given must .*\(2000, 2\) for f and \(1999, 2\)"):
        from_series(flux, given=flux[1:])
    with pytest.raises(ValueError, match=r"NaN at given\[0, 0\]"):
        from_series(flux, given=flux * math.nan)
    with pytest.raises(ValueError, match="frequency zero"):
        from_series(flux, given=flux[::-1], frequencies=[1])
    with pytest.warns(UserWarning, match="f never moves"):
        from_series(flux, given=3 * flux)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:from_series")
def test_short_runs_of_a_liquid_are_not_low(rng):
    # A smooth fall within a few steps, and a tail with half of ρ, as a liquid's stress has.
    fast = lfilter([1], [1, -1.2, 0.4], rng.standard_normal((1300, 60, 3)), axis=0)[200:]
    stress = fast + 0.17 * chain(rng, 0.96, (1100, 60, 3))
    rho = (1 / 0.2**2 + (0.17 / 0.04) ** 2) / 2
    results = [from_series(stress[:, [k]], entries="mean-diagonal") for k in range(60)]
    # A warning that spared any of these would spare the low ones.
    assert not any(
        from_series(stress[:500, [k]], entries="mean-diagonal").converged for k in range(20)
    )
    spared = [result for result in results if result.converged]
    values = np.array([float(result) for result in spared])
    assert len(spared) >= 50
    assert abs(values.mean() - rho) < 3 * values.std() / math.sqrt(len(values))
    covered = [low <= rho <= high for low, high in (result.interval() for result in spared)]
    assert np.mean(covered) > 0.95 - 3 * math.sqrt(0.05 * 0.95 / len(spared))


def test_a_short_oscillation_may_hide_its_tail(rng):
    swing = lfilter([1], [1, -1.4, 0.72], rng.standard_normal(900))[200:]
    with pytest.warns(UserWarning, match="may hide a slow tail"):
        from_series(swing)


@pytest.mark.parametrize("levels", [[1, 1, 1, 1], [1, 2, 3, 4]])
def test_chains_that_never_move(levels):
    with pytest.warns(UserWarning, match="f never moves"):
        assert not from_series(np.ones((2000, 4)) * levels).effective_sample_size


def test_a_thermostat_is_no_drift(rng):
    # The temperature swings slowly, by as much as that of 200 particles does.
    velocities = chain(rng, 0.5, (2000, 200))
    velocities /= velocities.std(1, keepdims=True) * math.sqrt(0.75)
    warmth = 1 + math.sqrt(4 / 200) * np.sin(np.arange(2000) / 40)[:, None]
    assert_agrees(from_series(velocities * np.sqrt(warmth)), 2.0)


def test_artefacts_are_named(rng):
    steps = rng.standard_normal((3000, 8))
    with pytest.warns(UserWarning, match="differences of wrapped positions"):
        from_series(np.diff(steps.cumsum(0) % 40, axis=0))
    with pytest.warns(UserWarning, match="running average"):
        from_series(steps[:, 0].cumsum() / np.arange(1, 3001))
