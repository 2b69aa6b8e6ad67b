"""Runs a compiled program on several threads, outside the GIL."""

from __future__ import annotations

import ctypes
import os
import threading
from collections.abc import Sequence
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..first_use import compiling
from ..graph import CannotFuse
from ..heartbeat import patiently, phase
from ..program import Launch, Program
from . import machine
from .time_loop import TimeLoop

_WIDEST_ROW = 256
# Below this many instructions, waking another thread costs more than it saves.
_SMALL_LAUNCH = 1e6


@cache
def _openmp() -> Any:
    """torch's own thread team. Its idle workers spin, and would slow any threads of ours."""
    try:
        library = Path(torch.__file__).with_name("lib") / "libtorch_cpu.so"
        parallel = ctypes.CDLL(os.fspath(library)).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


def run_on_threads(address: int, arguments: Any, threads: int) -> None:
    if threads > 1 and _openmp():
        _openmp()(address, arguments, threads, 0)
        return
    function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address)
    helpers = [threading.Thread(target=function, args=(arguments,)) for _ in range(threads - 1)]
    for helper in helpers:
        helper.start()
    try:
        function(arguments)
    finally:
        # The tensors must outlive every thread, also on Ctrl-C.
        for helper in helpers:
            helper.join()


class LlvmKernel:
    def __init__(self, program: Program, target: machine.Target | None = None) -> None:
        if program.widest_row > _WIDEST_ROW:
            raise CannotFuse(f"a layer has width {program.widest_row}, more than {_WIDEST_ROW}")
        target = target or machine.host()
        self._work = program.work
        self._program, self._target = program, target
        self._loaded = machine.load(program.description, lambda: self.source, target)

    @cached_property
    def _address(self) -> int:
        with compiling(), phase("compiling"):
            return patiently(self._loaded)[0]

    @property
    def source(self) -> str:
        return TimeLoop(self._program, self._target).source

    def __call__(self, launch: Launch, captured: Sequence[Tensor]) -> None:
        carry, record = launch.carry, launch.record
        assert carry.device.type == "cpu" and carry.is_contiguous() and record.is_contiguous()
        count = carry.shape[1]
        words = (
            *(0, count, carry.data_ptr(), record.data_ptr()),
            *(launch.seed, launch.replica, launch.step, launch.stride, launch.reads, len(record)),
            *(tensor.data_ptr() for tensor in captured),
        )
        work = count * len(record) * launch.reads * (launch.stride * self._work[0] + self._work[1])
        threads = torch.get_num_threads() if work > _SMALL_LAUNCH else 1
        arguments = (ctypes.c_uint64 * len(words))(*words)
        run_on_threads(self._address, arguments, threads)
        if arguments[0] < count:
            raise MemoryError("there is no memory left for a kernel's loops")
