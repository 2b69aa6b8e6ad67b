import math

import cases
import pytest
import torch
from cases import TAU, agrees, assert_mean, first, half_square, twisted
from torch import nn

import torchcv as cv
from torchcv._dynamics.generator import apply_generator
from torchcv._systems.system import model_of
from torchcv.kernels import Map

DERIVATIVES = ["finite-difference", "exact"]


@pytest.mark.parametrize("derivatives", DERIVATIVES)
def test_generator_in_float32(derivatives):
    value = cases.ou().generator(
        lambda x: torch.sin(x[..., 0]), torch.ones(1), derivatives=derivatives
    )
    assert value.dtype == torch.float32 and value.item() == pytest.approx(-1.3818, abs=2e-3)


def test_float32_differences_inside_the_kernels(backend):
    dynamics, x = model_of(cases.ou()).dynamics, torch.ones(1, 1, device=cases.device_for(backend))
    generated = lambda y: apply_generator(
        torch.sin, y, dynamics.drift(y), dynamics.noise(y), x[0], None
    )
    kernel = Map(generated, 1, x[:0], backend)
    assert kernel.loop.backend == backend
    assert kernel(x)[1].item() == pytest.approx(-1.3818, abs=2e-3)


@pytest.mark.parametrize("derivatives", DERIVATIVES)
@pytest.mark.parametrize(
    "build",
    [
        twisted,
        lambda: cases.multiplicative()[0],
        lambda: cases.cosine(mass=2, beta=3, friction=0.5),
    ],
)
def test_adjoint_is_the_adjoint(build, derivatives):
    system = build()
    u = lambda x: (x[..., 0] + x[..., -1]).sin()
    v = lambda x: x[..., 0].cos() * x[..., -1].tanh() + x[..., -1].tanh()
    x = system.sample(200_000, seed=0, dtype=torch.float64)
    gap = u(x) * system.generator(v, x, derivatives=derivatives) - v(x) * system.adjoint_generator(
        u, x, derivatives=derivatives
    )
    assert_mean(gap, 0)


def test_rectangular_state_dependent_noise_gives_one_answer_with_and_without_a_control():
    system = twisted()
    precise = cv.estimate(system, cases.identity, rtol=1e-3, seed=0)
    assert (
        precise.settings["variate"] == "combined"
        and abs(precise.value[0, 1] - precise.value[1, 0]) > 0.5
    )
    # Euler–Maruyama's bias is about dt times the fastest rate.
    agrees(
        cv.green_kubo(system, cases.identity, time=10, dt=0.005, replicas=40_000, seed=0),
        precise.value,
        0.01,
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cv.Langevin(half_square, 1, beta=0), "beta must be positive, found 0"),
        (lambda: cv.Langevin(half_square, 1, friction=-1), "friction must be positive"),
        (lambda: cv.Langevin(half_square, 2, mass=[1, 0]), "mass must be positive"),
        (
            lambda: cv.Langevin(half_square, 2, mass=[1, 2, 3]),
            r"mass .* shape \(2,\) or \(2, 2\), found shape \(3,\)",
        ),
        (lambda: cv.Langevin(half_square, 1, beta=math.nan), "beta must be finite"),
        (lambda: cv.Langevin(half_square, 0), "dim must be at least 1"),
        (lambda: cv.Langevin(half_square, 10**6), "dim must be at most"),
        (lambda: cv.Langevin(half_square, 2, period=[1, 2, 3]), "period must be one number or 2"),
        (lambda: cv.Langevin(lambda q: q * q, 2), "potential must return shape"),
        (lambda: cv.SDE(half_square, 1, 2), "drift must return shape"),
        (lambda: cv.SDE(torch.neg, torch.ones(3), 2), "diffusion must be"),
        (
            lambda: cv.SDE(torch.neg, 1, 2, sampler=lambda n: torch.randn(n, 3)).sample(4),
            "sampler.* must return shape",
        ),
        (lambda: cv.Langevin(half_square, 1, period=TAU).sample(1), "potential must be periodic"),
        (
            lambda: cv.Langevin(lambda q: q.cos().sum(-1), 1, period=6).sample(1),
            "potential must be periodic",
        ),
        (lambda: cv.SDE(torch.neg, 1, 1, period=TAU).sample(1), "drift must be periodic"),
        (
            lambda: cv.SDE(torch.neg, 1, 1, log_density=lambda x: -half_square(x)).sample(1),
            "must be stationary",
        ),
        (
            lambda: cv.SDE(
                torch.neg, 2**0.5, 1, log_density=lambda x: -1.001 * half_square(x)
            ).sample(1),
            "must be stationary",
        ),
        (lambda: cv.SDE(torch.neg, 1, 1).adjoint_generator(first, [1.0]), "log_density"),
        (lambda: cases.ou().generator(first, torch.ones(3, 2)), r"x must have shape \(..., 1\)"),
        (
            lambda: cases.ou().generator(
                nn.Sequential(nn.Linear(1, 9), nn.ReLU(), nn.Linear(9, 1)), [0.0]
            ),
            "ReLU",
        ),
    ],
)
def test_bad_systems_are_refused(build, message):
    torch.manual_seed(0)
    with pytest.raises(ValueError, match=message):
        build()
