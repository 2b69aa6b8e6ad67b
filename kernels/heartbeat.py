"""Long work names its phase and beats often, so that a caller can show it and end it."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import TypeVar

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


@contextlib.contextmanager
def phase(name: str, total: int = 0) -> Iterator[Phase]:
    outer, current = _thread.phases, Phase(name, total)
    _thread.phases = (*outer, current)
    try:
        beat()
        yield current
    finally:
        _thread.phases = outer


def patiently(work: Callable[[], T]) -> T:
    """Runs foreign code that cannot beat in another thread. If given up, it finishes there."""
    executor = ThreadPoolExecutor(1, "torchcv compiler")
    future = executor.submit(work)
    executor.shutdown(wait=False)
    while not wait([future], _POLL_SECONDS).done:
        beat()
    return future.result()
