"""Which device a call runs on."""

from __future__ import annotations

import os
from typing import Any

import torch

CPU = torch.device("cpu")


def own_gpu(distributed: bool) -> torch.device:
    """The current GPU or, under torchrun, the one of this process's local rank."""
    rank = os.environ.get("LOCAL_RANK") if distributed else None
    # Ranks may outnumber the GPUs, or each be shown only its own.
    if rank:
        return torch.device("cuda", int(rank) % torch.cuda.device_count())
    return torch.device("cuda", torch.cuda.current_device())


def named_device(given: Any, distributed: bool = False) -> torch.device:
    """A GPU gets its index, since what a call remembers must not follow the current device."""
    try:
        device = torch.device(given)
    except (RuntimeError, TypeError):
        raise ValueError(f"device must be such as 'cpu' or 'cuda', found {given!r}") from None
    if device.type == "mps":
        raise ValueError(
            f"device must have float64, in which starts and sums are computed, found {given!r}, "
            "which has not. Use device='cpu', where the kernels are fused too"
        )
    if device.type != "cuda":
        return torch.device("cpu") if device.type == "cpu" else device
    present = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if (device.index or 0) >= present:
        seen = f"only {present}" if present else "no GPU"
        raise ValueError(f"device must be present, found {given!r} but torch sees {seen}")
    return own_gpu(distributed) if device.index is None else device
