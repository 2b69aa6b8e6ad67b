"""Runs replicas a chunk at a time, so that memory does not grow with their number."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

from .._call import Call
from .._foundation.sizes import numbers_at_once
from ..kernels import Loop, Phase

# Ctrl-C loses only the chunk that is under way.
_SECONDS = 0.25
_ALIGNMENT = 64


def chunk_size(loop: Loop, numbers: int, seconds: float) -> int:
    """For replicas that each hold this many `numbers` besides their carry, and take `seconds`."""
    fitting = numbers_at_once(loop.like.device) // (numbers + sum(loop.widths))
    # Eager torch and GPUs need many trajectories at once to be of use.
    on_a_cpu = 256 if loop.backend == "llvm" else 4096
    quick = max(_SECONDS / seconds, on_a_cpu if loop.like.is_cpu else loop.timing().lanes)
    size = int(min(fitting, quick))
    if loop.like.is_cuda and size >= (wave := loop.timing().lanes):
        return size - size % wave
    return (
        size - size % _ALIGNMENT if size >= _ALIGNMENT else max(size, 16 if numbers < 2**20 else 1)
    )


def chunks(replicas: range, size: int) -> Iterator[range]:
    return (replicas[first : first + size] for first in range(0, len(replicas), size))


def advancing(bar: Phase, work_per_read: int) -> Callable[[int], None]:
    return lambda reads: bar.update(work_per_read * reads)


@contextlib.contextmanager
def keeping_finished(call: Call, finished: Callable[[], int]) -> Iterator[None]:
    """Ctrl-C ends the block, and propagates only if there is no result to return."""
    try:
        yield
    except KeyboardInterrupt:
        if finished() < 2 or call.team.size > 1:
            raise
        call.notices.interrupted = True
        call.warn(f"interrupted: the result is from the {finished()} replicas that had finished")
