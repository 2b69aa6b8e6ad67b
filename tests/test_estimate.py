"""Accuracy on demand."""

import math

import cases
import pytest
import torch
from cases import TAU, agrees, first, identity, meets

import torchcv as cv

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_a_basis")]


def test_the_papers_mobility():
    result = cv.mobility(cases.paper(), rtol=1e-4, seed=0)
    meets(result, cases.PAPER_MOBILITY, 1e-4)
    assert {
        "estimator",
        "variate",
        "dt",
        "stride",
        "static",
        "hidden",
        "backend",
    } <= result.settings.keys()


@pytest.mark.parametrize("friction", cases.COSINE_MOBILITY)
def test_mobility_against_friction(friction):
    meets(
        cv.mobility(cases.cosine(friction=friction), rtol=3e-3, seed=0),
        cases.COSINE_MOBILITY[friction],
        3e-3,
    )


def test_free_particles():
    system = cases.free(mass=4, friction=2)
    assert system.velocity(system.sample(100_000, seed=0)).var().item() == pytest.approx(
        0.25, rel=4 * (2e-5) ** 0.5
    )
    meets(cv.mobility(system, rtol=0.01, seed=0), 0.5, 0.01)
    meets(cv.mobility(cases.free(3, period=1000, beta=5), rtol=0.02, seed=0), torch.eye(3), 0.02)


@pytest.mark.parametrize(
    ("length", "energy", "mass", "offset"),
    [(0.05, 2.494, 39.9, -700), (5e-11, 4.14e-21, 6.6e-26, 0), (100, 1, 1, 1e7)],
    ids=["nm, ps, kJ/mol", "SI", "long period"],
)
def test_units_change_neither_the_answer_nor_the_work(length, energy, mass, offset):
    time = length * math.sqrt(mass / energy)
    system = cv.Langevin(
        lambda q: offset - energy * (q[..., 0] / length).cos() / 2,
        1,
        beta=1 / energy,
        mass=mass,
        friction=mass / time,
        period=TAU * length,
    )
    result, reference = (cv.mobility(each, rtol=1e-4, seed=0) for each in (system, cases.cosine()))
    meets(result, cases.COSINE_MOBILITY[1] * time / mass, 1e-4)
    work = [
        r.replicas * r.time / r.settings["dt"] * r.settings["training_steps"]
        for r in (result, reference)
    ]
    assert 1 / 3 < work[0] / work[1] < 3


def test_a_constant_added_to_the_observable():
    meets(cv.estimate(cases.ou(), lambda x: x[..., 0] + 1e7, rtol=1e-4, seed=0), 1, 1e-4)
    result = cv.estimate(cases.ou(), lambda x: torch.full_like(x[..., 0], 0.3), seed=0)
    assert result.converged and result.value == 0


def test_asymptotic_variance_is_symmetric_with_the_error_of_the_sum():
    system, rho = cases.rotating(3)
    meets(cv.asymptotic_variance(system, identity, rtol=0.03, seed=0), rho + rho.T, 0.03)


def test_a_rare_event_is_not_taken_for_a_constant():
    with pytest.warns(UserWarning, match="rare|tolerance"):
        assert not cv.estimate(
            cases.ou(), lambda x: x[..., 0] > 6.5, max_seconds=2, seed=0
        ).converged


def test_a_seed_fixes_the_result():
    a, b, c = (cv.estimate(cases.ou(), first, rtol=0.02, seed=seed).value for seed in (0, 0, 1))
    assert a == b != c


def test_a_tolerance_out_of_reach_names_its_limit():
    system = cv.SDE(torch.neg, 2**0.5, 1, sampler=lambda n: torch.randn(n, 1))
    with pytest.warns(UserWarning, match="tolerance was not met.*limited by"):
        result = cv.estimate(system, first, rtol=1e-7, max_seconds=3, control=False, seed=0)
    assert not result.converged and result.bias.isfinite()
    agrees(result, 1)


def test_wells_that_are_never_left():
    system = cv.Overdamped(lambda x: 30 * (x[..., 0] ** 2 - 1) ** 2, 1)
    with pytest.warns(UserWarning) as caught:
        result = cv.estimate(system, first, rtol=0.1, max_seconds=3, control=False, seed=0)
    assert not result.converged
    assert any("metastable" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"rtol": -1}, "rtol"), ({"rtol": 0}, "rtol or atol"), ({"max_seconds": 0}, "max_seconds")],
)
def test_bad_goals(arguments, message):
    with pytest.raises(ValueError, match=message):
        cv.estimate(cases.ou(), first, **arguments)
