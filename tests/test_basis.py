"""The linear solve in one or two coordinates, against quadrature and spectral solves."""

import copy
import math
import pickle

import cases
import pytest
import torch
from cases import TAU, first, meets, overdamped_on_a_line, washboard

import torchcv as cv
from torchcv._controls.basis import BasisFit

HEIGHTS = torch.randn(24, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def table(x):
    place = first(x) * len(HEIGHTS) / TAU
    left = place.floor().long() % len(HEIGHTS)
    return HEIGHTS[left] + (place - place.floor()) * (HEIGHTS.roll(-1) - HEIGHTS)[left]


def lifson_jackson(potential):
    heights = potential((torch.arange(2**18).double()[:, None] + 0.5) * TAU / 2**18)
    return 1 / (heights.exp().mean() * (-heights).exp().mean())


def solved(result, truth, rtol):
    meets(result, truth, rtol)
    assert result.settings["estimator"] == "basis"


@pytest.mark.parametrize(
    "potential", [table, lambda x: washboard(x) + (40 * first(x)).cos()], ids=["table", "rough"]
)
def test_rough_potentials(potential):
    system = cv.Overdamped(potential, 1, period=TAU)
    solved(cv.effective_diffusion(system, seed=0), lifson_jackson(potential), 1e-3)


def test_a_barrier_that_no_trajectory_crosses():
    system = cv.Langevin(washboard, 1, beta=8, period=TAU)
    solved(cv.effective_diffusion(system, seed=0), 4.283214e-7, 1e-3)


def test_the_basis_grows_with_the_tolerance(tmp_path):
    system = cv.Langevin(washboard, 1, friction=0.1, period=TAU)
    rough, fine = (cv.mobility(system, rtol=rtol, seed=0) for rtol in (0.05, 1e-3))
    solved(rough, 2.214129, 0.05)
    solved(fine, 2.214129, 1e-3)
    assert math.prod(rough.control.psi.cells) < math.prod(fine.control.psi.cells)
    fine.control.save(tmp_path / "control")
    x = system.sample(9, seed=0)
    for stored in (cv.Control.load(tmp_path / "control"), pickle.loads(pickle.dumps(fine)).control):
        assert torch.equal(stored.psi_adjoint(x), fine.control.psi_adjoint(x))
    other = cv.Langevin(washboard, 1, period=TAU)
    assert cv.train(other, other.velocity, control=fine.control).loss(other, other.velocity) < 1e-5


@pytest.mark.slow
def test_a_narrow_barrier_that_f_hardly_feels():
    potential = lambda x: first(x) ** 2 / 2 + 12 * (-((first(x) / 0.01) ** 2)).exp()
    f = lambda x: first(x) ** 2 + 0.03 * first(x)
    result = cv.estimate(cv.Overdamped(potential, 1), f, rtol=0.01, seed=0)
    solved(result, overdamped_on_a_line(potential, f, -8, 8)[1], 0.01)


@pytest.mark.slow
def test_walls():
    # The position's cosine series, each term of which decays by itself.
    n = torch.arange(1, 200, 2).double()[:, None] * math.pi
    time = torch.linspace(0, 8, 20_001, dtype=torch.float64)
    bouncing = (8 / n**4 * (-(n**2) * (time - 1 + (-time).exp())).exp()).sum(0)
    for kind, truth in ((cv.Overdamped, 1 / 120), (cv.Langevin, torch.trapezoid(bouncing, time))):
        solved(cv.estimate(kind(cases.flat, 1, walls=(0, 1)), first, seed=0), truth, 1e-3)


@pytest.mark.slow
def test_a_free_coordinate_beside_two_that_rotate():
    drift = lambda x: torch.stack([-x[..., 0] - x[..., 1], x[..., 0] - x[..., 1], 0 * first(x)], -1)
    system = cv.SDE(drift, 1, 3, log_density=lambda x: -x[..., :2].square().sum(-1))
    result = cv.estimate(system, lambda x: x[..., :2], rtol=1e-4, seed=0)
    solved(result, [[0.25, 0.25], [-0.25, 0.25]], 1e-4)


@pytest.mark.slow
def test_without_a_density_it_serves_the_trajectories():
    result = cv.estimate(cv.SDE(lambda x: -x, 2**0.5, 1), lambda x: first(x) ** 2, seed=0)
    meets(result, 1, 1e-3)
    assert "spline" in repr(result.control)


@pytest.mark.slow
def test_a_wrong_solve_is_found_out(monkeypatch):
    control = BasisFit.control

    def spoilt(fit):
        found = copy.deepcopy(control(fit))
        found.psi.table.mul_(0.5)
        return found

    monkeypatch.setattr(BasisFit, "control", spoilt)
    result = cv.effective_diffusion(cv.Overdamped(washboard, 1, period=TAU), rtol=0.02, seed=0)
    meets(result, lifson_jackson(washboard), 0.02)
    assert result.settings["estimator"] != "basis"
