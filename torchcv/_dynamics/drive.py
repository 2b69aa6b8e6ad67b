"""A periodic drive, as one more coordinate that goes round a circle with no noise."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

OUT_OF_SCOPE = "A drive that repeats at no period is out of scope"


class Drive(NamedTuple):
    """The clock is the position `axis`, and goes round once in the time `cycle`.

    The clock that `time_period` adds `is_hidden` from the user, and is the last position. Among
    particles it is one of unit mass and momentum that feels no force, so every scheme moves it.
    """

    axis: int
    cycle: float
    is_hidden: bool


def without_clock(x: Tensor, axis: int) -> Tensor:
    """From states or positions with a hidden clock at `axis`, to the user's."""
    if x.shape[-1] <= axis + 1:
        return x[..., :axis]
    return torch.cat([x[..., :axis], x[..., axis + 1 : -1]], -1)


def with_clock(x: Tensor, time: Tensor | float, axis: int) -> Tensor:
    """The inverse of that."""
    one = torch.ones_like(x[..., :1])
    clock = one * (time[..., None] if isinstance(time, Tensor) else time)
    momenta = [x[..., axis:], one] if x.shape[-1] > axis else []
    return torch.cat([x[..., :axis], clock, *momenta], -1)


def takes_time(function: Any, place: int = 1, by_name: bool = True) -> bool:
    """Whether it needs an argument at this `place`, or `by_name` has one there that is a time.

    One with a default and another name is how a lambda holds a value.
    """
    try:
        parameters = inspect.signature(getattr(function, "forward", function)).parameters.values()
    except (TypeError, ValueError):
        return False
    ordered = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    if len(ordered) <= place or any(p.default is p.empty for p in ordered[place + 1 :]):
        return False
    last = ordered[place]
    return last.default is last.empty or (by_name and last.name in ("t", "time"))


def require_no_time(name: str, function: Any, place: int = 1) -> None:
    """For a system without `time_period`."""
    if takes_time(function, place, by_name=False):
        raise TypeError(
            f"{name} must be a function of the state alone, found one that needs a further "
            f"argument. If that is the time, give the system its time_period. {OUT_OF_SCOPE}"
        )


class WithTime:
    """The user's `function` of x or of (x, t), as one of states with a hidden clock at `axis`."""

    def __init__(self, function: Callable[..., Any], axis: int) -> None:
        self._function, self._axis, self._takes_time = function, axis, takes_time(function)

    def __call__(self, x: Tensor) -> Any:
        time = [x[..., self._axis]] * self._takes_time
        return self._function(without_clock(x, self._axis), *time)
