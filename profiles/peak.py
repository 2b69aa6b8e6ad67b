"""The most multiply-adds that the device can do: independent chains of them, and nothing else."""

import ctypes
from collections.abc import Callable
from functools import partial

import torch
from measuring import DEVICE

from torchcv.kernels import Loop
from torchcv.kernels.llvm import machine
from torchcv.kernels.llvm.builder import Builder
from torchcv.kernels.llvm.launcher import run_on_threads

# Enough to hide a latency of six cycles on two units, and few enough for 16 registers.
CHAINS = 12


def on_cpu(turns: int = 20_000_000) -> tuple[Callable[[], object], int]:
    """Written directly, so that the peak does not depend on how well torchcv schedules."""
    b = Builder(torch.float32, machine.host())
    cells, factor = [b.allocate(b.vector) for _ in range(CHAINS)], b.broadcast("%arguments")
    for start, cell in enumerate(cells):
        b.store(b.constant(start), cell)
    with b.loop(turns):
        for cell in cells:
            b.store(b.operation("fma", factor, factor, b.load(cell)), cell)
    for cell in cells:
        b.keep(b.load(cell), b.allocate(b.vector), b.vector)
    address, engine = machine.load(b.module(), b.module, machine.host()).result()

    def run(_engine: object) -> None:
        run_on_threads(address, (ctypes.c_float * 1)(0.5), torch.get_num_threads())

    return partial(run, engine), CHAINS * b.lanes * turns * torch.get_num_threads()


def on_gpu(
    depth: int = 20, lanes: int = 2**20, turns: int = 4000
) -> tuple[Callable[[], object], int]:
    def advance(x: torch.Tensor, _: torch.Tensor) -> list[torch.Tensor]:
        for _step in range(depth):
            x = x * 0.999 + 0.001
        return [x]

    loop = Loop([CHAINS], torch.empty(0, device=DEVICE), advance=advance)
    run = partial(loop.run, torch.rand(CHAINS, lanes, device=DEVICE), reads=turns)
    return run, CHAINS * depth * lanes * turns


# The work, and how many multiply-adds it does.
peak_kernel = on_cpu if DEVICE == "cpu" else on_gpu
