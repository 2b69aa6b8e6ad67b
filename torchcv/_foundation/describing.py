"""Objects that print as the call that made them."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from torch import Tensor, nn

C = TypeVar("C", bound=type)
_MOST_NUMBERS, _MOST_CHARACTERS = 6, 60


def brief(thing: Any) -> str:
    """A function by its name, a few numbers in full, and many by their shape."""
    if isinstance(thing, Tensor | np.ndarray | np.generic):
        few = np.prod(thing.shape) <= _MOST_NUMBERS
        return brief(thing.tolist()) if few else f"<{'×'.join(map(str, thing.shape))} numbers>"
    if isinstance(thing, list | tuple):
        items = [brief(item) for item in thing[:_MOST_NUMBERS]]
        inside = ", ".join(items + ["…"] * (len(thing) > _MOST_NUMBERS))
        return f"[{inside}]" if isinstance(thing, list) else f"({inside})"
    if isinstance(thing, float):
        return f"{thing:.6g}"
    if isinstance(thing, functools.partial):
        return brief(thing.func)
    if isinstance(thing, nn.Module) or callable(thing):
        return str(getattr(thing, "__name__", type(thing).__name__))
    text = " ".join(repr(thing).split())
    whole = len(text) <= _MOST_CHARACTERS or hasattr(thing, "_arguments")
    return text if whole else f"<{type(thing).__name__}>"


def as_call(name: str, given: Mapping[str, Any], *first: str) -> str:
    words = (f"{key}={brief(value)}" for key, value in given.items() if value is not None)
    return f"{name}({', '.join([*first, *words])})"


def prints_its_arguments(cls: C) -> C:
    """The class keeps the arguments that it was given, and prints them as they are now."""
    initialise = cls.__init__  # type: ignore[misc]
    signature = inspect.signature(initialise)

    @functools.wraps(initialise)
    def keeping(self: Any, *args: Any, **kwargs: Any) -> None:
        initialise(self, *args, **kwargs)
        self._arguments = dict(list(signature.bind(self, *args, **kwargs).arguments.items())[1:])

    def printed(self: Any) -> str:
        return as_call(type(self).__name__, getattr(self, "_arguments", {}))

    cls.__init__, cls.__repr__ = keeping, printed  # type: ignore[misc, method-assign, assignment]
    return cls
