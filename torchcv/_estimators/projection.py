"""The argument `of`: combinations of the positions, such as a centre of mass."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._foundation import arguments
from ..kernels import sent_like


class Projection(NamedTuple):
    """The `rows` of A, as plain numbers since they key a cache. With none, A is the identity."""

    shape: tuple[int, ...]
    rows: tuple[tuple[float, ...], ...] = ()

    @classmethod
    def of(cls, weights: Any, dim: int) -> Projection:
        """From the user's argument."""
        if weights is None:
            return cls((dim,))
        matrix = arguments.real_tensor("of", weights)
        arguments.constant("of", matrix)
        if matrix.ndim not in (1, 2) or matrix.shape[-1] != dim or not matrix.numel():
            raise ValueError(
                f"of must have shape ({dim},) or (m, {dim}), found {tuple(matrix.shape)}"
            )
        return cls(tuple(matrix.shape[:-1]), tuple(map(tuple, matrix.reshape(-1, dim).tolist())))

    @property
    def matrix(self) -> Tensor:
        if not self.rows:
            return torch.eye(*self.shape, dtype=torch.float64)
        return torch.tensor(self.rows, dtype=torch.float64)

    def __call__(self, q: Tensor) -> Tensor:
        return q @ sent_like(self.matrix.T, q) if self.rows else q
