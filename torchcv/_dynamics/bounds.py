"""An interval for each position: between the user's walls, or where the functions are defined."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels import sent_like

End = float | None
Walls = tuple[End, End] | Sequence[Any] | Tensor | np.ndarray | None
# How far inside an end at zero states are kept. The inverse square of this is still finite.
_HAIR = {torch.float32: 1e-12, torch.float64: 1e-60}
USE_WALLS = "For a wall that reflects, pass walls=(low, high)"


@dataclass(frozen=True)
class Bounds:
    """Infinite where there is no bound. Methods take any coordinates that begin with the positions."""

    lows: tuple[float, ...]
    highs: tuple[float, ...]

    @classmethod
    def none(cls, dim: int) -> Bounds:
        return cls((-math.inf,) * dim, (math.inf,) * dim)

    @classmethod
    def of_walls(cls, walls: Walls, periods: Sequence[float]) -> Bounds:
        """From the user's argument."""
        dim, entries = len(periods), _plain(walls)
        if entries is None:
            return cls.none(dim)
        if _is_pair(entries):
            entries = [entries] * dim
        if not isinstance(entries, list) or len(entries) != dim:
            raise ValueError(
                f"walls must be a pair (low, high), or a list with a pair or None for each of the "
                f"{dim} coordinates, found {walls!r}"
            )
        pairs = [_interval(axis, entry, periods[axis]) for axis, entry in enumerate(entries)]
        return cls(*zip(*pairs, strict=True))

    def __bool__(self) -> bool:
        return any(map(math.isfinite, self.lows + self.highs))

    def __and__(self, other: Bounds) -> Bounds:
        return Bounds(
            tuple(map(max, self.lows, other.lows)), tuple(map(min, self.highs, other.highs))
        )

    @property
    def axes(self) -> list[int]:
        """The positions that have a bound."""
        return sorted({axis for axis, _, _ in self.sides()})

    def sides(self) -> Iterator[tuple[int, float, int]]:
        """For each bound: its axis, its place, and the sign of the way inwards."""
        for ends, inwards in ((self.lows, 1), (self.highs, -1)):
            yield from ((axis, end, inwards) for axis, end in enumerate(ends) if math.isfinite(end))

    def after(self, count: int) -> Bounds:
        """With so many unbounded positions in front."""
        front = Bounds.none(count)
        return Bounds(front.lows + self.lows, front.highs + self.highs)

    def limits(self, x: Tensor, strictly: bool = False) -> tuple[Tensor, Tensor]:
        """The lows and the highs for `x`. `strictly` moves them in, off any singularity at the end."""
        others = Bounds.none(x.shape[-1] - len(self.lows))
        eps, hair = 2 * torch.finfo(x.dtype).eps, _HAIR.get(x.dtype, 0.0)

        def row(ends: tuple[float, ...], inwards: int) -> Tensor:
            gaps = [max(hair, eps * abs(e)) if strictly and math.isfinite(e) else 0 for e in ends]
            return sent_like([end + inwards * gap for end, gap in zip(ends, gaps, strict=True)], x)

        return row(self.lows + others.lows, 1), row(self.highs + others.highs, -1)

    def clamped(self, x: Tensor) -> Tensor:
        """The nearest states that lie strictly inside."""
        return x.clamp(*self.limits(x, strictly=True)) if self else x

    def spread_over(self, x: Tensor) -> Tensor:
        """One-to-one from the whole line onto each interval."""
        lower, upper = (end.isfinite() for end in self.limits(x))
        low, high = (end.nan_to_num(0, 0, 0) for end in self.limits(x))
        # Zeros keep an overflow in a branch that is not taken out of the gradient.
        growing = (x * (lower != upper)).exp()
        one_sided = torch.where(lower, low + growing, torch.where(upper, high - growing, x))
        return torch.where(lower & upper, low + (high - low) * x.sigmoid(), one_sided)

    def log_stretch(self, x: Tensor) -> Tensor:
        """The log of the slopes of `spread_over`, summed, up to a constant."""
        lower, upper = (end.isfinite() for end in self.limits(x))
        logistic = -x.abs() - 2 * (-x.abs()).exp().log1p()
        return torch.where(lower & upper, logistic, x * (lower | upper)).sum(-1)

    def gathered_from(self, q: Tensor) -> Tensor:
        """The inverse of `spread_over`."""
        low, high = self.limits(q)
        lower, upper = low.isfinite(), high.isfinite()
        below, above = (self.clamped(q) - low).log(), (high - self.clamped(q)).log()
        one_sided = torch.where(lower, below, torch.where(upper, above, q))
        return torch.where(lower & upper, below - above, one_sided)

    def overshoot(self, x: Tensor) -> Tensor:
        """The way from `x` back to the bounds, zero inside."""
        low, high = self.limits(x)
        return (low - x).clamp_min(0) - (x - high).clamp_min(0)

    def holds(self, x: Tensor) -> Tensor:
        """For each state, whether it lies within the bounds, as rounded to its dtype."""
        low, high = self.limits(x)
        return ~((x < low) | (x > high)).any(-1)

    def distances(self, x: Tensor) -> Tensor:
        """From each coordinate to its nearer bound."""
        low, high = self.limits(x)
        return torch.minimum(x - low, high - x)


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor) and value.requires_grad:
        raise ValueError("walls must not require a gradient: none is computed with respect to them")
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.tolist()
    return list(map(_plain, value)) if isinstance(value, list | tuple) else value


def _is_pair(value: Any) -> bool:
    return (
        isinstance(value, list)
        and len(value) == 2
        and all(end is None or type(end) in (int, float) for end in value)
    )


def _interval(axis: int, entry: Any, period: float) -> tuple[float, float]:
    entry = [None, None] if entry is None else entry
    if not _is_pair(entry):
        raise ValueError(
            f"walls must be a pair (low, high) or None for coordinate {axis}, found {entry!r}"
        )
    low = -math.inf if entry[0] is None else float(entry[0])
    high = math.inf if entry[1] is None else float(entry[1])
    if not low < high:
        raise ValueError(
            f"walls must be in order, with low < high, found ({low:g}, {high:g}) for coordinate {axis}"
        )
    if period and (math.isfinite(low) or math.isfinite(high)):
        raise ValueError(
            f"walls must be None for a periodic coordinate, found ({low:g}, {high:g}) for "
            f"coordinate {axis}, whose period is {period:g}"
        )
    return low, high
