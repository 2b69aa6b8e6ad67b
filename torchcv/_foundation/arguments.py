"""Checks of plain arguments. Each error names the argument, what was expected and what came."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Of one run. More would take years, and can only be a mistake.
MOST_STEPS = 2**40


def _scalar(name: str, value: Any, expected: str) -> int | float:
    if isinstance(value, Tensor | np.ndarray | np.generic) and math.prod(value.shape) == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise TypeError(f"{name} must be {expected}, found {type(value).__name__} {value!r}")
    return value


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    expected = "a finite number, zero or more" if or_zero else "a positive finite number"
    number = float(_scalar(name, value, expected))
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        raise ValueError(f"{name} must be {expected}, found {number}")
    return number


def whole(name: str, value: Any, least: int = 1, most: int = 2**62) -> int:
    """An integer, which may be written as a float such as 1e6."""
    number = _scalar(name, value, "a whole number")
    if isinstance(number, float) and not number.is_integer():
        raise ValueError(f"{name} must be a whole number, found {number}")
    if number < least:
        raise ValueError(f"{name} must be at least {least}, found {number}")
    if number > most:
        raise ValueError(f"{name} must be at most {most}, found {number}")
    return int(number)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, found {value!r}")
    return value


def function(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function, found {type(value).__name__}")


def constant(name: str, value: Any) -> None:
    if isinstance(value, Tensor) and value.requires_grad:
        raise ValueError(f"{name} must not require a gradient: none is computed with respect to it")


def real_tensor(name: str, value: Any) -> Tensor:
    """A finite floating tensor. One that is such already is kept, so later updates are seen."""
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
        items = [real_tensor(name, item).double() for item in value]
        if len(shapes := {tuple(item.shape) for item in items}) > 1:
            raise ValueError(f"{name} must have entries of one shape, found {sorted(shapes)}")
        value = torch.stack(items)
    if not isinstance(value, Tensor):
        try:
            value = torch.from_numpy(np.array(value).astype(np.float64, casting="same_kind"))
        except (TypeError, ValueError):
            raise TypeError(f"{name} must be a real number or array, found {value!r}") from None
    if value.is_complex():
        raise TypeError(f"{name} must be real, found {value.dtype}")
    if not value.is_floating_point():
        value = value.double()
    if value.is_inference():
        value = value.clone()
    if not value.isfinite().all():
        raise ValueError(f"{name} must be finite, found {value.detach()}")
    return value


def positive_tensor(name: str, value: Any, dim: int) -> Tensor:
    """One positive number or `dim` of them, which may carry a gradient."""
    tensor = real_tensor(name, value)
    if tensor.shape not in ((), (1,), (dim,)):
        raise ValueError(
            f"{name} must be a number or have shape ({dim},), found shape {tuple(tensor.shape)}"
        )
    if not (tensor > 0).all():
        raise ValueError(f"{name} must be positive, found {tensor.tolist()}")
    return tensor


def abscissae(name: str, value: Any, or_negative: bool) -> Tensor:
    """One number or a sequence of them, as float64 (count,) on the host."""
    tensor = real_tensor(name, value).detach().to("cpu", torch.float64, copy=True)
    if tensor.ndim > 1 or not tensor.numel():
        raise ValueError(
            f"{name} must be a sequence of one number or more, found shape {tuple(tensor.shape)}"
        )
    if not or_negative and (tensor < 0).any():
        raise ValueError(f"{name} must not be negative, found {float(tensor.min()):g}")
    return tensor.view(-1)


def states(name: str, value: Any, size: int) -> Tensor:
    tensor = real_tensor(name, value)
    if tensor.shape[-1:] != (size,):
        raise ValueError(f"{name} must have shape (..., {size}), found {tuple(tensor.shape)}")
    return tensor
