"""Functions that are defined only where the process goes."""

import math

import cases
import pytest
import torch
from cases import assert_mean, first, half_square, meets, slope_of
from torch.distributions import Beta, Exponential, Gamma, Pareto

import torchcv as cv

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_a_basis")]


def square_root(s, **known):
    """Its law is Gamma(2/s², 2/s²), which for s² > 2 is infinite at zero."""
    return cv.SDE(lambda x: 1 - x, lambda x: s * x.sqrt(), 1, **known)


def three_alleles(x):
    """Wright and Fisher's noise on a triangle."""
    a, b = x.unbind(-1)
    ab, ac, bc = (a * b).sqrt(), (a * (1 - a - b)).sqrt(), (b * (1 - a - b)).sqrt()
    return torch.stack([ab, ac, 0 * a, -ab, 0 * a, bc], -1).unflatten(-1, (2, 3))


def test_fixed_steps_stay_inside_and_keep_the_mean():
    """Mirroring would add 7% to it."""
    x = cv.Simulation(square_root(2), 40_000, 0.01, start=torch.ones(40_000, 1), seed=0).advance(
        300
    )
    assert x.min() > 0
    assert_mean(x, 1)


@pytest.mark.parametrize(
    ("build", "truth"),
    [
        (lambda: square_root(1, calculus="stratonovich"), 5 / 8),
        (lambda: cv.SDE(lambda x: x * (1 - x), lambda x: x / 2, 1), 1 / 8),
        (lambda: cv.SDE(lambda x: 1 - 3 * x, three_alleles, 2), 2 / 189),
    ],
    ids=["Stratonovich", "a population", "a triangle"],
)
def test_noise_that_vanishes_at_the_edge(build, truth):
    meets(cv.estimate(build(), first, rtol=0.04, seed=0), truth, 0.04)


def test_a_distribution_with_a_support():
    potential = lambda x: -Beta(3.0, 4.0).log_prob(first(x))
    truth = cases.overdamped_on_a_line(potential, first, 1e-7, 1 - 1e-7)[1]
    result = cv.estimate(cv.Overdamped(potential, 1), first, rtol=0.04, seed=0)
    meets(result, truth, 0.04)
    assert result.backend != "torch"


@pytest.mark.parametrize(
    ("build", "truth"),
    [
        (lambda: cv.SDE(lambda x: 2 / x - x, 2**0.5, 1), (8 / math.pi) ** 0.5),
        (lambda: cv.Overdamped(lambda x: -3 * (x.log().sum(-1) + (1 - x.sum(-1)).log()), 2), 1 / 3),
        (lambda: cv.Overdamped(lambda x: -Pareto(1.0, 6.0).log_prob(x), 1, walls=(1, None)), 6 / 5),
    ],
    ids=["a pole", "a simplex", "a support that ends at a wall"],
)
def test_means(build, truth):
    meets(cv.average(build(), first, rtol=0.01, max_seconds=60, seed=0), truth, 0.01)


def test_a_spring_of_finite_length():
    """ρ(p, q) is the variance of q."""
    system = cv.Langevin(lambda q: -3 * (1 - 2 * half_square(q)).log(), 2)
    meets(cv.estimate(system, cases.momentum, first, rtol=0.03, seed=0), 1 / 10, 0.03)


def test_a_gradient_through_the_noise_and_its_law():
    law = lambda s: lambda x: Gamma(2 / s**2, 2 / s**2).log_prob(first(x))
    solve = lambda s: cv.estimate(square_root(s, log_density=law(s)), first, rtol=0.01, seed=0)
    assert slope_of(solve, 0.8) == pytest.approx(0.8, rel=0.035)


def test_what_would_bias_the_result_is_refused():
    with pytest.raises(ValueError, match="slope diverges at 0"):
        cv.average(square_root(2), first, control=cv.Control(torch.sqrt))
    with pytest.raises(ValueError, match=r"undefined below 0 .* walls="):
        cv.estimate(cv.Overdamped(lambda x: -Exponential(1.0).log_prob(first(x)), 1), first)
    with pytest.raises(ValueError, match="start must lie in the domain"):
        cv.Simulation(square_root(1), 1, 0.01, start=[[-1]])


def test_each_scheme_in_a_curved_domain_has_its_own_stability_limit():
    potential = lambda q: -4 * (1 - (q * q).sum(-1)).log()
    system, settings = cv.Langevin(potential, 2, friction=100), {"time": 1, "replicas": 9}
    with pytest.raises(ValueError, match="dt must be below"):
        cv.green_kubo(system, system.velocity, dt=0.05, scheme="euler", seed=0, **settings)
