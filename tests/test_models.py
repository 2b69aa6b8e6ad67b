"""Diffusion under forces, with general friction and along free directions."""

import cases
import numpy as np
import pytest
import torch
from cases import FRICTION, MASS, TAU, agrees, first, flat, meets, slope_of, washboard
from scipy.special import i0, i1

import torchcv as cv
from profiles import solvers

pytestmark = pytest.mark.slow


def cells(x, library=torch):
    a, b = x[..., 0], x[..., 1]
    return library.stack([library.sin(a) * library.cos(b), -library.cos(a) * library.sin(b)], -1)


def swimming(x):
    """At speed 2, and turning at rate 1."""
    return torch.stack([2 * x[..., 2].cos(), 2 * x[..., 2].sin(), 1 + 0 * x[..., 2]], -1)


def bond(q):
    return (q[..., 0] - q[..., 1] - 1) ** 2


DIFFUSIONS = {
    "a density with a current": (
        lambda: cv.SDE(
            lambda x: (-x.cos()).exp() - x.sin(), 2**0.5, 1, log_density=torch.cos, period=TAU
        ),
        lambda: solvers.on_a_circle(lambda x: np.exp(-np.cos(x)) - np.sin(x), np.ones_like)[1],
    ),
    "a cellular flow": (
        lambda: cv.SDE(cells, 0.4**0.5, 2, period=TAU),
        lambda: solvers.on_a_torus(lambda *x: cells(np.stack(x, -1), np).T, 0.2),
    ),
    "a force and varying friction": (
        lambda: cv.Langevin(washboard, 1, force=1, friction=lambda q: 1.5 + q.cos(), period=TAU),
        lambda: solvers.with_inertia(lambda q: 1 - np.sin(q), lambda q: 1.5 + np.cos(q))[1],
    ),
    "a pair with one bath": (
        lambda: cv.Langevin(bond, 2, friction=[2, 0], mass=[2, 1]),
        lambda: 0.5,
    ),
    "a free particle under a force": (
        lambda: cv.Overdamped(flat, 2, beta=2, force=[1, 0]),
        lambda: np.eye(2) / 2,
    ),
    "one noise for two coordinates": (
        lambda: cv.SDE(lambda x: torch.stack([x[..., 1], -x[..., 1]], -1), [[1], [1]], 2),
        lambda: np.diag([2, 0]),
    ),
}


@pytest.mark.parametrize("name", DIFFUSIONS)
def test_effective_diffusion(name):
    system, truth = (build() for build in DIFFUSIONS[name])
    meets(cv.effective_diffusion(system, rtol=0.01, seed=0), truth, 0.01)


def test_the_matrix_stays_symmetric_under_a_control_of_its_static_term():
    system = cv.SDE(swimming, [0.2**0.5, 0.2**0.5, 1], 3, period=[None, None, TAU])
    result = cv.effective_diffusion(system, rtol=1e-3, seed=0)
    meets(result, np.diag([0.9, 0.9, 0.5]), 1e-3)
    torch.testing.assert_close(result.value, result.value.T, rtol=0, atol=1e-8)


def test_a_control_pays_without_a_density():
    system = cv.Overdamped(flat, 1, beta=3, force=lambda x: 0.7 - x.sin(), period=TAU)
    result = cv.effective_diffusion(system, rtol=5e-4, seed=0)
    meets(result, solvers.on_a_circle(lambda x: 0.7 - np.sin(x), lambda x: 1 / 3)[1], 5e-4)
    assert result.settings["variate"] == "forward"


def test_the_tolerance_holds_far_below_the_bare_diffusion():
    system = cv.Overdamped(washboard, 1, beta=6.5, period=TAU)
    meets(cv.mobility(system, rtol=1e-3, seed=0), 1 / i0(6.5) ** 2, 1e-3)


def test_dragging_a_pair_does_not_shorten_the_step():
    result = cv.effective_diffusion(cv.Overdamped(bond, 2, force=3000), rtol=0.03, seed=0)
    meets(result, 1 / 2, 0.03)
    assert result.settings["dt"] > 0.01 and result.settings["dtype"] == "float64"


def test_entries_are_those_of_the_matrix():
    system = cv.Langevin(flat, 2, friction=FRICTION, mass=MASS)
    settings = {"time": 20, "dt": 0.1, "replicas": 200, "seed": 0}
    whole, diagonal, mean = (
        cv.half_einstein(system, system.velocity, entries=entries, **settings)
        for entries in ("all", "diagonal", "mean-diagonal")
    )
    torch.testing.assert_close(diagonal.interval(), whole[[0, 1], [0, 1]].interval())
    torch.testing.assert_close(mean.value, diagonal.value.mean())
    result = cv.mobility(system, entries="mean-diagonal", control=False, rtol=0.02, seed=0)
    meets(result, 6 / 7, 0.02)
    assert result.control is None and result.value.shape == ()


def test_a_control_for_a_bound_pair_is_saved_and_used(tmp_path):
    system = cv.Langevin(bond, 2, friction=[1, 3])
    cv.train(system, cases.momentum, steps=10, seed=0).save(tmp_path / "control")
    control = cv.Control.load(tmp_path / "control")
    result = cv.green_kubo(
        system, cases.momentum, time=12, dt=0.02, replicas=500, control=control, seed=0
    )
    agrees(result, 1 / 4)
    assert result.stderr < 1e-4


def with_friction(depth):
    return solvers.with_inertia(lambda q: -np.sin(q), lambda q: 1 + depth * np.cos(q))[1]


GRADIENTS = {
    "β": (lambda b: cv.Overdamped(washboard, 1, beta=b, period=TAU), 2, -2 * i1(2) / i0(2) ** 3),
    "a friction that is zero": (lambda each: cv.Langevin(bond, 2, friction=each), [2, 0], [-1, -1]),
    "a friction function": (
        lambda depth: cv.Langevin(washboard, 1, friction=lambda q: 1 + depth * q.cos(), period=TAU),
        0.5,
        (with_friction(0.501) - with_friction(0.499)) / 0.002,
    ),
}


@pytest.mark.parametrize("name", GRADIENTS)
def test_gradients_of_the_mobility(name):
    build, at, truth = GRADIENTS[name]
    found = slope_of(lambda parameter: cv.mobility(build(parameter), rtol=0.01, seed=0), at)
    assert found == pytest.approx(truth, rel=0.035)


def varying(friction):
    return cv.Langevin(washboard, 2, friction=friction, period=TAU)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: cv.Langevin(flat, 2, mass=[[1, 0.5], [0, 1]]),
            "mass must be symmetric.*asymmetric",
        ),
        (lambda: varying([[1, 2], [2, 1]]), "semidefinite, found the eigenvalue -1"),
        (lambda: varying(0), "friction must be positive, or zero in only some"),
        (lambda: varying(torch.cos).sample(1), "friction must not be negative"),
        (lambda: cv.Simulation(varying(torch.cos), 1, 0.1, start=[[3] * 4]), "not be negative"),
        (lambda: varying(lambda q: q.cos()[..., None] + torch.eye(2)).sample(1), "semidefinite"),
        (lambda: cv.Langevin(flat, 2, mass=[[1, 1], [1, 1]]), "mass must be .* positive definite"),
        (lambda: cv.Overdamped(flat, 2, force=[1, 2, 3]), r"force must .* found shape \(3,\)"),
        (lambda: cv.Overdamped(flat, 2, force=first), "force must return shape"),
        (lambda: cv.mobility(cv.Langevin(flat, 1, force=1)), "effective_diffusion .* average"),
        (lambda: cv.Overdamped(lambda x: x.cos() - x, 1, period=TAU).sample(1), "force="),
        (lambda: cv.effective_diffusion(cv.Overdamped(washboard, 1)), "give its period"),
        (lambda: cv.estimate(cv.Overdamped(flat, 1), first), r"free coordinates \[0\]"),
        (lambda: cv.effective_diffusion(cases.ou(), entries="trace"), "entries must be"),
        (lambda: cv.SDE(torch.neg, 1, 1, calculus="klimontovich"), "calculus must be"),
    ],
)
def test_bad_models_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
