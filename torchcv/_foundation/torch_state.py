"""Shields a call from torch's global modes, and puts them back afterwards."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch

from ..kernels import keeping_copies
from .precision import full_precision_products


@contextlib.contextmanager
def plain_torch(gradients: bool = False) -> Iterator[None]:
    """No inference mode, autocast, TF32 or default device; and copies from a GPU are made once."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(keeping_copies())
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.set_grad_enabled(gradients))
        stack.enter_context(full_precision_products())
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        yield
