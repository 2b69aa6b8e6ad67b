"""Series whose sum is not the coefficient that the user is after, and good ones that look odd."""

import math

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from torchcv import from_series

pytestmark = pytest.mark.slow


def filtered(noise, a):
    """AR(1) driven by `noise`, less 300 steps of burn-in."""
    return lfilter([1.0], [1, -a], noise, axis=0)[300:].real


def sampled(rng, rate, dt, length=4000, replicas=4):
    """C(t) = Re exp(−rate · t), seen every dt. Its integral is Re 1/rate."""
    a = np.exp(-rate * dt)
    noise = rng.standard_normal((length + 300, replicas, 2)) @ [1, 1j]
    return filtered(noise * math.sqrt(1 - abs(a) ** 2), a)


def covers(result, exact):
    low, high = result.interval(0.999)
    return bool(((low <= torch.as_tensor(exact)) & (torch.as_tensor(exact) <= high)).all())


def doubted(cause, *arguments, **options):
    with pytest.warns(UserWarning, match=cause):
        result = from_series(*arguments, **options)
    assert not result.converged
    return result


FLUX = 1 / 50 - 1j


@pytest.mark.parametrize(("rate", "dt"), [(FLUX, 20), (FLUX, 3), (FLUX, 200), (1, 2), (1, 30)])
def test_series_stored_too_rarely(rng, rate, dt):
    series = sampled(rng, rate, dt)
    assert covers(doubted("dt does not resolve", series, dt=dt), (1 / rate).real)
    chain, a = from_series(series), np.exp(-rate * dt)
    assert chain.converged and not chain.bias.any()
    assert covers(chain, ((1 + a) / (1 - a)).real / 2)


def test_unresolved_component_is_named(rng):
    series = np.stack([sampled(rng, 0.2, 1), sampled(rng, 20, 1)], -1)
    result = doubted(r"resolve the correlation of f\[\.\.\., 1\]", series, dt=1)
    assert covers(result, [[5, 0], [0, 0.05]])
    assert result.bias[0, 0] < 0.05


@pytest.mark.parametrize(("rate", "dt"), [(1, 0.6), (1, 0.1), (0.1 - 1j, 0.5)])
def test_bias_bounds_the_error_of_the_trapezoid_rule(rng, rate, dt):
    result, a = from_series(sampled(rng, rate, dt, replicas=32), dt=dt), np.exp(-rate * dt)
    error = (dt * (1 + a) / (1 - a) / 2 - 1 / rate).real
    assert result.converged and covers(result, (1 / rate).real)
    assert error < result.bias < 2 * error


def test_bias_counts_a_small_unresolved_part_in_full(rng):
    series = sampled(rng, 0.1, 1, replicas=16) + sampled(rng, 100, 1, replicas=16)
    result = from_series(series, dt=1)
    assert result.converged and covers(result, 10.01)
    assert 0.49 < result.bias < 0.6


def test_merge_pools_the_bias(rng):
    # The second covers three times the time in fewer samples.
    fine, coarse = (
        from_series(sampled(rng, 1, dt, length), dt=dt) for dt, length in ((0.1, 4000), (0.6, 2000))
    )
    assert coarse.bias > 10 * fine.bias > 0
    torch.testing.assert_close(fine.merge(coarse).bias, (fine.bias + 3 * coarse.bias) / 4)


@pytest.mark.parametrize(
    ("where", "level", "jitter", "names"),
    [
        (np.s_[:, 2], 0, 0, "replica 2:"),
        (np.s_[:, 2], 3, 0, "replica 2:"),
        (np.s_[:, 0], 0, 1e-3, "replica 0:"),
        (np.s_[2500:, 3], 1, 0, "replica 3:"),
        (np.s_[:, 1:], 0, 0, "replicas 1, 2, 3:"),
    ],
)
def test_stuck_chain_is_named(rng, where, level, jitter, names):
    series = filtered(rng.standard_normal((4300, 4)), 0.9)
    assert covers(from_series(series), 50.0)
    series[where] = level + jitter * series[where]
    doubted(f"f is stuck in {names}", series)


@pytest.mark.parametrize(
    ("freedom", "a", "size"), [(1, 0, (2000, 1)), (1, 0.9, (500, 64)), (1.3, 0, (4000, 4))]
)
def test_infinite_variance(rng, freedom, a, size):
    noise = rng.standard_t(freedom, (size[0] + 300, size[1]))
    doubted("variance of f does not settle", filtered(noise, a))


@pytest.mark.parametrize(
    "change",
    [lambda x: x, lambda x: -2 * x, lambda x: x.round(1), lambda x: x + x[::-1] / 2],
    ids=["copied", "scaled", "rounded", "blurred"],
)
def test_repeated_replicas_are_named(rng, change):
    series = filtered(rng.standard_normal((4300, 6)), 0.8)
    series[:, [3, 5]] = change(series[:, [1, 2]])
    doubted("not independent.*pairs 1 and 3, 2 and 5 repeat", series)


def test_copy_is_found_among_many_short_replicas(rng):
    series = rng.standard_normal((40, 2000))
    series[:, 1700] = series[:, 12]
    doubted("pair 12 and 1700 repeat", series)


SIZE = (2300, 8)
GOOD = {
    "coin": (lambda rng: rng.random(SIZE) < 0.5, 0, 0.125),
    "counts": (lambda rng: rng.poisson(0.3, SIZE), 0, 0.15),
    "rare indicator": (lambda rng: rng.random((800, 64)) < 0.002, 0, 0.000998),
    "rare kicks": (lambda rng: rng.standard_normal(SIZE) * (rng.random(SIZE) < 0.01), 0.8, 0.125),
    "Student": (lambda rng: rng.standard_t(4, SIZE), 0.5, 4.0),
    "short coins": (lambda rng: rng.random((316, 1000)) < 0.5, 0, 0.125),
}


@pytest.mark.parametrize("kind", GOOD)
def test_odd_but_good_data_raise_no_alarm(rng, kind):
    draw, a, rho = GOOD[kind]
    for _ in range(4):
        result = from_series(filtered(draw(rng).astype(float), a))
        assert result.converged and covers(result, rho)
