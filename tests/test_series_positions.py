"""Diffusion coefficients from positions, against the D that the paths were drawn with."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from torchcv import from_positions

CELL = np.array([[12.0, 0, 0], [5, 13, 0], [-3, 4, 14]])


def walks(rng, length=300, count=20, dim=3):
    """D = 1/2 at dt = 1."""
    return rng.standard_normal((length, count, dim)).cumsum(0)


def inertial(rng, length, count, memory=5):
    """The same D, with a velocity that lasts."""
    a = math.exp(-1 / memory)
    return lfilter([1 - a], [1, -a], rng.standard_normal((length + 99, count, 3)), axis=0)[
        99:
    ].cumsum(0)


def assert_agrees(result, exact):
    assert result.converged
    assert ((result.value - torch.as_tensor(exact)).abs() < 4 * result.stderr).all(), result


def assert_same(result, other):
    torch.testing.assert_close(result.interval(), other.interval())


def test_entries_drift_and_units(rng):
    mix = np.array([[1, 0, 0], [0.5, 2, 0], [0, 0, 0]])
    x, exact = walks(rng) @ mix.T + np.arange(300)[:, None, None] * [3, 0, 0], mix @ mix.T / 2
    matrix = from_positions(x, 1, entries="all")
    assert ((matrix.value - torch.tensor(exact)).abs() <= 4 * matrix.stderr).all()
    assert_same(from_positions(x, 1, entries="diagonal"), matrix[[0, 1, 2], [0, 1, 2]])
    mean = from_positions(1e-10 * x + 1e-6, 1e-12) * 1e8
    assert_agrees(mean, exact.trace() / 3)
    assert float(mean) == pytest.approx(float(matrix.value.trace()) / 3)


def gapped(rng):
    x = walks(rng, 100, 30, 2) + rng.standard_normal((100, 30, 2))
    x[rng.random((100, 30)) < 0.3] = math.nan
    return [x[: rng.integers(1, 101), k] for k in range(30)]


KINDS = {
    "one noisy track": lambda rng: walks(rng, 1000, 1)[:, 0] + 2 * rng.standard_normal((1000, 3)),
    "gaps and unequal tracks": gapped,
    "inertia": lambda rng: inertial(rng, 1000, 4),
    "rigid molecules": lambda rng: walks(rng, 500, 4).repeat(3, 1),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:from_positions")
@pytest.mark.parametrize("kind", KINDS)
def test_errors_are_calibrated(rng, kind):
    trials = 30
    results = [from_positions(KINDS[kind](rng), 1) for _ in range(trials)]
    scores = np.array([(float(result) - 0.5) / float(result.stderr) for result in results])
    assert sum(not result.converged for result in results) <= 3
    assert abs(scores.mean()) < 4 / math.sqrt(trials)
    assert abs(math.log(scores.std())) < 4 / math.sqrt(2 * trials)


def test_every_form_of_box_gives_the_unwrapped_result(rng):
    x = walks(rng)
    x[rng.random((300, 20)) < 0.05] = math.nan
    expected = from_positions(x, 1)
    sides = CELL.diagonal()
    slab = np.concatenate([x[..., :2] % 12, x[..., 2:]], -1)
    for wrapped, box in (
        (x % 12, 12),
        (x % sides - 6, np.tile(sides, (300, 1))),
        (x @ np.linalg.inv(CELL) % 1 @ CELL, torch.tensor(CELL)),
        (slab, [12, 12, math.inf]),
        (slab, np.diag([12, 12, 0])),
        (list(np.ma.masked_invalid(x % 12).swapaxes(0, 1)), 12),
        (x, CELL),
        (x, 2),
    ):
        assert_same(from_positions(wrapped, 1, box=box), expected)


def test_a_box_that_changes_size(rng):
    # The barostat scales all positions, so those that have gone round often are shaken the most.
    sides = 12 * (1 + 0.05 * rng.standard_normal((2000, 1, 1)))
    steps = rng.standard_normal((2000, 20, 3))
    fractions, exact = (steps / sides).cumsum(0) + 30, from_positions(steps.cumsum(0), 1)
    for x in (fractions % 1 * sides, fractions * sides, steps.cumsum(0)):
        assert_same(from_positions(x, 1, box=sides[:, 0, 0]), exact)


def subdiffusive(rng):
    power = np.fft.rfftfreq(4096)[1:, None, None] ** 0.2
    noise = np.fft.rfft(rng.standard_normal((4096, 30, 3)), axis=0)
    return np.fft.irfft(np.concatenate([0 * noise[:1], noise[1:] * power]), axis=0)[:500].cumsum(0)


FAULTS = {
    "no box": (lambda rng: (walks(rng) % 30, None), "as wrapped ones do: pass box="),
    "wrong box": (lambda rng: (walks(rng) % 30, 300), "is box that of these positions"),
    "rare frames": (lambda rng: (walks(rng) % 5, 5), "too far apart to unwrap"),
    "ballistic": (lambda rng: (inertial(rng, 300, 20, 300), None), "not yet diffusive"),
    "caged": (
        lambda rng: (lfilter([1], [1, -0.8], rng.standard_normal((300, 20, 3)), axis=0), None),
        "levels off",
    ),
    "anomalous": (lambda rng: (subdiffusive(rng), None), r"grows as t\^0\.[56]"),
    "frames": (lambda rng: (list(walks(rng, 50) + 99 * rng.random((20, 3))), None), "np.stack"),
    "still": (lambda rng: (np.ones((50, 4, 3)), None), "levels off"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_warning_names_the_cause(rng, fault):
    draw, cause = FAULTS[fault]
    x, box = draw(rng)
    with pytest.warns(UserWarning, match=cause) as caught:
        assert not from_positions(x, 1, box=box).converged
    assert [warning.filename for warning in caught] == [__file__]


GOOD = np.zeros((9, 2, 3))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": GOOD[:3]}, "at least 4 frames"),
        ({"x": GOOD + math.inf}, "x must be finite"),
        ({"x": GOOD * math.nan}, "not NaN"),
        ({"x": [GOOD[:, 0], GOOD[:, 0, :2]]}, r"one dim, found \(9, 3\) and \(9, 2\)"),
        ({"x": np.zeros((9, 50))}, r"x\[:, :, None\]"),
        ({"dt": -1}, "dt must be a positive"),
        ({"box": [1, 1, 1, 90, 90, 90]}, "sides and angles"),
        ({"box": np.ones((3, 3))}, "independent vectors"),
        ({"box": -1}, "negative side"),
        ({"entries": "trace"}, "entries must be one of"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        from_positions(**{"x": GOOD, "dt": 1, **arguments})


def test_plot_gradient_and_pickle(rng):
    x = torch.tensor(walks(rng), requires_grad=True)
    result = from_positions(x, 0.5)
    result.value.backward()
    assert float((x.grad * x.detach()).sum()) == pytest.approx(2 * float(result))
    stored = pickle.loads(pickle.dumps(3 * from_positions(x.detach(), 0.5, entries="all")))
    axes = stored[1, 1].plot().axes[0]
    lags, squares = axes.lines[0].get_data()
    assert "mean square displacement" in axes.get_title()
    assert squares[:4] == pytest.approx(6 * lags[:4], rel=4 * math.sqrt(2 * 4 / 6000))
