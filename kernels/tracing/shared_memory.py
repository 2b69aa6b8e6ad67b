"""Tensors whose memory NumPy or other foreign code holds too, and so may change unseen."""

from __future__ import annotations

import torch
from torch import Tensor

from ..transfers import as_bytes


def is_shared(tensor: Tensor) -> bool:
    """Torch may not resize memory that it has borrowed, or that it has lent to NumPy."""
    with torch._C.DisableTorchFunction():
        return tensor.is_cpu and not tensor.untyped_storage().resizable()


class SharedMemory:
    """By the number of their storage, with the bytes that they were last known to hold."""

    def __init__(self) -> None:
        self._known: dict[int, list[tuple[Tensor, Tensor]]] = {}

    def __contains__(self, storage: int) -> bool:
        return storage in self._known

    def watch(self, storage: int, tensor: Tensor) -> None:
        with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():
            held = tensor.detach()
            self._known.setdefault(storage, []).append((held, as_bytes(held).clone()))

    def accept(self, storage: int) -> None:
        """After a write that the tape has seen."""
        for tensor, _ in self._known.pop(storage, ()):
            self.watch(storage, tensor)

    def has_changed(self, storage: int) -> bool:
        if storage not in self._known:
            return False
        with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():
            return not all(as_bytes(now).equal(known) for now, known in self._known[storage])
