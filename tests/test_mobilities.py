"""Mobilities of Brownian particles, cells that are not boxes, magnetic fields and rough densities."""

import math

import cases
import numpy as np
import pytest
import torch
from cases import TAU, agrees, first, flat, half_square, meets
from fusing import compiled_backends
from research import hydrodynamics

import torchcv as cv
from profiles import solvers

# Two shifts of a hexagonal lattice, and the waves that they leave as they are.
SHIFTS = TAU * torch.tensor([[1, 3**-0.5], [0, 2 * 3**-0.5]], dtype=torch.float64)
WAVES = TAU * SHIFTS.inverse().T


def hills(x):
    return -x[..., 0].cos() - (x[..., 0] - x[..., 1]).cos() / 2


def varying(x):
    """With a divergence."""
    a, b = x.unbind(-1)
    return torch.stack([1.5 + a.sin(), b.cos() / 2, b.cos() / 2, 1.2 + (a + b).cos() / 2], -1).view(
        *a.shape, 2, 2
    )


MATRIX = torch.tensor([[2, 0.5], [0.5, 1]], dtype=torch.float64)
MOBILITIES = {
    "a diagonal": ([2, 0.5], lambda x: torch.tensor([2, 0.5]).diag().expand(len(x), 2, 2)),
    "a matrix": (MATRIX, lambda x: MATRIX.expand(len(x), 2, 2)),
    "a number that varies": (
        lambda x: 1.5 + first(x).sin(),
        lambda x: (1.5 + first(x).sin())[:, None, None] * torch.eye(2),
    ),
    "a matrix that varies": (varying, varying),
}


def on_arrays(function):
    return lambda x: function(torch.from_numpy(x)).numpy()


@pytest.mark.slow
@pytest.mark.parametrize("name", MOBILITIES)
def test_diffusion_with_a_mobility(name):
    given, matrices = MOBILITIES[name]
    system = cv.Overdamped(hills, 2, mobility=given, period=TAU)
    truth = solvers.with_a_mobility(on_arrays(hills), on_arrays(matrices)).real
    meets(cv.effective_diffusion(system, rtol=1e-3, seed=0), truth, 1e-3)


@pytest.mark.slow
def test_trajectories_feel_the_divergence():
    system = cv.Overdamped(hills, 2, mobility=varying, period=TAU)
    result = cv.effective_diffusion(system, rtol=2e-2, control=False, seed=0)
    assert result.settings["scheme"] == "trapezoidal"
    meets(result, solvers.with_a_mobility(on_arrays(hills), on_arrays(varying)).real, 2e-2)


@pytest.mark.slow
def test_a_dumbbell_with_hydrodynamics():
    meets(hydrodynamics.zimm_chain(2, rtol=3e-3, seed=0), 0.684373, 3e-3)


@pytest.mark.slow
@compiled_backends
def test_a_large_mobility_fuses(backend):
    """Its factor is made of loops from this size on."""
    start = torch.randn(3, 15, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    chain, ends = cv.Overdamped(hydrodynamics.springs, 15, mobility=hydrodynamics.rotne_prager), []
    for each in (backend, "torch"):
        options = {"backend": each, "device": cases.device_for(each), "dtype": torch.float64}
        ends.append(cv.Simulation(chain, 3, 0.01, start=start, seed=0, **options).advance(2).cpu())
    torch.testing.assert_close(*ends)


@pytest.mark.parametrize(
    ("mobility", "said"),
    [([[1, 0.5], [0, 1]], "symmetric"), ([[1, 2], [2, 1]], "definite"), ([1, 1, 1], "shape")],
)
def test_a_bad_mobility_is_refused(mobility, said):
    with pytest.raises(ValueError, match=f"mobility.*{said}"):
        cv.Overdamped(half_square, 2, mobility=mobility)


def hexagonal(x):
    phases = x @ WAVES.T
    return -phases.cos().sum(-1) - phases.sum(-1).cos()


@pytest.mark.slow
def test_a_hexagonal_cell_agrees_with_a_rectangle_of_two():
    oblique, upright = (
        cv.effective_diffusion(cv.Overdamped(hexagonal, 2, period=period), rtol=1e-3, seed=0)
        for period in (SHIFTS, [2 * TAU, 2 * TAU / 3**0.5])
    )
    assert oblique.converged
    agrees(oblique, upright.value, 4 * upright.stderr + upright.bias)


def test_the_generator_in_a_cell_takes_the_user_s_states():
    oblique, upright = (
        cv.Langevin(hexagonal, 2, period=period) for period in (SHIFTS, [2 * TAU, 2 * TAU / 3**0.5])
    )
    x, psi = (
        upright.sample(5, seed=0).double(),
        lambda x: x[..., 0] ** 3 * x[..., 3] + x[..., 2] ** 2,
    )
    for name in ("generator", "adjoint_generator"):
        found, expected = (
            getattr(s, name)(psi, x, derivatives="exact") for s in (oblique, upright)
        )
        torch.testing.assert_close(found, expected)


@pytest.mark.slow
def test_waves_in_a_cell_agree_with_trajectories():
    system = cv.Langevin(lambda q: hexagonal(q) / 2, 2, friction=2.0, period=SHIFTS)
    sampled = cv.mobility(system, rtol=5e-3, seed=0)
    solved = cv.mobility(system, previous=sampled, seed=0)
    assert solved.settings["estimator"] == "basis" != sampled.settings["estimator"]
    agrees(sampled, solved.value, solved.bias)


def test_states_in_a_cell_are_the_user_s():
    """A channel along the diagonal, which repeats along itself and confines across."""
    across = lambda q: q[..., 0] - q[..., 1] - 3
    system = cv.Langevin(
        lambda q: across(q) ** 2 / 2 - q.sum(-1).cos(), 2, mass=[1, 4], period=[[math.pi] * 2]
    )
    x = system.sample(2000, seed=0)
    cases.assert_mean(across(x) ** 2, 1)
    cases.assert_mean(x[:, 3] ** 2, 4)
    torch.testing.assert_close(system.velocity(x), x[:, 2:] / torch.tensor([1, 4]))
    run = cv.Simulation(system, 5, 1e-4, start=x[:5], seed=0)
    torch.testing.assert_close(run.advance(1)[:, :2], x[:5, :2], atol=1e-2, rtol=0)


@pytest.mark.parametrize(
    ("period", "said"),
    [([[1, 1], [2, 2]], "independent"), ([[1, 1, 1]], r"\(k, 2\)"), ([[TAU, 1]], "periodic")],
)
def test_bad_shifts_are_refused(period, said):
    with pytest.raises(ValueError, match=said):
        cv.Overdamped(hexagonal, 2, period=period).sample(1)


@pytest.mark.slow
def test_a_magnetic_field_turns_a_free_particle():
    friction = torch.tensor([[0.5, -2], [2, 0.5]])
    particle = cv.Langevin(flat, 2, friction=friction)
    meets(cv.mobility(particle, rtol=1e-2, seed=0), friction.inverse(), 1e-2)
    meets(cv.effective_diffusion(particle, rtol=3e-2, seed=0), torch.eye(2) * 0.5 / 4.25, 3e-2)


@pytest.mark.slow
def test_a_field_that_varies():
    turn = torch.tensor([[0.0, -1], [1, 0]])
    friction = lambda q: torch.eye(2) + (1 + first(q).cos())[..., None, None] * turn
    system = cv.Langevin(lambda q: -first(q).cos(), 2, friction=friction, period=TAU)
    truth = solvers.in_a_field(lambda x: -np.sin(x), 1, lambda x: 1 + np.cos(x))
    meets(cv.mobility(system, rtol=3e-2, control=False, seed=0), truth, 3e-2)


@pytest.mark.slow
def test_a_density_is_refused_only_where_its_mismatch_matters():
    """The noise is 0.1% too strong for it."""
    system = cv.SDE(torch.neg, 2.002**0.5, 1, log_density=lambda x: -half_square(x))
    meets(cv.estimate(system, first, rtol=1e-2, seed=0), 1.001, 1e-2)
    with pytest.raises(ValueError, match=r"log_density.*may change a result"):
        cv.estimate(system, first, rtol=1e-4, seed=0)
