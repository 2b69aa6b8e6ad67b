"""Finds the line of the user's code that is running, for messages."""

from __future__ import annotations

import linecache
import sys
import traceback
from types import CodeType, FrameType
from typing import NamedTuple

import torch

_LIBRARIES = frozenset({"torch", "torchcv", *sys.stdlib_module_names}) - {"__main__"}


class Origin(NamedTuple):
    file: str
    line: int
    is_derivative: bool = False


class Origins:
    """Autograd's backward pass has no line of its own, and is given that of the forward pass."""

    def __init__(self, outermost: CodeType) -> None:
        self._outermost = outermost
        self._by_autograd_node: dict[int, Origin] = {}

    def current(self) -> Origin | None:
        node = torch._C._current_autograd_node()
        forward = self._by_autograd_node.get(node._sequence_nr()) if node else None
        found = forward._replace(is_derivative=True) if forward else _running(self._outermost)
        if found:
            self._by_autograd_node.setdefault(torch._C._autograd._get_sequence_nr() - 1, found)
        return found


def _running(outermost: CodeType) -> Origin | None:
    """Only calls made from `outermost` count."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_code is not outermost:
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES:
            return Origin(frame.f_code.co_filename, frame.f_lineno)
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
    text = linecache.getline(where.file, where.line).strip()
    place = "in the derivative of " * where.is_derivative + f"{where.file}, line {where.line}"
    return f"{reason} ({place}{f': `{text}`' if text else ''})"
