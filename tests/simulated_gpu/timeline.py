"""A model of the time on a host that queues work for a GPU."""

import collections
import contextlib
import time

# CUDA blocks the host once this many launches are pending.
_QUEUE_LENGTH = 1024
_WAKING_SECONDS = 10e-6


class Timeline:
    """The host's time is its CPU time, less that of simulating, plus what it would have waited."""

    def __init__(self, seconds_simulating):
        self._seconds_simulating = seconds_simulating
        self._offset = 0.0
        self._stopped_at = None
        self._pending = collections.deque([0.0], maxlen=_QUEUE_LENGTH)

    def now(self):
        if self._stopped_at is not None:
            return self._stopped_at + self._offset
        return time.process_time() - self._seconds_simulating() + self._offset

    @contextlib.contextmanager
    def stopped(self):
        """For work that a real GPU would have done, or nobody."""
        if self._stopped_at is not None:
            yield
            return
        self._stopped_at = self.now() - self._offset
        try:
            yield
        finally:
            stopped_at, self._stopped_at = self._stopped_at, None
            self._offset -= self.now() - self._offset - stopped_at

    @property
    def idle_at(self):
        """When the device will have done all that it has been given."""
        return self._pending[-1]

    @property
    def backlog(self):
        return max(0.0, self.idle_at - self.now())

    def spend(self, seconds):
        self._offset += seconds

    def wait_until(self, moment):
        self.spend(max(0.0, moment - self.now()) + _WAKING_SECONDS)

    def enqueue(self, host_seconds, device_seconds):
        self.spend(host_seconds)
        now = self.now()
        if len(self._pending) == _QUEUE_LENGTH and self._pending[0] > now:
            self.wait_until(self._pending[0])
        self._pending.append(max(self.idle_at, now) + device_seconds)
