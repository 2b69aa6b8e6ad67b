"""The check of a GPU kernel before its first use. LLVM's kernel stands in, with planted faults."""

import math

import cases
import pytest
import torch
from cases import COSINE_MOBILITY
from simulated_gpu.cards import A100

import torchcv as cv
from torchcv.kernels import Loop, Noise, first_use
from torchcv.kernels.llvm import LlvmKernel
from torchcv.kernels.program import Launch
from torchcv.kernels.self_check import check

RATE = torch.tensor(0.98)


def step(total, x, z):
    return [total, RATE.to(x) * x + 0.1 * z]


def read(total, x):
    return [total + x.sin() * x.flip(1), x]


def verdict(fault, start, advance=step, observe=read, stride=0):
    loop = Loop(
        [2, 2], start.new_empty(0), advance=advance, observe=observe, noise=Noise(2), recorded=1
    )
    honest = LlvmKernel(loop.program)

    def kernel(launch, captured):
        (fault or changed())(lambda launch: honest(launch, captured), launch)

    launch = Launch(start.clone(), start.new_empty(1, 2, start.shape[1]), 0, 0, 0, stride, 1)
    found = check(kernel, loop.program, launch, loop._arguments(), loop.widths)
    torch.testing.assert_close(launch.carry, start, rtol=0, atol=0, equal_nan=True)
    return found


def changed(**changes):
    return lambda run, launch: run(
        launch._replace(**{name: change(getattr(launch, name)) for name, change in changes.items()})
    )


def spoiled(spoil):
    return lambda run, launch: (run(launch), spoil(launch))


def noise_repeated_in_each_snapshot(run, launch):
    for snapshot in launch.record.split(1):
        run(launch._replace(record=snapshot))


STEPS, RECORD = "after a few steps", "in what it recorded"
FAULTS = {
    "two steps for one": (changed(stride=lambda n: 2 * n), STEPS),
    "one step for any": (changed(stride=lambda n: min(n, 1)), STEPS),
    "one read for any": (changed(reads=lambda n: 1), STEPS),
    "half of the seed": (changed(seed=lambda n: n % 2**32), STEPS),
    "a 32-bit step": (changed(step=lambda n: n % 2**32), STEPS),
    "noise from the start of a refill": (changed(step=lambda n: n - n % 2), STEPS),
    "another replica's noise": (changed(replica=lambda n: n + 1), STEPS),
    "repeated noise": (noise_repeated_in_each_snapshot, STEPS),
    "a last block left out": (spoiled(lambda launch: launch.carry[:, 64:].fill_(1)), STEPS),
    "NaN": (spoiled(lambda launch: launch.carry[3].fill_(math.nan)), STEPS),
    "one lane of each warp": (spoiled(lambda launch: launch.carry[:, 31::32].fill_(1e30)), STEPS),
    "a row of each tile": (spoiled(lambda launch: launch.carry[:, 15::16].fill_(math.nan)), STEPS),
    "garbage in the last block": (spoiled(lambda launch: launch.carry[:, -4:].mul_(1.001)), STEPS),
    "one trajectory": (spoiled(lambda launch: launch.carry[2, 7].add_(0.01)), STEPS),
    "only on a full card": (spoiled(lambda launch: launch.carry[2, 100:101].add_(1e-3)), STEPS),
    "a record only there": (spoiled(lambda launch: launch.record[..., 100:].zero_()), RECORD),
    "no record": (changed(record=torch.zeros_like), RECORD),
    "a late record": (spoiled(lambda launch: launch.record[0].copy_(launch.record[1])), RECORD),
    "rows swapped": (spoiled(lambda launch: launch.record.copy_(launch.record.flip(1))), RECORD),
    "a record off by 1%": (spoiled(lambda launch: launch.record[-1, -1].mul_(1.01)), RECORD),
}
STARTS = {
    "many": torch.linspace(-2, 2, 4000).view(4, -1),
    "one": torch.zeros(4, 1, dtype=torch.float64),
    "none": torch.zeros(4, 0),
    "lost": torch.full((4, 5), math.nan),
}


@pytest.mark.parametrize("stride", [0, 1, 1000])
@pytest.mark.parametrize("start", STARTS)
def test_faults_are_found_whatever_the_first_launch(start, stride):
    assert verdict(None, STARTS[start], stride=stride) is None
    for name, (fault, symptom) in FAULTS.items():
        assert symptom in str(verdict(fault, STARTS[start], stride=stride)), name


@pytest.mark.parametrize(("dt", "factor"), [(1e-4, 1.5), (1e-5, -1), (1e-5, 1.5), (1e-2, 1.001)])
def test_a_wrong_force_is_found_however_short_the_step(dt, factor):
    def loop_with(strength):
        advance = lambda x, z: [x - strength * dt * x.sin() + (2 * dt) ** 0.5 * z]
        return Loop([2], torch.empty(0), advance=advance, noise=Noise(2))

    right, start = loop_with(1), torch.linspace(-3, 3, 400).view(2, -1)
    launch = Launch(start, start.new_empty(1, 0, 200), 0, 0, 0, 1, 1)
    verdicts = [
        check(x._kernel, right.program, launch, [], [2]) for x in (right, loop_with(factor))
    ]
    assert verdicts[0] is None and STEPS in verdicts[1]


def test_the_launch_fills_the_card(gpu):
    gpu.card, start = A100, torch.ones(4, 5, device="cuda:0")
    loop = Loop([2, 2], start[:0, 0], advance=step, observe=read, noise=Noise(2), recorded=1)

    def last_processor_fails(launch, captured):
        loop._kernel(launch, captured)
        launch.carry[:, 64 * (A100.multi_processor_count - 1) :] += 1

    launch = Launch(start, start[None, :2], 0, 0, 0, 0, 1)
    found = check(last_processor_fails, loop.program, launch, loop._arguments(), loop.widths)
    assert "elsewhere on the card" in found


def second_difference(total, x):
    h = torch.finfo(x.dtype).eps ** 0.25
    return [total + ((x + h).tanh() - 2 * x.tanh() + (x - h).tanh()) / h**2, x]


DELICATE = {
    "chaos": {"advance": lambda total, x, z: [total, 4 * (x + 0.01 * z).sin()]},
    "second differences": {"observe": second_difference},
    "jumps": {"advance": lambda total, x, z: [total, (3 * x + z) % 1]},
    "overflow": {"advance": lambda total, x, z: [total, x * x * x + z]},
}


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("kind", DELICATE)
def test_amplified_rounding_is_no_fault(kind, start):
    assert verdict(None, STARTS[start], **DELICATE[kind]) is None


@pytest.mark.parametrize("fault", ["two steps for one", "repeated noise", "a late record"])
def test_a_faulty_kernel_does_not_reach_green_kubo(monkeypatch, fault):
    """Its first launch has stride 0. With two steps for one it would find half the mobility."""
    honest = LlvmKernel.__call__

    def faulty(kernel, launch, captured):
        run = lambda launch: honest(kernel, launch, captured)
        FAULTS[fault][0](run, launch) if launch.record.numel() else run(launch)

    monkeypatch.setattr(LlvmKernel, "__call__", faulty)
    monkeypatch.setattr(Loop, "_on_gpu", property(lambda loop: loop.program is not None))
    monkeypatch.setattr(first_use, "triton_obstacle", lambda _: None)
    monkeypatch.setattr(first_use, "_faults", {})
    with pytest.warns(UserWarning, match="disagreed with torch"):
        found = cv.green_kubo(
            cases.cosine(), cases.momentum, time=8, dt=0.1, replicas=8000, seed=0, device="cpu"
        )
    assert found.backend == "torch" and found.stderr < 0.05
    cases.agrees(found, COSINE_MOBILITY[1])


def test_the_device_sees_few_launches_and_one_wait(gpu):
    start = torch.ones(4, 5000, device="cuda:0")
    loop = Loop([2, 2], start[:0, 0], advance=step, observe=read, noise=Noise(2), recorded=1)
    launch, captured = Launch(start, start[None, :2], 0, 0, 0, 0, 1), loop._arguments()
    gpu.recount()
    assert check(loop._kernel, loop.program, launch, captured, loop.widths) is None
    assert gpu.counts.waits == 1 and gpu.counts.fused_launches == 2
    assert gpu.counts.eager_launches < 40
