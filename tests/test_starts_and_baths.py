"""`start=` on the systems, and a `beta` for each coordinate."""

import math

import pytest
import torch
from cases import assert_mean, half_square, meets

import torchcv as cv
from torchcv._sampling.burn_in import BurnIn


def far_cell(q):
    """Defined only within 1 of a place that no search would come upon."""
    return -2 * (1 - (q - q.new_tensor([37, -91, 53])).square().sum(-1)).log()


@pytest.mark.parametrize("kind", [cv.Overdamped, cv.Langevin])
def test_a_start_shows_where_the_law_lies_and_need_not_be_typical(kind):
    """The square of the radius has the law Beta(3/2, 3)."""
    q = kind(far_cell, 3, start=[37.9, -91, 53]).sample(2048, seed=0, dtype=torch.float64)
    assert_mean((q[:, :3] - q.new_tensor([37, -91, 53])).square().sum(1), 1 / 3)


def test_a_start_chooses_what_is_conserved():
    turned = lambda x: torch.stack([-x[..., 1], x[..., 0]], -1)[..., None]
    system = cv.SDE(lambda x: -x / 2, turned, 2, start=[2, 0])
    x = system.sample(2048, seed=0, dtype=torch.float64)
    torch.testing.assert_close(x.norm(dim=1), x.new_full((2048,), 2), rtol=BurnIn.bias, atol=0)
    assert_mean(x[:, 0], 0)
    assert_mean(x[:, 0].square(), 2)


def test_starts_in_two_wells_are_weighed_and_not_counted():
    def potential(q):
        return -torch.logaddexp(-half_square(q - 40), math.log(3) - half_square(q + 40))

    system = cv.Overdamped(potential, 2, start=[[40, 40], [41, 40], [-40, -40]])
    assert_mean((system.sample(2048, seed=0)[:, 0] > 0).double(), 1 / 4)


@pytest.mark.parametrize("kind", [cv.Overdamped, cv.Langevin])
def test_each_coordinate_has_the_temperature_of_its_bath(kind):
    system = kind(half_square, 2, beta=[0.5, 4])
    result = cv.average(system, lambda x: x[..., :2].square(), rtol=0.03, seed=0)
    meets(result, [2, 0.25], 0.03)


def test_equal_baths_keep_the_density():
    result = cv.average(cv.Overdamped(half_square, 2, beta=[2, 2]), torch.square, rtol=1e-6, seed=0)
    meets(result, [0.5, 0.5], 1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cv.Overdamped(half_square, 2, start=[1, 2, 3]), "start"),
        (lambda: cv.Overdamped(half_square, 2, start=[1, math.nan]), "start"),
        (lambda: cv.Overdamped(half_square, 2, beta=[1, 2, 3]), "beta"),
        (lambda: cv.Overdamped(half_square, 2, beta=[1, -2]), "beta"),
        (lambda: cv.Langevin(half_square, 2, beta=[1, 2], friction=[[2, 1], [1, 2]]), "beta"),
        (
            lambda: cv.mobility(
                cv.Overdamped(lambda q: q.cos().sum(-1), 2, beta=[1, 2], period=math.tau)
            ),
            "beta",
        ),
    ],
)
def test_bad_starts_and_baths_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
