"""Periodic drives, against the closed forms of linear systems."""

import math
from functools import cache

import pytest
import torch

import torchcv as cv

TAU = 2 * math.pi
first = lambda x: x[..., 0]


@cache
def shaken():
    """x is a free Ornstein–Uhlenbeck process of variance ½, plus (cos t + sin t)/2."""
    return cv.SDE(lambda x, t: t.cos() - first(x), 1, 1, time_period=TAU)


def oscillator(friction=1.0, **more):
    """At resonance, the mean of q is sin t/friction."""
    force = lambda q, t: t.cos()
    well = lambda q: first(q) ** 2 / 2
    return cv.Langevin(well, 1, force=force, friction=friction, time_period=TAU, **more)


def lock_in(x, t):
    return 2 * x[..., :1] * torch.stack([t.cos(), t.sin()], -1)


def holds(result, truth):
    assert result.converged
    gap = (result.value - torch.as_tensor(truth, dtype=torch.float64)).abs()
    assert (gap <= 4 * result.stderr + result.bias).all(), result


def test_an_average_is_over_a_cycle():
    holds(cv.average(shaken(), lock_in, rtol=0.01, seed=0), [0.5, 0.5])


@pytest.mark.slow
@pytest.mark.parametrize("control", [False, None])
def test_what_follows_the_drive_is_antisymmetric(control):
    f = lambda x, t: torch.stack([first(x), t.sin()], -1)
    result = cv.estimate(
        shaken(), f, rtol=0.02 if control is False else 2e-3, control=control, seed=0
    )
    holds(result, [[0.5, 0.25], [-0.25, 0]])
    assert math.remainder(result.time, 4 * TAU) == pytest.approx(0, abs=1e-9)


def test_green_kubo_settles_at_any_time():
    settings = {"time": 7, "dt": 0.05, "replicas": 20_000, "scheme": "weak-2", "seed": 0}
    holds(cv.green_kubo(shaken(), first, lambda x, t: first(x) + t.sin(), **settings), 0.75)
    with pytest.warns(UserWarning, match="not decayed"):
        cv.green_kubo(shaken(), first, **settings | {"time": 1})


@pytest.mark.slow
def test_a_clock_by_hand_is_found():
    drift = lambda x: torch.stack([x[..., 1].cos(), 0 * first(x) - 3], -1)
    noise = lambda x: torch.stack([x[..., 1].cos() + 1.1, 0 * first(x)], -1)
    system = cv.SDE(drift, noise, 2, period=[None, TAU])
    holds(cv.effective_diffusion(system, rtol=0.05, control=False, seed=0), [[0.855, 0], [0, 0]])


@pytest.mark.slow
@pytest.mark.parametrize("friction", [1.0, 8.0])
def test_particles_with_momenta(friction):
    system = oscillator(friction)
    assert system.dim == 1 and system.sample(3, seed=0).shape == (3, 2)
    holds(cv.average(system, lock_in, atol=0.01, control=False, seed=0), [0, 1 / friction])


@pytest.mark.parametrize(
    ("make", "scheme", "order"),
    [
        (lambda: oscillator(beta=1e20), None, 2),
        (
            lambda: cv.Overdamped(
                lambda x, t: (first(x) - t.sin()) ** 2, 1, beta=1e20, time_period=TAU
            ),
            "weak-2",
            2,
        ),
        (lambda: cv.SDE(lambda x, t: t.cos() - first(x), 1e-10, 1, time_period=TAU), "euler", 1),
    ],
)
def test_schemes_keep_their_order(make, scheme, order):
    system, ends = make(), []
    start = torch.zeros(1, 1 + isinstance(system, cv.Langevin))
    for steps in (80, 160, 320):
        options = {"start": start, "scheme": scheme, "dtype": torch.float64, "seed": 0}
        ends.append(cv.Simulation(system, 1, 8 / steps, **options).advance(steps))
    ratio = (ends[0] - ends[1]).norm() / (ends[1] - ends[2]).norm()
    assert math.log2(ratio) == pytest.approx(order, abs=0.1)


def test_a_simulation_begins_at_time_zero_and_keeps_time():
    simulation = cv.Simulation(shaken(), 2000, 0.01, scheme="weak-2", seed=0)
    for steps in (0, 150, 3000):
        x, t = simulation.advance(steps), simulation.time
        assert x.shape == (2000, 1)
        assert abs(x.mean() - (math.cos(t) + math.sin(t)) / 2) < 4 * (0.5 / 2000) ** 0.5
    saved, expected = simulation.state_dict(), simulation.advance(1500)
    simulation.load_state_dict(saved)
    simulation.advance(701)
    assert simulation.advance(799).equal(expected)


def test_the_generator_holds_the_time_derivative():
    found = oscillator().generator(lambda x, t: x[..., 1] * t.sin(), [2.0, 3.0], 1.0)
    assert found.item() == pytest.approx(
        3 * math.cos(1) + (math.cos(1) - 5) * math.sin(1), rel=1e-6
    )
    with pytest.raises(ValueError, match="t must be given"):
        shaken().generator(first, [1.0])


def test_controls_take_the_time(tmp_path):
    features = lambda x, t: torch.stack([first(x), t.cos(), t.sin()], -1)
    control = cv.train(shaken(), first, features=features, hidden=[], steps=10, seed=0)
    control.save(tmp_path / "control")
    psi = cv.Control.load(tmp_path / "control", features=features).psi
    x, t = torch.zeros(3, 1), torch.tensor([0, TAU / 4, TAU / 2])
    # ψ = x − sin t, up to the error in the mean of x.
    assert psi(x, t).diff().tolist() == pytest.approx([-1, 1], abs=0.05)
    assert control.plot(shaken(), first).axes[0].get_ylabel() == "t"


@pytest.mark.slow
def test_a_driven_fast_variable():
    """f = (sin t, x₀y), so the part of y that follows the drive gives F₁ = ρ(sin t, y)."""
    drift = lambda x, y, t: torch.stack([t.sin(), first(x) * first(y)], -1)
    system = cv.FastSlow(drift, shaken(), 2)
    holds(cv.homogenize(system, [1.0, 0.0], rtol=0.03, seed=0).drift, [0, -0.25])
    start = torch.tensor([1.0, 0.0]).expand(400, 2)
    moved = cv.simulate_homogenized(system, 0 * start, time=1, dt=1, seed=0)[-1, :, 1]
    assert abs(moved.mean() + 0.25) < 4 * moved.std() / 20


def test_what_is_refused():
    with pytest.raises(TypeError, match=r"drift .* time_period"):
        cv.SDE(lambda x, t: -x, 1, 1)
    with pytest.raises(TypeError, match=r"f .* time_period"):
        cv.average(cv.SDE(lambda x, k=1: -k * x, 1, 1), lock_in)
    chirp = cv.Overdamped(lambda x, t: (first(x) - (t * t).cos()) ** 2, 1, time_period=TAU)
    with pytest.raises(ValueError, match=r"potential must be periodic in time.*time_period"):
        cv.Simulation(chirp, 1, 0.1, start=[[0.0]])
    with pytest.raises(ValueError, match=r"f must be periodic in time.*out of scope"):
        cv.average(shaken(), lambda x, t: t)
    endless = lambda x: torch.stack([x[..., 1].cos() - first(x), 0 * first(x) + 1], -1)
    with pytest.raises(ValueError, match=r"clock.*time_period.*out of scope"):
        cv.SDE(endless, [1, 0], 2).sample(1)
    with pytest.raises(ValueError, match="time_period must be a positive"):
        cv.SDE(lambda x: -x, 1, 1, time_period=0)
    with pytest.raises(ValueError, match="no time_period"):
        cv.mobility(oscillator())
