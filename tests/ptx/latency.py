"""A model of the cycles that one warp takes when it has its scheduler to itself.

An instruction starts when its operands are ready. Within a stretch without branches their order is
free, as it is to ptxas. The latencies are assumed, and every load from global memory goes to L2.
"""

import re

_GLOBAL, _SHARED, _BARRIER, _ARITHMETIC = 200, 30, 30, 4
_REGISTER = re.compile(r"%\w+")


class Clock:
    def __init__(self):
        self.cycles, self._issued, self._last_start, self._ready = 0, 0, 0, {}

    def note(self, instruction):
        guard, name, modifiers, operands = instruction
        gives = name not in ("st", "bra", "bar", "call", "ret")
        read = _REGISTER.findall(" ".join([guard or "", *operands[gives:]]))
        start = max([self.cycles, *(self._ready.get(register, 0) for register in read)])
        self._issued, self._last_start = self._issued + 1, max(self._last_start, start)
        if gives:
            wait = _SHARED if name in ("ld", "shfl", "ldmatrix") else _ARITHMETIC
            wait = _GLOBAL if (name, *modifiers[:1]) == ("ld", "global") else wait
            self._ready |= dict.fromkeys(_REGISTER.findall(operands[0]), start + wait)
        elif name != "st":
            self.cycles = max(self.cycles + self._issued, self._last_start) + _BARRIER * (
                name == "bar"
            )
            self._issued = 0
