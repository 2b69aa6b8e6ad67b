"""Memory that notices accesses out of bounds, and races."""

import numpy as np

_NOBODY, _SEVERAL = -1, -2
# As a float this is NaN, so reading what was never written spoils the result.
_UNWRITTEN = 0xFF


class Fault(Exception):
    """What would be undefined on a GPU."""


class Accesses:
    """Who has read and who has written each byte since they last waited for each other.

    `party` gives the warp or the block of each thread.
    """

    def __init__(self, size, party, between):
        self._party, self._between = party, between
        self._readers, self._writers = np.full((2, size), _NOBODY, np.int16)

    def forget(self):
        self._readers[:] = self._writers[:] = _NOBODY

    def read(self, places, threads):
        party = self._party[threads, None]
        self._require_none(self._others(self._writers[places], party), "a read after a write")
        self._note(self._readers, places, party)

    def write(self, places, threads, changed):
        """Several may write a byte if they write the same."""
        party = self._party[threads, None]
        self._require_none(self._others(self._readers[places], party), "a write after a read")
        self._require_none(self._others(self._writers[places], party) & changed, "two writes")
        self._note(self._writers, places, party)

    @staticmethod
    def _others(earlier, party):
        return (earlier != _NOBODY) & (earlier != party)

    def _note(self, log, places, party):
        shared = self._others(log[places], party)
        log[places] = party
        log[places[shared | (log[places] != party)]] = _SEVERAL

    def _require_none(self, clashes, kind):
        if clashes.any():
            raise Fault(f"race between {self._between}: {kind}")


class Memory:
    """Each thread sees `size` bytes, those of its `owner`: a block, itself, or 0 for all."""

    def __init__(self, name, size, owner):
        self.name, self._size, self._start = name, size, owner * size
        self.bytes = np.full((owner.max() + 1) * size, _UNWRITTEN, np.uint8)
        self.allocated = np.ones(size, bool)
        self.watchers = []

    def watch(self, party, between):
        self.watchers.append(Accesses(len(self.bytes), party, f"{between} in {self.name} memory"))
        return self.watchers[-1]

    def load(self, addresses, threads, size):
        """(threads, size) bytes."""
        places = self._places(addresses, threads, size)
        for watcher in self.watchers:
            watcher.read(places, threads)
        return self.bytes[places]

    def store(self, addresses, threads, values):
        places = self._places(addresses, threads, values.shape[1])
        for watcher in self.watchers:
            watcher.write(places, threads, self.bytes[places] != values)
        self.bytes[places] = values
        if (self.bytes[places] != values).any():
            raise Fault(f"race in {self.name} memory: different values stored at once")

    def _places(self, addresses, threads, size):
        places = addresses[:, None] + np.arange(size)
        if addresses.min() < 0 or places.max() >= self._size or not self.allocated[places].all():
            raise Fault(f"out of bounds in {self.name} memory")
        if (addresses % size).any():
            raise Fault(f"misaligned in {self.name} memory")
        return places + self._start[threads, None]
