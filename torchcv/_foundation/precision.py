"""What counts as rounding, and a guard against TF32 and bfloat16, which ruin second differences."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch

from .warning import quietly

# Users' constants are often float32. Such a constant is off by EPSILON of its size, a formula in
# them by ROUNDING, and a derivative or a long sum by LOOSE_ROUNDING.
EPSILON = torch.finfo(torch.float32).eps
ROUNDING, LOOSE_ROUNDING = 1e-6, 1e-5
# What a formula in float64 is off by.
DOUBLE_ROUNDING = 1e-12
# For a finite difference in float64, as a share of the length on which a function varies.
DIFFERENCE_STEP = 1e-4


def _switch_off(undo: contextlib.ExitStack) -> None:
    # The getter raises once the newer switches have been used. torch 2.9 calls it deprecated.
    with contextlib.suppress(RuntimeError), quietly("Please use the new API"):
        if (precision := torch.get_float32_matmul_precision()) != "highest":
            undo.callback(torch.set_float32_matmul_precision, precision)
            torch.set_float32_matmul_precision("highest")
    backends: Any = torch.backends
    switches = [
        backends.cuda.matmul,
        backends.mkldnn.matmul,
        backends.mkldnn.conv,
        backends.mkldnn.rnn,
    ]
    switches += [backends.cudnn.conv, backends.cudnn.rnn] * torch.cuda.is_available()
    if all(switch.fp32_precision in ("none", "ieee") for switch in switches):
        return
    # A switch shows its parent's setting unless it has its own, and setting it would pin that.
    # So the parents go first, and only what does not follow them is touched.
    for switch in (backends, backends.cudnn, *switches):
        if switch.fp32_precision != "ieee":
            undo.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
            switch.fp32_precision = "ieee"


class _Guard:
    """The switches belong to the process, so the last call to end puts them back."""

    def __init__(self) -> None:
        self._lock, self._calls, self._undo = threading.Lock(), 0, contextlib.ExitStack()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        try:
            with self._lock:
                self._calls += 1
                _switch_off(self._undo)
            yield
        finally:
            with self._lock:
                self._calls -= 1
                if not self._calls:
                    self._undo.close()


full_precision_products = _Guard()
