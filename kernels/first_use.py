"""What comes before a kernel's first launch on a GPU, and the time that it takes."""

from __future__ import annotations

import contextlib
import gc
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.profiler import record_function

from .graph import node
from .heartbeat import in_a_thread, patiently, phase
from .noise import Noise
from .program import Kernel, Launch, Program
from .self_check import check
from .transfers import fetched
from .triton import TritonKernel

_faults: weakref.WeakKeyDictionary[Kernel, dict[torch.device, str | None]]
_faults = weakref.WeakKeyDictionary()
_begun: weakref.WeakKeyDictionary[Kernel, set[torch.device]] = weakref.WeakKeyDictionary()
_thread = threading.local()


def compiling_seconds() -> float:
    """How long this thread has spent in all on tracing, compiling and checking kernels.

    A measured speed must leave that out, or a first call would plan otherwise than a second.
    """
    return getattr(_thread, "seconds", 0.0)


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    before, began = compiling_seconds(), time.perf_counter()
    try:
        # A graph is many small objects without cycles, which the collector would search in vain.
        with without_collection(), record_function("torchcv/compiling"):
            yield
    finally:
        _thread.seconds = before + time.perf_counter() - began


@contextlib.contextmanager
def faults_met() -> Iterator[list[str]]:
    """Collects why kernels were refused meanwhile, in this thread."""
    outer, _thread.faults = getattr(_thread, "faults", None), []
    try:
        yield _thread.faults
    finally:
        _thread.faults = outer


@cache
def _trial_launch(device: torch.device) -> str | None:
    """A card, a driver or an assembler that Triton does not suit shows only now."""
    doubled = node("input", detail=0) * 2
    kernel = TritonKernel(Program(1, 0, Noise(), torch.float32, (), (doubled,), 0, 0))
    try:
        carry = torch.ones((1, 1), dtype=torch.float32, device=device)
        kernel(Launch(carry, carry.new_empty((1, 0, 1)), 0, 0, 0, 0, 1), [])
        cause = None if fetched([carry])[0].item() == 2 else "it gave a wrong result"
    except Exception as error:  # Triton and the drivers below it raise many unrelated types.
        cause = f"{type(error).__name__}: {error}"
    return cause and (
        f"a trial launch on {device} failed ({cause}). Check that this build of torch and its "
        "Triton support the card and its driver"
    )


def triton_obstacle(device: torch.device) -> str | None:
    """Why Triton can launch nothing on this GPU and what would cure that, or None."""
    with compiling():
        try:
            import triton
        except ImportError:
            return "Triton is not installed. Run `pip install triton`, on Windows under WSL"
        try:
            # The first time, this builds Triton's driver module.
            triton.runtime.driver.active.get_current_target()
        except Exception as error:  # A missing compiler, header or library each has its own type.
            return (
                f"Triton cannot start ({type(error).__name__}: {error}). It needs a C compiler and "
                "Python's headers, as from `apt install gcc python3-dev`, and the GPU's driver"
            )
        return _trial_launch(device)


def _prepare(kernel: Any, device: torch.device) -> None:
    # The check's launch tries again, and reports the failure.
    with contextlib.suppress(Exception):
        kernel.prepare(device)


def compile_ahead(kernel: Kernel, device: torch.device) -> None:
    begun = _begun.setdefault(kernel, set())
    if device not in begun:
        begun.add(device)
        threading.Thread(target=_prepare, args=(kernel, device), name="torchcv compiler").start()


def fault(
    kernel: Kernel,
    program: Program,
    launch: Launch,
    captured: Callable[[], Sequence[Tensor]],
    widths: Sequence[int],
) -> str | None:
    """Why `kernel` cannot be used for `launch`, or None. Each device is tried once."""
    faults, device = _faults.setdefault(kernel, {}), launch.carry.device
    if device not in faults:
        with compiling(), phase("compiling"):
            patiently(in_a_thread(lambda: _prepare(kernel, device)))
            faults[device] = check(kernel, program, launch, captured(), widths)
    if faults[device] and getattr(_thread, "faults", None) is not None:
        _thread.faults.append(faults[device])
    return faults[device]
