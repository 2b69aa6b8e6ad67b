"""Linear least squares, from a matrix of products."""

from __future__ import annotations

import torch
from torch import Tensor

# Features that the others span to within this are left out.
RIDGE = 1e-12
# A regression draws at least so many states.
LEAST_STATES = 2048


def regression(gram: Tensor, size: int, ridge: float = RIDGE) -> tuple[Tensor, Tensor]:
    """The weights of the first so many columns that cancel the rest, and the variance left of each."""
    normal, slopes = gram[:size, :size], gram[:size, size:]
    damping = (ridge * normal.diagonal() + torch.finfo(gram.dtype).tiny).diag_embed()
    weights = -torch.linalg.solve(normal + damping, slopes)
    left = 1 + (weights * slopes).sum(0) / gram.diagonal()[size:]
    return weights.nan_to_num(0, 0, 0), left.nan_to_num(0).clamp_min(0)


def covariance(*columns: Tensor) -> Tensor:
    """Centred by these very states, an exact solution is found whatever the error of the mean."""
    centred = (both := torch.cat(columns, 1)) - both.mean(0)
    return (centred.T @ centred).cpu() / len(centred)
