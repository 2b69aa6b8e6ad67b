"""Calls that start from an earlier result, sweeps, and a loop's log."""

import gc
import math
import pickle
import weakref

import cases
import pytest
import torch
from cases import TAU, first, meets, washboard
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

import torchcv as cv
from torchcv._call import calling
from torchcv._estimators.problem import Problem
from torchcv._planning import pilots, precedent
from torchcv._sampling.density import DensityFit
from torchcv._systems.system import model_of
from torchcv.kernels import loop


def washboard_of(depth):
    return cv.Overdamped(lambda x: depth * washboard(x), 1, period=TAU)


def diffusion(depth):
    return torch.special.i0(torch.as_tensor(depth, dtype=torch.float64)) ** -2


def with_a_slow_mode(rate):
    """ρ(f, f) = 1 + 0.01/rate for `weakly_slow`."""
    rates = torch.tensor([1, 1, rate])
    return cv.SDE(lambda x: -rates * x, (2 * rates).sqrt(), 3, sampler=lambda n: torch.randn(n, 3))


def weakly_slow(x):
    return x[..., 0] + 0.1 * x[..., 2]


@pytest.fixture(scope="module")
def quick():
    return cv.estimate(with_a_slow_mode(1.0), weakly_slow, rtol=0.03, seed=0)


def test_a_near_previous_leaves_one_run(quick, monkeypatch):
    runs, levels = [], pilots.Timescales.levels
    monkeypatch.setattr(
        pilots.Timescales, "levels", lambda *a, **k: runs.append(0) or levels(*a, **k)
    )
    result = cv.estimate(with_a_slow_mode(0.98), weakly_slow, rtol=0.03, previous=quick, seed=1)
    meets(result, 1 + 0.01 / 0.98, 0.03)
    assert len(runs) == 1


@pytest.mark.slow
def test_a_previous_that_lacks_a_slow_mode_does_not_hide_it(quick):
    slow = cv.estimate(with_a_slow_mode(0.02), weakly_slow, rtol=0.03, previous=quick, seed=1)
    meets(slow, 1.5, 0.03)
    again = cv.estimate(with_a_slow_mode(1.0), weakly_slow, rtol=0.03, previous=slow, seed=2)
    meets(again, 1.01, 0.03)
    assert again.time < slow.time / 10


@pytest.mark.slow
def test_any_previous_gives_the_right_answer(quick):
    spline = cv.mobility(cases.cosine(), rtol=0.03, seed=0)
    series = cv.from_series(torch.randn(2000, 2, 1, generator=torch.Generator().manual_seed(0)))
    wrong = cases.made(1, 0, control=cv.Control(lambda x: 30 * x[..., 1] ** 3))
    for earlier in (spline, series, wrong, pickle.loads(pickle.dumps(quick))):
        result = cv.estimate(
            with_a_slow_mode(1.0), weakly_slow, rtol=0.03, previous=earlier, seed=1
        )
        meets(result, 1.01, 0.03)
    for earlier in (quick, spline):
        result = cv.effective_diffusion(washboard_of(1), previous=earlier, seed=1)
        meets(result, diffusion(1), 1e-3)


def test_a_static_terms_field_stays_in_its_own_space():
    def problem(period):
        system = cv.Langevin(cases.flat, 1, period=period)
        with calling({"seed": 0}) as call:
            return Problem.of(system._model.survey(), system.velocity, None, call)

    own = problem(TAU)
    earlier = precedent.Precedent(field=cv.Control(first), space=precedent._space_of(own))
    assert earlier.field_for(problem(TAU)) is earlier.field and not earlier.field_for(problem(1))


@pytest.mark.slow
@torch.no_grad()
def test_a_noisy_fit_in_many_dimensions_serves_until_the_density_has_moved():
    def fitted(coupling, centre, earlier=None):
        def energy(q):
            return -((q - centre).cos() / 2 + coupling * (q.roll(-1, -1) - q).cos()).sum(-1)

        dynamics = model_of(cv.Langevin(energy, 32, period=TAU)).dynamics
        return DensityFit.of(dynamics, earlier).fitted

    earlier = fitted(0.5, 0)
    assert fitted(0.51, 0, earlier) is earlier
    assert fitted(0.5, 2, earlier) is not earlier


def test_bad_arguments(quick):
    system, call = washboard_of(1), cv.effective_diffusion
    for attempt, error, message in (
        (lambda: call(system, previous=cv.Control(first)), TypeError, "goes in control="),
        (lambda: system.sample(3, previous=quick), TypeError, "no tolerance"),
        (lambda: call(system, log_dir=3), TypeError, "folder or a SummaryWriter"),
        (lambda: call(system, log_step=-1), ValueError, "log_step must be at least 0"),
        (lambda: cv.sweep(call, washboard_of, []), ValueError, "at least one value"),
        (lambda: cv.sweep(call, system, [1]), TypeError, "make must be a function"),
        (lambda: cv.sweep(call, washboard_of, [1, 2], rtl=1), TypeError, "unknown option 'rtl'"),
        (lambda: cv.sweep(lambda s: 3, washboard_of, [1]), TypeError, "return an Estimate"),
    ):
        with pytest.raises(error, match=message):
            attempt()


def test_a_result_does_not_keep_the_one_before_alive():
    depth, result, systems = torch.tensor(1.0, requires_grad=True), None, []
    for step in range(3):
        system = washboard_of(depth + step)
        result = cv.effective_diffusion(system, rtol=0.1, previous=result, seed=step)
        systems.append(weakref.ref(system._model.survey()))
    gc.collect()
    assert [each() is None for each in systems] == [True, True, False]


def test_a_sweep_compiles_once_and_carries_gradients(capsys):
    depths = torch.tensor([0.5, 1, 1.5], dtype=torch.float64, requires_grad=True)
    cv.sweep(cv.effective_diffusion, washboard_of, depths[:1])
    compiled = loop._compiled.cache_info().misses
    curve = cv.sweep(cv.effective_diffusion, washboard_of, depths, seed=0, progress=True)
    assert loop._compiled.cache_info().misses == compiled
    assert "3/3 " in capsys.readouterr().err and curve.axes[0].name == "depth"
    meets(curve[:, 0, 0], diffusion(depths).detach(), 1e-3)
    assert len({point.settings["seed"] for point in curve}) == 3
    found, exact = (torch.autograd.grad(y.sum(), depths) for y in (curve.value, diffusion(depths)))
    torch.testing.assert_close(found, exact, rtol=0.05, atol=0)


def test_a_sweep_of_a_call_with_fixed_settings():
    make = lambda size: (cases.ou(), lambda x: size * first(x))
    curve = cv.sweep(cv.green_kubo, make, range(1, 3), time=8, dt=0.01, replicas=500, seed=0)
    cases.agrees(curve, [1, 4], 0.01)


@pytest.mark.parametrize(
    ("error", "message", "known"),
    [
        (ZeroDivisionError("planted"), "at depth = 2: .*planted", [True, False, True]),
        (KeyboardInterrupt(), "interrupted: 2 of 3", [True, False, False]),
    ],
)
def test_a_point_that_fails_does_not_lose_the_others(error, message, known):
    def make(depth):
        if depth == 2:
            raise error
        return washboard_of(depth)

    with pytest.warns(UserWarning, match=message):
        curve = cv.sweep(cv.effective_diffusion, make, [1, 2, 3], seed=0)[:, 0, 0]
    assert curve.value.isfinite().tolist() == known == [point.converged for point in curve]
    assert math.isinf(curve.bias[1]) and "NOT CONVERGED" in str(curve).splitlines()[2]
    meets(curve[0], diffusion(1), 1e-3)
    assert curve.plot().axes
    with pytest.raises(type(error)):
        cv.sweep(cv.effective_diffusion, make, [2])


def test_tensorboard_serves_a_loop(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        depth = torch.tensor(1.0, requires_grad=True)
        results = [
            cv.effective_diffusion(washboard_of(a * depth), log_dir=writer, log_step=step)
            for step, a in ((10, 1.0), (20, 2.0))
        ]
        (slope,) = cv.gradient(results[1], [depth])
    log = EventAccumulator(str(tmp_path)).Reload()
    assert len(list(tmp_path.iterdir())) == 1 and not log.Tags()["images"]
    values, errors = (log.Scalars(f"result/{name}") for name in ("value", "error"))
    assert [event.step for event in values] == [10, 20]
    assert [event.value for event in values] == pytest.approx(list(map(float, results)))
    assert errors[1].value == pytest.approx(float(results[1].stderr + results[1].bias))
    (event,) = log.Scalars("gradient/error")
    assert event.step == 20 and event.value == pytest.approx(float(slope.stderr + slope.bias))
    seconds = {
        t: log.Scalars(t)[0].value for t in log.Tags()["scalars"] if t.startswith("seconds/")
    }
    whole = seconds.pop("seconds/all")
    assert 0.9 * whole < sum(seconds.values()) <= whole and len(seconds) > 5
