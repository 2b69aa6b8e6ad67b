"""Other processors, the disk cache, and the check of a GPU kernel."""

import os
import platform
import subprocess
import sys
from unittest import mock

import pytest
import torch
from cases import ROOT
from torch import nn

from torchcv.kernels import Loop, Noise, cache, first_use
from torchcv.kernels.llvm import LlvmKernel, launcher, machine
from torchcv.kernels.llvm.time_loop import TimeLoop

X86 = "x86_64-unknown-linux-gnu"
TARGETS = {
    "xmm": machine.Target(X86, "x86-64", "+sse2"),
    "ymm": machine.Target(X86, "haswell", "+avx,+avx2,+fma"),
    "zmm": machine.Target(X86, "skylake-avx512", "+avx,+avx2,+fma,+avx512f"),
    "fmla": machine.Target("aarch64-unknown-linux-gnu", "generic", "+neon"),
}


def walk(backend, dtype=torch.float32):
    torch.manual_seed(0)
    network = nn.Sequential(
        nn.Linear(2, 11), nn.GELU(), nn.Linear(11, 11), nn.Tanh(), nn.Linear(11, 2)
    ).to(dtype)
    smooth = lambda x, z: [x + 0.1 * z + 0.1 * network(x).sin() + (x % 7).cos() / 9]
    return Loop([2], torch.empty(0, dtype=dtype), advance=smooth, noise=Noise(2), backend=backend)


def end_of(loop, count=777):
    carry = torch.linspace(0.5, 6, 2 * count, dtype=loop.like.dtype).view(2, count)
    loop.run(carry, seed=5, reads=3)
    return carry


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("mark", TARGETS)
def test_every_vector_width(mark, dtype):
    loop, target = walk("llvm", dtype), TARGETS[mark]
    assert mark in machine.assembly(TimeLoop(loop.program, target).source, target)
    features = [feature[1:] for feature in target.features.split(",")]
    if platform.system() == "Linux" and all(map(machine.host().has, features)):
        loop._kernel = LlvmKernel(loop.program, target)
        torch.testing.assert_close(end_of(loop), end_of(walk("torch", dtype)))


@pytest.mark.parametrize("mark", ["zmm", "fmla"])
def test_the_loops_for_other_processors_run_here(mark, monkeypatch, tmp_path):
    """LLVM makes vectors of any width from this processor's instructions."""
    loop, other = walk("llvm"), TARGETS[mark]
    monkeypatch.setenv("TORCHCV_CACHE", str(tmp_path))
    for name in ("vector_bits", "registers"):
        monkeypatch.setattr(machine.Target, name, getattr(other, name))
    loop._kernel = LlvmKernel(loop.program)
    torch.testing.assert_close(end_of(loop), end_of(walk("torch")))
    assert len(list(tmp_path.iterdir())) == 1, "it must be compiled anew"


@pytest.mark.parametrize("openmp", [True, False])
def test_threads_change_nothing(monkeypatch, openmp):
    loop = walk("llvm")
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    alone = end_of(loop, 5000)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    if not openmp:
        monkeypatch.setattr(launcher, "_openmp", lambda: None)
    assert torch.equal(end_of(loop, 5000), alone)


def test_cache_is_used_and_repaired(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHCV_CACHE", str(tmp_path))
    entry = cache.CacheEntry("key")
    assert entry.read() is None
    entry.write(b"first")
    assert cache.CacheEntry("key").read() == b"first"
    (file,) = tmp_path.iterdir()
    for damage in (b"", file.read_bytes()[:-1], file.read_bytes()[:-1] + b"!"):
        file.write_bytes(damage)
        assert entry.read() is None
    entry.write(b"again")
    assert entry.read() == b"again"


def test_another_cpu_has_its_own_entry(monkeypatch, tmp_path):
    program, host = walk("llvm").program, machine.host()
    monkeypatch.setenv("TORCHCV_CACHE", str(tmp_path))
    source = mock.Mock(return_value=LlvmKernel(program).source)
    for target in (host, host, host._replace(cpu="generic" if host.is_arm else "x86-64")):
        machine.load("a walk", source, target).result()
    assert source.call_count == 2


def test_cache_that_cannot_be_written(monkeypatch, tmp_path):
    # A file in the way stops even root, for whom permissions mean nothing.
    (tmp_path / "home").touch()
    monkeypatch.setenv("TORCHCV_CACHE", str(tmp_path / "home" / "cache"))
    assert machine.load("a walk", lambda: walk("llvm").source, machine.host()).result()[0]


def test_concurrent_writers(tmp_path):
    script = """
import runpy
Entry = runpy.run_path("kernels/cache.py")["CacheEntry"]
for key in range(150):
    Entry(str(key)).write(bytes([key]) * 100_000)
    assert Entry(str(key)).read() == bytes([key]) * 100_000
"""
    environment = {**os.environ, "TORCHCV_CACHE": str(tmp_path)}
    writers = [
        subprocess.Popen([sys.executable, "-c", script], cwd=ROOT, env=environment)
        for _ in range(3)
    ]
    assert [writer.wait(60) for writer in writers] == [0, 0, 0]
    assert len(list(tmp_path.iterdir())) == 150


def failing(launch, captured):
    raise RuntimeError("ptxas failed")


@pytest.mark.parametrize(
    ("fault", "cause"), [(None, None), (failing, "ptxas failed"), (lambda *_: None, "disagreed")]
)
def test_a_gpu_kernel_is_checked_before_use(monkeypatch, fault, cause):
    pytest.importorskip("triton")
    monkeypatch.setattr(Loop, "_on_gpu", property(lambda loop: loop.backend == "triton"))
    monkeypatch.setattr(first_use, "triton_obstacle", lambda _: None)
    loop = walk("triton")
    loop._kernel = fault or loop._kernel
    torch.testing.assert_close(end_of(loop), end_of(walk("torch")))
    if fault is None:
        assert (loop.backend, loop.obstacle) == ("triton", None)
    else:
        assert cause in loop.obstacle
