"""Loads a generated kernel and launches it."""

from __future__ import annotations

import inspect
import linecache
import math
import threading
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
_SMALL_CARRY = 32
_INTERPRETER_BLOCK = 4096


def launch_options(program: Program, backend: str, warp: int) -> dict[str, Any]:
    """The same for any number of trajectories, so that one binary serves them all."""
    if program.widest_row:
        # `tl.dot` takes 16 rows at least. With more than two entries of a tile to a thread, the
        # weights and the tiles that are alive together no longer fit in its registers.
        # A thread also holds the carry of two trajectories, unless that is too much.
        entries = 2 if program.rows <= _SMALL_CARRY else 1
        block, threads = 16, min(16 * padded(program.widest_row) // entries, 256)
    else:
        block = threads = 64
    # Multiply-adds are fused in the graph, the same way for every kernel.
    options = {
        "BLOCK": block,
        "num_warps": threads // warp,
        "num_stages": 1,
        "enable_fp_fusion": False,
    }
    # Left to itself, ptxas spills a little to fit more blocks on a processor.
    return options | ({"maxnreg": 255} if backend == "cuda" else {})


class TritonKernel:
    def __init__(self, program: Program) -> None:
        try:
            import triton  # noqa: F401
        except ImportError:
            raise CannotFuse("Triton is not installed") from None
        if program.widest_row > _WIDEST_ROW:
            raise CannotFuse(f"a layer has width {program.widest_row}, more than {_WIDEST_ROW}")
        self._program = program
        self._lock = threading.Lock()
        self._options: dict[torch.device, dict[str, Any]] = {}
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

        # One binary then serves every value and alignment, and it is that of `compile_for`.
        names = inspect.signature(self._function).parameters
        return JITFunction(self._function, do_not_specialize=[n for n in names if n != "BLOCK"])

    @cached_property
    def _interpreter(self) -> Any:
        from triton.runtime.interpreter import InterpretedFunction

        return InterpretedFunction(self._function)

    def prepare(self, device: torch.device) -> None:
        """Compile for `device`, so that no launch has to. Any thread may call it, at any time."""
        if device.type == "cpu":
            return
        with self._lock:
            if device not in self._options:
                gpu = torch.cuda.get_device_properties(device)
                backend, warp = ("hip", gpu.warp_size) if torch.version.hip else ("cuda", 32)
                options = launch_options(self._program, backend, warp)
                pointers = [self._program.dtype] * (2 + self._program.slots)
                with torch.cuda.device(device):
                    self._compiler.warmup(*pointers, *[0] * len(INTEGERS), grid=(1,), **options)
                self._options[device] = options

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
        self.prepare(carry.device)
        options = self._options[carry.device]
        with torch.cuda.device(carry.device):
            self._compiler[(math.ceil(columns / options["BLOCK"]),)](*arguments, **options)

    def compile_for(self, backend: str, architecture: int | str) -> Any:
        """Compile for a GPU that need not be present, such as ("cuda", 80) or ("hip", "gfx942")."""
        import triton
        from triton.backends.compiler import GPUTarget

        warp = 64 if backend == "hip" else 32
        options = launch_options(self._program, backend, warp)
        pointer = f"*fp{8 * self._program.dtype.itemsize}"
        kinds = {**dict.fromkeys(INTEGERS, "i64"), "BLOCK": "constexpr"}
        signature = {name: kinds.get(name, pointer) for name in self._compiler.arg_names}
        source = triton.compiler.ASTSource(
            self._compiler, signature, {"BLOCK": options.pop("BLOCK")}
        )
        target = GPUTarget(backend, architecture, warp)
        return triton.compile(source, target=target, options=options)
