"""The simulated GPU itself: each planted fault must be refused, or must show in a count."""

import copy
import io
import os
import pickle
import time

import pytest
import torch
from torch import nn

from simulated_gpu import plugin
from torchcv.kernels import Loop, Noise
from torchcv.kernels.program import Launch

pytestmark = pytest.mark.slow

REFUSED = {
    "a host array in a sum": (lambda x: x + torch.ones(3), "same device"),
    "a host array in a product": (lambda x: x[None] @ torch.ones(3, 3), "same device"),
    "a host array in a cat": (lambda x: torch.cat([x, torch.ones(3)]), "same device"),
    "the other GPU": (lambda x: x + x.to("cuda:1"), "same device"),
    "a device index into the host": (lambda x: torch.ones(3)[x.long()], "same device"),
    "a third GPU": (lambda x: x.to("cuda:2"), "invalid device ordinal"),
    "a host generator": (lambda x: x.normal_(generator=torch.Generator()), "generator"),
    "a product of integers": (lambda x: x.long() @ x.long(), "integers"),
    "NumPy": (lambda x: x.numpy(), "convert cuda"),
    "a device without an index": (lambda x: torch.cuda.set_device("cuda"), "specified index"),
}
# Launches, waits and copies to the host.
COUNTED = {
    "views": (lambda x: x[1:].view(2, 1).T.detach(), (0, 0, 0)),
    "arithmetic": (lambda x: (x * torch.tensor(2.0) + 1).sum(), (3, 0, 0)),
    "item": (lambda x: x[0].item(), (0, 1, 1)),
    "a branch": (lambda x: bool(x.any()), (1, 1, 1)),
    "tolist": (lambda x: x.tolist(), (0, 1, 1)),
    "new_tensor": (lambda x: x.new_tensor([1.0]), (0, 1, 0)),
    "a small staged copy": (lambda x: torch.ones(9).to(x, non_blocking=True), (1, 0, 0)),
    "a large one": (lambda x: torch.ones(10**5).to(x, non_blocking=True), (0, 1, 0)),
    "a mask": (lambda x: x[x > 0], (3, 1, 1)),
    "host indices": (lambda x: x[torch.tensor([0])], (1, 1, 0)),
    "a checked factorisation": (lambda x: torch.linalg.cholesky(x[:1, None]), (2, 1, 1)),
    "an unchecked one": (lambda x: torch.linalg.cholesky_ex(x[:1, None]), (1, 0, 0)),
    "eigenvalues": (lambda x: torch.linalg.eigh(x[:1, None]), (1, 1, 1)),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_it_refuses_what_cuda_refuses(gpu, fault):
    act, message = REFUSED[fault]
    with pytest.raises((RuntimeError, TypeError, ValueError), match=message):
        act(torch.ones(3, device="cuda"))


@pytest.mark.parametrize("name", COUNTED)
def test_it_counts(gpu, name):
    (act, expected), x = COUNTED[name], torch.ones(3, device="cuda")
    gpu.recount()
    act(x)
    found = gpu.counts.eager_launches, gpu.counts.waits, gpu.counts.copies_to_host
    assert found == expected


def test_it_computes_differentiates_and_stores_like_the_host(gpu):
    host, x = nn.Sequential(nn.Linear(3, 5), nn.Tanh()), torch.randn(7, 3)
    file = io.BytesIO()
    torch.save(copy.deepcopy(copy.deepcopy(host).to("cuda:1")), file)
    device = pickle.loads(pickle.dumps(torch.load(io.BytesIO(file.getvalue()), weights_only=False)))
    host(x).sum().backward()
    device(x.to("cuda:1")).sum().backward()
    assert device[0].weight.grad.device == torch.device("cuda:1")
    assert torch.equal(device[0].weight.grad.cpu(), host[0].weight.grad)


def test_a_device_draws_from_its_own_generator(gpu):
    torch.manual_seed(0)
    state, first = torch.get_rng_state(), torch.rand(3, device="cuda")
    assert torch.equal(state, torch.get_rng_state())
    torch.manual_seed(0)
    assert torch.equal(first, torch.rand(3, device="cuda"))


def test_the_host_runs_ahead_until_it_reads(gpu):
    x = torch.ones(1000, 1000, device="cuda")
    gpu.recount()
    began, product = time.perf_counter(), x @ x
    queued = time.perf_counter() - began
    product[0, 0].item()
    assert queued < 1e9 / gpu.card.multiply_adds_per_second(4) < time.perf_counter() - began


def test_a_kernel_refuses_memory_of_another_device(gpu):
    like = torch.empty(0, device="cuda:0")
    loop = Loop([1], like, advance=lambda x, z: [x + z], noise=Noise(1))
    loop.run(loop.carry([torch.zeros(5, 1)]))
    assert loop.backend == "triton" and gpu.counts.fused_launches
    with pytest.raises(AssertionError, match="cuda:1 memory"):
        record = torch.zeros(1, 0, 5, device="cuda:1")
        loop._kernel(Launch(loop.carry([torch.zeros(5, 1)]), record, 0, 0, 0, 1, 1), [])


def test_a_graph_keeps_its_memory_and_its_numbers_and_cannot_wait(gpu):
    x, factor, graph = torch.ones(3, device="cuda"), torch.tensor(2.0), torch.cuda.CUDAGraph()
    with pytest.raises(RuntimeError, match="non-default stream"):
        graph.capture_begin()
    with torch.cuda.stream(torch.cuda.Stream()):
        graph.capture_begin()
        y = x.add_(1) * factor
        with pytest.raises(RuntimeError, match="capturing"):
            y[0].item()
        graph.capture_end()
    assert x.tolist() == [1] * 3 and y.isnan().all()
    factor += 1
    graph.replay()
    graph.replay()
    assert y.tolist() == [6] * 3


@pytest.mark.parametrize(("ci", "outcome"), [("", pytest.skip), ("true", pytest.fail)])
def test_without_a_compiler_it_skips_except_in_ci(monkeypatch, tmp_path, ci, outcome):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("CI", ci)
    with pytest.raises((pytest.skip.Exception, pytest.fail.Exception), match="needs") as raised:
        plugin.require_simulation()
    assert raised.type is outcome.Exception


def planted_failure(gpu):
    torch.ones(1, device="cuda") + torch.ones(1)


def planted_crash(gpu):
    os._exit(7)


def test_a_failure_or_a_crash_there_is_a_failure_here():
    plugin.require_simulation()
    worker = plugin.Worker()
    assert "same device" in worker.run((__file__, "planted_failure", {}, []))[1]
    assert "status 7" in worker.run((__file__, "planted_crash", {}, []))[1]
