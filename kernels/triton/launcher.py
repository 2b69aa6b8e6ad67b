"""Loads a generated kernel and launches it."""

from __future__ import annotations

import linecache
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..cache import digest
from ..graph import CannotFuse
from ..noise import WORD_MASK
from ..program import Launch, Program
from .source import INTEGERS, Source, padded

_WIDEST_ROW = 64
_INTERPRETER_BLOCK = 4096
# Multiply-adds are fused in the graph, the same way for every kernel.
_OPTIONS = {"enable_fp_fusion": False, "num_stages": 1}


def launch_shape(program: Program, columns: int, processors: int, warp: int) -> tuple[int, int]:
    """Trajectories and warps in a block: the largest block that leaves no processor idle."""
    # A tile is spread over several threads for each trajectory, or it would spill.
    threads = padded(program.widest_row) // 8 if program.widest_row else 1
    least = max(warp // threads, 16)
    block = max(least, 128 // threads)
    while block > least and math.ceil(columns / block) < 2 * processors:
        block //= 2
    return block, max(1, block * threads // warp)


class TritonKernel:
    def __init__(self, program: Program) -> None:
        try:
            import triton  # noqa: F401
        except ImportError:
            raise CannotFuse("Triton is not installed") from None
        if program.widest_row > _WIDEST_ROW:
            raise CannotFuse(f"a layer has width {program.widest_row}, more than {_WIDEST_ROW}")
        self._program = program
        self.source = Source(program).text
        # Triton reads a kernel's text through `inspect`, which finds it here without a file.
        name = f"torchcv_{digest(self.source)}.py"
        linecache.cache[name] = (len(self.source), None, self.source.splitlines(True), name)
        namespace: dict[str, Any] = {"__name__": "torchcv_generated"}
        exec(compile(self.source, name, "exec", dont_inherit=True), namespace)
        self._function = namespace["time_loop"]

    @cached_property
    def _compiler(self) -> Any:
        from triton.runtime.jit import JITFunction

        return JITFunction(self._function, do_not_specialize=list(INTEGERS))

    @cached_property
    def _interpreter(self) -> Any:
        from triton.runtime.interpreter import InterpretedFunction

        return InterpretedFunction(self._function)

    def __call__(self, launch: Launch, captured: Sequence[Tensor]) -> None:
        carry, columns = launch.carry, launch.carry.shape[1]
        arguments = (
            *(carry, launch.record if launch.record.numel() else carry, *captured),
            *(columns, launch.seed & WORD_MASK, launch.seed >> 32, launch.replica, launch.step),
            *(launch.stride, launch.reads, len(launch.record)),
        )
        if carry.device.type == "cpu":
            block = min(padded(columns), _INTERPRETER_BLOCK)
            with np.errstate(all="ignore"):
                self._interpreter[(math.ceil(columns / block),)](*arguments, BLOCK=block)
            return
        gpu = torch.cuda.get_device_properties(carry.device)
        block, warps = launch_shape(
            self._program, columns, gpu.multi_processor_count, gpu.warp_size
        )
        with torch.cuda.device(carry.device):
            grid = (math.ceil(columns / block),)
            self._compiler[grid](*arguments, BLOCK=block, num_warps=warps, **_OPTIONS)

    def compile_for(self, backend: str, architecture: int | str, columns: int = 2**20) -> Any:
        """Compile for a GPU that need not be present, such as ("cuda", 80) or ("hip", "gfx942")."""
        import triton
        from triton.backends.compiler import GPUTarget

        warp = 64 if backend == "hip" else 32
        block, warps = launch_shape(self._program, columns, 128, warp)
        pointer = f"*fp{8 * self._program.dtype.itemsize}"
        kinds = {**dict.fromkeys(INTEGERS, "i64"), "BLOCK": "constexpr"}
        signature = {name: kinds.get(name, pointer) for name in self._compiler.arg_names}
        source = triton.compiler.ASTSource(self._compiler, signature, {"BLOCK": block})
        target = GPUTarget(backend, architecture, warp)
        return triton.compile(source, target=target, options={"num_warps": warps, **_OPTIONS})
