"""How often intervals hold the truth, over many seeds."""

import math
import warnings

import cases
import numpy as np
import pytest
import torch
from cases import first, half_square
from scipy.special import i0, i1
from test_series import SWING, chain_rho, chains

import torchcv as cv
from profiles.series_processes import power_law
from torchcv import from_series
from torchcv._call import calling
from torchcv._estimators.problem import Problem
from torchcv._estimators.static import Static
from torchcv._systems.system import model_of

CALIBRATION = {
    "exponential": (lambda rng: chains(rng, 0.7, 4000), chain_rho(0.7)),
    "many short": (lambda rng: chains(rng, 0.5, 30, 200), chain_rho(0.5)),
    "oscillating": (lambda rng: chains(rng, SWING, 8000), chain_rho(SWING)),
    "anticorrelated": (lambda rng: chains(rng, -0.7, 2000), chain_rho(-0.7)),
    "squared": (lambda rng: chains(rng, 0.5, 4000) ** 2, 2 * 0.625 / 0.75**3),
    "white plus slow": (
        lambda rng: chains(rng, 0.0, 2000, 4) + 0.1 * chains(rng, 0.9, 2000, 4),
        0.5 + 0.01 * chain_rho(0.9),
    ),
}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_calibration():
    wells = lambda x: 2.5 * (x[..., 0] ** 2 - 1) ** 2 + 0.3 * x[..., 0]
    problems = [
        (cases.ou(), half_square, 0.25),
        (cv.Langevin(half_square, 1, friction=0.5), first, 0.5),
        (cv.Overdamped(wells, 1), first, cases.overdamped_on_a_line(wells, first, -4, 4)[1]),
        (cases.multiplicative()[0], first, cases.multiplicative()[1]),
        (cases.rotating(2)[0], first, 0.1),
        (cases.cosine(), cases.momentum, cases.COSINE_MOBILITY[1]),
    ]
    scores, covered = [], 0
    for system, f, truth in problems:
        for seed in range(10):
            result = cv.estimate(system, f, rtol=0.05, seed=seed)
            low, high = result.interval(0.95)
            covered += bool(low <= truth <= high)
            scores.append(float((result.value - truth) / (result.stderr + result.bias)))
    # A true 95% interval misses more than 8 of 60 three times in a thousand.
    assert covered >= 52
    assert 0.4 < torch.tensor(scores).square().mean().sqrt() < 1.3


def test_the_interval_allows_for_tails_where_the_control_fails():
    system, truth = cases.multiplicative()
    # The solution is x/2. This one levels off, as a network does, where few trajectories go.
    psi = lambda x: first(x) / 2 / (1 + (first(x) / 9) ** 4) ** 0.25
    control = cv.Control(psi, psi)
    results = [cv.estimate(system, first, control=control, seed=seed) for seed in range(16)]
    # A true 95% interval misses more than 3 of 16 seven times in a thousand.
    assert sum(bool(low <= truth <= high) for low, high in (r.interval() for r in results)) >= 13
    assert max(result.bias for result in results) < 1e-4 * truth


@pytest.mark.parametrize("kind", CALIBRATION)
def test_error_bars_are_calibrated(rng, kind):
    draw, rho = CALIBRATION[kind]
    trials = 40
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "from_series")
        results = [from_series(draw(rng)) for _ in range(trials)]
    at_most = 0.05 * trials + 3 * math.sqrt(0.05 * 0.95 * trials)
    assert sum(not result.converged for result in results) <= at_most
    intervals = [result.interval() for result in results]
    assert sum(not low <= rho <= high for low, high in intervals) <= at_most
    scores = [(float(result) - rho) / float(result.stderr) for result in results]
    assert abs(math.log(math.sqrt(np.mean(np.square(scores))))) < 4 / math.sqrt(2 * trials)


@pytest.mark.parametrize("size", [(2000, 1), (2000, 16)])
def test_power_law_tail_is_covered(rng, size):
    draw, rho = power_law(2, 1.5)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "from_series")
        results = [from_series(draw(rng, *size)) for _ in range(30)]
    intervals = [result.interval() for result in results if result.converged]
    assert len(intervals) >= 20
    assert np.mean([low <= rho <= high for low, high in intervals]) >= 0.9


@pytest.mark.parametrize("rule", ["quadrature", "qmc", "samples"])
@pytest.mark.parametrize("confined", [False, True])
def test_static_rules_have_true_error_bars(rule, confined):
    system = cv.Langevin(cases.half_square, 1) if confined else cases.cosine(1)
    psi = lambda x: x[..., 0].cos() * x[..., 1] ** 3 + 5
    # With a jump, so that not even quadrature is exact.
    f = lambda x: x[..., 1].sign()
    truth = (8 / math.pi) ** 0.5 * (math.exp(-0.5) if confined else i1(1) / i0(1))
    scores, survey = [], model_of(system).survey()
    for seed in range(40):
        with calling({"seed": seed}) as call:
            static = Static.of(
                Problem.of(survey, f, None, call).with_control(cv.Control(psi)), survey.rule(rule)
            )
        scores.append(float((static.value - truth) / static.stderr))
    # Student's law with 15 degrees of freedom has a spread of 1.07, known here to 13%.
    assert 0.55 < torch.tensor(scores).square().mean().sqrt() < 1.6
