"""The order of every integrator, and its fused kernels."""

import importlib
import itertools

import cases
import numpy as np
import pytest
import torch
from cases import FRICTION, MASS, ROOT, TAU, assert_mean, device_for, half_square, washboard
from fusing import compiled_backends

import torchcv as cv
from torchcv._schemes.scheme import Scheme
from torchcv._systems.system import model_of

pytestmark = pytest.mark.slow

for path in (ROOT / "torchcv/_schemes").glob("[a-z]*.py"):
    importlib.import_module(f"torchcv._schemes.{path.stem}")
# The others wrap one of these.
KINDS = [kind for kind in Scheme.__subclasses__() if hasattr(kind, "order")]


def schemes_for(system):
    model = model_of(system)
    with torch.no_grad():
        model.current()
    schemes = [kind(model.dynamics) for kind in KINDS if kind.fits(model.dynamics)]
    assert {scheme.order for scheme in schemes} == {1, 2}
    return schemes


def scheme_moments(scheme, dt, steps, start):
    """The exact mean and covariance after `steps` of the integrator, for a linear system."""
    step, size = scheme.stepper(dt, start), len(start)
    probes = torch.eye(size + scheme.draws, dtype=torch.float64)
    with torch.no_grad():
        response = step(scheme.with_carried(probes[:, :size]), probes[:, size:])[:, :size].T
    matrix, shake = response[:, :size], response[:, size:]
    mean, covariance = start, torch.zeros(size, size, dtype=torch.float64)
    for _ in range(steps):
        mean, covariance = matrix @ mean, matrix @ covariance @ matrix.T + shake @ shake.T
    return torch.cat([mean, covariance.flatten()])


@pytest.mark.parametrize(
    ("system", "drift", "stationary"),
    [
        (
            cv.Langevin(half_square, 1, mass=2, friction=0.7, beta=3),
            [[0, 0.5], [-1, -0.35]],
            [1 / 3, 2 / 3],
        ),
        (cases.rotating(2)[0], [[-1, -2], [2, -1]], [0.5, 0.5]),
    ],
)
def test_every_scheme_has_its_weak_order_wherever_it_fits(system, drift, stationary):
    start = torch.tensor([1.0, -0.5], dtype=torch.float64)
    flow, limit = start.new_tensor(drift).matrix_exp(), start.new_tensor(stationary).diag()
    exact = torch.cat([flow @ start, (limit - flow @ limit @ flow.T).flatten()])
    counts = np.array([16, 32, 64, 128])
    for scheme in schemes_for(system):
        errors = [float((scheme_moments(scheme, 1 / n, n, start) - exact).norm()) for n in counts]
        slope = np.polyfit(np.log(counts), np.log(errors), 1)[0]
        assert -slope == pytest.approx(scheme.order, abs=0.06)


@pytest.mark.parametrize(
    ("system", "dt", "variance"),
    [(cv.Langevin(half_square, 1), dt, 1 - dt**2 / 4) for dt in (0.4, 0.8)]
    + [(cv.Overdamped(half_square, 1), dt, 1 / (1 - dt / 2)) for dt in (0.1, 0.2)],
)
def test_fused_kernels_have_the_schemes_known_bias(system, dt, variance):
    squares = cv.Simulation(system, 400_000, dt, seed=0).advance(80)[:, -1].double().square()
    assert_mean(squares, variance)


def bumpy(q):
    return half_square(q) + q.prod(-1).sin()


def swirl(q):
    return torch.stack([1 + q[..., 1].sin(), -q[..., 0]], -1)


def friction_matrix(q):
    a, b = q.sin().unbind(-1)
    return torch.stack([2 + a, a * b, a * b, 1.5 + b * b], -1).unflatten(-1, (2, 2))


def slopes(values, x):
    """The Jacobian at one state."""
    rows = [torch.autograd.grad(v, x, create_graph=True)[0] for v in values + 0 * x.square().sum()]
    return torch.stack(rows)


def as_matrix(value):
    value = torch.as_tensor(value, dtype=torch.float64)
    return value if value.ndim == 2 else value.expand(2).diag()


def langevin(friction, mass=1.5, force=None):
    """The system, and its drift and σσᵀ written out."""

    def coefficients(x):
        gamma = as_matrix(friction(x[:2]) if callable(friction) else friction)
        velocity = as_matrix(mass).inverse() @ x[2:]
        push = (force(x[:2]) if force else 0) - slopes(bumpy(x[:2])[None], x)[0, :2]
        return torch.cat([velocity, push - gamma @ velocity]), torch.block_diag(0 * gamma, gamma)

    return cv.Langevin(bumpy, 2, beta=2, friction=friction, mass=mass, force=force), coefficients


def sde(noise, calculus="ito"):
    def coefficients(x):
        sigma = as_matrix(noise(x) if callable(noise) else noise)
        shift = sum(slopes(column, x) @ column for column in sigma.T) / 2
        return swirl(x) - x + shift * (calculus != "ito"), sigma @ sigma.T

    return cv.SDE(lambda x: swirl(x) - x, noise, 2, calculus=calculus), coefficients


def rectangular(x):
    return torch.cat([friction_matrix(x), x.cos()[..., None]], -1) / 2


NONLINEAR = {
    "force": lambda: langevin(0.7, force=swirl),
    "matrices": lambda: langevin(FRICTION, MASS, swirl),
    "partly zero friction": lambda: langevin([0, 2], [1, 3]),
    "singular friction": lambda: langevin([[1, -1], [-1, 1]], MASS),
    "varying friction": lambda: langevin(lambda q: 2 + q.sin()),
    "varying friction, mass matrix": lambda: langevin(lambda q: 2 + q.sin(), MASS),
    "varying friction matrix": lambda: langevin(friction_matrix, MASS, swirl),
    "additive noise": lambda: sde(FRICTION),
    "diagonal noise": lambda: sde(lambda x: 1 + x.flip(-1).sin() / 2),
    "square roots": lambda: sde(lambda x: (3 + x).sqrt()),
    "noise that does not commute": lambda: sde(rectangular),
    "Stratonovich, diagonal": lambda: sde(lambda x: 1 + x.cumsum(-1).sin() / 2, "stratonovich"),
    "Stratonovich, in full": lambda: sde(rectangular, "stratonovich"),
}


@pytest.mark.parametrize("name", NONLINEAR)
def test_one_step_matches_the_generators_series_to_its_order(name):
    """E φ(X) after a step, by Gauss–Hermite, against φ + dt·Lφ + dt²·L²φ/2."""
    system, coefficients = NONLINEAR[name]()
    x = torch.tensor([0.7, -0.4, 0.9, 0.5], dtype=torch.float64)[: model_of(system).dynamics.size]
    phi = lambda y: (y @ torch.linspace(0.3, 0.8, len(x)).double()).exp()
    series = [phi(x.requires_grad_())]
    for _ in range(2):
        (drift, covariance), (slope,) = coefficients(x), slopes(series[-1][None], x)
        series.append(drift @ slope + (covariance * slopes(slope, x)).sum() / 2)
    (value, first, second), steps = torch.stack(series).tolist(), 2.0 ** -np.arange(8, 11)
    nodes, weights = np.polynomial.hermite_e.hermegauss(4)
    for scheme in schemes_for(system):
        index = np.array(list(itertools.product(range(4), repeat=scheme.draws)))
        draws, shares = torch.tensor(nodes[index]), torch.tensor(weights[index].prod(1))
        with torch.no_grad():
            start = scheme.with_carried(x.detach().expand(len(draws), -1))
            ends = (scheme.stepper(dt, start[:0])(start, draws)[:, : len(x)] for dt in steps)
            means = np.array([float(shares @ phi(end) / shares.sum()) for end in ends])
        errors = abs(means - value - steps * first - steps**2 * second / 2)
        slope = np.polyfit(np.log(steps), np.log(errors), 1)[0]
        assert slope == pytest.approx(scheme.order + 1, abs=0.1), scheme.name


def test_weak_two_has_its_known_bias():
    dt, system = 0.5, cv.Overdamped(half_square, 1)
    squares = cv.Simulation(system, 400_000, dt, scheme="weak-2", seed=0).advance(40).double() ** 2
    variance = 2 * dt * (1 - dt / 2) ** 2 / (1 - (1 - dt + dt**2 / 2) ** 2)
    assert_mean(squares, variance)


FUSED = {
    "weak-2, additive": lambda: cv.Overdamped(washboard, 1, force=0.5, period=TAU),
    "weak-2, Stratonovich": lambda: sde(lambda x: 2 + x.flip(-1).sin(), "stratonovich")[0],
    "varying friction matrix": lambda: langevin(friction_matrix, MASS, swirl)[0],
    "walls, mass matrix": lambda: cv.Langevin(bumpy, 2, mass=MASS, walls=(0, 0.5)),
    "oblique walls": lambda: cv.SDE(torch.neg, FRICTION, 2, walls=(0, 0.5)),
    "skewed": lambda: cv.SDE(lambda x: 1 - x, lambda x: 1.3 * x.sqrt(), 1),
    "disc": lambda: cv.Langevin(lambda q: -0.1 * (0.3 - 2 * half_square(q)).log(), 2),
}


@compiled_backends
@pytest.mark.parametrize("name", FUSED)
def test_kernels_follow_the_functions_as_written_and_restart_exactly(backend, name):
    system = FUSED[name]()
    size = model_of(system).dynamics.size
    start = torch.rand(9, size, generator=torch.Generator().manual_seed(0)) / 3
    start[:, system.dim :] *= 9
    options = {
        "start": start,
        "scheme": None if name == "skewed" else "weak-2",
        "dtype": torch.float64,
    }
    written, fused, restored = (
        cv.Simulation(system, 9, 0.05, seed=seed, backend=each, device=device_for(each), **options)
        for seed, each in ((0, "torch"), (0, backend), (1, backend))
    )
    fused.advance(3)
    restored.load_state_dict(fused.state_dict())
    assert torch.equal(restored.advance(3), fused.advance(3))
    torch.testing.assert_close(fused.state.cpu(), written.advance(6).cpu())


def test_an_unknown_scheme_is_refused():
    with pytest.raises(ValueError, match=r"scheme must be .*'weak-2'.*found 'heun'"):
        cv.Simulation(cases.ou(), 2, 0.1, scheme="heun")
