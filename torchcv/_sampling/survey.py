"""Chooses how to sample a system, and checks what was said about it."""

from __future__ import annotations

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .burn_in import BurnInLaw
from .density import DensityLaw
from .given import GivenLaw, Sampler
from .law import Law

_MOST_DIMENSIONS_WITHOUT_SAMPLER = 256
_TRIED_STATES = 32


def _anywhere(dynamics: Dynamics) -> Tensor:
    """States all round each circle, and in the unit interval on each line."""
    periods, generator = dynamics.geometry.periods, torch.Generator().manual_seed(0)
    uniforms = torch.rand(_TRIED_STATES, dynamics.size, dtype=torch.float64, generator=generator)
    return uniforms * uniforms.new_tensor([period or 1 for period in periods])


def survey(dynamics: Dynamics, sampler: Sampler | None) -> Law:
    """The law of `dynamics`, from the user's sampler if there is one."""
    if sampler is None and dynamics.dim > _MOST_DIMENSIONS_WITHOUT_SAMPLER:
        raise ValueError(
            f"dim must be at most {_MOST_DIMENSIONS_WITHOUT_SAMPLER} without a sampler, found {dynamics.dim}"
        )
    # A search for wells would follow a tilt for ever, so this cannot wait for typical states.
    if sampler is None and any(dynamics.geometry.periods):
        dynamics.require_periodic(_anywhere(dynamics))
    law: Law
    if sampler is not None:
        law = GivenLaw(dynamics, sampler)
    else:
        law = DensityLaw(dynamics) if dynamics.has_density else BurnInLaw(dynamics)
    if law.fault:
        return law
    if not dynamics.drift(law.probes[:64]).isfinite().all():
        raise ValueError(
            "the drift or force must be finite at typical states, found NaN or infinity"
        )
    dynamics.require_periodic(law.probes)
    dynamics.require_consistent(law.probes, law.resolution)
    return law
