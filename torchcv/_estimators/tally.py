"""Means and variances over replicas, as sums that stay on the device and add across processes."""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._foundation.team import Team
from .._results.evidence import CHANCE, threshold
from .pairing import Pair
from .settings import USUAL_KURTOSIS


class Samples(NamedTuple):
    """One value of an estimator for each replica, with what is needed to centre it exactly.

    If f and g are off centre by a and b, the mean of `values` is off by `exposure`·pair(a, b).
    `left` and `right` are each replica's own unbiased estimates of a and b.
    """

    values: Tensor  # (..., K, p)
    left: Tensor  # (..., K, m)
    right: Tensor  # (..., K, n)
    exposure: Tensor | float  # (..., 1)


class Moments(NamedTuple):
    mean: Tensor
    variance: Tensor
    stderr: Tensor

    def on_host(self) -> Moments:
        """In one copy."""
        return Moments(*torch.stack(self).cpu())


class Tally:
    def __init__(self, pair: Pair, count: int = 0, sums: tuple[Tensor, ...] = ()) -> None:
        self._pair, self.count, self._sums = pair, count, sums

    def plus(self, samples: Samples) -> Tally:
        """A new tally, so that an interruption never leaves one half updated."""
        values, left, right, exposure = samples
        terms = (values, values.square(), left, right, self._pair(left, right))
        sums = tuple(term.sum(-2) for term in terms)
        sums += (torch.full_like(sums[0], values.shape[-2]) * exposure,)
        if self._sums:
            sums = tuple(map(torch.add, self._sums, sums))
        return Tally(self._pair, self.count + values.shape[-2], sums)

    def pooled(self, team: Team) -> Tally:
        if team.size == 1:
            return self
        # A process with no replicas does not know the shapes.
        parts = [
            part for part in team.gather((self.count, [s.cpu() for s in self._sums])) if part[0]
        ]
        sums = tuple(
            torch.stack(column).sum(0).to(team.device)
            for column in zip(*(part[1] for part in parts), strict=True)
        )
        return Tally(self._pair, sum(part[0] for part in parts), sums)

    def means(self) -> Tensor:
        """Of the left and then the right factor."""
        return torch.cat(self._sums[2:4], -1) / self.count

    def moments(self) -> Moments:
        count, (total, squares, left, right, own, exposure) = self.count, self._sums
        mean = total / count
        variance = (squares - total * mean).clamp_min(0) / (count - 1)
        # Products between different replicas estimate pair(a, b) without bias.
        offset = exposure / count * (self._pair(left, right) - own) / (count * (count - 1))
        return Moments(mean - offset, variance, (variance / count).sqrt())


class BundleTally:
    """The same from means over bundles of replicas, of any sizes. Its results are on the host."""

    def __init__(self, rows: int, entries: int, device: torch.device, main: int) -> None:
        """Of the row `main` it keeps the fourth moment too."""
        self.count, self._rows, self._main = 0, rows, main
        # With n the size: Σ1, Σn and Σn²; Σnv and Σnv² by row; and Σn⁴vᵏ up to k = 4.
        self._sums = torch.zeros(8 + 2 * rows, entries, dtype=torch.float64, device=device)

    def plus(self, means: Tensor, sizes: Tensor, count: int) -> BundleTally:
        """With `means` (rows, bundles, entries), whose `sizes` add up to `count`."""
        ones = torch.ones_like(main := means[self._main])
        counts = torch.stack([sizes**0, sizes, sizes**2]) @ ones
        powers = sizes**4 @ torch.stack([ones, *[main] * 4]).cumprod(0)
        other = copy.copy(self)
        other._sums = self._sums + torch.cat([counts, sizes @ means, sizes @ means**2, powers])
        other.count += count
        return other

    def pooled(self, team: Team) -> BundleTally:
        other = copy.copy(self)
        other._sums = team.total(self._sums).cpu()
        other.count = round(float(other._sums[1, 0]))
        return other

    @property
    def bundles(self) -> int:
        return round(float(self._sums[0, 0]))

    def moments(self) -> Moments:
        total, squares = self._sums[3:-5].chunk(2)
        mean = total / self.count
        variance = (squares - total * mean).clamp_min(0) / (self.bundles - 1)
        return Moments(mean, variance, (variance / self.count).sqrt())

    def fourth(self) -> Tensor:
        """One replica's fourth moment about the mean, less all that chance could add to it."""
        mean, variance, _ = (moment[self._main] for moment in self.moments())
        raw = self._sums[-5:] / self.count
        central = sum(math.comb(4, k) * raw[k] * (-mean) ** (4 - k) for k in range(5))
        return central - USUAL_KURTOSIS * (self._sums[2] / self.count - 1) * variance**2


class Change(NamedTuple):
    """What doubling a step does to each entry of a result."""

    mean: Tensor
    stderr: Tensor

    def beyond_chance(self, errors: float = CHANCE) -> Tensor:
        """Its size less so many errors, and more the more entries there are to reach them by chance."""
        return self.beyond_noise(threshold(errors, self.mean.shape[-1]))

    def beyond_noise(self, errors: float | None = None) -> Tensor:
        """Its size, less what noise adds to it: by default to the largest of all entries."""
        chance = errors**2 if errors else 1 + 2 * math.log(self.mean.shape[-1])
        return (self.mean.square() - chance * self.stderr.square()).clamp_min(0).sqrt()
