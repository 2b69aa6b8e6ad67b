"""Whether a weighted rule's largest terms have a variance, as in Pareto-smoothed importance sampling.

See Vehtari, Simpson, Gelman, Yao and Gabry (2024). Without one, most runs lack the terms that matter,
and their replicates agree on a value that is too low.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._foundation.team import Team

# Hill's estimate of the index from so many terms is good to a tenth of it.
_KEPT = 100
_MOST_INDEX = 0.5


class LargestTerms:
    """Of the first so many `entries` of a function, less their mean. It stays on the device."""

    def __init__(self, entries: int, like: Tensor) -> None:
        # The size of each term, and its weight.
        self._entries, self._rows = entries, like.new_zeros(_KEPT, 2)

    @staticmethod
    def _largest(rows: Tensor) -> Tensor:
        return rows[rows[:, 0].topk(_KEPT).indices]

    def add(self, weights: Tensor, values: Tensor) -> None:
        """The points along the first axis share a position, and so make one term."""
        terms = (weights[..., None] * values[..., : self._entries]).sum(0)
        weights = weights.sum(0)[:, None]
        sizes = (terms - weights * terms.sum(0) / weights.sum()).norm(dim=1, keepdim=True)
        self._rows = self._largest(torch.cat([self._rows, torch.cat([sizes, weights], 1)]))

    def blame_the_weights(self, team: Team, mean_weight: float) -> bool:
        """Whether the tail is too heavy, and lies where draws of μ would come more often."""
        sizes, weights = self._largest(torch.cat(team.gather(self._rows.cpu()))).T
        index = (sizes[:-1] / sizes[-1]).log().mean()
        return bool(index > _MOST_INDEX and weights.median() > mean_weight)
