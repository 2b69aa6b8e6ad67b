"""Sums of one network over sites."""

from dataclasses import replace

import cases
import pytest
import torch
from cases import TAU, agrees, copies, drifting, meets
from fusing import compiled_backends

import torchcv as cv
from torchcv._call import calling
from torchcv._controls.building import lattice_of, stein_variate, untrained_field
from torchcv._controls.equation import poisson_equations
from torchcv._estimators.problem import Problem
from torchcv._estimators.static import Static, residuals_of
from torchcv._systems.system import model_of
from torchcv.kernels import jet

pytestmark = pytest.mark.slow


def springs(q):
    return (q**2 + (q.roll(-1, -1) - q) ** 2).sum(-1) / 2


def lattice_for(system, f):
    with calling({"seed": 0}) as call:
        return lattice_of(*poisson_equations(model_of(system).survey(), f, None, call), None)


def ring_of(system, f):
    return tuple(lattice_for(system, f).ring)


def total(x):
    return x.sin().sum(-1)


def sampled(potential, dim):
    """The symmetry does not depend on the states that it is tried on."""
    return cv.Overdamped(potential, dim, sampler=lambda n: torch.randn(n, dim))


@pytest.mark.filterwarnings("ignore:the sampler's states")
def test_rings_are_found():
    pairs = lambda a, b: springs(a) + (b**2 + a * b).sum(-1)
    near = (-1, 0, 1)
    assert ring_of(sampled(springs, 9), total) == (1, False, near)
    assert ring_of(sampled(cases.half_square, 6), total) == (1, False, (0,))
    assert ring_of(sampled(lambda q: pairs(q[..., ::2], q[..., 1::2]), 14), total) == (
        2,
        False,
        near,
    )
    assert ring_of(sampled(lambda q: pairs(*q.chunk(2, -1)), 14), total) == (2, True, near)
    alternating = lambda q: springs(q) + q[..., ::2].square().sum(-1)
    assert ring_of(sampled(alternating, 10), total) == (2, False, near)
    assert ring_of(sampled(lambda q: springs(q) + 1e-4 * q[..., 3] ** 2, 9), total) == (
        1,
        False,
        near,
    )


def on_edges(edges, stiffness=1):
    first, second = torch.tensor(edges).T
    return lambda q: (
        (stiffness * (q[..., first] - q[..., second]) ** 2).sum(-1) + cases.half_square(q)
    )


@pytest.mark.filterwarnings("ignore:the sampler's states")
def test_windows_follow_the_graph():
    square = torch.arange(20).view(4, 5)
    cross = torch.stack(
        [square.roll(step, axis).flatten() for step in (1, -1) for axis in (0, 1)], 1
    )
    edges = [(site, other) for site, row in enumerate(cross.tolist()) for other in row]
    found = lattice_for(sampled(on_edges(edges), 20), total)
    assert found.shares is None
    assert sorted(found.table.T.tolist()) == sorted([list(range(20)), *cross.T.tolist()])

    tree = [(site, (site - 1) // 2) for site in range(1, 11)]
    rows = lattice_for(sampled(on_edges(tree), 11), total).table.tolist()
    around = lambda site: {site, *(end for edge in tree if site in edge for end in edge)}
    assert {row[0]: {*row} for row in rows} == {site: around(site) for site in range(11)}

    assert lattice_for(sampled(springs, 9), cases.first).table.tolist() == [[8, 0, 1]]
    assert lattice_for(sampled(springs, 9), lambda x: x.sum(-1) ** 2) is None


@pytest.mark.filterwarnings("ignore:the sampler's states")
def test_shares_span_how_the_sites_differ():
    wells, signs = torch.linspace(1, 2, 9).double(), torch.tensor([1.0, -1, -1]).repeat(3).double()
    system = sampled(lambda q: springs(q) + (wells * q**2).sum(-1), 9)
    shares = lattice_for(system, lambda x: (signs * x).sum(-1)).shares
    profiles = torch.stack([signs, signs * wells], 1)
    assert shares.shape == profiles.shape
    torch.testing.assert_close(shares @ torch.linalg.lstsq(shares, profiles).solution, profiles)


def test_an_open_chain_with_unlike_wells(tmp_path):
    """It is Gaussian, so ρ = |H⁻¹·1|² for the potential's Hessian H."""
    wells, f = torch.tensor([1, 3, 2, 1, 3, 2, 2.5]).double(), lambda x: x.sum(-1)
    potential = lambda q: ((wells * q**2).sum(-1) + (q.diff() ** 2).sum(-1) / 4) / 2
    system, hessian = cv.Overdamped(potential, 7), torch.func.hessian(potential)(wells)
    cv.train(system, f, hidden=[6], steps=15, seed=0).save(tmp_path / "control")
    control = cv.Control.load(tmp_path / "control")
    # One function for all the sites would leave 0.1 of it.
    assert control.loss(system, f, seed=0) < 0.01 * hessian.inverse().sum()
    result = cv.green_kubo(system, f, control=control, time=6, dt=0.05, replicas=200, seed=0)
    agrees(result, hessian.inverse().sum(1).square().sum())


def test_the_field_of_an_open_chain_has_mean_zero():
    """At its ends, a site stands in for the neighbour that it lacks."""
    system = cv.Langevin(lambda q: -q.cos().sum(-1) - q.diff().cos().sum(-1), 6, period=TAU)
    with calling({"seed": 0}) as call:
        survey = model_of(system).survey()
        equation = poisson_equations(survey, lambda x: x[..., 6:].sum(-1), None, call)[0]
        field = untrained_field(equation, [4], lattice_of(equation, None, None))
        cases.assert_mean(stein_variate(field, equation)(equation.draw(0, 50_000).double()), 0)


def varying(x):
    return 1 + 0.3 * (x + x.roll(1, -1)).sin()


RING = [[(site + step) % 9 for step in (-1, 0, 1)] for site in range(9)]
REPEATING = [[site // 2, site, (site * site) % 9] for site in range(9)]
BANDED = torch.eye(9) + 0.3 * torch.eye(9).roll(1, 0)
SYSTEMS = {
    "langevin": lambda: cv.Langevin(springs, 9, friction=torch.linspace(0.5, 2, 9)),
    "varying noise": lambda: cv.SDE(torch.sin, varying, 9, period=TAU),
    "coupled noise": lambda: cv.SDE(torch.neg, BANDED, 9),
}


@pytest.mark.parametrize("table", [RING, REPEATING], ids=["ring", "repeating"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_generator_of_a_sum_is_exact_for_any_table(name, table):
    system, f = SYSTEMS[name](), lambda x: torch.stack([x.cos().sum(-1), x.sin().sum(-1)], -1)
    control = cv.train(system, f, hidden=4, steps=0, neighbours=table, seed=0)
    with calling({"seed": 0}) as call:
        equations = poisson_equations(model_of(system).survey(), f, None, call)
        for equation, psi in zip(equations, (control.psi, control.psi_adjoint), strict=True):
            if psi is not None:
                x = equation.structure.states[:5]
                whole = jet(psi, x, equation.dynamics.noise(x), equation.drift(x))
                torch.testing.assert_close(equation.tangents(equation.solution(psi), x), whole)


@compiled_backends
def test_a_sum_fuses(backend):
    system = copies(8)
    table = [[site, (site + 1) % 8] for site in range(8)]
    control = cv.train(system, drifting, hidden=[4], steps=1, neighbours=table, seed=0)
    settings = {"time": 0.1, "dt": 0.05, "replicas": 4, "seed": 0, "dtype": torch.float64}
    found, expected = (
        cv.green_kubo(system, drifting, control=control, static="samples", **settings, **where)
        for where in ({"backend": b, "device": cases.device_for(b)} for b in (backend, "torch"))
    )
    assert found.backend == backend
    torch.testing.assert_close(found.value.cpu(), expected.value.cpu())


@pytest.fixture(scope="module")
def on_eight():
    return cv.estimate(copies(8), drifting, rtol=2e-4, seed=0)


def test_a_row_of_copies(on_eight):
    meets(on_eight, 8 * cases.COSINE_MOBILITY[1], 2e-4)
    assert "on each of 8 sites" in repr(on_eight.control)


def test_a_stored_control_serves_a_larger_ring(on_eight, tmp_path):
    on_eight.control.save(tmp_path / "control")
    control, system = cv.Control.load(tmp_path / "control"), copies(24)
    x = system.sample(3, seed=0)
    torch.testing.assert_close(control.psi(x), on_eight.control.psi(x))
    # A mean in the place of a sum, so the size must be fitted anew.
    mean = lambda x: drifting(x) / 24
    settings = {"time": 6, "dt": 0.05, "replicas": 200, "seed": 0}
    plain, helped = (cv.green_kubo(system, mean, control=c, **settings) for c in (None, control))
    agrees(helped, cases.COSINE_MOBILITY[1] / 24)
    assert helped.variance < 1e-4 * plain.variance


def test_both_residuals_are_centred_whatever_the_rough_mean(on_eight):
    with calling({"seed": 0, "derivatives": "exact"}) as call, cases.unshared():
        problem = Problem.of(model_of(copies(8)).survey(), drifting, None, call)
        forward, adjoint = (replace(e, mean=e.mean + 1) for e in (problem.forward, problem.adjoint))
        problem = replace(problem, forward=forward, adjoint=adjoint)
        problem = problem.with_control(on_eight.control)
        Static.of(problem).centre_residuals()
        for residual in (residuals_of(problem).left, residuals_of(problem).right):
            values = residual(problem.structure.states)
            assert values.mean().abs() < 5 * values.std() / len(values) ** 0.5


def test_a_wrong_table_gives_the_right_value():
    """The mean position of a harmonic ring relaxes like one particle's."""
    system, f = cv.Overdamped(springs, 9), lambda x: x.sum(-1)
    control = cv.train(system, f, hidden=4, steps=3, neighbours=REPEATING[:5], seed=0)
    agrees(
        cv.green_kubo(
            system, f, control=control, time=9, dt=0.02, replicas=2000, seed=0, scheme="weak-2"
        ),
        9,
    )


def test_rows_of_differences_train_a_large_ring():
    system, f = cv.Langevin(springs, 40), lambda x: x[..., :40].square().sum(-1)
    control = cv.train(system, f, hidden=[12], steps=25, seed=0)
    variance = f(system.sample(2000, seed=0)).var()
    assert control.loss(system, f, seed=0) < 0.05 * variance


@pytest.mark.parametrize(
    ("table", "error", "message"),
    [
        ([[0.5]], TypeError, "integer table .* found entries of type float64"),
        ([0, 1], ValueError, r"\(sites, k\).* found shape \(2,\)"),
        ([[0], [1, 2]], ValueError, "rows of different lengths"),
        ([[0, 3]], ValueError, "from 0 to 2, found 3"),
        ([[0], [2]], ValueError, "same period .* found 0 and 2 in column 0"),
    ],
)
def test_bad_tables(table, error, message):
    potential = lambda q: q[..., :2].cos().sum(-1) + q[..., 2] ** 2
    system = cv.Overdamped(potential, 3, period=[TAU, TAU, None])
    with pytest.raises(error, match=f"neighbours must .*{message}"):
        cv.train(system, lambda x: x[..., 2], neighbours=table)
