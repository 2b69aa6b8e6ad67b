"""Chooses how to sample a system, and checks what was said about it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .burn_in import BurnInLaw
from .density import DensityLaw
from .given import GivenLaw
from .law import Law

if TYPE_CHECKING:
    from .._systems.system import System

_MOST_DIMENSIONS_WITHOUT_SAMPLER = 256


def survey(system: System) -> Law:
    if system._sampler is None and system.dim > _MOST_DIMENSIONS_WITHOUT_SAMPLER:
        raise ValueError(
            f"dim must be at most {_MOST_DIMENSIONS_WITHOUT_SAMPLER} without a sampler, found {system.dim}"
        )
    kind = GivenLaw if system._sampler else DensityLaw if system._has_density else BurnInLaw
    law: Law = kind(system)
    if not system._drift(law.probes[:64]).isfinite().all():
        raise ValueError(
            "the drift or force must be finite at typical states, found NaN or infinity"
        )
    system._require_consistent(law.probes, law.resolution)
    return law
