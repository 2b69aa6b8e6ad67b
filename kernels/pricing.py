"""Models of what work costs on a device. They size launches and plans, and never read a clock."""

from __future__ import annotations

from typing import NamedTuple

import torch

from .graph import ordered
from .program import Program
from .triton import thread_instructions, threads_per_trajectory
from .triton.layout import layout, resident_blocks

# Streaming processors start so many float32 and float64 instructions a cycle, by architecture.
_LANES = {(6, 0): (64, 32), (7, 0): (64, 32), (7, 5): (64, 2), (8, 0): (64, 32)}
_LANES |= {(9, 0): (128, 64), (10, 0): (128, 64)}
_CONSUMER_LANES, _AMD_LANES, _AMD_CONSUMER_LANES = (128, 2), (64, 64), (64, 2)
_GPU_HERTZ = 1.4e9
# The share of that peak which a kernel is taken to reach.
_GPU_EFFICIENCY = 0.6
# Cycles from one instruction of a thread to its next, when no other thread is in the way.
_THREAD_CYCLES = 4
# From an A100's 1.5 TB/s for 108 processors; other cards are within a factor of two.
_BYTES_PER_PROCESSOR_SECOND = 1.2e10
# What an eager operation takes from the host, with Python, dispatch and the driver.
_EAGER_LAUNCH_SECONDS = 1.2e-5
# Triton's time for an empty loop, and for each node of a graph.
_COMPILE_SECONDS, _COMPILE_SECONDS_PER_NODE = 0.2, 0.002
# Orders of magnitude for a CPU's float32 operations a second: fused, eager and in a product.
_CPU_FUSED, _CPU_EAGER, _CPU_PRODUCT = 5e10, 4e8, 6e10
# A CPU spends as long on one trajectory as on this many.
_CPU_FUSED_LANES, _CPU_EAGER_LANES = 32, 1000
# The operations of a step and of a read, where there is no graph to count them in.
_UNFUSED_STEP, _UNFUSED_READ = 100, 300


class Prices(NamedTuple):
    """Seconds for eager torch, in one dtype on one device."""

    # One operation however small, where it has to be launched.
    launch: float
    # Each entry of an elementwise operation, and each multiply-add of a matrix product.
    entry: float
    multiply_add: float


class Timing(NamedTuple):
    """Seconds for a time loop: `step` and `read` are for one more trajectory on a full device."""

    step: float
    read: float
    # Fewer trajectories than this leave the device partly idle, and take as long.
    lanes: int
    # From a cold cache, for a GPU. A CPU's is short enough to leave out.
    compile: float = 0.0

    def seconds(self, stride: int) -> float:
        return stride * self.step + self.read

    def run_seconds(self, count: float, stride: int, reads: int) -> float:
        return max(count, self.lanes) * reads * self.seconds(stride)


def _processors_and_lanes(dtype: torch.dtype, device: torch.device) -> tuple[int, int]:
    gpu = torch.cuda.get_device_properties(device)
    if torch.version.hip:
        lanes = _AMD_LANES if gpu.major == 9 else _AMD_CONSUMER_LANES
    else:
        lanes = _LANES.get((gpu.major, gpu.minor), _CONSUMER_LANES)
    return gpu.multi_processor_count, lanes[dtype == torch.float64]


def prices(dtype: torch.dtype, device: torch.device) -> Prices:
    if device.type != "cuda":
        words = dtype.itemsize / 4
        return Prices(0.0, words / _CPU_EAGER, words / _CPU_PRODUCT)
    processors, lanes = _processors_and_lanes(dtype, device)
    # An entry is two operands read and a result written.
    entry = 3 * dtype.itemsize / (processors * _BYTES_PER_PROCESSOR_SECOND)
    multiply_add = 1 / (processors * lanes * _GPU_HERTZ * _GPU_EFFICIENCY)
    return Prices(_EAGER_LAUNCH_SECONDS, entry, multiply_add)


def eager_seconds(on_a_cpu: float, device: torch.device) -> float:
    """For elementwise work on large tensors that would take a CPU this long."""
    return on_a_cpu * (
        prices(torch.float32, device).entry * _CPU_EAGER if device.type == "cuda" else 1
    )


def eager_timing(rows: int, dtype: torch.dtype, device: torch.device) -> Timing:
    """For a loop that carries `rows` numbers, and whose functions run as they are written."""
    launch, entry, _ = prices(dtype, device)
    step = rows**2 / 8 + _UNFUSED_STEP
    lanes = max(1, round(_UNFUSED_STEP * launch / (step * entry))) if launch else _CPU_EAGER_LANES
    return Timing(step * entry, _UNFUSED_READ * entry, lanes)


def fused_timing(program: Program, device: torch.device) -> Timing:
    if device.type != "cuda":
        step, read = (work * program.dtype.itemsize / 4 / _CPU_FUSED for work in program.work)
        return Timing(step, read, _CPU_FUSED_LANES)
    threads, (step, read) = threads_per_trajectory(program), thread_instructions(program)
    processors, lanes = _processors_and_lanes(program.dtype, device)
    instruction = prices(program.dtype, device).multiply_add
    # A warp of 32 threads is the least that a processor works on.
    resident = max(32.0, lanes * _GPU_EFFICIENCY * _THREAD_CYCLES)
    if program.has_loops:
        # These wait for memory, which only all the warps that fit can hide.
        resident = resident_blocks(program) * layout(program).threads
    return Timing(
        step * instruction,
        read * instruction,
        round(processors * resident / threads),
        _COMPILE_SECONDS
        + _COMPILE_SECONDS_PER_NODE * len(ordered(program.advance + program.observe)),
    )
