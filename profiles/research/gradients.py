"""Derivatives. A row's rtol is its grad_rtol, and the value is asked for at 2%."""

from functools import reduce
from itertools import product

import torch
from torch import nn

import torchcv as cv

from .particles import wca_fluid
from .row import TAU, first, row

FINE = {"rtol": 2e-3, "uncertainty": 5e-6}
USUAL = {"rtol": 0.05}
DEPTHS = torch.linspace(0.5, 1.5, 8, dtype=torch.float64)
ROOT = (
    torch.eye(50) + 0.3 * torch.randn(50, 50, generator=torch.Generator().manual_seed(0)) / 50**0.5
)


def parameter(value):
    return torch.as_tensor(value).clone().requires_grad_()


def slope(call, *others, by, rtol, **goal):
    """The derivative `by` the first of some tensors, all of which count for the tolerance."""
    result = call(*others, rtol=0.02, grad_rtol=rtol, **goal)
    return cv.gradient(result, by)[0]


def diffusion(system, **goal):
    return cv.effective_diffusion(system, entries="mean-diagonal", **goal)


@row(-0.0278797, "spectral solve", 20, **FINE)
@row(-0.0111414, "spectral solve", 50, **FINE)
def mobility_by_depth(friction, **goal):
    a = parameter(1.0)
    system = cv.Langevin(lambda q: -a * q[..., 0].cos(), 1, friction=friction, period=TAU)
    return slope(cv.mobility, system, by=[a], **goal)


@row(-1.000, "quadrature", rtol=2e-3, uncertainty=5e-4)
def weak_slow_mode_by_depth(**goal):
    a = parameter(1.0)
    potential = lambda x: x[..., 0] ** 2 / 2 - a * (x[..., 1] / 40).cos()
    system = cv.Overdamped(potential, 2, period=[None, 40 * TAU])
    f = lambda x: x[..., 0] + 0.04 * (x[..., 1] / 40).sin()
    return slope(cv.asymptotic_variance, system, f, by=[a], **goal)


@row(-2.0, "closed form", **FINE)
def sampler_by_diffusivity(**goal):
    D = parameter(1.0)
    system = cv.SDE(
        lambda x: -D * x, (2 * D).sqrt(), 1, log_density=lambda x: -(x[..., 0] ** 2) / 2
    )
    return slope(cv.asymptotic_variance, system, first, by=[D], **goal)


def tilted(beta, force):
    return cv.Overdamped(lambda x: -x[..., 0].cos(), 1, beta=beta, force=force, period=TAU)


@row(1.67251, "quadrature", 10, **FINE)
@row(0.623860, "closed form", 1, **FINE)
def velocity_by_force(beta, **goal):
    F = parameter(1.0 if beta == 10 else 0.0)
    return slope(
        cv.average, tilted(beta, F), lambda x: F - x[..., 0].sin(), by=[F], atol=0.01, **goal
    )


@row(-0.086678, "quadrature", **FINE)
def diffusion_by_force(**goal):
    F = parameter(1.0)
    return slope(diffusion, tilted(10, F), by=[F], **goal)


@row(6.61026, "spectral solve", **FINE)
def kinetic_diffusion_by_force(**goal):
    F = parameter(0.5)
    system = cv.Langevin(lambda q: -q[..., 0].cos(), 1, friction=0.5, force=F, period=TAU)
    return slope(diffusion, system, by=[F], **goal)


@row(-0.600111, "spectral solve", "diffusion", **FINE)
@row(0.0295302, "spectral solve", "correlation", **FINE)
def circle_by_everything(what, **goal):
    t = parameter(1.0)
    drift = lambda x: 0.9 - t * x.cos() - (2 * x).cos() / 2
    system = cv.SDE(drift, lambda x: (1 + 0.3 * t * x.sin()).sqrt(), 1, period=TAU)
    if what == "diffusion":
        return slope(diffusion, system, by=[t], **goal)
    f, g = lambda x: (t * x[..., 0].sin()).cos(), lambda x: (x[..., 0] + t).sin()
    return slope(cv.estimate, system, f, g, by=[t], **goal)


@row(-torch.special.i1(DEPTHS) / (4 * DEPTHS.i0() ** 3), "closed form", seconds=8, **USUAL)
def eight_wells_by_depths(**goal):
    a = parameter(DEPTHS.float())
    system = cv.Overdamped(lambda q: -(a * q.cos()).sum(-1), 8, period=TAU)
    return slope(diffusion, system, by=[a], **goal)


@row([-0.038083] * 16, "spectral solve", **USUAL)
def ring_by_depths(**goal):
    a, J = parameter(torch.ones(16)), parameter(torch.zeros(16))
    potential = lambda q: -(a * q.cos() + J * (q.roll(-1, -1) - q).cos()).sum(-1)
    system = cv.Langevin(potential, 16, period=TAU)
    return slope(cv.estimate, system, lambda x: x[..., 16:].sum(-1) / 4, by=[a, J], **goal)


def _gaussian_slopes():
    A = parameter(ROOT.double())
    return torch.autograd.grad(2 * (A @ A.T).matrix_power(-2)[0, 0], A)[0]


@row(_gaussian_slopes(), "closed form", seconds=8, **USUAL)
def gaussian_by_its_root(**goal):
    A = parameter(ROOT)
    system = cv.Overdamped(lambda x: (x @ A).square().sum(-1) / 2, 50)
    return slope(cv.asymptotic_variance, system, first, by=[A], **goal)


def _neural_sde():
    """A network, and the drift and 3 × 3 noise that it gives on a torus."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        net = nn.Sequential(nn.Linear(6, 16), nn.Tanh(), nn.Linear(16, 12)).double()
    outputs = lambda x: net(torch.cat([x.cos(), x.sin()], -1))
    drift = lambda x: 2 * outputs(x)[..., :3] - x.sin()
    noise = lambda x: torch.eye(3) + outputs(x)[..., 3:].unflatten(-1, (3, 3)) / 2
    return net, drift, noise


def alignment(x):
    return x.cos().sum(-1)


def _neural_slopes(n=13):
    """Back through the stationary law of the generator, collocated at n³ points."""
    net, drift, noise = _neural_sde()
    x = torch.cartesian_prod(*[torch.arange(n).double() * TAU / n] * 3)
    one, waves = torch.eye(n).double(), torch.fft.fftfreq(n, 1 / n).double()
    d = torch.fft.ifft(1j * waves[:, None] * torch.fft.fft(one, dim=0), dim=0).real.contiguous()
    along = [reduce(torch.kron, [d if j == i else one for j in range(3)]) for i in range(3)]
    b, a = drift(x), noise(x) @ noise(x).mT / 2
    generator = sum(b[:, i, None] * along[i] for i in range(3))
    for i, j in product(range(3), repeat=2):
        generator = generator + a[:, i, j, None] * (along[i] @ along[j])
    # Adding 1 to every entry makes the law's sum 1, and the matrix regular.
    law = torch.linalg.solve(generator.T + 1, torch.ones(n**3).double())
    return torch.autograd.grad(law @ alignment(x), net[0].weight)[0]


@row(_neural_slopes, "spectral solve", **USUAL)
def neural_sde_by_weights(**goal):
    net, drift, noise = _neural_sde()
    system = cv.SDE(drift, noise, 3, period=TAU)
    return slope(cv.average, system, alignment, by=list(net.parameters()), **goal)


@row(-0.0295, "finite differences", uncertainty=0.001, may_warn=True, **USUAL)
def wca_by_energy(**goal):
    energy = parameter(1.0)
    return slope(diffusion, wca_fluid(16, energy=energy)[0], by=[energy], **goal)
