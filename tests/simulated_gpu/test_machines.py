"""Calls on machines that differ: without Triton, with several GPUs, in a group of processes."""

import sys

import cases
import pytest
import torch
import torch.distributed as dist
from cases import warnings_of
from torch import nn

import torchcv as cv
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


def test_training_tells_of_a_sampler_that_fails_its_first_use(gpu, monkeypatch):
    def broken(kernel, launch, captured):
        raise RuntimeError("PTX JIT compilation failed")

    monkeypatch.setattr(TritonKernel, "__call__", broken)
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
    """The first of two ranks, whose peer has nothing to add. It notes the devices that it is given."""

    def __init__(self, backends):
        self.backends, self.used = backends, set()

    def init_process_group(self, backend):
        self.backends = {"nccl": "cuda:nccl", "gloo": "cpu:gloo,cuda:gloo"}[backend]

    def all_reduce(self, tensor):
        self.used.add(str(tensor.device))

    def all_gather_object(self, values, value):
        values[:] = [value, value]
        self.used.add("cpu" if "cpu" in self.backends else f"cuda:{torch.cuda.current_device()}")

    def broadcast_object_list(self, values, source, device):
        self.used.add(str(device))

    def install(self, monkeypatch):
        for name in (
            "init_process_group",
            "all_reduce",
            "all_gather_object",
            "broadcast_object_list",
        ):
            monkeypatch.setattr(dist, name, getattr(self, name))
        monkeypatch.setattr(dist, "is_initialized", lambda: self.backends is not None)
        monkeypatch.setattr(dist, "get_backend_config", lambda: self.backends)
        monkeypatch.setattr(dist, "get_rank", lambda: 0)
        monkeypatch.setattr(dist, "get_world_size", lambda: 2)


@pytest.mark.parametrize(
    ("backends", "device", "local_rank", "used"),
    [
        (None, "cuda", "1", {"cuda:1"}),
        (None, None, "5", {"cuda:0"}),
        ("cuda:nccl", "cuda:1", "0", {"cuda:1"}),
        ("cuda:nccl", "cpu", "1", {"cuda:1"}),
        ("cpu:gloo,cuda:nccl", "cuda:1", "0", {"cuda:1", "cpu"}),
        ("cpu:gloo,cuda:nccl", "cpu", "1", {"cpu"}),
        ("cpu:gloo,cuda:gloo", "cuda", "1", {"cpu"}),
    ],
)
def test_exchanges_use_the_calls_own_device(gpu, monkeypatch, backends, device, local_rank, used):
    group = Group(backends)
    group.install(monkeypatch)
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setenv("LOCAL_RANK", local_rank)
    assert CALLS["green_kubo"](device=device, distributed=True).isfinite()
    assert group.used == used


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
