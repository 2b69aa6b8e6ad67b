"""Long work names its phase and beats often, so that a caller can show it and end it."""

from __future__ import annotations

import contextlib
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import TypeVar

from torch.profiler import record_function

T = TypeVar("T")
_POLL_SECONDS = 0.1


@dataclass
class Phase:
    """`done` of `total` units of work, where the total is known."""

    name: str
    total: int = 0
    done: int = 0

    def update(self, units: int = 1) -> None:
        self.done += units
        beat()


Listener = Callable[[Sequence[Phase]], None]


class _Thread(threading.local):
    phases: tuple[Phase, ...] = ()
    listener: Listener | None = None
    # The innermost timed block, and since when it has been that.
    timing: tuple[str | None, float] = None, 0.0

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)


_thread = _Thread()


def beat() -> None:
    """Gives the listener its turn, in which it may raise."""
    if _thread.listener is not None:
        _thread.listener(_thread.phases)


@contextlib.contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """At every beat of this thread, `listener` gets the open phases, the outermost first."""
    outer, _thread.listener = _thread.listener, listener
    try:
        yield
    finally:
        _thread.listener = outer


def _switch_to(name: str | None) -> str | None:
    (before, since), now = _thread.timing, time.perf_counter()
    if before is not None:
        _thread.seconds[before] += now - since
    _thread.timing = name, now
    return before


def timed_seconds() -> dict[str, float]:
    """This thread's in all, by name. Each moment counts for the innermost block."""
    _switch_to(_thread.timing[0])
    return dict(_thread.seconds)


@contextlib.contextmanager
def timed(name: str) -> Iterator[None]:
    """A range for the profiler, and for `timed_seconds`."""
    outer = _switch_to(name)
    try:
        with record_function(f"torchcv/{name}"):
            yield
    finally:
        _switch_to(outer)


@contextlib.contextmanager
def phase(name: str, total: int = 0) -> Iterator[Phase]:
    outer, current = _thread.phases, Phase(name, total)
    _thread.phases = (*outer, current)
    try:
        with timed(name):
            beat()
            yield current
    finally:
        _thread.phases = outer


def in_a_thread(work: Callable[[], T]) -> Future[T]:
    """For foreign code that cannot beat. If given up, it finishes there."""
    executor = ThreadPoolExecutor(1, "torchcv compiler")
    future = executor.submit(work)
    executor.shutdown(wait=False)
    return future


def patiently(future: Future[T]) -> T:
    while not wait([future], _POLL_SECONDS).done:
        beat()
    return future.result()
