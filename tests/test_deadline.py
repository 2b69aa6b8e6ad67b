"""Every phase shows, answers Ctrl-C and ends at the deadline. The clock here is the test's own."""

import threading
import time
import weakref

import cases
import pytest
import torch
from cases import agrees, first
from torch.utils._python_dispatch import TorchDispatchMode

import torchcv as cv
from torchcv._call import calling
from torchcv._estimators.problem import Problem
from torchcv._planning import pilots
from torchcv._planning.correlation_time import correlation_times
from torchcv._results.report import Report
from torchcv._systems.system import model_of
from torchcv.kernels import as_written, jet
from torchcv.kernels.heartbeat import in_a_thread, listening, patiently

pytestmark = pytest.mark.usefixtures("without_a_basis")
BEFORE_A_RESULT = [
    "surveying the stationary law",
    "drawing starts",
    "tracing",
    "compiling",
    "checking f",
    "looking for jumps",
    "measuring correlation times",
    "pilot",
]


def wells():
    return cv.Overdamped(lambda x: (first(x) ** 2 - 1) ** 2, 1)


def upon(monkeypatch, activity, action):
    """Calls `action` at each heartbeat at which `activity` holds of the open phases' names."""
    show = Report.show

    def watching(self, phases):
        if activity([phase.name for phase in phases]):
            action()
        show(self, phases)

    monkeypatch.setattr(Report, "show", watching)


def late_upon(monkeypatch, activity, seconds=1e6):
    """The clock leaps ahead when `activity` first holds. Returns the beats from then on."""
    beats, real = [], time.perf_counter
    monkeypatch.setattr(time, "perf_counter", lambda: real() + seconds * bool(beats))
    upon(monkeypatch, lambda names: beats or activity(names), lambda: beats.append(None))
    return beats


@pytest.mark.parametrize("name", [*BEFORE_A_RESULT, "burn-in"])
def test_a_phase_that_runs_out_of_time_is_named(name, monkeypatch):
    system = cv.SDE(torch.neg, 1, 1) if name == "burn-in" else wells()
    beats = late_upon(monkeypatch, lambda names: name in names)
    with pytest.raises(TimeoutError, match=f"max_seconds=500 ran out .*{name}"):
        cv.estimate(system, first, max_seconds=500, seed=0)
    assert len(beats) == 1


@pytest.mark.parametrize("name", ["training", "integrating the static term", "production"])
def test_the_best_result_so_far_is_kept(name, monkeypatch):
    producing = lambda names: names[:1] == ["estimating"]
    late_upon(monkeypatch, producing if name == "production" else lambda names: name in names, 560)
    with pytest.warns(UserWarning, match="tolerance was not met"):
        result = cv.estimate(cases.ou(), first, rtol=1e-9, max_seconds=500, seed=0)
    assert result.replicas >= 256 and result.bias.isfinite()
    agrees(result, 1)


def test_a_call_that_stops_early_says_so():
    with pytest.warns(
        UserWarning, match="statistical error.*stopped after .* s, since the time left"
    ):
        cv.estimate(cases.ou(), first, rtol=1e-5, control=False, max_seconds=60, seed=0)


def test_settings_that_were_cut_back_needlessly_are_tried_again(monkeypatch):
    """A busy machine makes the pilot's steps look a million times dearer than they are."""
    measured = pilots.correlation_times

    def mistimed(*given):
        times = measured(*given)
        return times._replace(step_seconds=1e6 * times.step_seconds)

    monkeypatch.setattr(pilots, "correlation_times", mistimed)
    cases.meets(cv.estimate(cases.ou(), first, rtol=0.03, control=False, seed=0), 1, 0.03)


def test_a_batch_of_slow_states_shares_one_deadline(monkeypatch):
    late_upon(monkeypatch, lambda names: "pilot" in names)
    with pytest.raises(TimeoutError, match="pilot"):
        cv.homogenize(cases.multiscale(1), torch.ones(3, 3), max_seconds=500, seed=0)


def test_every_phase_shows(capsys):
    cv.estimate(wells(), first, rtol=1e-3, seed=0, progress=True)
    shown = capsys.readouterr().err
    for name in (*BEFORE_A_RESULT, "training", "static term", "estimating"):
        assert name in shown
    assert "\n" not in shown


def test_an_interrupted_survey_leaves_the_system_usable(monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    system = wells()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        upon(patch, lambda names: "drawing starts" in names, interrupt)
        system.sample(5, seed=0)
    assert torch.equal(system.sample(5, seed=0), wells().sample(5, seed=0))


def test_foreign_code_is_given_up_while_it_runs():
    released = threading.Event()

    def give_up(phases):
        raise KeyboardInterrupt

    with listening(give_up), pytest.raises(KeyboardInterrupt):
        patiently(in_a_thread(released.wait))
    released.set()
    assert patiently(in_a_thread(lambda: 3)) == 3


def test_a_large_batch_reaches_a_heavy_function_in_pieces():
    sizes = []

    def f(x):
        sizes.append(len(x))
        return (x * torch.ones(50_000)).mean(-1)

    with as_written():
        cv.green_kubo(cases.ou(), f, time=8, dt=0.05, replicas=2, backend="torch", seed=0)
    assert 64 < max(sizes) < 1000


def largest_tensor(work):
    """The numbers in the largest that torch makes meanwhile."""

    class Watching(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            result = op(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor) and not op.is_view:
                sizes.append(result.numel())
            return result

    sizes = []
    with Watching():
        work()
    return max(sizes)


@pytest.mark.parametrize(("dim", "width"), [(1, 3000), (4096, 1)])
@pytest.mark.slow
def test_the_memorys_pilot_takes_wide_problems_in_pieces(dim, width):
    waves = torch.linspace(0.1, 2, width)
    with calling({"seed": 0, "device": "cpu"}) as call:
        problem = Problem.of(
            model_of(cases.ou(dim)).survey(), lambda x: (x[..., :1] * waves).sin(), None, call
        )
        # Only its record of the states may be larger than a piece.
        assert largest_tensor(lambda: correlation_times(problem, [], 0.1, 0, False)) < 2**25


def test_derivatives_by_autograd_can_be_given_up_and_keep_no_passes():
    def noise(x):
        return torch.linalg.inv(torch.eye(15) + x[:, :, None] * x[:, None]).flatten(1)[:, :30]

    x, beats, held = torch.randn(4, 15), [], weakref.WeakSet()

    class Saved:
        def __init__(self, tensor):
            self.tensor = tensor.detach()
            held.add(self)

    with (
        torch.no_grad(),
        listening(lambda _: beats.append(len(held))),
        torch.autograd.graph.saved_tensors_hooks(Saved, lambda saved: saved.tensor),
    ):
        jet(noise, x, torch.eye(15), x)
    assert len(beats) > 30 * 15 and max(beats) < 100
