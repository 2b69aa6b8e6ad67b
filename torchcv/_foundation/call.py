"""The options that most calls share, checked once at the door."""

from __future__ import annotations

import contextlib
import copy
import hashlib
import inspect
import os
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypedDict

import torch
from torch import Tensor

from ..kernels import (
    BACKENDS,
    Loop,
    Phase,
    compiling_seconds,
    faults_met,
    listening,
    triton_obstacle,
)
from . import arguments
from .clock import Clock
from .devices import named_device, own_gpu
from .report import Report
from .team import Team
from .torch_state import plain_torch

DERIVATIVES = ("finite-difference", "exact")


class Options(TypedDict, total=False):
    seed: int | None
    device: str | torch.device | None
    dtype: torch.dtype | None
    backend: str
    derivatives: str | None
    log_dir: str | os.PathLike[str] | None
    progress: bool | None
    distributed: bool


def stream(seed: int, *labels: object) -> int:
    """A seed of its own for each use, so that training, pilots and results share no draw."""
    return int.from_bytes(hashlib.sha256(repr((seed, *labels)).encode()).digest()[:8], "little")


def warn(message: str) -> None:
    """Warn at the line that called into the package."""
    frame, level, outermost = inspect.currentframe(), 1, 1
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("torchcv."):
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=outermost + 1)


class Call:
    """One public call: its options, seed, clock and processes, and the doubts about its result."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.started, self._compiled_before = time.perf_counter(), compiling_seconds()
        for name in options.keys() - Options.__annotations__.keys():
            known = ", ".join(Options.__annotations__)
            raise TypeError(f"unknown option {name!r}; the shared options are {known}")
        self.wants_gradient = torch.is_grad_enabled()
        self.backend = arguments.choice("backend", options.get("backend", "auto"), BACKENDS)
        self.derivatives: str | None = options.get("derivatives")
        if self.derivatives is not None:
            arguments.choice("derivatives", self.derivatives, DERIVATIVES)
        self._given_dtype = options.get("dtype")
        if self._given_dtype not in (None, torch.float32, torch.float64):
            raise ValueError(
                f"dtype must be torch.float32 or torch.float64, found {self._given_dtype}"
            )
        double = torch.get_default_dtype() == torch.float64
        self.dtype: torch.dtype = self._given_dtype or (torch.float64 if double else torch.float32)
        distributed = options.get("distributed", False)
        if not isinstance(distributed, bool):
            raise TypeError(f"distributed must be True or False, found {distributed!r}")
        self._fallbacks: list[str] = []
        # A silent one, until it is known which process leads.
        self.report = Report(None, False)
        self.device = self._choose_device(options.get("device"), distributed)
        seed = options.get("seed")
        if seed is None:
            seed = int(torch.randint(2**62, (), device="cpu"))
        seed = arguments.whole("seed", seed, 0, 2**64 - 1)
        self.team = Team(distributed, self.device)
        self.seed = self.team.agree(seed)
        leads = self.team.leads
        self.report = Report(
            options.get("log_dir") if leads else None, options.get("progress") if leads else False
        )
        self._clock = Clock()
        self.doubts: list[str] = []
        self.interrupted = False

    def _choose_device(self, given: Any, distributed: bool) -> torch.device:
        """Where Triton cannot run, a CPU's fused kernels beat a GPU's eager launches by far."""
        if given is not None:
            device = named_device(given, distributed)
        elif self.backend != "llvm" and torch.cuda.is_available():
            device = own_gpu(distributed)
        else:
            device = torch.device("cpu")
        if self.backend == "llvm" and device.type != "cpu":
            raise ValueError(f"backend='llvm' needs device='cpu', found {device}")
        if (
            device.type != "cuda"
            or self.backend == "torch"
            or not (cause := triton_obstacle(device))
        ):
            return device
        if given is None and self.backend == "auto":
            self._tell(f"this call runs on the CPU, since nothing can be fused on the GPU: {cause}")
            return torch.device("cpu")
        self._tell(
            f"nothing is fused on {device}, so device='cpu' is likely to be far faster: {cause}"
        )
        return device

    def on_host(self) -> Call:
        """For a small part of this call's work, with the same seed, clock and doubts."""
        host = copy.copy(self)
        host.device, host.backend, host.team = torch.device("cpu"), "auto", copy.copy(self.team)
        host.team.device = host.device
        return host

    @property
    def like(self) -> Tensor:
        """An empty tensor with the call's dtype and device."""
        return torch.empty(0, dtype=self.dtype, device=self.device)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def working_seconds(self) -> float:
        """Without tracing and compiling, so that a first call decides as a second one does."""
        return self.seconds - (compiling_seconds() - self._compiled_before)

    def part(self, number: int) -> Call:
        """For one of several results of this call, with a seed and a clock of its own."""
        part = copy.copy(self)
        part.started, part.seed = (
            time.perf_counter(),
            self.stream("part", number) if number else self.seed,
        )
        part._compiled_before = compiling_seconds()
        return part

    @contextlib.contextmanager
    def watched(self) -> Iterator[None]:
        """Shows the work in this block, and holds it to the deadlines that are opened in it."""

        def listen(phases: Sequence[Phase]) -> None:
            self.report.show(phases)
            self._clock.check(phases)

        with self.report.showing(), listening(listen):
            yield

    @contextlib.contextmanager
    def until(self, seconds: float) -> Iterator[None]:
        """Raises `OutOfTime`, in every process, if the block lasts past this age of the call."""
        with self.team.together(), self._clock.until(self.started + seconds):
            yield

    def stream(self, *labels: object) -> int:
        return stream(self.seed, *labels)

    def doubt(self, message: str) -> None:
        """Warn, and have the result marked as not converged."""
        if message not in self.doubts:
            self.doubts.append(message)
            self.report.make_room()
            warn(message)

    def tell_of_fallback(self, loop: Loop) -> None:
        if loop.obstacle:
            self._tell(
                f"the time loop is not fused and runs on the slower torch back end: {loop.obstacle}"
            )

    def tell_of_faults(self, faults: Sequence[str]) -> None:
        """Of kernels that failed their first use, in samplers and static terms too."""
        if faults:
            self._tell(f"a kernel was replaced by the slower torch back end: {faults[0]}")

    def _tell(self, message: str) -> None:
        """One such warning is enough for a call."""
        if not self._fallbacks:
            self._fallbacks.append(message)
            self.report.make_room()
            warn(message)

    def need_double(self, reason: str) -> None:
        if self._given_dtype == torch.float32:
            self.doubt(f"float32 may be too coarse here: {reason}. Use dtype=torch.float64")
        else:
            self.dtype = torch.float64


@contextlib.contextmanager
def calling(options: Mapping[str, Any]) -> Iterator[Call]:
    call = Call(options)
    with (
        contextlib.closing(call.report),
        call.watched(),
        plain_torch(),
        faults_met() as faults,
    ):
        yield call
        call.tell_of_faults(faults)
