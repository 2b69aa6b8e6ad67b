"""Calls on machines that differ: without Triton, with several GPUs, in a group of processes."""

import sys
import types

import cases
import pytest
import torch
import torch.distributed as dist
from cases import warnings_of
from torch import nn

import torchcv as cv
from torchcv.kernels import Replayed, first_use
from torchcv.kernels.triton import TritonKernel

SHORT = {"time": 8, "dt": 0.1, "replicas": 100, "seed": 0}
CALLS = {
    "green_kubo": lambda **more: (
        cv.green_kubo(cases.cosine(), cases.momentum, **SHORT, **more).value
    ),
    "train": lambda **more: cv.train(cases.cosine(), cases.momentum, steps=1, **more).psi.scale,
    "sample": lambda **more: cases.cosine().sample(5, **more),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("device", [None, "cuda"])
@pytest.mark.parametrize("cure", ["pip install triton", "apt install gcc"])
def test_where_triton_cannot_run_one_warning_gives_the_cure(gpu, monkeypatch, cure, device, call):
    if "gcc" in cure:
        gpu.driver_error = RuntimeError("Failed to find C compiler.")
    else:
        monkeypatch.setitem(sys.modules, "triton", None)
    result, (message,) = warnings_of(lambda: CALLS[call](device=device))
    assert cure in message and ("device='cpu'" if device else "runs on the CPU") in message
    assert result.device.type == (device or "cpu")
    assert not gpu.counts.fused_launches and bool(gpu.counts.eager_launches) == bool(device)


def refusing(monkeypatch, refused):
    honest = TritonKernel.__call__

    def launch(kernel, *arguments):
        if refused(kernel.program):
            raise RuntimeError("PTX JIT compilation failed")
        honest(kernel, *arguments)

    monkeypatch.setattr(TritonKernel, "__call__", launch)


def test_a_card_that_can_launch_nothing_gives_way_to_the_cpu(gpu, monkeypatch):
    refusing(monkeypatch, lambda program: True)
    monkeypatch.setattr(first_use, "_trial_launch", first_use._trial_launch.__wrapped__)
    result, (message,) = warnings_of(CALLS["green_kubo"])
    assert "runs on the CPU" in message and "PTX JIT" in message and result.is_cpu


def test_training_tells_of_a_sampler_that_fails_its_first_use(gpu, monkeypatch):
    refusing(monkeypatch, lambda program: program.advance)
    system = cv.Overdamped(lambda x: 0.4321 * x[..., 0].sin(), 1, period=cases.TAU)
    _, (message,) = warnings_of(lambda: cv.train(system, torch.cos, steps=1))
    assert "PTX JIT" in message


def test_a_system_follows_the_current_gpu(gpu):
    system, results = cases.cosine(), []
    for index in (0, 1):
        torch.cuda.set_device(index)
        results.append(cv.green_kubo(system, cases.momentum, **SHORT, device="cuda"))
        assert results[-1].value.device == torch.device("cuda", index)
    assert results[0].value.item() == results[1].value.item()


@pytest.mark.parametrize(("device", "message"), [("mps", "float64"), ("cuda:2", "only 2")])
def test_a_device_that_cannot_serve_is_refused(gpu, tmp_path, device, message):
    with pytest.raises(ValueError, match=f"device must.*{message}"):
        cases.cosine().sample(1, device=device)
    cv.train(cases.cosine(), cases.momentum, steps=0).save(tmp_path / "control")
    with pytest.raises(ValueError, match=f"device must.*{message}"):
        cv.Control.load(tmp_path / "control", device=device)


class Group:
    """The first of two ranks, whose peer has nothing to add. It notes how it is used."""

    def __init__(self, backend):
        self.backend, self.used, self.made = backend, set(), []

    def init_process_group(self, backend):
        self.backend = backend

    def new_group(self, backend, timeout):
        self.made.append(timeout)
        return backend

    def all_reduce(self, tensor, group):
        self.used.add((group, str(tensor.device)))

    def all_gather_object(self, values, value, group):
        values[:] = [value, value]
        self.used.add((group, "cpu"))

    def broadcast_object_list(self, values, source, group):
        self.used.add((group, "cpu"))

    def install(self, monkeypatch):
        for name in "init_process_group new_group all_reduce all_gather_object broadcast_object_list".split():
            monkeypatch.setattr(dist, name, getattr(self, name))
        monkeypatch.setattr(dist, "group", types.SimpleNamespace(WORLD=self))
        monkeypatch.setattr(dist, "is_initialized", lambda: self.backend is not None)
        monkeypatch.setattr(dist, "get_rank", lambda: 0)
        monkeypatch.setattr(dist, "get_world_size", lambda: 2)


@pytest.mark.parametrize(
    ("backend", "device", "local_rank", "used"),
    [
        (None, "cuda", "1", "cuda:1"),
        (None, None, "5", "cuda:1"),
        (None, None, "2", "cuda:0"),
        ("nccl", "cuda:1", "0", "cuda:1"),
        ("nccl", "cpu", "1", "cpu"),
    ],
)
def test_ranks_wait_on_the_host_however_long(gpu, monkeypatch, backend, device, local_rank, used):
    group = Group(backend)
    group.install(monkeypatch)
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setenv("LOCAL_RANK", local_rank)
    for _ in range(2):
        value = CALLS["green_kubo"](device=device, distributed=True)
    assert value.isfinite() and str(value.device) == used
    assert group.used == {("gloo", "cpu")} and group.backend == (backend or "gloo")
    assert [timeout.days > 7 for timeout in group.made] == [True]


def test_a_thousand_graphs_reserve_no_more_than_ten(gpu):
    x, reserved = torch.ones(1000, device="cuda:0"), {}
    for count in range(1, 1001):
        assert len(Replayed(lambda: [(2 * x).sin().sum()], x.device)()) == 1
        reserved[count] = torch.cuda.memory_reserved()
    assert 0 < reserved[1000] == reserved[10]


def test_graphs_that_share_their_memory_keep_their_results(gpu):
    x = torch.ones(3, device="cuda:0")
    double, triple = (Replayed(lambda n=n: [n * x], x.device) for n in (2, 3))
    results = [each()[0] for each in (double, triple, double, triple)]
    assert gpu.counts.replayed_kernels and [each[0].item() for each in results] == [2, 3, 2, 3]


def test_no_sum_depends_on_the_order_of_threads(gpu):
    system = cv.Langevin(
        lambda q: -(q - q.roll(1, -1)).cos().sum(-1) - q.cos().sum(-1), 8, period=cases.TAU
    )
    control = cv.train(system, cases.drifting, steps=2, seed=0)
    control.loss(system, cases.drifting, seed=0, derivatives="exact").backward()
    assert not gpu.counts.atomic_sums
    x = torch.ones(3, device="cuda")
    x.index_add(0, x.long(), x)
    assert gpu.counts.atomic_sums


def test_cudnn_computes_in_full_precision(gpu):
    seen = set()
    noting = lambda x: seen.add(torch.backends.cudnn.conv.fp32_precision) or x[..., 0]
    cv.green_kubo(cases.ou(), noting, **SHORT)
    assert seen == {"ieee"} and torch.backends.cudnn.conv.fp32_precision == "tf32"


def periodic_network():
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1)).cuda()
    return network, lambda x: network(torch.stack([x[..., 0].sin(), x[..., 0].cos()], -1))


def test_a_step_of_ones_own_training_makes_one_copy_to_the_host(gpu):
    system = cases.cosine()
    control = cv.train(system, cases.momentum, steps=0, seed=0)
    optimizer, losses = torch.optim.Adam(control.parameters(), 0.01, fused=True), []
    for _ in range(4):
        gpu.recount()
        optimizer.zero_grad()
        losses.append(control.loss(system, cases.momentum, seed=0))
        losses[-1].backward()
        optimizer.step()
    assert gpu.counts.copies_to_host == gpu.counts.waits == 1 and losses[-1] < losses[0]


@torch.no_grad()
def test_a_network_as_potential_is_copied_once_a_call_and_never_stale(gpu):
    network, potential = periodic_network()
    system = cv.Langevin(potential, 1, period=cases.TAU)
    before = cv.green_kubo(system, cases.momentum, **SHORT)
    network[2].weight.data.mul_(3)
    gpu.recount()
    after = cv.green_kubo(system, cases.momentum, **SHORT)
    assert gpu.counts.copies_to_host <= 50
    anew = cv.green_kubo(cv.Langevin(potential, 1, period=cases.TAU), cases.momentum, **SHORT)
    assert before.value != after.value == anew.value
