"""Public calls inside torch's compiler, checkpointing and function transforms."""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import torch
from torch.autograd import forward_ad

F = TypeVar("F", bound=Callable[..., Any])


def _require_no_transform(name: str) -> None:
    if torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0:
        raise RuntimeError(
            f"{name} cannot run under torch.vmap, torch.func or forward-mode differentiation, since "
            "it decides what to do from its own numbers. Call it in a plain loop, and take its "
            "gradient with backward or torch.autograd.grad"
        )


@contextlib.contextmanager
def _saving_plainly() -> Iterator[None]:
    """A call differentiates as it goes, and under checkpointing each time would run it again."""
    autograd: Any = torch._C._autograd
    with contextlib.ExitStack() as undo:
        while hooks := autograd._top_saved_tensors_default_hooks(True):
            autograd._pop_saved_tensors_default_hooks()
            undo.callback(autograd._push_saved_tensors_default_hooks, *hooks)
        yield


def entry_point(function: F) -> F:
    """It runs as written inside `torch.compile` and checkpoints, and refuses other transforms."""
    name = function.__qualname__.removesuffix(".__init__")

    def plainly(*args: Any, **kwargs: Any) -> Any:
        _require_no_transform(name)
        with _saving_plainly():
            return function(*args, **kwargs)

    uncompiled = torch._disable_dynamo(plainly)

    @functools.wraps(function)
    def entered(*args: Any, **kwargs: Any) -> Any:
        # Its first call imports Dynamo, which takes seconds.
        return (uncompiled if "torch._dynamo" in sys.modules else plainly)(*args, **kwargs)

    return cast(F, entered)
