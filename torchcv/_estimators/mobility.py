"""The mobility at a frequency: the mean velocity under a small force exp(−iωt), for each unit of it."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._call import Call
from .._dynamics.thermal import Thermal
from .._foundation.caching import cached
from .._foundation.entries import products
from .._structure.structure import Structure
from .._systems.survey import Survey
from ..kernels import sent_like
from .pairing import Pairing
from .problem import Problem
from .projection import Projection
from .spectrum import Affine, FrequencyResponse


@dataclass(frozen=True, eq=False)
class _Motion:
    """The drift of each position, or the position itself where a wall adds pushes to that."""

    dynamics: Thermal
    projection: Projection
    is_walled: list[bool]

    def __call__(self, x: Tensor) -> Tensor:
        drift = self.dynamics.position_drift(x)
        if any(self.is_walled):
            drift = x.where(sent_like(self.is_walled, x) > 0, drift)
        return self.projection(drift).reshape(len(x), *self.projection.shape)


@cached
def _motion(structure: Structure, projection: Projection) -> _Motion:
    """Always the same, so that it is checked once."""
    dynamics = structure.dynamics
    assert isinstance(dynamics, Thermal)
    walled = [] if dynamics.has_momenta else dynamics.geometry.walls.axes
    return _Motion(dynamics, projection, [axis in walled for axis in range(dynamics.dim)])


def mobility_spectrum(
    survey: Survey, call: Call, entries: str, frequencies: Tensor, projection: Projection
) -> Problem:
    """With momenta it is βR(v, v), and without them 1 − βR(b, b).

    Between walls, R(La, g) = −Cov(a, g) − iωR(a, g) takes it from the position a, and not its drift.
    """
    motion, weights = _motion(survey.structure, projection), projection.matrix
    problem = Problem.of(survey, motion, None, call, Pairing(entries, 0.5))
    beta, turns = float(motion.dynamics.beta.detach().mean()), -1j * frequencies[:, None]
    free = weights * ~torch.tensor(motion.is_walled)
    walled = (weights != free).any(1)
    if free[walled].any() or (entries == "mean-diagonal" and walled.any() and not walled.all()):
        raise ValueError(
            "of and entries must not add up coordinates with walls and others without, for the "
            "frequencies of an Overdamped; found such a sum. Ask for the two apart"
        )
    factors = turns.where(walled, 1)
    factor = beta * products(entries, factors, factors)
    if motion.dynamics.has_momenta:
        return FrequencyResponse.at(problem, frequencies, Affine(factor, 0 * factor, 0 * factor))
    offset = (
        (free @ free.T).flatten() if entries == "all" else products(entries, free.T, free.T).sum(0)
    )
    of_covariance = beta * turns * products(entries, walled.double(), walled.double())
    affine = Affine(-factor, of_covariance, offset + 0 * factor)
    return FrequencyResponse.at(problem, frequencies, affine)
