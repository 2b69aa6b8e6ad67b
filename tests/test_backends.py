"""Every kind of kernel, on every back end. tests/ptx compiles them for GPUs."""

import itertools
from dataclasses import replace

import cases
import pytest
import torch
from cases import device_for
from fusing import compiled_backends

import torchcv as cv
from torchcv._call import calling
from torchcv._estimators.fixed_run import FixedRun
from torchcv._estimators.problem import Problem
from torchcv._estimators.schedule import Schedule
from torchcv._estimators.settings import Settings
from torchcv._estimators.static import Static
from torchcv._estimators.windowed import WindowedRun
from torchcv._systems.system import model_of
from torchcv.kernels import loop as loop_module

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:the correlation has not decayed"),
]
SYSTEMS = {"baoab": cases.paper, "euler-maruyama": lambda: cases.multiplicative()[0]}
KINDS = {
    "plain": (cv.green_kubo, {}),
    "differences": (cv.green_kubo, {"variate": "combined"}),
    "exact": (cv.half_einstein, {"variate": "combined", "derivatives": "exact", "stride": 2}),
    "series": (cv.half_einstein, {"weight": "parzen"}),
}


@pytest.fixture(scope="module", params=SYSTEMS)
def problem(request):
    system, f = SYSTEMS[request.param](), lambda x: x[..., -1]
    return system, f, cv.train(system, f, steps=2, seed=0, dtype=torch.float64)


@compiled_backends
@pytest.mark.parametrize(("dtype", "rounding"), [(torch.float32, 1e-4), (torch.float64, 1e-11)])
def test_same_paths(problem, backend, dtype, rounding):
    ends = [
        cv.Simulation(
            problem[0], 37, 0.02, seed=1, dtype=dtype, backend=name, device=device_for(name)
        )
        .advance(15)
        .cpu()
        for name in (backend, "torch")
    ]
    torch.testing.assert_close(*ends, rtol=0, atol=rounding)


@compiled_backends
@pytest.mark.parametrize("kind", KINDS)
def test_same_estimates(problem, backend, kind):
    (system, f, control), (estimator, arguments) = problem, KINDS[kind]
    # Each kind and each scheme has both precisions.
    turn = list(KINDS).index(kind) + isinstance(system, cv.Langevin)
    dtype = (torch.float32, torch.float64)[turn % 2]
    arguments = {**arguments, "time": 0.12, "dt": 0.02, "replicas": 50, "seed": 2, "dtype": dtype}
    control = control if "variate" in arguments else None
    found, expected = (
        estimator(system, f, control=control, backend=name, device=device_for(name), **arguments)
        for name in (backend, "torch")
    )
    assert found.backend == backend
    rounding = torch.finfo(dtype).eps ** (0.5 if kind == "differences" else 1)
    for name in ("value", "variance"):
        torch.testing.assert_close(
            getattr(found, name).cpu(),
            getattr(expected, name).cpu(),
            rtol=100 * rounding,
            atol=rounding,
        )


@compiled_backends
def test_same_coupled_runs(problem, backend):
    def findings(name):
        with calling(
            {"backend": name, "device": device_for(name), "seed": 0, "dtype": torch.float64}
        ) as call:
            plain = Problem.of(model_of(problem[0]).survey(), problem[1], None, call)
            run = WindowedRun(plain, Static.of(plain), Settings(0.01, 0.02, 0.1), "test")
            run.extend(20, 20, lambda: False)
            sums = run.sums()
            return torch.stack([*sums.dynamic, *sums.window, *sums.stride, *sums.step])

    torch.testing.assert_close(findings(backend), findings("torch"))


def test_samplers_and_static_terms_on_triton(monkeypatch):
    """They follow the device, so on a CPU they reach Triton only when forced."""
    pytest.importorskip("triton")
    double_well = lambda: cv.Overdamped(lambda x: (x[..., 0] ** 2 - 1) ** 2, 1)
    control = cv.train(double_well(), cases.first, steps=1, seed=0)

    def results():
        systems = cases.cosine(), (wells := double_well())
        with calling({"seed": 0, "device": "cpu"}) as call:
            static = Static.of(
                Problem.of(model_of(wells).survey(), cases.first, None, call).with_control(control)
            )
        return [static.value, *(system.sample(9, seed=0, device="cpu") for system in systems)]

    expected = results()
    compiled = loop_module._compiled
    monkeypatch.setattr(
        loop_module, "_compiled", lambda program, backend: compiled(program, "triton")
    )
    torch.testing.assert_close(results(), expected)


HOSTLESS = [
    cases.paper(),
    cv.Overdamped(lambda x: (x**4).sum(-1), 2),
    cv.SDE(torch.neg, 2**0.5, 1, log_density=lambda x: -cases.half_square(x)),
    cases.multiplicative()[0],
]
# The sums know nothing of the system or its derivatives, so the weights take turns.
WITH_WEIGHTS = zip(
    itertools.product(HOSTLESS, ["finite-difference", "exact"]),
    itertools.cycle([None, "constant", "bartlett"]),
)


@pytest.mark.parametrize(("system", "derivatives", "weight"), [(*a, b) for a, b in WITH_WEIGHTS])
def test_a_run_needs_no_host(system, weight, derivatives):
    """Meta tensors have no data, so reading one or mixing one with a host tensor raises."""
    f = lambda x: x[..., -1:]
    control = cv.train(system, f, steps=0, seed=0).to("meta")
    options = {"seed": 0, "device": "meta", "backend": "torch", "derivatives": derivatives}
    with calling(options) as call:
        both = replace(
            Problem.of(model_of(system).survey(), f, None, call),
            psi=control.psi,
            psi_adjoint=control.psi_adjoint,
        )
        run = FixedRun(both, Schedule(0.01, 1, 3), weight)
        run.run_chunk(range(8), 8, watched=True)
        assert run.tallies.final.moments().mean.device.type == "meta"
