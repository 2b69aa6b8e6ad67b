"""The mobility at a frequency: the mean velocity under a small force exp(−iωt), for each unit of it."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._call import Call
from .._dynamics.kinetic import Kinetic
from .._dynamics.thermal import Thermal
from .._foundation.caching import cached
from .._foundation.entries import products
from .._foundation.functions import Function
from .._structure.structure import Structure
from .._systems.survey import Survey
from ..kernels import sent_like
from .diffusion import EffectiveDiffusion
from .pairing import Pairing
from .problem import Problem
from .projection import Projection
from .spectrum import Affine, FrequencyResponse

# The static term holds the products of all its columns.
_MOST_INSTANT = 512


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
        return self.of(drift).reshape(len(x), *self.projection.shape)

    def of(self, velocities: Tensor) -> Tensor:
        return self.projection(self.dynamics.geometry.shown(velocities))


@cached
def _motion(structure: Structure, projection: Projection) -> _Motion:
    """Always the same, so that it is checked once."""
    dynamics = structure.dynamics
    assert isinstance(dynamics, Thermal)
    walled = [] if dynamics.has_momenta else dynamics.geometry.walls.axes
    return _Motion(dynamics, projection, [axis in walled for axis in range(dynamics.dim)])


def _pairing(survey: Survey, entries: str, thermal: Thermal | None = None) -> Pairing:
    """A magnetic field alone gives the mobility an antisymmetric part, Hall's."""
    dynamics = survey.dynamics
    if (
        entries == "all"
        and isinstance(dynamics, Kinetic)
        and dynamics.turns(survey.structure.states)
    ):
        return Pairing(entries, 0, thermal, is_transposed=True)
    return Pairing(entries, 0.5, thermal)


def steady_mobility(survey: Survey, call: Call, entries: str, projection: Projection) -> Problem:
    """βD, or where that is only its symmetric part, βρ(v, v)ᵀ."""
    motion = _motion(survey.structure, projection)
    if (pairing := _pairing(survey, entries, motion.dynamics)).symmetrised:
        return EffectiveDiffusion.of_positions(survey, call, pairing, projection)
    return Problem.of(survey, motion, None, call, pairing)


@cached
def _instant(structure: Structure, projection: Projection, entries: str) -> Function:
    """The mobility M = βσσᵀ/2 at each state, without the positions that have walls."""
    motion = _motion(structure, projection)

    def instant(x: Tensor) -> Tensor:
        free = sent_like([not each for each in motion.is_walled], x)
        shakes = motion.of(motion.dynamics.noise(x) * free)
        return products(entries, shakes, shakes).sum(1) * motion.dynamics.common_beta(x) / 2

    return instant


def mobility_spectrum(
    survey: Survey, call: Call, entries: str, frequencies: Tensor, projection: Projection
) -> Problem:
    """With momenta it is βR(v, v), and without them E[M] − βR(b, b).

    Between walls, R(La, g) = −Cov(a, g) − iωR(a, g) takes it from the position a, and not its drift.
    """
    motion, weights = _motion(survey.structure, projection), projection.matrix
    problem = Problem.of(survey, motion, None, call, _pairing(survey, entries))
    beta, turns = float(motion.dynamics.beta.detach().mean()), -1j * frequencies[:, None]
    if survey.structure.obliqueness.is_oblique and not motion.dynamics.has_momenta:
        raise ValueError(
            "frequencies must be None where a mobility couples a coordinate with walls to others, "
            "since the walls then push those too; found some"
        )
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
    instant = _instant(survey.structure, projection, entries)
    of_covariance = beta * turns * products(entries, walled.double(), walled.double())
    affine = Affine(-factor, of_covariance, 0 * factor, instant)
    if motion.dynamics.is_additive:
        affine = Affine(*affine[:2], affine.offset + instant(survey.structure.states[:1]).detach())
    elif problem.widths[2] > _MOST_INSTANT:
        raise ValueError(
            f"of and entries must leave at most {_MOST_INSTANT} entries for the frequencies of a "
            f"mobility that varies, found {problem.widths[2]}"
        )
    return FrequencyResponse.at(problem, frequencies, affine)
