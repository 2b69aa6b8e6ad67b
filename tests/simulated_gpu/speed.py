"""How long a fused launch takes on the simulated card. Nothing here comes from the planner's model.

A compiled binary gives its registers, and one block of its PTX is run to count its instructions and
its waits for memory. A kernel that a test does not compile is judged by the size of its graph.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from ptx.kernel import PtxKernel
from ptx.latency import Clock

from torchcv.kernels.graph import ordered
from torchcv.kernels.triton.layout import layout

_LEAST_SECONDS = 5e-6
# The share of a processor's peak that such kernels are taken to reach.
_EFFICIENCY = 0.7
# What one processor holds, as on sm_80. Registers go to a thread eight at a time.
_REGISTERS, _THREADS, _BLOCKS, _SHARED_BYTES = 2**16, 2048, 32, 164 * 1024
# Enough for several neighbour lists.
_TIMED_STEPS = 24
# Without a binary: the registers, the instructions of a node and of a draw, and the cycles between two.
_USUAL_REGISTERS, _FUNCTION, _DRAW, _USUAL_CYCLES = 64, 20, 30, 4
_FUNCTIONS = frozenset("sin cos exp log tanh sigmoid erf pow div sqrt".split())


class Work(NamedTuple):
    """Of one block. Each is a pair: its threads' instructions, and the cycles that it takes alone."""

    step: np.ndarray
    read: np.ndarray
    registers: int
    shared: int


def guessed(program):
    block, threads = layout(program)

    def work(roots, more=0):
        for node in (node for node in ordered(roots) if node.args and not node.uniform):
            each = _FUNCTION if node.op in _FUNCTIONS else 1
            each = 2 * node.detail.inputs if node.op in ("dense", "product") else each
            more += each * max(node.count, 1) * max(node.width, 1)
        return (more + 1) * block * np.array([1, _USUAL_CYCLES / threads])

    step = work(program.advance, _DRAW * program.noise.draws)
    return Work(step, work(program.observe), _USUAL_REGISTERS, 0)


def counted(program, binary, launch, captured, steps=_TIMED_STEPS):
    """From the first trajectories of `launch`, which lies on the host."""
    start = launch.carry[:, torch.arange(layout(program).block) % launch.carry.shape[1]]

    def work(stride, reads):
        kernel = PtxKernel(program, binary, clock := Clock())
        record = start.new_empty(1, program.recorded, start.shape[1])
        kernel(
            launch._replace(carry=start.clone(), record=record, stride=stride, reads=reads),
            captured,
        )
        return np.array([kernel.thread_instructions, clock.cycles])

    steps = steps if program.has_loops else 4
    once = work(0, 1)
    step = (work(steps, 1) - once) / steps if program.advance else 0 * once
    # Without steps a launch is one read, however many it asks for.
    read = (work(0, 2) - once).clip(0) if program.advance else once
    if known := binary.usage.thread_instructions:
        # ptxas folds moves and addresses, and where nothing loops its own code can be counted.
        step, read = (each * known * start.shape[1] / (step + read)[0] for each in (step, read))
    return Work(step, read, binary.usage.registers, binary.usage.shared)


def resident_blocks(program, work, columns, card):
    """For each processor: those that it is given, and those that it holds at once."""
    block, threads = layout(program)
    by_registers = _REGISTERS // (8 * math.ceil(work.registers / 8) * threads)
    room = min(by_registers, _THREADS // threads, _BLOCKS, _SHARED_BYTES // max(work.shared, 1))
    given = math.ceil(columns / block / card.multi_processor_count)
    return given, min(given, room)


def device_seconds(program, work, launch, card):
    """Blocks that are resident together hide each other's waits, until the lanes are all busy."""
    instructions, alone = (
        len(launch.record) * launch.reads * (launch.stride * work.step + work.read)
    )
    lanes = card.float64_lanes if program.dtype == torch.float64 else card.float32_lanes
    given, together = resident_blocks(program, work, launch.carry.shape[1], card)
    waves = [together] * (given // together) + [given % together] * bool(given % together)
    cycles = sum(max(alone, blocks * instructions / lanes / _EFFICIENCY) for blocks in waves)
    return _LEAST_SECONDS + cycles / card.hertz
