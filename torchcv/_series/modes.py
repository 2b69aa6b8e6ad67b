"""Combinations of a series' components that are uncorrelated, both at lag zero and in ρ.

A fitted spectrum is no linear function of the data. Were the components fitted as they come, a
difference of two that are alike would be lost in the difference of their fits. The modes are the
same whichever combinations the user stored, so the matrix follows those combinations.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._results.evidence import threshold
from .reading import Mixed, Series
from .sums import Integral
from .window import Choice

# Standard errors by which two components must be correlated to be mixed at all.
_EVIDENCE = 3.0
# A combination with less than this share of the variance is rounding.
_NEGLIGIBLE = 1e-13


class Decorrelation(NamedTuple):
    """The components are `back` @ those of `series`."""

    series: Mixed
    back: Tensor

    def restored(self, integral: Integral, like: Integral) -> Integral:
        """The errors of different modes' entries are independent."""
        shares = self.back.square()
        present = (shares > 0).to(shares)
        roughest = (present[:, :, None] / integral.freedom).amax(1)
        return like._replace(
            value=self.back @ integral.value @ self.back.T,
            stderr=(shares @ integral.stderr.square() @ shares.T).sqrt(),
            freedom=1 / (roughest[:, None] * present).amax(-1),
        )


def whitening(covariance: np.ndarray) -> np.ndarray:
    """Rows that make combinations with unit covariance, as many as are more than rounding."""
    sizes = np.sqrt(covariance.diagonal())
    sizes = np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    kept = values > _NEGLIGIBLE
    return (vectors[:, kept] / np.sqrt(values[kept])).T / sizes


def modes_of(series: Series, choice: Choice) -> Decorrelation | None:
    """None if no two components are seen to be correlated."""
    from scipy.linalg import block_diag
    from scipy.sparse.csgraph import connected_components

    ladder, count = choice.ladder, series.components
    if count == 1 or series.rows != series.columns:
        return None
    rung = min(choice.rung, sum(window < choice.memory for window in ladder.windows))
    measured = [
        choice.correlation[..., 0],
        (ladder.values[rung] + ladder.values[rung].T) / 2,
        choice.lag_noise / series.samples,
        ladder.noise[rung] * ladder.own_spread[rung] / 2,
    ]
    covariance, rho, *variances = matrices = torch.stack(measured).cpu().numpy()
    limit = threshold(_EVIDENCE, count * (count - 1)) ** 2
    groups, group_of = connected_components((matrices[:2] ** 2 > limit * np.abs(variances)).any(0))
    if groups == count:
        return None
    blocks = []
    for group in range(groups):
        members = np.ix_(group_of == group, group_of == group)
        white = whitening(covariance[members])
        blocks.append(np.linalg.eigh(white @ rho[members] @ white.T)[1].T @ white)
    forth = block_diag(*blocks)[:, np.argsort(np.argsort(group_of, kind="stable"))]
    back = (covariance * (group_of == group_of[:, None])) @ forth.T
    return Decorrelation(Mixed(series, forth), torch.from_numpy(back).to(series.device))
