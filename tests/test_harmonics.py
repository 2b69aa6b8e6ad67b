"""Waves and Hermite polynomials, against splines on systems that come apart into two lines."""

import functools
import pickle

import cases
import pytest
import torch
from cases import PAPER_MOBILITY, TAU, meets

import torchcv as cv
from torchcv._controls.harmonic_fit import HarmonicFit
from torchcv._planning import differentiating, direct, solving

SHEAR = torch.tensor([[1.0, 0], [1, 1]], dtype=torch.float64)


@functools.cache
def earlier():
    return cv.mobility(cases.paper(), rtol=0.1, control=False, seed=0)


def is_solved(result):
    return result.settings["estimator"] == "basis"


def on_a_line(potential, **arguments):
    return cv.Langevin(lambda q: potential(q[..., 0]), 1, period=TAU, **arguments)


def in_a_plane(first, second, **arguments):
    return cv.Langevin(lambda q: first(q[..., 0]) + second(q[..., 1]), 2, period=TAU, **arguments)


def spike(x):
    """Between the first two nodes of every grid."""
    return (-(((x - 0.05) / 2).sin() / 0.003).square()).exp()


def by_splines(call, *arguments):
    result = call(*arguments, rtol=1e-5, grad_rtol=1e-3, seed=0)
    assert is_solved(result)
    return result.value.sum()


def test_the_basis_grows_with_the_tolerance_and_its_bound_holds():
    system, sizes = cases.paper(), []
    for rtol in (3e-2, 1e-3, 1e-4):
        result = cv.mobility(system, rtol=rtol, previous=earlier(), seed=0)
        assert is_solved(result) and result.converged
        gap = (result.value - torch.tensor(PAPER_MOBILITY, dtype=torch.float64)).abs()
        # The reference has seven digits.
        assert (gap <= result.bias + 1e-7).all() and result.bias.max() < rtol
        sizes.append(result.control.psi.table.numel())
    assert sizes == sorted(set(sizes))


def test_its_control_is_one_like_any_other(tmp_path):
    system, x = cases.paper(), cases.paper().sample(9, seed=0)
    result = cv.mobility(system, rtol=3e-2, previous=earlier(), seed=0)
    result.control.save(tmp_path / "control")
    for stored in (
        cv.Control.load(tmp_path / "control"),
        pickle.loads(pickle.dumps(result)).control,
    ):
        assert torch.equal(stored.psi_adjoint(x), result.control.psi_adjoint(x))
    assert is_solved(cv.mobility(system, rtol=3e-2, control=stored, seed=0))
    other = cv.Langevin(lambda q: q.cos().sum(-1) / 2, 2, period=TAU)
    solved = cv.train(other, other.velocity, control=stored)
    assert solved.loss(other, other.velocity) < 0.01 < stored.loss(other, other.velocity)
    # Its own derivatives are those of the function.
    plain = cv.Control(lambda x: solved.psi(x), lambda x: solved.psi_adjoint(x))
    losses = (
        each.loss(other, other.velocity, seed=0, derivatives="exact") for each in (plain, solved)
    )
    torch.testing.assert_close(*losses, rtol=1e-3, atol=0, check_dtype=False)


def test_matrices_of_mass_and_friction_and_their_gradients(monkeypatch):
    numbers = torch.tensor(
        [0.8, 0.4, 2.0, 3.0, 0.7, 1.5, 1.2], dtype=torch.float64
    ).requires_grad_()
    depths, frictions, masses, beta = numbers.split([2, 2, 2, 1])
    lines = [
        on_a_line(lambda x, a=a: a * x.cos(), friction=gamma, mass=m, beta=beta[0])
        for a, gamma, m in zip(depths, frictions, masses, strict=True)
    ]
    truth = torch.stack([by_splines(cv.mobility, line) for line in lines]).diag()
    truth = SHEAR.inverse() @ truth @ SHEAR.inverse().T
    friction, mass = (SHEAR.T @ each.diag() @ SHEAR for each in (frictions, masses))
    potential = lambda q: (q @ SHEAR.T.to(q)).cos() @ depths.to(q)
    system = cv.Langevin(potential, 2, period=TAU, friction=friction, mass=mass, beta=beta[0])
    result = cv.mobility(system, previous=earlier(), grad_rtol=1e-2, seed=0)
    assert is_solved(result)
    meets(result, truth.detach(), 1e-3)
    weights = torch.tensor([[1, 2], [0, -0.5]])
    (expected,) = torch.autograd.grad((truth * weights).sum(), numbers, retain_graph=True)
    monkeypatch.delattr(differentiating.Differentiation, "_best_trial")
    (found,) = torch.autograd.grad((result.value * weights).sum(), numbers)
    assert (found - expected).norm() < 1e-2 * expected.norm()


def test_two_observables_and_a_friction_that_varies(monkeypatch):
    numbers = torch.tensor([0.5, 0.3], dtype=torch.float64, requires_grad=True)
    friction = lambda q: 2 + numbers[0] * q[..., :1].sin().expand_as(q)
    # Neither is even or odd in the momentum, so both equations are solved.
    f = lambda x: x[..., 0].sin() + numbers[1] * x[..., x.shape[-1] // 2] ** 3
    g = lambda x: x[..., x.shape[-1] // 2] * (1 + x[..., 0].cos()) + x[..., 0].sin()
    truth = by_splines(cv.estimate, on_a_line(torch.cos, friction=friction), f, g)
    system = in_a_plane(torch.cos, torch.sin, friction=friction)
    result = cv.estimate(system, f, g, previous=earlier(), grad_rtol=1e-2, seed=0)
    assert is_solved(result)
    meets(result, truth.detach(), 1e-3)
    (expected,) = torch.autograd.grad(truth, numbers)
    monkeypatch.delattr(differentiating.Differentiation, "_best_trial")
    (found,) = torch.autograd.grad(result.value, numbers)
    assert (found - expected).norm() < 1e-2 * expected.norm()


@pytest.mark.parametrize("where", ["potential", "friction", "observable"])
def test_a_spike_between_the_nodes_is_left_to_trajectories(where, monkeypatch):
    height, previous = {"potential": 0, "friction": 0, "observable": 0} | {where: 1}, earlier()
    potential = lambda x: x.cos() / 2 + height["potential"] * spike(x) / 10
    friction = lambda q: 2 + 30 * height["friction"] * spike(q)
    f = lambda x: x[..., 2] * (1 + 10 * height["observable"] * spike(x[..., 0]))
    system = in_a_plane(potential, torch.cos, friction=friction)
    monkeypatch.delattr(solving, "reached")
    # The short run meets so thin a spike only by luck.
    monkeypatch.setattr(direct._Checked, "of", lambda *_: pytest.fail("the bound has been met"))
    with pytest.raises(NameError, match="reached"):
        cv.estimate(system, f, rtol=0.01, previous=previous, seed=0)


def test_a_spike_that_a_parameter_would_wake_is_left_to_paths(monkeypatch):
    numbers = torch.tensor([0.5, 0], requires_grad=True)
    potential = lambda x: numbers[0] * x.cos() + 100 * numbers[1] * spike(x)
    system = in_a_plane(potential, torch.cos, friction=2.0)
    result = cv.mobility(system, rtol=0.03, previous=earlier(), seed=0)
    assert is_solved(result)
    monkeypatch.delattr(differentiating.Differentiation, "_best_trial")
    with pytest.raises(AttributeError, match="_best_trial"):
        result.value[0, 0].backward()


def test_an_angle_that_only_an_observable_feels():
    system = cv.Langevin(lambda q: q[..., 0].cos(), 2, friction=2.0, period=TAU)
    f = lambda x: x[..., 0].sin() + x[..., 1].cos().exp()
    lines = (torch.cos, torch.sin), (lambda x: 0 * x, lambda x: x.cos().exp())
    truth = sum(
        by_splines(cv.estimate, on_a_line(potential, friction=2.0), lambda x, h=h: h(x[..., 0]))
        for potential, h in lines
    )
    result = cv.estimate(system, f, previous=earlier(), seed=0)
    assert is_solved(result)
    meets(result, truth, 1e-3)


def test_an_observable_that_is_not_finite_between_the_nodes(monkeypatch):
    f = lambda x: x[..., 2].where(spike(x[..., 0]) < 0.9, torch.nan)
    system, previous = in_a_plane(lambda x: -4 * (x - 3).cos(), torch.cos), earlier()
    monkeypatch.delattr(solving, "reached")
    with pytest.raises(NameError, match="reached"):
        cv.estimate(system, f, rtol=0.05, previous=previous, seed=0)


def test_a_solve_that_fails_is_tried_ever_less_often(monkeypatch):
    tries, result = [], earlier()
    monkeypatch.setattr(HarmonicFit, "first", lambda *_: tries.append(call))
    for call in range(1, 6):
        result = cv.mobility(cases.paper(), rtol=0.05, previous=result, seed=call)
        meets(result, PAPER_MOBILITY, 0.05)
    assert tries == [1, 2, 4]
