"""Modes of torch under which a user's function is called again, when it has failed as written."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..kernels import sent


class Tolerant(TorchFunctionMode):
    """Brings every tensor that a function meets to the state's precision and device."""

    _CASTS = frozenset({"float", "double", "half", "bfloat16"})

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self._dtype, self._device = like.dtype, like.device

    def _matched(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._matched, value))
        if isinstance(value, torch.dtype) and value.is_floating_point:
            return self._dtype
        if not isinstance(value, Tensor):
            return value
        value = value.clone() if value.is_inference() else value
        return sent(value, self._device, self._dtype if value.is_floating_point() else None)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in self._CASTS:
            return args[0].to(self._dtype)
        kwargs = dict(kwargs or {})
        # What is written to must stay the same tensor.
        out = kwargs.pop("out") if isinstance(kwargs.get("out"), Tensor) else None
        kwargs = {key: self._matched(value) for key, value in kwargs.items()}
        kept = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
        result = func(*args[:kept], *self._matched(args[kept:]), **kwargs)
        return result if out is None else out.resize_(result.shape).copy_(result)


class Refusals(TorchFunctionMode):
    """Reads from a distribution's failed check which of so many states are `valid`."""

    valid: Tensor | None = None

    def __init__(self, count: int) -> None:
        super().__init__()
        self._count = count

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        is_check = func is torch._is_all_true and not torch._C._are_functorch_transforms_active()
        if is_check and args[0].shape[:1] == (self._count,) and not result:
            self.valid = args[0].reshape(self._count, -1).all(1)
        return result
