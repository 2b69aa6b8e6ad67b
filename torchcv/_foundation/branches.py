"""Runs a function that was written for one state, `if` statements included, on a batch."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_MOST_PATHS = 32


class _Script(TorchFunctionMode):
    """Answers each `if` on the state from a list, and with True once the list has run out."""

    def __init__(self, answers: list[bool]) -> None:
        super().__init__()
        self.answers = list(answers)
        self.agreements: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not Tensor.__bool__ or not torch._C._functorch.is_batchedtensor(args[0]):
            return func(*args, **(kwargs or {}))
        if len(self.agreements) == len(self.answers):
            self.answers.append(True)
        if len(self.answers) > _MOST_PATHS:
            raise RuntimeError(f"it branches on its data more than {_MOST_PATHS} times")
        answer = self.answers[len(self.agreements)]
        self.agreements.append((args[0].reshape(()) != 0) == answer)
        return answer


def _along(
    function: Callable[[Tensor], Any], x: Tensor, answers: list[bool]
) -> tuple[Tensor, Tensor, list[bool]]:
    """The values along one path, which states take it, and the whole path."""
    script = _Script(answers)

    def one(state: Tensor) -> tuple[Tensor, Tensor]:
        with script:
            value = function(state.clone())
        taken = reduce(torch.logical_and, script.agreements, state.new_ones((), dtype=torch.bool))
        return value if isinstance(value, Tensor) else state.new_full((), value), taken

    values, taken = torch.func.vmap(one)(x)
    return values, taken, script.answers


def for_each_state(function: Callable[[Tensor], Any], x: Tensor) -> Tensor:
    """Every path is computed for every state, and each state keeps the one that it takes."""
    pending: list[list[bool]] = [[]]
    result = None
    for _ in range(_MOST_PATHS):
        given = pending.pop()
        values, taken, path = _along(function, x, given)
        pending += [[*path[:turn], False] for turn in range(len(given), len(path))]
        if path and x.requires_grad:
            # A NaN on a path that is not taken must not reach the gradient.
            values = _along(function, torch.where(taken[:, None], x, x.detach()), path)[0]
        taken = taken.view(-1, *[1] * (values.ndim - 1))
        result = values if result is None else torch.where(taken, values, result)
        if not pending:
            return result
    raise RuntimeError(f"it has more than {_MOST_PATHS} paths through its branches")
