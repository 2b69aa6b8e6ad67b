"""Systems with known answers, and the checks that the tests share."""

import contextlib
import functools
import io
import math
import re
import runpy
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import torchcv as cv

ROOT = Path(__file__).parent.parent
EXAMPLES = sorted(path.name for path in (ROOT / "examples").glob("*.py") if path.stem != "common")
TAU = 2 * math.pi
MASS, FRICTION = [[1, 0.3], [0.3, 2]], [[2, 0.5], [0.5, 1]]
# From a Fourier–Hermite Galerkin solution of the Poisson equation.
PAPER_MOBILITY = [[0.6760487, 0], [0, 0.7595461]]
COSINE_MOBILITY = {10: 0.08831109, 1: 0.81497167, 0.1: 5.0125627, 0.01: 36.59566}


_made = {}


def shared(make):
    """Tests that ask for the same system get one object, and so one survey and its kernels."""

    @functools.wraps(make)
    def made(*args, **kwargs):
        if _made is None or not all(type(x) in (int, float) for x in (*args, *kwargs.values())):
            return make(*args, **kwargs)
        if (key := (make, args, *kwargs.items())) not in _made:
            _made[key] = make(*args, **kwargs)
        return _made[key]

    return made


def unshared():
    return mock.patch(f"{__name__}._made", None)


def first(x):
    return x[..., 0]


def identity(x):
    return x


def momentum(x):
    return x[..., x.shape[-1] // 2]


def drifting(x):
    return x[..., x.shape[-1] // 2 :].sum(-1)


def flat(x):
    return 0 * x[..., 0]


def washboard(q):
    return -q[..., 0].cos()


def half_square(x):
    return (x * x).sum(-1) / 2


@shared
def paper(delta=0.5):
    def potential(q):
        a, b = q.unbind(-1)
        return -(torch.cos(2 * a) + torch.cos(b)) / 2 - delta * torch.cos(a) * torch.cos(b)

    return cv.Langevin(potential, dim=2, period=TAU)


@shared
def cosine(amplitude=0.5, **arguments):
    return cv.Langevin(lambda q: -amplitude * torch.cos(q[..., 0]), 1, period=TAU, **arguments)


@shared
def copies(sites):
    """Independent particles in −cos(q)/2, so ρ of `drifting` is `sites` times the mobility."""
    return cv.Langevin(lambda q: -q.cos().sum(-1) / 2, sites, period=TAU)


@shared
def free(dim=1, period=TAU, **arguments):
    return cv.Langevin(lambda q: 0 * q.sum(-1), dim, period=period, **arguments)


@shared
def ou(dim=1):
    """ρ(x, x) = ρ(x², x²) = 1."""
    return cv.Overdamped(half_square, dim, sampler=lambda n: torch.randn(n, dim))


@shared
def rotating(alpha, **known):
    """The paper's fast process, and its ρ(y, y)."""
    matrix = torch.tensor([[1, alpha], [-alpha, 1]], dtype=torch.float64)
    system = cv.SDE(
        lambda y: -y @ matrix.T, 1, 2, **(known or {"log_density": lambda y: -2 * half_square(y)})
    )
    return system, torch.linalg.inv(matrix).T / 2


@shared
def multiplicative(kappa=2.0, a=0.5):
    system = cv.SDE(
        lambda x: -kappa * x,
        lambda x: (1 + a * x * x).sqrt(),
        1,
        log_density=lambda x: -(kappa / a + 1) * torch.log1p(a * x[..., 0] ** 2),
    )
    return system, 1 / (kappa * (2 * kappa - a))


@shared
def twisted():
    """Rectangular, state-dependent noise and a rotation, with a standard normal law."""

    def sigma(x):
        a, b = x.unbind(-1)
        one = torch.ones_like(a)
        return torch.stack(
            [torch.stack([one, b.sin(), 0 * a], -1), torch.stack([0 * a, one, a.cos()], -1)], -2
        )

    def drift(x):
        covariance = sigma(x) @ sigma(x).mT
        divergence = torch.stack([x[..., 1].cos(), 0 * x[..., 0]], -1)
        rotation = torch.stack([-x[..., 1], x[..., 0]], -1)
        return (divergence - (covariance @ x[..., None])[..., 0]) / 2 + rotation

    return cv.SDE(drift, sigma, 2, log_density=lambda x: -half_square(x))


@shared
def multiscale(alpha):
    def slow_drift(x, y):
        return torch.stack(
            [y[..., 0], y[..., 1], x[..., 0] * y[..., 1] - x[..., 1] * y[..., 0]], -1
        )

    return cv.FastSlow(slow_drift, rotating(alpha)[0], 3, bounds=(-4, 4))


def homogenized(alpha, x):
    b = np.array([[1, 0], [0, 1], [-x[1], x[0]]])
    g = np.array([[1, alpha], [-alpha, 1]]) / (2 * (1 + alpha**2))
    return np.array([0, 0, alpha / (1 + alpha**2)]), b @ g @ b.T


def overdamped_on_a_line(potential, observable, low, high):
    """E[f] and ρ(f, f) = ∫ (∫ f μ)²/μ for β = 1, by the trapezoid rule."""
    x = torch.linspace(low, high, 400_001, dtype=torch.float64)
    mu = (-potential(x[:, None])).softmax(0) / (x[1] - x[0])
    mean = torch.trapezoid(observable(x[:, None]) * mu, x)
    flux = torch.cumulative_trapezoid((observable(x[:, None]) - mean) * mu, x)
    return float(mean), float((flux**2 / mu[1:])[mu[1:] > 1e-13].sum() * (x[1] - x[0]))


def made(value, stderr, bias=0, converged=True, **fields):
    """A result with these numbers."""
    numbers = (torch.as_tensor(x, dtype=torch.float64) for x in (value, stderr, bias, 0, 1))
    return cv.Estimate(*torch.broadcast_tensors(*numbers), converged, 10.0, 100, **fields)


def agrees(estimate, truth, allowance=0.0):
    """Within four standard errors, its own bias, and a known bias that it does not measure."""
    truth = torch.as_tensor(truth, dtype=torch.float64).to(estimate.value)
    error = (estimate.value.detach() - truth).abs()
    assert (error <= 4 * estimate.stderr + estimate.bias + allowance).all(), (
        f"{estimate} vs {truth}"
    )


def meets(estimate, truth, rtol):
    """It is right, converged and as precise as was asked."""
    agrees(estimate, truth)
    error = estimate.stderr + estimate.bias
    assert estimate.converged and error.max() <= rtol * estimate.value.abs().max()


def assert_mean(values, truth):
    """Within four standard errors, for independent values."""
    mean, stderr = values.mean(), values.std() / len(values) ** 0.5
    assert abs(mean - truth) < 4 * stderr, f"{mean} ± {stderr} vs {truth}"


def warnings_of(call):
    """Its result, and the messages."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, [str(each.message) for each in caught]


def slope_of(solve, at):
    """The gradient of the sum of a result's entries, as a function of a parameter."""
    parameter = torch.tensor(at, dtype=torch.float64, requires_grad=True)
    solve(parameter).value.sum().backward()
    return parameter.grad.numpy()


def device_for(backend):
    """Triton runs on a GPU if there is one, and otherwise in its interpreter."""
    return "cuda" if backend != "llvm" and torch.cuda.is_available() else "cpu"


def check_example(name, folder, monkeypatch):
    """At its small size, it prints numbers and saves a plot."""
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--output", str(folder)])
    with contextlib.redirect_stdout(io.StringIO()) as output:
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    printed = output.getvalue()
    assert re.search(r"\d\.\d", printed) and not re.search(r"\bnan\b", printed), printed
    assert list(folder.glob("*.png"))


def python(*arguments, cwd=ROOT, env=None, timeout=600):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=env,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
