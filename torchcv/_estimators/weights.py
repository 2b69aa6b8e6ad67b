"""The weights w on [0, 1] of the half-Einstein estimator."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._foundation import arguments

Weight = Callable[[Tensor], Any]
WEIGHTS: dict[str, Weight] = {
    "constant": torch.ones_like,
    "bartlett": lambda t: 1 - t,
    "parzen": lambda t: torch.where(t <= 0.5, 1 - 6 * t**2 + 6 * t**3, 2 * (1 - t) ** 3),
    "tukey-hanning": lambda t: (1 + torch.cos(math.pi * t)) / 2,
    "parzen-riesz": lambda t: 1 - t**2,
    "parzen-geometric": lambda t: 1 / (1 + t),
    "parzen-cauchy": lambda t: 1 / (1 + t**2),
}


def weights_at_lags(weight: str | Weight, reads: int) -> Tensor:
    """w(0), w(1/reads), …, w(1), from a name or a function of a tensor or of one number."""
    function = weight if callable(weight) else WEIGHTS[arguments.choice("weight", weight, WEIGHTS)]
    lags = torch.linspace(0, 1, reads + 1, dtype=torch.float64)
    try:
        values = function(lags.clone())
    except (TypeError, ValueError, RuntimeError):
        values = [function(lag) for lag in lags.tolist()]
    values = arguments.real_tensor("weight", values).detach().double().cpu()
    if values.shape not in ((), lags.shape):
        raise ValueError(
            f"weight must return one number for each lag, found shape {tuple(values.shape)}"
        )
    values = values.expand_as(lags)
    if abs(values[0] - 1) > 1e-6:
        raise ValueError(
            f"weight must be 1 at 0, or the estimate is scaled wrongly; found {float(values[0]):g}"
        )
    return values
