"""The simulated machine: its card, its clock, and the count of all that it was asked to do."""

import collections
import ctypes
import dataclasses
import sys
import threading
import traceback

from . import cards, operations
from .backend import Referee
from .timeline import Timeline

# What the driver takes from the host for a launch or a copy, beside torch's own dispatch.
_DRIVER_SECONDS = 5e-6
_PACKAGE = "/torchcv/"
_NOT_IN_CAPTURE = "CUDA error: operation not permitted when stream is capturing"


@dataclasses.dataclass
class Counts:
    eager_launches: int = 0
    fused_launches: int = 0
    # The replay of a CUDA graph is one eager launch, and runs this many kernels.
    replayed_kernels: int = 0
    waits: int = 0
    copies_to_host: int = 0
    # The most work that was ever queued, and the longest fused launch, in seconds.
    deepest_queue: float = 0.0
    longest_launch: float = 0.0
    # How long the host could do nothing else because a binary was being compiled.
    held_by_compiler: float = 0.0
    # The seconds of fused launches, by the blocks that were resident on each processor.
    seconds_by_blocks: collections.Counter = dataclasses.field(default_factory=collections.Counter)
    # Launches whose threads add to one place in the order in which they arrive.
    atomic_sums: int = 0


class Gpu:
    """Both devices are one `card` with one queue, and `time.perf_counter` follows `timeline`."""

    def __init__(self, library):
        self.timeline = Timeline(library.get_seconds_simulating)
        self.binaries = {}
        # The memory of CUDA graphs, which is kept when they are gone, as by torch's allocator.
        self.pools = []
        # The CUDA graph that is being captured, and whether one is being replayed.
        self.capturing, self.replaying = None, False
        # Both must outlive the calls from C++ that use them.
        self._referee, self._refusal = Referee(self._judge), None
        library.set_referee(self._referee)
        self.reset()

    def reset(self):
        """Forget what a test has set. Binaries stay compiled, as in any process."""
        self.card = cards.SMALL
        # How long each binary takes to compile. With None, Triton compiles it and is timed.
        self.compile_seconds = 0.0
        # What Triton's driver raises when it is started, as without a C compiler.
        self.driver_error = None
        # A Counter here receives (what was counted, the package's calling lines).
        self.places = None
        self.recount()

    def recount(self):
        self.timeline.wait_until(self.timeline.idle_at)
        self.counts = Counts()
        if self.places is not None:
            self.places = collections.Counter()

    def let_threads_finish(self):
        """Those that compile ahead only leave a note here, which takes no time."""
        for thread in threading.enumerate():
            if thread is not threading.current_thread() and not thread.daemon:
                thread.join()

    def count(self, name, number=1):
        setattr(self.counts, name, getattr(self.counts, name) + number)
        if number and self.places is not None:
            self.places[name, _calling_lines()] += number

    def enqueue(self, host_seconds, device_seconds):
        self.timeline.enqueue(host_seconds, device_seconds)
        self.counts.deepest_queue = max(self.counts.deepest_queue, self.timeline.backlog)

    def wait(self, moment):
        if self.capturing:
            raise RuntimeError(_NOT_IN_CAPTURE)
        self.count("waits")
        self.timeline.wait_until(moment)

    def _judge(self, full_name, operands, count, non_blocking, host_generator):
        name, _, overload = full_name.decode().partition("::")[2].partition(".")
        try:
            cost = operations.cost(
                name, overload, operands[:count], non_blocking, host_generator, self.card
            )
            if self.capturing and (cost.waits or cost.uses_host_memory):
                raise operations.Refused(_NOT_IN_CAPTURE)
        except Exception as error:  # ctypes would print it and let the operation go ahead.
            self._refusal = ctypes.create_string_buffer(str(error).encode())
            return ctypes.addressof(self._refusal)
        self.count("atomic_sums", name in operations.ATOMIC)
        if self.capturing:
            self.capturing.costs.append(cost)
            self.timeline.spend(_DRIVER_SECONDS * cost.launches)
            self.count("eager_launches", cost.launches)
        elif cost.device_seconds and not self.replaying:
            self.enqueue(_DRIVER_SECONDS, cost.device_seconds)
            self.count("eager_launches", cost.launches)
            self.count("copies_to_host", cost.copies_to_host)
            for _ in range(cost.waits):
                self.wait(self.timeline.idle_at)
        return None


def _calling_lines():
    # Autograd calls from a thread of its own, while the main one waits for it.
    frames = traceback.walk_stack(sys._current_frames()[threading.main_thread().ident])
    lines = (f"{frame.f_code.co_filename}:{line}" for frame, line in frames)
    return tuple(line.rpartition(_PACKAGE)[2] for line in lines if _PACKAGE in line)
