"""Barriers, lattices and the static term's own control, on the simulated GPU."""

import cases
import torch
from cases import agrees, first

import torchcv as cv
from torchcv._call import calling
from torchcv._controls.building import stein_variate, untrained_field
from torchcv._controls.equation import Equation
from torchcv._controls.training import Trainer
from torchcv._estimators.problem import Problem
from torchcv._estimators.static import Controlled, Static
from torchcv._systems.observables import observable
from torchcv._systems.system import model_of


def deep(x):
    return 7 * (first(x) ** 2 - 1) ** 2


def test_training_over_a_barrier(gpu):
    system = cv.Overdamped(lambda x: deep(x) + x[..., 1] ** 2, 2)
    control = cv.train(system, first, hidden=6, steps=10, seed=0)
    assert control.psi.scale.is_cuda and control.losses[-1] < 0.01


def test_a_deep_well_to_a_tolerance(gpu):
    result = cv.estimate(cv.Overdamped(deep, 1), first, seed=0)
    cases.meets(result, cases.overdamped_on_a_line(deep, first, -3, 3)[1], 1e-3)


def test_a_ring_with_a_field(gpu):
    system, f = cases.copies(8), cases.drifting
    control = cv.train(cases.copies(5), f, hidden=8, steps=15, seed=0)
    truth = 8 * cases.COSINE_MOBILITY[1]
    agrees(cv.green_kubo(system, f, control=control, time=6, dt=0.1, replicas=64, seed=0), truth)
    with calling({"seed": 0, "derivatives": "exact"}) as call:
        problem = Problem.of(model_of(system).survey(), f, None, call).with_control(control)
        plain = Static.of(problem, problem.survey.hmc)
        integrand = plain.integrand
        equation = Equation.of(observable("integrand", integrand, problem.survey, call), call)
        field = untrained_field(equation, [8], problem.control.psi.lattice)
        Trainer.of(field, (equation, equation)).run(10)
        helped = Static.of(
            problem, plain.rule, 1, Controlled(integrand, stein_variate(field, equation))
        )
    assert field.psi.columns.device == torch.device("cuda:0") and helped.stderr < plain.stderr / 5
    assert (helped.value - plain.value).abs() < 4 * plain.stderr
