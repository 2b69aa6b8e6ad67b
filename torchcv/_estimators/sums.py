"""The running sums that a kernel keeps for each trajectory."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .pairing import Pair


def add(total: Tensor, term: Tensor) -> Tensor:
    """Kahan's summation. `total` holds the sum and, beside it, what rounding added to it."""
    old, excess = total.chunk(2, -1)
    term = term - excess
    new = old + term
    return torch.cat([new, (new - old) - term], -1)


def value(total: Tensor) -> Tensor:
    rounded, excess = total.double().chunk(2, -1)
    return rounded - excess


class DoubleSum(NamedTuple):
    """Σf, Σg and Σₜ Σₛ≤ₜ pair(fₛ, gₜ), with `own_weight` where s = t. If `same`, Σg is left out."""

    pair: Pair
    m: int
    n: int
    p: int
    same: bool = False
    own_weight: float = 0.5

    @property
    def widths(self) -> list[int]:
        return [2 * self.m, *[2 * self.n] * (not self.same), 2 * self.p]

    def add(self, totals: Sequence[Tensor], f: Tensor, g: Tensor) -> list[Tensor]:
        earlier = totals[0].chunk(2, -1)[0] + self.own_weight * f
        terms = f, *[g] * (not self.same), self.pair(earlier, g)
        return list(map(add, totals, terms))

    def by_block(self, totals: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """From the totals after each block: its sums of f and g, and the double sum within all."""

        def blocks(total: Tensor) -> Tensor:
            rounded, excess = torch.cat([total[:1], total.diff(dim=0)]).chunk(2, -1)
            return rounded - excess

        f = blocks(totals[0])
        g = f if self.same else blocks(totals[1])
        before = totals[0][:-1].chunk(2, -1)[0]
        return f, g, (value(totals[-1][-1]) - self.pair(before, g[1:]).sum(0)).to(f)
