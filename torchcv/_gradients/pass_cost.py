"""What a backward pass through a function takes, counted so that plans depend on the seed alone."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._foundation.sizes import numbers_at_once
from ..kernels import eager_seconds, record

# For each number that the forward pass writes, there and back.
_NUMBER_SECONDS = 3.5e-9


class PassCost(NamedTuple):
    """The `numbers` written for one state; and whether it takes a `jet`, which a tape hides."""

    numbers: int
    has_jet: bool

    @classmethod
    def of(cls, function: Callable[..., Any], *examples: Tensor) -> PassCost:
        with torch.no_grad():
            entries = record(function, *examples).entries
        written = [
            view
            for each in entries
            if not (isinstance(each.op, str) or each.op.is_view)
            for view in each.results
        ]
        numbers = sum(math.prod(view.shape) for view in written)
        return cls(numbers + examples[0].numel(), any(each.op == "cut" for each in entries))

    def minibatch(self, device: torch.device) -> int:
        """So many states keep the graph of one pass within a few tensors' worth of memory."""
        return max(1, numbers_at_once(device) // self.numbers)

    def seconds(self, states: float, device: torch.device) -> float:
        return eager_seconds(_NUMBER_SECONDS * self.numbers * states, device)
