"""Finds the line of the user's code that is running, for messages."""

from __future__ import annotations

import linecache
import sys
import traceback
from types import CodeType, FrameType

Origin = tuple[str, int]
_LIBRARIES = frozenset({"torch", "torchcv", *sys.stdlib_module_names}) - {"__main__"}


def origin(outermost: CodeType) -> Origin | None:
    """Only calls made from `outermost` count. Autograd's backward pass has no such line."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_code is not outermost:
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES:
            return frame.f_code.co_filename, frame.f_lineno
        frame = frame.f_back
    return None


def is_inside(module: str) -> bool:
    return any(
        frame.f_globals.get("__name__") == module
        for frame, _ in traceback.walk_stack(sys._getframe())
    )


def located(reason: str, where: Origin | None) -> str:
    if where is None:
        return reason
    text = linecache.getline(*where).strip()
    return f"{reason} ({where[0]}, line {where[1]}{f': `{text}`' if text else ''})"
