"""Metastable systems, against quadrature along a line."""

import cases
import pytest
import torch
from cases import first, half_square, meets, overdamped_on_a_line

import torchcv as cv
from torchcv._call import calling
from torchcv._systems.system import model_of

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_a_basis")]


def wells(height, tilt=0):
    return lambda x: height * (first(x) ** 2 - 1) ** 2 + tilt * first(x)


def three_wells(x):
    return 5 * (4 * first(x)).cos() + 0.4 * first(x) ** 4 + 0.3 * first(x)


def cells_of(system):
    with calling({"seed": 0}) as call:
        return model_of(system).survey_for(call).finite_volume


@pytest.mark.parametrize(
    ("potential", "f"),
    [(wells(12), first), (wells(8, 1.5), lambda x: (first(x) > 0).to(x)), (three_wells, first)],
    ids=["12 kT", "tilted", "several"],
)
def test_wells_on_a_line(potential, f):
    result = cv.estimate(cv.Overdamped(potential, 1), f, seed=0)
    meets(result, overdamped_on_a_line(potential, f, -4, 4)[1], 1e-3)
    assert result.control is not None


def test_a_barrier_that_lies_across_the_axes():
    turn = torch.tensor([[0.8, 0.6], [-0.6, 0.8]], dtype=torch.float64)
    system = cv.Overdamped(lambda x: wells(7)(x @ turn.T) + 3 * (x @ turn[1]) ** 2, 2)
    truth = 0.64 * overdamped_on_a_line(wells(7), first, -3, 3)[1] + 0.36 / 36
    meets(cv.estimate(system, first, rtol=3e-3, seed=0), truth, 3e-3)


def test_the_grid_finds_the_slow_time_and_no_other():
    cells = cells_of(cv.Overdamped(wells(10), 1))
    variance = overdamped_on_a_line(wells(10), lambda y: first(y) ** 2, -3, 3)[0]
    time = overdamped_on_a_line(wells(10), first, -3, 3)[1] / variance
    assert (
        cells.slow.times.tolist() == pytest.approx([time], rel=0.03) and cells.slow.fast_time < 0.1
    )
    assert cells_of(cv.Overdamped(half_square, 2)) is cells_of(cv.Langevin(wells(10), 1)) is None


def test_without_a_control_the_interval_holds_the_slow_mode():
    with pytest.warns(UserWarning, match="metastable, with a relaxation time of 7"):
        result = cv.estimate(
            cv.Overdamped(wells(12), 1), first, control=False, max_seconds=2, seed=0
        )
    cases.agrees(result, overdamped_on_a_line(wells(12), first, -3, 3)[1])
    assert not result.converged


def test_a_control_that_misses_the_slow_mode_does_not_hide_it():
    system = cv.Overdamped(wells(12), 1)
    poor = cv.Control(lambda x: 0.03 * first(x), lambda x: 0.03 * first(x))
    result = cv.estimate(system, first, control=poor, seed=0)
    meets(result, overdamped_on_a_line(wells(12), first, -3, 3)[1], 1e-3)


def test_beyond_the_grid_lines_bound_a_barrier_that_is_not_crossed():
    system = cv.Overdamped(lambda x: wells(14)(x) + half_square(x[..., 1:]), 5)
    truth = overdamped_on_a_line(wells(14), first, -3, 3)[1]
    meets(cv.estimate(system, first, rtol=1e-2, seed=0), truth, 1e-2)
    with pytest.warns(UserWarning, match="metastable"):
        result = cv.estimate(system, first, control=False, max_seconds=3, seed=0)
    cases.agrees(result, truth)


def test_a_sharp_barrier_does_not_leak_between_cells():
    turn = torch.linalg.qr(torch.tensor([[1, 2, 3], [-2, 1, 0.5], [1, -1, 2.0]]).double()).Q

    def wells(z):
        return -torch.logaddexp(-z * z / 2, -9 - ((z - 10) / 0.7) ** 2 / 2)

    potential = lambda x: wells(first(x @ turn)) + half_square((x @ turn)[..., 1:])
    across, along = (
        model_of(system).survey().finite_volume.times.max()
        for system in (cv.Overdamped(potential, 3), cv.Overdamped(lambda x: wells(first(x)), 1))
    )
    assert across == pytest.approx(along, rel=0.5)
