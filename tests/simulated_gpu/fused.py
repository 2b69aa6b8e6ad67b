"""Stands in for Triton on the simulated GPU. The values come from the LLVM back end."""

import ctypes
import dataclasses
import os
import threading

import torch
import triton
from ptx.kernel import binary_of
from triton.backends.compiler import GPUTarget

from torchcv.kernels.llvm import LlvmKernel
from torchcv.kernels.triton import TritonKernel

from . import speed

# What Triton's launcher takes from the host.
_LAUNCHER_SECONDS = 40e-6
# Measured: importing Triton and building its driver module, and the share of a compilation that
# holds Python's lock, and so overlaps with nothing.
_DRIVER_SECONDS, _LOCKED_SHARE = 0.9, 1 / 3


@dataclasses.dataclass
class Binary:
    kernel: TritonKernel
    asked_at: float
    seconds: float | None = None
    # Its PTX and what its machine code shows, if it was compiled.
    code: object = None
    work: speed.Work | None = None
    launches: int = 0
    twin: LlvmKernel | None = None


class Driver:
    def __init__(self, gpu):
        self._gpu, self._started = gpu, False

    def get_current_target(self):
        gpu = self._gpu
        if gpu.driver_error:
            raise gpu.driver_error
        if not self._started and gpu.compile_seconds is None:
            gpu.timeline.spend(_DRIVER_SECONDS)
        self._started = True
        return GPUTarget("cuda", _architecture(gpu.card), gpu.card.warp_size)


def _architecture(card):
    return 10 * card.major + card.minor


def compiled(gpu, binary):
    """Gives it its `seconds`: those that the test has set, or the CPU time that Triton takes."""
    if binary.seconds is None and gpu.compile_seconds is not None:
        binary.seconds = gpu.compile_seconds
    elif binary.seconds is None:
        with gpu.timeline.stopped():
            began = sum(os.times()[:4])
            binary.kernel.compile_for("cuda", _architecture(gpu.card))
            binary.seconds = sum(os.times()[:4]) - began
            binary.code = binary_of(binary.kernel, "cuda", _architecture(gpu.card))
    return binary


def _same_memory_on_host(tensor):
    if not tensor.numel():
        return torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu")
    memory = (ctypes.c_char * tensor.nbytes).from_address(tensor.data_ptr())
    return torch.frombuffer(memory, dtype=tensor.dtype).view(tensor.shape)


def patch(gpu):
    driver, interpret = Driver(gpu), TritonKernel.__call__
    triton.runtime.driver.set_active(driver)

    def prepare(kernel, device):
        if device.type == "cpu":
            return
        driver.get_current_target()
        binary = gpu.binaries.setdefault(
            (kernel.program, device), Binary(kernel, gpu.timeline.now())
        )
        # Another thread only leaves this note, and is taken to have a core to itself.
        if threading.current_thread() is threading.main_thread() and not binary.launches:
            seconds, began = compiled(gpu, binary).seconds, gpu.timeline.now()
            gpu.timeline.wait_until(binary.asked_at + (1 - _LOCKED_SHARE) * seconds)
            gpu.timeline.spend(_LOCKED_SHARE * seconds)
            gpu.counts.held_by_compiler += gpu.timeline.now() - began

    def call(kernel, launch, captured):
        device, program = launch.carry.device, kernel.program
        if device.type == "cpu":
            return interpret(kernel, launch, captured)
        # A kernel is given bare addresses, so a real GPU would read any of these as nonsense.
        assert len(captured) == program.slots and len(launch.carry) == program.rows
        for tensor in (launch.carry, launch.record, *captured):
            assert tensor.device == device, f"a kernel on {device} was given {tensor.device} memory"
            assert tensor.dtype == program.dtype and tensor.is_contiguous()
        prepare(kernel, device)
        binary = gpu.binaries[program, device]
        with gpu.timeline.stopped():
            binary.twin = binary.twin or LlvmKernel(program)
            carry, record = map(_same_memory_on_host, (launch.carry, launch.record))
            launch = launch._replace(carry=carry, record=record)
            if binary.work is None and binary.code is not None:
                on_host = list(map(_same_memory_on_host, captured))
                binary.work = speed.counted(program, binary.code, launch, on_host)
            binary.work = work = binary.work or speed.guessed(program)
            binary.twin(launch, captured)
            seconds = speed.device_seconds(program, work, launch, gpu.card)
        resident = speed.resident_blocks(program, work, carry.shape[1], gpu.card)[1]
        gpu.counts.seconds_by_blocks[resident] += seconds
        binary.launches += 1
        gpu.count("fused_launches")
        gpu.counts.longest_launch = max(gpu.counts.longest_launch, seconds)
        gpu.enqueue(_LAUNCHER_SECONDS, seconds)

    TritonKernel.prepare, TritonKernel.__call__ = prepare, call
