"""The running sums that a kernel keeps for each trajectory."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .problem import Pair


def add(total: Tensor, term: Tensor) -> Tensor:
    """Kahan's summation. `total` holds the sum and, beside it, what rounding added to it."""
    old, excess = total.chunk(2, -1)
    term = term - excess
    new = old + term
    return torch.cat([new, (new - old) - term], -1)


def value(total: Tensor) -> Tensor:
    rounded, excess = total.double().chunk(2, -1)
    return rounded - excess


def double_sum_widths(m: int, n: int, p: int) -> list[int]:
    return [2 * m, 2 * n, 2 * p]


def add_to_double_sum(pair: Pair, totals: Sequence[Tensor], f: Tensor, g: Tensor) -> list[Tensor]:
    """Σf, Σg and Σₜ Σₛ≤ₜ pair(fₛ, gₜ), the last with half weight where s = t."""
    sum_f, sum_g, total = totals
    earlier = sum_f.chunk(2, -1)[0] + 0.5 * f
    return [add(sum_f, f), add(sum_g, g), add(total, pair(earlier, g))]
