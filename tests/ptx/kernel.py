"""A kernel that runs as PTX, and its compilation."""

import pickle
from pathlib import Path
from typing import NamedTuple

import torch

from torchcv.kernels.program import Program
from torchcv.kernels.triton import TritonKernel, measure
from torchcv.kernels.triton.layout import layout
from torchcv.kernels.triton.machine_code import Usage

from . import machine
from .parsing import parse


class Binary(NamedTuple):
    # Empty for AMD.
    ptx: str
    size: int
    usage: Usage


class PtxKernel:
    """Takes a launch on the host, with the grids and arguments that a GPU would get."""

    def __init__(self, program: Program, binary: Binary, clock=None):
        self._clock = clock
        self.source, self._shared = binary.ptx, binary.usage.shared
        self._kernel, self._module = TritonKernel(program), parse(binary.ptx)
        self.thread_instructions = 0

    def __call__(self, launch, captured):
        # Too few would shift the integers, and the kernel would take no step.
        assert len(captured) == self._kernel.program.slots
        block, threads = layout(self._kernel.program)
        own = len(self._module.functions[self._module.entry].parameters)
        for blocks, arguments in self._kernel.grids(launch, captured, block):
            tensors = {id(each): each for each in arguments if isinstance(each, torch.Tensor)}
            arrays = {key: tensor.numpy() for key, tensor in tensors.items()}
            if arguments[2] is not launch.carry:
                # Whatever is read from the scratch must have been written.
                arguments[2].fill_(torch.nan)
            values = [arrays.get(id(each), each) for each in arguments]
            # Triton appends pointers to scratch of its own, which these kernels do not use.
            values += [0] * (own - len(values))
            self.thread_instructions += machine.run(
                self._module, blocks, threads, self._shared, values, self._clock
            )


def binary_of(kernel, backend="cuda", architecture=80):
    stages = kernel.compile_for(backend, architecture).asm
    size = len(stages.get("cubin") or stages["hsaco"])
    return Binary(stages.get("ptx", ""), size, measure(kernel, backend, architecture))


def compile_all(programs, backend, architecture):
    return (binary_of(TritonKernel(program), backend, architecture) for program in programs)


def compile_file(path):
    """Replaces the pickled arguments of `compile_all` by its results."""
    Path(path).write_bytes(pickle.dumps(list(compile_all(*pickle.loads(Path(path).read_bytes())))))
