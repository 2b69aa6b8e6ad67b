"""A sum over pairs with backflow, on the simulated GPU."""

import torch
from test_pairs import soft

import torchcv as cv
from torchcv._call import calling
from torchcv._controls.equation import poisson_equations
from torchcv._controls.pairs import pair_control
from torchcv._foundation.functions import gradient
from torchcv._systems.system import model_of


def test_backflow_is_fitted_and_run_on_the_device(gpu):
    potential = soft(torch.tensor([1.5, 2.5]).repeat(3))
    system = cv.Overdamped(potential, 12, period=3)
    current = lambda q: gradient(potential, q)[..., ::4].sum(-1)
    with calling({"seed": 0}) as call:
        equations = poisson_equations(model_of(system).survey(), current, None, call)
        control, loss = pair_control(*equations, with_backflow=True)
    assert loss < 1 and control.psi.backflow.coefficients.is_cuda
    result = cv.green_kubo(system, current, control=control, time=1, dt=0.005, replicas=64, seed=0)
    assert result.backend == "triton" and result.value.isfinite()
