"""Chooses how to sample a system, and checks what was said about it."""

from __future__ import annotations

from .._dynamics.dynamics import Dynamics
from .burn_in import BurnInLaw
from .density import DensityLaw
from .given import GivenLaw, Sampler
from .law import Law

_MOST_DIMENSIONS_WITHOUT_SAMPLER = 256


def survey(dynamics: Dynamics, sampler: Sampler | None) -> Law:
    """The law of `dynamics`, from the user's sampler if there is one."""
    if sampler is None and dynamics.dim > _MOST_DIMENSIONS_WITHOUT_SAMPLER:
        raise ValueError(
            f"dim must be at most {_MOST_DIMENSIONS_WITHOUT_SAMPLER} without a sampler, found {dynamics.dim}"
        )
    law: Law
    if sampler is not None:
        law = GivenLaw(dynamics, sampler)
    else:
        law = DensityLaw(dynamics) if dynamics.has_density else BurnInLaw(dynamics)
    if not dynamics.drift(law.probes[:64]).isfinite().all():
        raise ValueError(
            "the drift or force must be finite at typical states, found NaN or infinity"
        )
    dynamics.require_consistent(law.probes, law.resolution)
    return law
