"""What takes the place of the product f⊗g in a result."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .._dynamics.thermal import Thermal
from .._foundation.entries import products

# From (..., m) and (..., n) to (..., p), and linear in each.
Pair = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Pairing:
    """Equal from call to call, since kernels are cached by it.

    Attributes:
        entries: those of the matrix that are wanted.
        symmetrised: if not zero, the matrix plus its transpose is taken, times this.
        thermal: a dynamics whose β multiplies the result.
        is_transposed: whether the later factor gives the row, as the response does in a mobility.
    """

    entries: str = "all"
    symmetrised: float = 0
    thermal: Dynamics | None = None
    is_transposed: bool = False

    def __call__(self, u: Tensor, v: Tensor) -> Tensor:
        u, v = (v, u) if self.is_transposed else (u, v)
        result, factor = products(self.entries, u, v), self.symmetrised
        if factor and self.entries == "all" and u.shape[-1] > 1:
            result = result + products(self.entries, v, u)
        else:
            factor *= 2
        result = result if factor in (0, 1) else result * factor
        return result if self.thermal is None else result * self.factor(u).detach()

    def factor(self, like: Tensor) -> Tensor:
        """β or 1. A result is differentiated with it held fixed, and then multiplied by it."""
        bath = self.thermal
        return bath.common_beta(like) if isinstance(bath, Thermal) else like.new_ones(())


def like_products(pair: Pair, entries: Tensor) -> Tensor:
    """`entries` (..., p), made symmetric if the products of `pair` are."""
    if not (isinstance(pair, Pairing) and pair.symmetrised and pair.entries == "all"):
        return entries
    matrices = entries.unflatten(-1, (math.isqrt(entries.shape[-1]), -1))
    return (matrices + matrices.mT).flatten(-2) / 2
