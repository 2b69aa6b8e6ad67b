import math

import cases
import pytest
import torch
from cases import TAU, assert_mean, first, half_square

import torchcv as cv
from torchcv._sampling.moves import Draws
from torchcv._systems.system import model_of

pytestmark = pytest.mark.slow


def sample(system, n=40_000):
    return system.sample(n, seed=0, dtype=torch.float64).cpu()


@pytest.mark.parametrize(
    ("potential", "period", "low", "high", "probe"),
    [
        (lambda x: -x.cos().sum(-1), TAU, 0, TAU, lambda x: x[..., 0].cos()),
        (
            lambda x: -300 * (2 * x).cos().sum(-1) + x.cos().sum(-1),
            TAU,
            0,
            TAU,
            lambda x: x[..., 0].cos(),
        ),
        (lambda x: 40 * (x[..., 0] ** 2 - 1) ** 2 + x[..., 0], None, -3, 3, first),
        (
            lambda x: -torch.logaddexp(-half_square(x + 30), 4 - half_square((x - 45) * 50)),
            None,
            -40,
            50,
            first,
        ),
        (
            lambda x: half_square((x - 1e4) * 100),
            None,
            9999,
            10001,
            lambda x: (x[..., 0] - 1e4) ** 2,
        ),
        (lambda x: half_square(x) - 36 * (-half_square((x - 8) / 0.05)).exp(), None, -9, 9, first),
        (lambda x: x[..., 0] ** 4 + 1e6, None, -4, 4, half_square),
        (lambda x: 4 * (x * x).sum(-1).log1p(), None, -300, 300, half_square),
    ],
    ids=[
        "circle",
        "deep circle",
        "unequal",
        "far apart",
        "far and narrow",
        "needle",
        "flat bottom",
        "heavy tails",
    ],
)
def test_wells_get_their_weights(potential, period, low, high, probe):
    x = sample(cv.Overdamped(potential, 1, period=period))
    assert_mean(probe(x), cases.overdamped_on_a_line(potential, probe, low, high)[0])


def test_correlated_gaussian_with_masses():
    stiffness = 2.1 * torch.eye(8) - torch.eye(8).roll(1, 0) - torch.eye(8).roll(-1, 0)
    mass = torch.arange(1, 9)
    x = sample(cv.Langevin(lambda q: ((q @ stiffness) * q).sum(-1) / 2, 8, beta=2, mass=mass))
    assert_mean(x[:, 0] * x[:, 3], torch.linalg.inv(stiffness)[0, 3] / 2)
    assert_mean(x[:, 15] ** 2, 8 / 2)
    assert_mean(x[:, 0] * x[:, 8], 0)


def test_curved_well():
    x = sample(
        cv.Overdamped(lambda x: x[..., 0] ** 2 / 2 + 2 * (x[..., 1] - x[..., 0] ** 2) ** 2, 2)
    )
    assert_mean(x[:, 1], 1)


def test_periodic_in_one_coordinate():
    x = sample(
        cv.Overdamped(lambda x: (x[..., 1] - x[..., 0].sin()) ** 2 / 2, 2, period=[TAU, None])
    )
    assert 0 <= x[:, 0].min() <= x[:, 0].max() <= TAU
    assert_mean(x[:, 1] ** 2, 1.5)


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_burn_in(unit):
    x = sample(cv.SDE(lambda x: (5 * unit - x) / unit, 2**0.5 * unit**0.5, 1), 10_000)[:, 0] / unit
    assert_mean(x, 5)
    assert_mean((x - 5) ** 2, 1)


def test_burn_in_that_does_not_settle():
    with pytest.warns(UserWarning, match="burn-in had not settled"):
        cv.SDE(lambda x: 100 * x * (1 - x * x), 1, 1).sample(4, seed=0)


def test_chains_that_do_not_converge(monkeypatch):
    monkeypatch.setattr("torchcv._sampling.settling._MOST_STEPS", 128)
    egg_box = cv.Overdamped(lambda x: -15 * (20 * x).cos().sum(-1) + x.cos().sum(-1), 2, period=TAU)
    with pytest.warns(UserWarning, match="did not converge"):
        egg_box.sample(4, seed=0)


@pytest.mark.parametrize(
    "potential",
    [
        lambda q: q.cos().sum(-1),
        lambda q: q.sum(-1),
        lambda q: -half_square(q),
        lambda q: half_square(q) - (q**3).sum(-1) / 20,
        lambda q: -10 * (-half_square(q)).exp(),
        lambda q: q[..., 0] ** 2 + q[..., 1].cos() / 100,
        lambda q: (q[..., 0] - q[..., 1]) ** 2 + q.sum(-1).cos(),
    ],
)
def test_a_potential_must_confine(potential):
    with pytest.raises(ValueError, match="does not confine"):
        cv.Langevin(potential, 2).sample(4)


@pytest.mark.parametrize("density", [{}, {"log_density": lambda x: -half_square(x)}])
def test_a_wrong_sampler_is_noticed(density):
    system = cv.SDE(
        torch.neg, math.sqrt(2), 1, sampler=lambda n: 1.5 * torch.randn(n, 1), **density
    )
    with pytest.warns(UserWarning, match="not stationary"):
        system.sample(4)


@pytest.mark.parametrize("build", [cases.paper, cases.ou, lambda: cases.multiplicative()[0]])
def test_draws_do_not_depend_on_the_chunks(build):
    ensemble, cpu = model_of(build()).survey().ensemble, torch.device("cpu")
    pieces = [ensemble.draw(Draws(7, part, 100), cpu) for part in (range(33), range(33, 100))]
    assert torch.equal(torch.cat(pieces), ensemble.draw(Draws.all(7, 100), cpu))


def test_a_fresh_sampler_is_not_taken_for_a_repeating_one():
    system = cases.ou()
    assert len(system.sample(100, seed=0)) == 100 and len(system.sample(200, seed=0)) == 200
    pool = torch.randn(3000, 1, generator=torch.Generator().manual_seed(0))
    resampled = lambda n: torch.cat([pool[:1], pool[torch.randint(len(pool), (n - 1,))]])
    system = cv.Overdamped(cases.half_square, 1, sampler=resampled)
    assert not torch.equal(system.sample(50, seed=1), system.sample(50, seed=2))
