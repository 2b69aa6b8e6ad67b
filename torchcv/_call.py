"""The options that most calls share, checked once at the door."""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypedDict

import torch
from torch import Tensor

from ._foundation import arguments
from ._foundation.clock import Clock
from ._foundation.devices import named_device, own_gpu
from ._foundation.seeds import stream
from ._foundation.team import Team
from ._foundation.torch_state import plain_torch
from ._foundation.warning import warn
from ._results.record import Record, precedent_of
from ._results.report import Report
from .kernels import (
    BACKENDS,
    Loop,
    Phase,
    compiling_seconds,
    faults_met,
    listening,
    triton_obstacle,
)

DERIVATIVES = ("finite-difference", "exact")


class Options(TypedDict, total=False):
    seed: int | None
    device: str | torch.device | None
    dtype: torch.dtype | None
    backend: str
    derivatives: str | None
    previous: Any
    log_dir: Any
    log_step: int | None
    progress: bool | None
    distributed: bool
    grad_rtol: float


@dataclass
class Notices:
    """What has happened to a call. All its copies share one."""

    warnings: list[str] = field(default_factory=list)
    has_fallen_back: bool = False
    interrupted: bool = False


class Earlier(NamedTuple):
    """What is kept of `previous`. The result itself would keep a whole loop's graphs alive."""

    control: Any
    precedent: Any

    @classmethod
    def of(cls, previous: Any) -> Earlier | None:
        if isinstance(previous, tuple) and hasattr(previous, "diffusion"):
            previous = previous.diffusion
        if previous is not None and not isinstance(previous, Record):
            raise TypeError(
                f"previous must be an Estimate or None, found {type(previous).__name__}"
                + ". A Control goes in control=" * isinstance(previous, torch.nn.Module)
            )
        return None if previous is None else cls(previous.control, precedent_of(previous))


@dataclass
class Point:
    """Of a sweep. The calls that are made for it, however indirectly, take these as defaults."""

    label: str
    report: Report
    device: torch.device
    earlier: Earlier | None
    notices: list[Notices] = field(default_factory=list)

    @contextlib.contextmanager
    def current(self) -> Iterator[None]:
        token = _point.set(self)
        try:
            yield
        finally:
            _point.reset(token)


_point: ContextVar[Point | None] = ContextVar("point", default=None)


def _report(options: Mapping[str, Any], leads: bool) -> Report:
    log_dir, step = options.get("log_dir"), options.get("log_step")
    if not (
        log_dir is None or isinstance(log_dir, str | os.PathLike) or hasattr(log_dir, "add_scalar")
    ):
        raise TypeError(
            f"log_dir must be a folder or a SummaryWriter, found {type(log_dir).__name__}"
        )
    if step is not None:
        step = arguments.whole("log_step", step, least=0)
    if (point := _point.get()) and log_dir is None:
        return point.report
    return Report(log_dir, options.get("progress"), step) if leads else Report(None, False)


def _device(given: Any, backend: str, distributed: bool) -> tuple[torch.device, str | None]:
    """And what to say of it. Without Triton, a CPU's fused kernels beat a GPU's eager launches."""
    if given is not None:
        device = named_device(given, distributed)
    elif backend != "llvm" and torch.cuda.is_available():
        device = own_gpu(distributed)
    else:
        device = torch.device("cpu")
    if backend == "llvm" and device.type != "cpu":
        raise ValueError(f"backend='llvm' needs device='cpu', found {device}")
    if device.type != "cuda" or backend == "torch" or not (cause := triton_obstacle(device)):
        return device, None
    if given is None and backend == "auto":
        notice = f"this call runs on the CPU, since nothing can be fused on the GPU: {cause}"
        return torch.device("cpu"), notice
    return (
        device,
        f"nothing is fused on {device}, so device='cpu' is likely to be far faster: {cause}",
    )


@dataclass(frozen=True, eq=False)
class Call:
    """One public call: its options, clock and processes. A step that needs others makes a copy."""

    seed: int
    device: torch.device
    given_dtype: torch.dtype | None
    dtype: torch.dtype
    backend: str
    derivatives: str | None
    wants_gradient: bool
    team: Team
    report: Report
    started: float
    compiled_before: float
    clock: Clock = field(default_factory=Clock)
    notices: Notices = field(default_factory=Notices)
    grad_rtol: float = 0.05
    earlier: Earlier | None = None
    # What its warnings begin with.
    label: str = ""

    @classmethod
    def of(cls, options: Mapping[str, Any], derivatives: str | None = None) -> Call:
        """From the user's options, with these `derivatives` unless they name others."""
        began, get = (time.perf_counter(), compiling_seconds()), options.get
        for name in options.keys() - Options.__annotations__.keys():
            known = ", ".join(Options.__annotations__)
            raise TypeError(f"unknown option {name!r}; the shared options are {known}")
        # Only the calls that work to a tolerance ask for exact derivatives.
        if get("previous") is not None and derivatives != "exact":
            raise TypeError(
                "previous must be None for a call that has no tolerance; pass its control"
            )
        backend = arguments.choice("backend", get("backend", "auto"), BACKENDS)
        if get("derivatives") is not None:
            derivatives = arguments.choice("derivatives", get("derivatives"), DERIVATIVES)
        if (given := get("dtype")) not in (None, torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64, found {given}")
        dtype = given or torch.promote_types(torch.get_default_dtype(), torch.float32)
        if not isinstance(distributed := get("distributed", False), bool):
            raise TypeError(f"distributed must be True or False, found {distributed!r}")
        point, earlier = _point.get(), Earlier.of(get("previous"))
        device, notice = _device(get("device"), backend, distributed)
        if point and get("device") is None and point.device.type == device.type:
            device = point.device
        seed = int(torch.randint(2**62, (), device="cpu")) if get("seed") is None else get("seed")
        seed = arguments.whole("seed", seed, 0, 2**64 - 1)
        team = Team.joined(distributed, device)
        report = _report(options, team.leads)
        chosen = device, given, dtype, backend, derivatives, torch.is_grad_enabled()
        grad_rtol = arguments.positive("grad_rtol", get("grad_rtol", cls.grad_rtol))
        call = cls(team.broadcast(seed), *chosen, team, report, *began, grad_rtol=grad_rtol)
        call = replace(call, earlier=earlier or (point.earlier if point else None))
        if point:
            call = replace(call, label=point.label)
            point.notices.append(call.notices)
        if notice:
            call._tell(notice)
        return call

    def on_host(self) -> Call:
        """For a small part of this call's work."""
        cpu = torch.device("cpu")
        return replace(self, device=cpu, backend="auto", team=replace(self.team, device=cpu))

    def in_double(self, reason: str | None) -> Call:
        """In float64 if there is a `reason`. A user who asked for float32 gets a warning instead."""
        if reason and self.given_dtype == torch.float32:
            self.warn(f"float32 may be too coarse here: {reason}. Use dtype=torch.float64")
        return replace(self, dtype=self.given_dtype or torch.float64) if reason else self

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
        return self.seconds - (compiling_seconds() - self.compiled_before)

    def part(self, number: int) -> Call:
        """For one of several results of this call, with a seed and a clock of its own."""
        seed, now = self.stream("part", number) if number else self.seed, time.perf_counter()
        return replace(self, seed=seed, started=now, compiled_before=compiling_seconds())

    def later(self) -> Call:
        """For the gradient of this call's result. Each process finds it alone, since any may ask."""
        notices = Notices(has_fallen_back=self.notices.has_fallen_back)
        own = replace(self.part(0), clock=Clock(), notices=notices, report=self.report.resumed())
        alone = replace(own, team=Team(self.device))
        return replace(alone, seed=self.stream("gradient"), derivatives="exact")

    @contextlib.contextmanager
    def watched(self) -> Iterator[None]:
        """Shows the work in this block, and holds it to the deadlines that are opened in it."""

        def listen(phases: Sequence[Phase]) -> None:
            self.report.show(phases)
            self.clock.check(phases)

        with self.report.showing(), listening(listen):
            yield

    @contextlib.contextmanager
    def until(self, seconds: float) -> Iterator[None]:
        """Raises `OutOfTime`, in every process, if the block lasts past this age of the call."""
        with self.team.together(), self.clock.until(self.started + seconds):
            yield

    def stream(self, *labels: object) -> int:
        return stream(self.seed, *labels)

    def warn(self, message: str) -> None:
        """Warn, and have the result marked as not converged."""
        if (message := self.label + message) not in self.notices.warnings:
            self.notices.warnings.append(message)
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
        if not self.notices.has_fallen_back:
            self.notices.has_fallen_back = True
            self.report.make_room()
            warn(message)


def calling(
    options: Mapping[str, Any], derivatives: str | None = None
) -> contextlib.AbstractContextManager[Call]:
    return working_on(Call.of(options, derivatives))


@contextlib.contextmanager
def working_on(call: Call) -> Iterator[Call]:
    with contextlib.closing(call.report), call.watched(), plain_torch(), faults_met() as faults:
        yield call
        call.tell_of_faults(faults)
