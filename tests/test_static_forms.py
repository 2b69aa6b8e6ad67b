"""Every form of the static term, and its own controls, have the paper's mean for any network."""

import cases
import pytest
import torch
from cases import TAU, meets

import torchcv as cv
from torchcv._call import calling
from torchcv._controls.building import stein_variate, untrained_field
from torchcv._controls.lattice import declared
from torchcv._controls.training import Trainer
from torchcv._estimators import dirichlet
from torchcv._estimators.pairing import Pairing
from torchcv._estimators.problem import Factors, Problem
from torchcv._systems.system import model_of

pytestmark = pytest.mark.slow


def coupled():
    potential = lambda q: -q.cos().sum(-1) / 2 - 0.3 * (q[..., 0] - q[..., 1]).cos()
    return cv.Langevin(potential, 2, beta=1.3, mass=[1, 2], friction=[0.7, 1.5], period=TAU)


def mixed(x):
    return torch.stack([x[..., 0].sin() + x[..., -1].cos(), x[..., -1].sin()], -1)


def current(x):
    return x[..., 2] * (1 + x[..., 0].cos()) + x[..., 3]


def integrated(problem, form):
    """By quadrature, with its standard error."""
    rule = problem.survey.rule()
    centres = Factors(*(rule.mean(lambda x, i=i: form(problem, x)[1][i])[0] for i in range(4)))

    def integrand(x):
        squares, factors = form(problem, x)
        return squares + Factors(*map(torch.sub, factors, centres)).product(problem.pair)

    return rule.mean(integrand)


@pytest.mark.parametrize(
    ("system", "f", "g", "entries", "neighbours", "form"),
    [
        (cases.cosine, mixed, None, "diagonal", None, "of_a_square"),
        (cases.cosine, mixed, None, "all", None, "of_two_sides"),
        (lambda: cases.rotating(2)[0], mixed, cases.first, "all", None, "of_two_sides"),
        (coupled, current, cases.momentum, "all", [[0, 1], [1, 0]], "of_currents"),
    ],
)
def test_a_form_has_the_same_mean(system, f, g, entries, neighbours, form):
    system = system()
    control = cv.train(system, f, g, hidden=4, steps=0, neighbours=neighbours, seed=0)
    with calling({"seed": 0, "derivatives": "exact"}) as call:
        problem = Problem.of(model_of(system).survey(), f, g, call, Pairing(entries)).with_control(
            control
        )
        assert dirichlet.best_form(problem) is getattr(dirichlet, form)
        found, error = integrated(problem, dirichlet.best_form(problem))
        expected, other = integrated(problem, Problem.static_terms)
    assert ((found - expected).abs() <= 4 * error.hypot(other) + 1e-7).all()
    assert error.hypot(other).max() < 0.01 * expected.abs().max()


@pytest.mark.parametrize("table", [[[0, 1], [1, 0]], [[0, 0], [1, 0]], [[0, 0], [0, 1]]])
def test_a_field_has_mean_zero(table):
    with calling({"seed": 0}) as call:
        equation = Problem.of(model_of(coupled()).survey(), current, None, call).forward
        variate = stein_variate(untrained_field(equation, [4], declared(table, 2)), equation)
        mean, error = equation.survey.rule().mean(variate)
        assert mean.abs() <= 4 * error + 1e-7 < 1e-3 * variate(equation.structure.states).std()


def test_a_field_is_trained_on_the_variance_that_it_leaves():
    with calling({"seed": 0}) as call:
        equation = Problem.of(model_of(coupled()).survey(), current, None, call).forward
        field = untrained_field(equation, [8], declared([[0, 1], [1, 0]], 2))
        Trainer.of(field, (equation, equation)).run(20)
        source = equation.source(x := equation.structure.states)
        assert (source + stein_variate(field, equation)(x)).var() < 0.05 * source.var()


@pytest.mark.parametrize(
    "system",
    [coupled, lambda: cv.Overdamped(lambda x: (x**4 - x).sum(-1), 2, walls=[(0.3, None), None])],
)
def test_hmc_keeps_the_law(system):
    with calling({"seed": 0}) as call:
        survey, moments = model_of(system()).survey(), lambda x: torch.cat([x.cos(), x.sin()], 1)
        rule = survey.hmc
        sums = rule.sums(moments, 0, 5.5, range(16), call.device)[:, 0]
        means, truth = sums[:, 1:] / sums[:, :1], survey.rule().mean(moments, 2)[0]
    assert sums[:, 0].sum() == rule.size(5.5) > 500_000
    assert ((means.mean(0) - truth).abs() <= 4.5 * means.std(0) / 4).all()


def test_a_gaussian_of_many_dimensions_is_solved_by_the_linear_start():
    factor = torch.randn(48, 96, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    precision = factor @ factor.T / 96
    system = cv.Overdamped(lambda x: ((x @ precision) * x).sum(-1) / 2, 48)
    truth = precision.inverse()[0].square().sum()
    meets(cv.estimate(system, cases.first, rtol=1e-4, seed=0), truth, 1e-4)
