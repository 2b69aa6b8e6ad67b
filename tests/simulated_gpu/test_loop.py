"""The compiler's side of a GPU: first use, the queue, prices, transfers and graphs."""

import itertools
import time

import pytest
import torch

from simulated_gpu import cards
from torchcv.kernels import Loop, Noise, Replayed, compiling_seconds, fetched, record
from torchcv.kernels.transfers import UsingKeptCopies, keeping_copies
from torchcv.kernels.triton import TritonKernel

_unused = itertools.count(1000)


def fresh_loop(dtype=torch.float32, device="cuda:0"):
    """One that no test has compiled yet."""
    rate = 1 - 1 / next(_unused)
    like = torch.empty(0, dtype=dtype, device=device)
    return Loop([1], like, advance=lambda x, z: [rate * x + z], noise=Noise(1), recorded=1)


def run(loop, count=100, **arguments):
    return loop.run(loop.carry([loop.like.new_zeros(count, 1)]), **arguments)


def test_a_kernel_that_steps_twice_is_replaced_though_its_first_launch_takes_no_step(
    gpu, monkeypatch
):
    honest, loop = TritonKernel.__call__, fresh_loop()
    twice = lambda self, launch, rest: honest(self, launch._replace(stride=2 * launch.stride), rest)
    monkeypatch.setattr(TritonKernel, "__call__", twice)
    run(loop, stride=0)
    assert loop.backend == "torch" and "disagreed" in loop.obstacle


def test_compiling_is_timed_apart_and_can_overlap(gpu):
    gpu.compile_seconds = 10.0
    first, second = fresh_loop(), fresh_loop()
    began, before = time.perf_counter(), compiling_seconds()
    second.compile_ahead()
    gpu.let_threads_finish()
    run(first)
    run(second)
    assert 10 < compiling_seconds() - before < time.perf_counter() - began < 15


@pytest.mark.parametrize("count", [8, 10_000], ids=["bound by latency", "bound by throughput"])
def test_launches_and_their_queue_are_short(gpu, count):
    loop, lags = fresh_loop(), []
    run(loop)
    gpu.recount()
    reads = round(2 / loop.timing().run_seconds(count, 1, 1))
    run(loop, count, reads=reads, on_reads=lambda _: lags.append(gpu.timeline.backlog))
    counts = gpu.counts
    assert counts.fused_launches * counts.longest_launch > 1
    assert counts.longest_launch < 0.2 and counts.deepest_queue < 0.4
    assert counts.copies_to_host == 0 and min(lags) > 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("card", [cards.A100, cards.RTX_3090], ids=lambda card: card.name)
@pytest.mark.parametrize("count", [64, 200_000])
def test_prices_follow_the_card_its_precision_and_its_occupancy(gpu, card, dtype, count):
    gpu.card, loop = card, fresh_loop(dtype)
    run(loop)
    gpu.recount()
    run(loop, count, reads=300)
    assert 0.5 < loop.timing().run_seconds(count, 1, 300) / gpu.counts.longest_launch < 2


def test_tensors_come_to_the_host_together(gpu):
    tensors = [torch.tensor([True, False, True]), torch.randn(3, 2).T, torch.empty(0, 2)]
    tensors += [torch.tensor(0.1, dtype=torch.float64), torch.arange(5)[::2], torch.ones(1)]
    there = [tensor.cuda() for tensor in tensors[:-1]] + tensors[-1:]
    gpu.recount()
    torch.testing.assert_close(fetched(there), tensors, rtol=0, atol=0)
    assert gpu.counts.waits == 1


def test_a_kept_copy_follows_its_tensor_and_passes_gradients(gpu):
    weight = torch.ones(2, device="cuda", requires_grad=True)
    with keeping_copies(), UsingKeptCopies():
        gpu.recount()
        total = (weight.cpu().add_(1) * weight.cpu()).sum()
        assert total == 4 and gpu.counts.copies_to_host == 1
        weight.detach().mul_(3)
        assert weight.cpu().sum() == 6
    total.backward()
    weight.data.mul_(2)
    with keeping_copies(), UsingKeptCopies():
        assert weight.cpu().sum() == 12 and weight.grad.tolist() == [3, 3]


def test_a_tape_is_the_same_on_a_gpu_and_waits_once(gpu):
    def function(x):
        table = torch.arange(3, dtype=x.dtype, device=x.device)
        first = x * table
        table[1:] += x[0, 1:]
        return first + table * torch.full_like(x, 0.1)

    def constants(tape):
        return [entry.args for entry in tape.entries if entry.op == "constant"]

    x = torch.ones(1, 3, device="cuda")
    gpu.recount()
    assert constants(record(function, x)) == constants(record(function, torch.ones(1, 3))) != []
    assert gpu.counts.waits == 1


def test_a_replay_is_one_launch_and_sees_new_values(gpu):
    x = torch.ones(3, device="cuda:1")
    replayed = Replayed(lambda: [(x.exp() * x).sum()], x.device)
    replayed()
    x.zero_()
    gpu.recount()
    assert replayed()[0].item() == 0 and gpu.counts.eager_launches == 1


@pytest.mark.parametrize("fault", ["reads back", "differs"])
def test_what_cannot_be_replayed_runs_as_written(gpu, fault):
    x, capturing = torch.ones(3, device="cuda"), torch.cuda.is_current_stream_capturing
    factor = {"reads back": lambda: x[0].item(), "differs": lambda: x + capturing()}[fault]
    replayed = Replayed(lambda: [x * factor()], x.device)
    assert replayed()[0].tolist() == [1] * 3
    x += 1
    assert replayed()[0].tolist() == [4] * 3


def test_a_long_stride_takes_short_launches(gpu):
    like = torch.empty(0, device="cuda:0")
    loop = Loop(
        [1, 1],
        like,
        advance=lambda total, x, z: [total, (x + z).sin()],
        observe=lambda total, x: [total + 1, x],
        noise=Noise(1),
        recorded=1,
    )
    record = loop.run(loop.carry([torch.zeros(4, 1)]), stride=10**7, snapshots=2)
    assert record[:, 0, 0].tolist() == [1, 2]
    assert gpu.counts.longest_launch < 0.3 < sum(gpu.counts.seconds_by_blocks.values()) / 10
