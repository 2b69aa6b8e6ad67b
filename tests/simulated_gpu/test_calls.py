"""Every public call and every example, on the simulated GPU."""

import copy
import pickle
import re

import cases
import numpy as np
import pytest
import torch
from cases import ROOT, agrees
from torch import nn

import torchcv as cv
from profiles import solvers

FIRST_GPU = torch.device("cuda:0")
SHORT = {"time": 8, "dt": 0.05, "replicas": 300, "seed": 0, "dtype": torch.float64}
SYSTEMS = {
    "rejection": cases.paper,
    "chains": lambda: cv.Overdamped(lambda x: (x[..., 0] ** 2 - 1) ** 2, 1),
    "burn-in": lambda: cv.SDE(lambda x: -x, lambda x: (1 + 0.1 * x * x).sqrt(), 1),
    "sampler": cases.ou,
}


def same_as_on_the_host(found, expected):
    assert found.value.device == FIRST_GPU and found.backend == "triton"
    for name in ("value", "stderr", "static"):
        torch.testing.assert_close(getattr(found, name).cpu(), getattr(expected, name))


def test_no_public_name_is_left_out():
    source = "".join(path.read_text() for path in (ROOT / "tests/simulated_gpu").glob("test_*.py"))
    assert [name for name in cv.__all__ if not re.search(rf"\bcv\.{name}\b", source)] == []


@pytest.mark.parametrize("name", SYSTEMS)
def test_samples_and_generators(gpu, name):
    system = SYSTEMS[name]()
    x, psi = system.sample(50, seed=0), lambda y: y[..., -1] ** 2
    assert x.device == FIRST_GPU
    torch.testing.assert_close(x.cpu(), system.sample(50, seed=0, device="cpu"))
    for generator in [system.generator] + [system.adjoint_generator] * (name != "burn-in"):
        for derivatives in ("exact", "finite-difference"):
            found, expected = (generator(psi, y, derivatives=derivatives) for y in (x, x.cpu()))
            torch.testing.assert_close(found, expected.cuda())


@pytest.mark.parametrize("static", ["quadrature", "qmc", "samples"])
@pytest.mark.parametrize("weight", [None, "constant", "parzen"])
def test_fixed_settings(gpu, weight, static):
    system = cases.cosine()
    control = cv.Control(lambda x: 0.7 * x[..., 1], lambda x: -0.7 * x[..., 1])
    estimator, more = (cv.half_einstein, {"weight": weight}) if weight else (cv.green_kubo, {})
    found, expected = (
        estimator(system, cases.momentum, control=control, static=static, **more, **SHORT, **where)
        for where in ({}, {"device": "cpu"})
    )
    same_as_on_the_host(found, expected)


def test_the_torch_back_end(gpu):
    found, expected = (
        cv.green_kubo(cases.cosine(), cases.momentum, **SHORT, backend=backend)
        for backend in ("torch", "triton")
    )
    torch.testing.assert_close(found.value, expected.value)


def test_estimate(gpu):
    result = cv.estimate(cases.ou(), cases.first, rtol=0.05, seed=0)
    agrees(result, 1)
    assert result.converged and result.value.device == FIRST_GPU
    assert result.backend == "triton"


def test_asymptotic_variance(gpu):
    system, rho = cases.multiplicative()
    agrees(cv.asymptotic_variance(system, cases.first, rtol=0.01, seed=0), 2 * rho)


def test_mobility_and_its_gradient(gpu):
    depth = torch.tensor(0.5, device="cuda", requires_grad=True)
    system = cv.Langevin(lambda q: -depth * q[..., 0].cos(), 1, period=cases.TAU)
    result = cv.mobility(system, seed=0)
    agrees(result, cases.COSINE_MOBILITY[1])
    result.value.sum().backward()
    assert depth.grad.item() == pytest.approx(-0.6366, rel=0.035)
    assert all(weight.device == FIRST_GPU for weight in result.control.parameters())


def test_effective_diffusion_and_average_without_a_density(gpu):
    system = cv.Overdamped(cases.washboard, 1, force=1, period=cases.TAU)
    velocity, diffusion = solvers.on_a_circle(lambda x: 1 - np.sin(x), np.ones_like)
    for result, truth in (
        (cv.effective_diffusion(system, rtol=0.02, seed=0), diffusion),
        (cv.average(system, lambda x: 1 - x.sin(), rtol=0.02, seed=0), velocity),
    ):
        cases.meets(result, truth, 0.02)
        assert result.value.device == FIRST_GPU and result.backend == "triton"


def test_an_average_with_a_tail_a_wall_and_a_gradient(gpu):
    force = torch.tensor(-1.0, device="cuda", requires_grad=True)
    system = cv.Langevin(cases.flat, 1, force=force, walls=(0, None))
    result = cv.average(system, lambda x: (0.8 * x[..., 0]).exp(), seed=0)
    agrees(result, 5)
    result.value.backward()
    assert result.value.device == FIRST_GPU and force.grad.item() == pytest.approx(20, rel=0.01)


@pytest.mark.parametrize("home", ["cpu", "cuda"])
def test_a_gradient_along_paths(gpu, home):
    k = torch.tensor(2.0, device=home, requires_grad=True)
    system = cv.SDE(lambda x: -k * x, k.sqrt(), 1)
    result = cv.estimate(system, cases.first, rtol=0.1, grad_rtol=0.3, control=False, seed=0)
    (slope,) = cv.gradient(result, [k])
    agrees(slope, -1 / 8)
    assert slope.value.device == FIRST_GPU


def test_a_gradient_through_friction_and_mass_matrices(gpu):
    friction = torch.tensor([[2, 0.5], [0.5, 1]], device="cuda", requires_grad=True)
    system = cv.Langevin(cases.flat, 2, friction=friction, mass=[[1, 0.3], [0.3, 2]])
    result = cv.mobility(system, entries="mean-diagonal", seed=0)
    agrees(result, 6 / 7)
    result.value.backward()
    inverse = friction.detach().cpu().inverse()
    torch.testing.assert_close(friction.grad.cpu(), -inverse @ inverse / 2)


MODELS = {
    "walls and varying friction": lambda: cv.Langevin(
        cases.flat, 1, friction=lambda q: 2 + q, walls=(0, 2)
    ),
    "a square root": lambda: cv.SDE(lambda x: 1 - x, torch.sqrt, 1, calculus="stratonovich"),
}


@pytest.mark.parametrize("name", MODELS)
def test_other_models(gpu, name):
    system = MODELS[name]()
    found, expected = (
        cv.green_kubo(system, cases.first, scheme="weak-2", **SHORT, **where)
        for where in ({}, {"device": "cpu"})
    )
    same_as_on_the_host(found, expected)


def test_results_merge_print_plot_and_pickle(gpu, tmp_path):
    a, b = (
        cv.green_kubo(cases.ou(), cases.first, **{**SHORT, "seed": seed}, log_dir=tmp_path)
        for seed in (1, 2)
    )
    merged = pickle.loads(pickle.dumps(a.merge(b)))
    assert isinstance(merged, cv.Estimate) and merged.value.device == FIRST_GPU
    assert float(merged.value) == pytest.approx(float(a.value + b.value) / 2) and "±" in str(merged)
    low, high = merged.interval()
    assert low < merged.value < high and merged.plot() is not None
    changed = 1 - (merged * torch.tensor([2.0, 3.0]))[1]
    assert changed.stderr.device == FIRST_GPU and changed.stderr == 3 * merged.stderr
    assert "±" in f"{changed:.2f}" and "±" in changed._repr_html_() and changed.plot().axes


@pytest.mark.parametrize(
    "options",
    [{}, {"derivatives": "finite-difference", "activation": "gelu"}, {"optimizer": "adam"}],
    ids=["exact", "differences", "adam"],
)
def test_train_save_and_load(gpu, tmp_path, options):
    system, f = cases.cosine(), cases.momentum
    untrained, control = (cv.train(system, f, steps=n, seed=0, **options) for n in (0, 15))
    loss = control.loss(system, f, seed=1)
    assert loss.device == FIRST_GPU
    assert loss < untrained.loss(system, f, seed=1) * (1 if "optimizer" in options else 0.01)
    assert control.plot(system, f, along=0).axes
    control.save(tmp_path / "control")
    loaded = cv.Control.load(tmp_path / "control", device="cuda")
    assert loaded.loss(system, f, seed=1) == loss
    torch.testing.assert_close(
        loaded.cpu().loss(system, f, seed=1, dtype=torch.float64),
        control.loss(system, f, seed=1, dtype=torch.float64).cpu(),
        rtol=1e-4,
        atol=0,
    )


def test_a_simulation_restarts_bit_for_bit(gpu, tmp_path):
    simulation = cv.Simulation(cases.paper(), 70, 0.05, seed=0)
    simulation.advance(7)
    torch.save(simulation.state_dict(), tmp_path / "state")
    expected = simulation.advance(9)
    simulation.load_state_dict(torch.load(tmp_path / "state"))
    simulation.advance(4)
    assert expected.device == FIRST_GPU and torch.equal(simulation.advance(5), expected)


def test_homogenization(gpu):
    system, x = cases.multiscale(1.0), [0.5, -1.0, 0.2]
    assert isinstance(system, cv.FastSlow)
    found = cv.homogenize(system, torch.tensor(x, device="cuda"), rtol=0.05, seed=0)
    for estimate, truth in zip(found, cases.homogenized(1.0, x), strict=True):
        agrees(estimate, truth)
        assert estimate.value.device == FIRST_GPU
    paths = cv.simulate_homogenized(system, [x], time=0.2, dt=0.1, replicas=8, seed=0)
    assert paths.shape == (3, 1, 3) and paths.device == FIRST_GPU and paths.isfinite().all()


def test_stored_data(gpu, tmp_path):
    noise = torch.randn(2001, 4, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    flux, path = noise[1:] + noise[:-1], tmp_path / "flux.txt"
    path.write_text("".join(f"{step} {x:.17g}\n" for step, x in enumerate(flux[:, 0, 0].tolist())))
    table = cv.read_table(path, 1)
    for call in (
        lambda x: cv.from_series(table.values, device=x.device),
        lambda x: cv.from_series(x + x[..., :1]),
        lambda x: cv.from_series(x[..., 0], given=x[..., 1]),
        lambda x: cv.from_series(x[..., 0], frequencies=[0, 1], dt=1),
        lambda x: cv.correlation(x, lags=[0, 1.5], dt=1),
        lambda x: cv.from_positions(x.cumsum(0) % 40, 1, box=40, entries="all"),
        lambda x: cv.from_positions([*x.cumsum(0).unbind(1)], 1),
    ):
        found, expected = call(flux.cuda()), call(flux)
        assert found.value.device == FIRST_GPU
        torch.testing.assert_close(found.value.cpu(), expected.value)
        torch.testing.assert_close(found.stderr.cpu(), expected.stderr)


def test_from_series(gpu):
    noise = torch.randn(2001, 6, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    series = noise[1:] + noise[:-1]
    for entries in ("all", "diagonal", "mean-diagonal"):
        found, expected = (1 / cv.from_series(x, entries=entries) for x in (series.cuda(), series))
        torch.testing.assert_close(found.value.cpu(), expected.value)
        torch.testing.assert_close(found.stderr.cpu(), expected.stderr)


@pytest.mark.parametrize("home", ["cpu", "cuda:0", "cuda:1"])
@pytest.mark.parametrize("device", ["cpu", "cuda:0"])
def test_captured_tensors_may_live_anywhere(gpu, home, device):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1)).requires_grad_(False)

    def result(module, mass, device):
        potential = lambda q: module(torch.cat([q.sin(), q.cos()], -1))
        system = cv.Langevin(potential, 1, mass=mass, period=cases.TAU)
        return cv.green_kubo(system, system.velocity, **SHORT, device=device).value.cpu()

    found = result(copy.deepcopy(network).to(home), torch.tensor(0.8, device=home), device)
    torch.testing.assert_close(found, result(network, torch.tensor(0.8), "cpu"))


def test_a_table(gpu):
    knots = torch.linspace(-8, 8, 161, dtype=torch.float64)

    def potential(x):
        """x²/2, expanded about the next knot."""
        place = torch.bucketize(x[..., 0].contiguous(), knots).clamp(0, 160)
        gap = x[..., 0] - knots[place]
        return knots[place] ** 2 / 2 + knots[place] * gap + gap * gap / 2

    result = cv.estimate(cv.Overdamped(potential, 1), cases.first, rtol=0.05, seed=0)
    assert result.backend == "triton"
    agrees(result, 1)


def test_a_sampler_on_a_circle(gpu):
    turn = lambda x: torch.stack([-x[..., 1], x[..., 0]], -1)[..., None]
    sampler = lambda n: nn.functional.normalize(torch.randn(n, 2), dim=1)
    system = cv.SDE(lambda x: -x / 2, turn, 2, sampler=sampler)
    result = cv.estimate(system, cases.first, rtol=0.05, seed=0)
    assert result.converged and result.backend == "triton"
    agrees(result, 1)
