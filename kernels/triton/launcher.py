"""Loads a generated kernel, compiles it and launches it."""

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
from ..transfers import sent
from .functions import INTEGERS
from .layout import TILE, WIDEST_ROW, lanes, layout, padded, registers
from .source import Source
from .sweeps import SweepSource
from .text import OUT_OF_LINE

_INTERPRETER_BLOCK = 4096
# The numbers of scratch for one grid, and the share of a GPU's memory that it may take if more.
_MOST_SCRATCH, _SCRATCH_SHARE = 2**25, 1 / 8


def _options(program: Program, backend: str, warp: int) -> dict[str, Any]:
    block, threads = layout(program)
    options = {
        "BLOCK": block * lanes(program),
        "TILE": TILE,
        "num_warps": threads // warp,
        "num_stages": 1,
        # Multiply-adds are fused in the graph, the same way for every kernel.
        "enable_fp_fusion": False,
        # Philox overflows on purpose, and the checks take long to compile.
        "sanitize_overflow": False,
    }
    # Left to itself, ptxas spills a little to fit more blocks on a processor.
    return options | ({"maxnreg": registers(program)} if backend == "cuda" else {})


class TritonKernel:
    def __init__(self, program: Program) -> None:
        try:
            import triton  # noqa: F401
        except ImportError:
            raise CannotFuse("Triton is not installed") from None
        if program.widest_row > WIDEST_ROW:
            raise CannotFuse(f"a layer has width {program.widest_row}, more than {WIDEST_ROW}")
        self.program = program
        self._lock = threading.Lock()
        self._prepared: dict[torch.device, dict[str, Any]] = {}
        source = SweepSource(program) if program.has_loops else Source(program)
        self._tables = {torch.device("cpu"): source.tables}
        self.source, self.networks, self._scratch = source.module, source.networks, source.scratch

    def _functions(self) -> dict[str, Any]:
        """A fresh namespace that holds the functions of the source."""
        # Triton reads a kernel's text through `inspect`, which finds it here without a file.
        name = f"torchcv_{digest(self.source)}.py"
        linecache.cache[name] = (len(self.source), None, self.source.splitlines(True), name)
        namespace: dict[str, Any] = {"__name__": "torchcv_generated"}
        exec(compile(self.source, name, "exec", dont_inherit=True), namespace)
        return namespace

    @cached_property
    def _compiler(self) -> Any:
        from triton.runtime.jit import JITFunction

        namespace = self._functions()
        kernel = namespace.pop("time_loop")
        for name, function in list(namespace.items()):
            if inspect.isfunction(function):
                namespace[name] = JITFunction(function, noinline=name.endswith(OUT_OF_LINE))
        namespace["each"] = namespace["tl"].map_elementwise
        # One binary then serves every value and alignment, and it is that of `compile_for`.
        names = [name for name in inspect.signature(kernel).parameters if not name.isupper()]
        return JITFunction(kernel, do_not_specialize=names)

    @cached_property
    def _interpreter(self) -> Any:
        from triton.runtime.interpreter import InterpretedFunction

        namespace = self._functions()
        namespace["each"] = lambda function, x: function(x)
        return InterpretedFunction(namespace["time_loop"])

    def prepare(self, device: torch.device) -> None:
        """Compile for `device`, so that no launch has to. Any thread may call it, at any time."""
        if device.type == "cpu":
            return
        with self._lock:
            if device not in self._prepared:
                gpu = torch.cuda.get_device_properties(device)
                backend, warp = ("hip", gpu.warp_size) if torch.version.hip else ("cuda", 32)
                options = _options(self.program, backend, warp)
                pointers = [self.program.dtype] * (3 + self.program.slots)
                pointers += [table.dtype for table in self._tables[torch.device("cpu")]]
                with torch.cuda.device(device):
                    self._compiler.warmup(*pointers, *[0] * len(INTEGERS), grid=(1,), **options)
                self._prepared[device] = options

    def __call__(self, launch: Launch, captured: Sequence[Tensor]) -> None:
        device = launch.carry.device
        if device.type == "cpu":
            terms = lanes(self.program)
            block = min(padded(launch.carry.shape[1]), _INTERPRETER_BLOCK // terms)
            with np.errstate(all="ignore"):
                for blocks, arguments in self.grids(launch, captured, block):
                    self._interpreter[(blocks,)](
                        *arguments, BLOCK=block * terms, TILE=block * terms
                    )
            return
        self.prepare(device)
        options = self._prepared[device]
        with torch.cuda.device(device):
            for blocks, arguments in self.grids(launch, captured, layout(self.program).block):
                self._compiler[(blocks,)](*arguments, **options)

    def grids(
        self, launch: Launch, captured: Sequence[Tensor], block: int
    ) -> list[tuple[int, list[Tensor | int]]]:
        """The blocks and the arguments of each grid that `launch` takes, in turn."""
        carry, columns = launch.carry, launch.carry.shape[1]
        blocks = math.ceil(columns / block)
        memory = torch.cuda.get_device_properties(carry.device).total_memory if carry.is_cuda else 0
        room = max(_MOST_SCRATCH, int(_SCRATCH_SHARE * memory) // carry.element_size())
        at_once = max(1, min(blocks, room // max(1, self._scratch * block)))
        # An empty tensor has no address, so the carry stands in for it.
        scratch = carry.new_empty(at_once * block * self._scratch) if self._scratch else carry
        tensors = [carry, launch.record if launch.record.numel() else carry, scratch, *captured]
        if carry.device not in self._tables:
            on_host = self._tables[torch.device("cpu")]
            self._tables[carry.device] = [sent(table, carry.device) for table in on_host]
        tensors += self._tables[carry.device]
        numbers = [columns, launch.seed & WORD_MASK, launch.seed >> 32, launch.replica]
        numbers += [launch.step, launch.stride, launch.reads, len(launch.record)]
        return [
            (min(at_once, blocks - first), [*tensors, first * block, *numbers])
            for first in range(0, blocks, at_once)
        ]

    def compile_for(self, backend: str, architecture: int | str) -> Any:
        """Compile for a GPU that need not be present, such as ("cuda", 80) or ("hip", "gfx942")."""
        import triton
        from triton.backends.compiler import GPUTarget

        warp = 64 if backend == "hip" else 32
        options = _options(self.program, backend, warp)
        sizes = {name: options.pop(name) for name in ("BLOCK", "TILE")}
        pointer = f"*fp{8 * self.program.dtype.itemsize}"
        kinds = dict.fromkeys(INTEGERS, "i64") | dict.fromkeys(sizes, "constexpr")
        kinds["places"] = "*i32"
        signature = {name: kinds.get(name, pointer) for name in self._compiler.arg_names}
        source = triton.compiler.ASTSource(self._compiler, signature, sizes)
        target = GPUTarget(backend, architecture, warp)
        return triton.compile(source, target=target, options=options)
