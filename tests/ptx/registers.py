"""The registers of one call of a function, as arrays over all threads."""

import numpy as np

from .arithmetic import TYPES
from .parsing import entries

# Compilers may read a register that was never set, as long as nothing comes of it.
_UNSET = 0xFFFF_DEAD_FFFF_DEAD


class Registers:
    """`symbols` are the special registers and the addresses of arrays."""

    def __init__(self, threads, symbols):
        self._threads, self._values = threads, dict(symbols)
        # The threads that the current instruction acts on, or None for all.
        self.active = None

    def get(self, operand, kind):
        dtype = TYPES[kind]
        if operand[0] == "{":
            return self.get_bytes(operand, f"b{8 * dtype.itemsize // len(entries(operand))}").view(
                dtype
            )[:, 0]
        if operand[0] == "!":
            return ~self.get(operand[1:], kind)
        if operand not in self._values:
            self._values[operand] = np.full(self._threads, _literal(operand), np.uint64)
        value = self._values[operand]
        if kind == "pred":
            return value.astype(bool, copy=False)
        if value.itemsize != dtype.itemsize:
            whole = value.view(f"u{value.itemsize}") if value.dtype.kind == "f" else value
            value = whole.astype(f"u{dtype.itemsize}")
        return value.view(dtype)

    def set(self, operand, kind, value):
        value = np.ascontiguousarray(value, TYPES[kind])
        if operand[0] == "{":
            part = f"b{8 * value.itemsize // len(entries(operand))}"
            self.set_bytes(operand, part, value[:, None].view(np.uint8))
        elif self.active is None:
            self._values[operand] = value
        else:
            self._values[operand] = np.where(self.active, value, self.get(operand, kind))

    def get_bytes(self, vector, kind):
        """(threads, bytes), for one register or several in braces."""
        return np.stack([self.get(each, kind) for each in entries(vector)], 1).view(np.uint8)

    def set_bytes(self, vector, kind, data):
        for each, column in zip(entries(vector), data.view(TYPES[kind]).T, strict=True):
            self.set(each, kind, column)


def _literal(operand):
    if operand[:2] in ("0f", "0d", "0F", "0D"):
        return int(operand[2:], 16)
    if operand[0] in "-0123456789":
        return int(operand.removesuffix("U"), 0) % 2**64
    if "." in operand:
        raise NotImplementedError(f"the special register {operand}")
    return _UNSET
