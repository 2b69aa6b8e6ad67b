import math

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from torchcv import Estimate, from_series
from torchcv._series import reading
from torchcv._series.sums import integrate


def chains(rng, a, length, replicas=1):
    """Stationary AR(1) with unit innovations; a complex coefficient makes it oscillate."""
    noise = rng.standard_normal((length, replicas))
    if isinstance(a, complex):
        noise = noise + 1j * rng.standard_normal((length, replicas))
    noise[0] /= math.sqrt(1 - abs(a) ** 2)
    return lfilter([1], [1, -a], noise, axis=0).real


def chain_rho(a):
    return ((1 + a) / (1 - a)).real / (1 - abs(a) ** 2) / 2


def assert_agrees(result, exact):
    assert result.converged
    assert ((result.value - torch.as_tensor(exact)).abs() < 4 * result.stderr).all(), result


def assert_same(result, other, factor=1.0):
    for name in ("value", "stderr"):
        found, expected = getattr(result, name), getattr(other, name)
        assert ((found / factor - expected).abs() < 1e-4 * other.stderr).all()


@pytest.mark.parametrize(("a", "rho"), [(0.9, 50), (-0.5, 2 / 9), (0.0, 0.5)])
def test_autoregressive_chains(rng, a, rho):
    result = from_series(chains(rng, a, 4000, 64))
    assert_agrees(result, rho)
    assert result.value.shape == ()
    assert result.stderr < 0.06 * rho
    reach = 4 * float(result.stderr) / rho
    time = rho * (1 - a**2)
    assert float(result.correlation_time) == pytest.approx(time, rel=reach)
    assert float(result.effective_sample_size) == pytest.approx(4000 * 64 / (2 * time), rel=reach)


SWING = complex(np.exp(-0.02 + 0.5j))


# Draws with a chance excursion of three to four standard errors at long lags.
@pytest.mark.parametrize("seed", [2, 12, 20, 28])
def test_white_noise_takes_no_long_window(seed):
    result = from_series(np.random.default_rng(seed).standard_normal((16384, 64)))
    assert_agrees(result, 0.5)
    assert result.time < 32
    assert result.stderr < 0.003


def test_error_is_near_the_least_possible(rng):
    # Cramér and Rao's bound for AR(1), where a window of ten decay times gives twice the error.
    a, samples, trials = 0.8, 4000, 25
    least = math.sqrt((2 + 4 * (1 + a) / (1 - a)) / samples)
    values = [float(from_series(chains(rng, a, samples // 4, 4))) for _ in range(trials)]
    error = math.sqrt(np.mean(np.square(np.array(values) / chain_rho(a) - 1)))
    assert error < least * (1 + 3 / math.sqrt(2 * trials))


def test_echo_is_not_smoothed_away(rng):
    noise = rng.standard_normal((8200, 16))
    assert_agrees(from_series(noise[200:] + 0.2 * noise[:-200]), 1.2**2 / 2)


def test_faint_slow_component_is_found(rng):
    series = chains(rng, 0.0, 50_000, 8) + 0.007 * chains(rng, 0.995, 50_000, 8)
    assert_agrees(from_series(series), 0.5 + 0.007**2 * chain_rho(0.995))


def test_derivative_of_a_stationary_series_integrates_to_zero(rng):
    assert_agrees(from_series(np.diff(chains(rng, SWING, 5000, 4), axis=0)), 0.0)


def test_centring_leaves_no_bias(rng):
    # Uncorrected, the mean would be 1 − 2Σw/samples = 0.7 of the truth.
    series = (reading.Series(rng.standard_normal(20), None, None) for _ in range(400))
    values = [float(integrate(s, 4, torch.zeros(())).value * s.scale**2) for s in series]
    assert abs(np.mean(values) - 0.5) < 4 * np.std(values) / math.sqrt(len(values))


@pytest.mark.parametrize("delay", [1, 200])
def test_first_index_is_the_earlier_time(rng, delay):
    noise = rng.standard_normal((10_000 + delay, 8))
    early, late = noise[delay:], noise[:-delay]
    assert_agrees(from_series(early, late), 1.0)
    assert_agrees(from_series(late, early), 0.0)
    assert_agrees(from_series(np.stack([early, late], -1)), [[0.5, 1.0], [0.0, 0.5]])


def test_narrow_echo_is_inside_the_window(rng):
    noise = rng.standard_normal(20_300)
    assert from_series(noise[300:] + 0.1 * noise[:-300]).time > 300


@pytest.mark.parametrize("f_shape", [(), (1,), (2,)])
@pytest.mark.parametrize("g_shape", [(), (3,)])
def test_shapes(rng, f_shape, g_shape):
    f, g = (rng.standard_normal((1000, 2, *shape)) for shape in (f_shape, g_shape))
    result = from_series(f, g)
    assert_agrees(result, 0.0)
    assert result.value.shape == result.stderr.shape == f_shape + g_shape
    assert result.history.value.shape[1:] == f_shape + g_shape
    assert result.correlation_time.shape == result.effective_sample_size.shape == f_shape


@pytest.mark.parametrize(("scale", "offset"), [(1e-30, 0), (1e30, 0), (1, 1e9), (1e-30, 1e-22)])
def test_units_and_offsets(rng, scale, offset):
    series = chains(rng, 0.8, 2000, 4)
    plain, result = from_series(series), from_series(scale * series + offset, dt=1e-15)
    assert_same(result, plain, 1e-15 * scale**2)
    assert result.time / 1e-15 == pytest.approx(plain.time)
    assert float(result.correlation_time) / 1e-15 == pytest.approx(float(plain.correlation_time))


def test_kinds_of_array(rng, tmp_path):
    series = (chains(rng, 0.5, 1000, 3) > 0).astype(float)
    expected, original = from_series(series), series.copy()
    np.save(tmp_path / "series.npy", series)
    tensor = torch.from_numpy(series)
    for array in (
        *(series.astype(dtype) for dtype in (bool, np.uint8, np.uint64, ">f4", np.longdouble)),
        *(tensor.to(dtype) for dtype in (torch.bool, torch.int32, torch.bfloat16, torch.float64)),
        np.load(tmp_path / "series.npy", mmap_mode="r"),
        series[::-1].copy()[::-1],
        np.asfortranarray(series),
        series.tolist(),
        list(tensor),
    ):
        assert_same(from_series(array), expected)
    assert (series == original).all()


def test_chunks_do_not_change_the_result(rng, monkeypatch):
    series = chains(rng, 0.5, 1000, 7)
    whole = from_series(series)
    monkeypatch.setattr(reading, "CHUNK_NUMBERS", 2000)
    assert_same(from_series(series), whole)
    series[17, 5] = np.inf
    with pytest.raises(ValueError, match=r"inf at f\[17, 5\]"):
        from_series(series)


RAMP = np.linspace(0, 1, 4000)[:, None]
FAULTS = {
    "slow": (lambda rng: chains(rng, 0.999, 1000), "too short for its correlation time"),
    "many slow": (lambda rng: chains(rng, 0.95, 20, 500), "too short for its correlation time"),
    "one trend": (lambda rng: chains(rng, 0.9, 4000) + 10 * RAMP, "has a trend:"),
    "faint trend": (lambda rng: chains(rng, 0.9, 4000, 64) + 0.5 * RAMP, "has a trend:"),
    "stuck": (lambda rng: chains(rng, 0.5, 4000, 4) + np.array([0, 0, 0, 1]), "different means"),
    "warming": (lambda rng: chains(rng, 0.5, 4000, 16) * (1 + RAMP), "variance that drifts"),
    "transient": (lambda rng: chains(rng, 0.9, 4000) + 100 * np.exp(-400 * RAMP), "transient"),
    "copies": (lambda rng: chains(rng, 0.5, 4000).repeat(8, 1), "trend:|not independent"),
}


@pytest.mark.parametrize("kind", FAULTS)
def test_warning_names_the_cause(rng, kind):
    draw, cause = FAULTS[kind]
    with pytest.warns(UserWarning, match=cause) as caught:
        result = from_series(draw(rng))
    assert not result.converged
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("shape", [(4,), (1000,), (100, 3), (100, 3, 2)])
def test_constant_series(shape):
    with pytest.warns(UserWarning, match="f never moves"):
        result = from_series(np.full(shape, 0.1))
    assert not result.converged
    assert not result.value.any() and not result.stderr.any()
    assert not result.correlation_time.any()
    assert not result.effective_sample_size.any()
    assert not any(bound.any() for bound in result.interval())


ODD = {
    "alternating": lambda t: (-1.0) ** t,
    "sine": lambda t: np.sin(0.3 * t),
    "spike": lambda t: t == 3,
    "step": lambda t: t > 2,
}


@pytest.mark.filterwarnings("ignore:from_series", "error::RuntimeWarning")
@pytest.mark.parametrize("kind", ODD)
@pytest.mark.parametrize("size", [(4, 1), (9, 2), (16, 30), (600, 1)])
def test_degenerate_spectra_give_finite_numbers(kind, size):
    result = from_series(ODD[kind](np.indices(size).sum(0)), dt=1)
    assert all(bound.isfinite() for bound in result.interval())


def test_constant_component_leaves_the_others_alone(rng):
    series = chains(rng, 0.5, 4000, 4)
    result = from_series(np.stack([series, np.ones_like(series)], -1))
    assert abs(result.value[0, 0] - chain_rho(0.5)) < 4 * result.stderr[0, 0]
    assert not result.value.flatten()[1:].any()
    assert result.history.stderr.isfinite().all()


GOOD = np.zeros((9, 2))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"f": [0, 1, math.nan, 3]}, ValueError, r"f must be finite, found NaN at f\[2\]"),
        ({"f": GOOD, "g": GOOD + np.array([0, math.nan])}, ValueError, r"NaN at g\[0, 1\]"),
        ({"f": np.ma.masked_equal([0, 1, 2, 3], 2)}, ValueError, r"masked entry at f\[2\]"),
        ({"f": GOOD, "g": GOOD[1:]}, ValueError, r"g must .*\(9, 2\).*\(8, 2\)"),
        ({"f": GOOD.T}, ValueError, r"f must have at least 4 times.*\(2, 9\)"),
        ({"f": np.zeros((9, 0))}, ValueError, "f must be a non-empty"),
        ({"f": np.zeros((9, 1, 1, 1))}, ValueError, r"f must .*\(9, 1, 1, 1\)"),
        ({"f": [[1, 2], [3]]}, ValueError, "f must be a rectangular"),
        ({"f": GOOD + 1j}, TypeError, "f must .*real.*complex"),
        ({"f": "flux.txt"}, TypeError, "f must .*found str"),
        ({"f": GOOD, "g": 0.1}, TypeError, "g must .*found float"),
        ({"f": GOOD, "dt": 0}, ValueError, "dt must be a positive"),
        ({"f": GOOD, "dt": torch.ones((), requires_grad=True)}, ValueError, "dt .*gradient"),
        ({"f": GOOD, "device": "abacus"}, ValueError, "device must .*abacus"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        from_series(**arguments)


def test_gradient_is_that_of_the_estimate(rng):
    f, g, direction = (torch.from_numpy(chains(rng, 0.5, 1000, 2)) for _ in range(3))

    def outputs(theta):
        result = from_series(f + theta * (direction + 1), g * (1 + theta) + f)
        return torch.stack([result.value, result.correlation_time, result.effective_sample_size])

    found = torch.autograd.functional.jacobian(outputs, torch.zeros((), dtype=torch.float64))
    torch.testing.assert_close(found, (outputs(1e-6) - outputs(-1e-6)) / 2e-6, rtol=1e-5, atol=0)


def test_gradient_of_a_fitted_spectrum(rng):
    f, direction = (torch.from_numpy(chains(rng, a, 1000, 2)) for a in (0.8, 0.5))
    value = lambda theta: from_series(f * (1 + theta) + theta * (direction + 1)).value
    found = torch.autograd.functional.jacobian(value, torch.zeros((), dtype=torch.float64))
    torch.testing.assert_close(found, (value(1e-6) - value(-1e-6)) / 2e-6, rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu", torch.bfloat16)]
)
def test_torch_modes_and_global_state(rng, mode):
    series = torch.from_numpy(chains(rng, 0.5, 1000, 2)).float().requires_grad_()
    expected, state = from_series(series), torch.get_rng_state()
    with mode():
        result = from_series(series)
    assert result.value.dtype == torch.float64
    assert_same(result, expected)
    assert torch.equal(torch.get_rng_state(), state)


def test_merge_pools_by_length(rng):
    short, long = (from_series(chains(rng, 0.5, length, 2)) for length in (2000, 6000))
    merged = short.merge(long)
    assert_agrees(merged, chain_rho(0.5))
    for name in ("value", "correlation_time"):
        expected = (getattr(short, name) + 3 * getattr(long, name)) / 4
        torch.testing.assert_close(getattr(merged, name), expected)
    assert merged.effective_sample_size == short.effective_sample_size + long.effective_sample_size
    assert (merged.replicas, merged.settings["samples"]) == (4, 16_000)
    with pytest.raises(ValueError, match="independent"):
        short.merge(short)


def test_merge_with_a_simulation_drops_the_series_figures(rng):
    stored = from_series(chains(rng, 0.5, 2000))
    zero = torch.zeros_like(stored.value)
    simulated = Estimate(zero + chain_rho(0.5), zero + 0.1, zero, zero, zero + 1, True, 9.0, 100)
    assert type(stored.merge(simulated)) is Estimate


def test_report_and_plot(rng, tmp_path):
    result = from_series(chains(rng, 0.5, 2000, 4).reshape(2000, 2, 2), dt=0.1)
    assert "correlation time" in str(result) and "effective sample size" in str(result)
    assert float(result.history.time[-1]) == pytest.approx(result.time)
    torch.testing.assert_close(result.history.value[-1], result.value)
    result.plot(tmp_path / "plot.png")
    assert (tmp_path / "plot.png").stat().st_size > 0
