"""Walls that reflect, and controls that respect them."""

import math

import cases
import numpy as np
import pytest
import torch
from cases import agrees, first, flat, meets, slope_of

import torchcv as cv
from profiles import solvers

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_a_basis")]

SETTINGS = {"time": 1, "dt": 1e-3, "replicas": 500, "seed": 0}
SLAB, CORRELATED = [(0, 1), None], [[1, 0], [0.6, 0.8]]


def box(**arguments):
    return cv.Overdamped(flat, 1, walls=(0, 1), **arguments)


def bouncing(friction=2):
    return cv.Langevin(flat, 1, friction=friction, walls=(0, 1))


def test_a_particle_with_inertia_and_its_control():
    result = cv.estimate(bouncing(), first, rtol=1e-3, seed=0)
    meets(result, solvers.bouncing(2), 1e-3)
    assert result.settings["variate"] == "combined"


def test_the_exponential_scheme_between_walls():
    result = cv.estimate(bouncing(60), first, rtol=0.02, control=False, seed=0)
    meets(result, solvers.bouncing(60), 0.02)
    assert result.settings["scheme"] == "exponential"


def test_taylor_dispersion_between_walls_that_reflect_obliquely():
    shear = lambda x: torch.stack([0 * x[..., 0], 10 * x[..., 0]], -1)
    system = cv.SDE(shear, CORRELATED, 2, walls=SLAB, log_density=flat)
    result = cv.effective_diffusion(system, rtol=1e-3, seed=0)
    meets(result, np.diag([0, 0.8**2 / 2 + 100 / 60]), 1e-3)
    assert result.control is not None


def test_a_mass_matrix_and_its_saved_control(tmp_path):
    """The wall bears any force across it, so the friction along it sets the mobility alone."""
    mass, friction = [[1, 0.5], [0.5, 2]], [[1, 0.6], [0.6, 2]]
    system = cv.Langevin(flat, 2, mass=mass, friction=friction, walls=SLAB)
    along = lambda x: system.velocity(x)[..., 1]
    cv.train(system, along, steps=5, seed=0).save(tmp_path / "control")
    control = cv.Control.load(tmp_path / "control")
    result = cv.green_kubo(system, along, time=12, dt=0.01, replicas=500, control=control, seed=0)
    agrees(result, 1 / 2)
    # Plain Green–Kubo has about √(2·time·ρ·Var f/replicas) = 0.12.
    assert result.stderr < 0.012


def test_oblique_walls_that_meet_keep_the_uniform_law_and_have_no_features():
    system = cv.SDE(torch.zeros_like, CORRELATED, 2, walls=(0, 1))
    meets(cv.average(system, lambda x: x.prod(-1), rtol=0.01, seed=0), 1 / 4, 0.01)
    with pytest.raises(ValueError, match="features must be given"):
        cv.train(system, first)


def test_a_burn_in_does_not_begin_at_a_far_wall():
    x = cv.SDE(torch.neg, 2**0.5, 1, walls=(-1000, None)).sample(1000, seed=0)
    assert abs(x.mean()) < 4 / 1000**0.5


def test_a_users_control_may_respect_them():
    psi = lambda x: -4 * (math.pi * first(x)).cos() / math.pi**4
    result = cv.half_einstein(box(), first, control=cv.Control(psi, psi), **SETTINGS)
    # The modes that are left hold 0.15% of the value, and decay within a hundredth of the time.
    agrees(result, 1 / 120, 0.0015 / 120 * 0.05)
    assert result.stderr < 1e-5


def test_gradients():
    slab = lambda noise: cv.SDE(torch.zeros_like, noise, 2, walls=SLAB, log_density=flat)
    exact = lambda x: first(x) ** 2 / 2 - first(x) ** 3 / 3
    control = cv.Control(exact, exact)
    solve = lambda noise: cv.green_kubo(slab(noise), first, control=control, **SETTINGS)
    found = slope_of(lambda size: solve(size * torch.tensor(CORRELATED)), 1)
    assert found == pytest.approx(-2 / 60, rel=1e-3)
    sediment = lambda force: cv.Langevin(flat, 1, force=force, walls=(0, None))
    assert slope_of(lambda f: cv.average(sediment(f), first, seed=0), -2) == pytest.approx(
        0.25, 1e-3
    )


def hard(potential, dim=1):
    return cv.estimate(cv.Overdamped(potential, dim), first)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cv.Overdamped(flat, 1, walls=(1, 0)), "walls must be in order"),
        (lambda: cv.Overdamped(flat, 1, walls=1), "walls must be a pair"),
        (lambda: cv.Overdamped(flat, 3, walls=SLAB), "each of the 3 coordinates"),
        (lambda: box(period=1), "None for a periodic coordinate"),
        (lambda: cv.Simulation(box(), 1, 0.01, start=[[2]]), "start must lie between the walls"),
        (lambda: box(sampler=lambda n: -torch.rand(n, 1)).sample(3), "between the walls"),
        (lambda: hard(lambda x: torch.where(x.abs() < 1, x * x, math.inf)), "walls="),
        (lambda: hard(lambda x: torch.where(x > 0, x * x, 1e10)), "walls="),
        (lambda: cv.green_kubo(box(), first, control=cv.Control(first), **SETTINGS), "no slope"),
        (lambda: cv.estimate(box(), first, control=cv.Control(None, first)), "psi_adjoint must"),
        (lambda: cv.average(box(), first, control=cv.Control(first)), "no slope"),
        (lambda: cv.train(box(), first, features=cases.identity), "no slope"),
        (lambda: cv.Control(cases.momentum).loss(bouncing(), first), "as the momentum turns"),
    ],
)
def test_bad_walls_and_controls_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
