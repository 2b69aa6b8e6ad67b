"""Keeps the host close behind a GPU, so that progress, deadlines and Ctrl-C follow the device."""

from __future__ import annotations

import threading
from collections import defaultdict, deque
from typing import Any

import torch

# Short launches share an event, which is recorded once they add up to this.
_SECONDS_PER_EVENT = 0.05
# One stretch of work runs while the next is queued, so the device is never left idle.
_MOST_PENDING = 2


class _Queues(threading.local):
    def __init__(self) -> None:
        self.events: defaultdict[torch.device, deque[Any]] = defaultdict(deque)
        self.unmarked_seconds: defaultdict[torch.device, float] = defaultdict(float)


_queues = _Queues()


def keep_short(device: torch.device, seconds: float) -> None:
    """After a launch that should take `seconds`: wait for earlier ones, and read nothing back."""
    if device.type != "cuda":
        return
    _queues.unmarked_seconds[device] += seconds
    if _queues.unmarked_seconds[device] < _SECONDS_PER_EVENT:
        return
    _queues.unmarked_seconds[device] = 0.0
    events = _queues.events[device]
    events.append(torch.cuda.Event())
    events[-1].record(torch.cuda.current_stream(device))
    if len(events) >= _MOST_PENDING and not (oldest := events.popleft()).query():
        oldest.synchronize()
