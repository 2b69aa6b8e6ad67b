"""Raises and silences warnings."""

from __future__ import annotations

import contextlib
import inspect
import threading
import traceback
import warnings
from collections.abc import Iterator
from typing import Any, cast


class _InThisThread:
    """Takes the place of a filter's pattern for messages."""

    def __init__(self, opening: str) -> None:
        self.thread: int | None = threading.get_ident()
        self.pattern = opening

    def match(self, message: str) -> bool:
        return self.thread == threading.get_ident() and message.startswith(self.pattern)


@contextlib.contextmanager
def quietly(opening: str = "") -> Iterator[None]:
    """Ignores the warnings whose message begins with `opening`, in this thread alone.

    `warnings.catch_warnings` swaps the filters of the whole process. With several threads it would
    hide the others' warnings, and could leave its own filters behind.
    """
    filters: Any = warnings.filters
    pattern = _InThisThread(opening)
    entry = ("ignore", pattern, Warning, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        # Any copy of the filters that was made meanwhile has it too.
        pattern.thread = None
        for each in (filters, cast(Any, warnings.filters)):
            with contextlib.suppress(ValueError):
                each.remove(entry)


def warn(message: str) -> None:
    """Warn at the line that called into the package."""
    frames = traceback.walk_stack(inspect.currentframe())
    modules = (frame.f_globals.get("__name__", "") for frame, _ in frames)
    outermost = max(level for level, name in enumerate(modules, 1) if name.startswith("torchcv."))
    warnings.warn(message, stacklevel=outermost + 1)
