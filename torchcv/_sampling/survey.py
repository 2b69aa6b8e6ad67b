"""Chooses how to sample a system, and checks what was said about it."""

from __future__ import annotations

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .burn_in import BurnInLaw
from .density import DensityLaw
from .extended import MOST_FITTED, ExtendedLaw, is_crowded, is_local, unfused
from .given import GivenLaw, Sampler
from .law import Law

_MOST_BY_BURN_IN = 256
# Up to so many positions a search for wells is cheap, so dynamics gets only a short trial.
_MOST_FITTED_CHEAPLY = 64
_TRIED_STATES = 32


def _anywhere(dynamics: Dynamics) -> Tensor:
    """States all round each circle, and in the unit interval on each line."""
    periods, generator = dynamics.geometry.periods, torch.Generator().manual_seed(0)
    uniforms = torch.rand(_TRIED_STATES, dynamics.size, dtype=torch.float64, generator=generator)
    return uniforms * uniforms.new_tensor([period or 1 for period in periods])


def _from_density(dynamics: Dynamics) -> Law:
    if dynamics.dim > MOST_FITTED or is_crowded(dynamics):
        return ExtendedLaw(dynamics)
    if not is_local(dynamics):
        return DensityLaw(dynamics)
    law = ExtendedLaw(dynamics, patient=dynamics.dim > _MOST_FITTED_CHEAPLY)
    # A barrier that dynamics does not cross may part only a few wells, which a search can weigh.
    return DensityLaw(dynamics) if law.doubts else law


def _law(dynamics: Dynamics, sampler: Sampler | None) -> Law:
    if sampler is not None:
        return GivenLaw(dynamics, sampler)
    return _from_density(dynamics) if dynamics.has_density else BurnInLaw(dynamics)


def require_within_reach(dynamics: Dynamics, sampler: Sampler | None) -> None:
    """Raise if the system is too large to be surveyed. This calls none of its functions."""
    for function in dynamics.functions if sampler is None else ():
        if function.is_too_large or (function.obstacle and dynamics.dim > MOST_FITTED):
            raise unfused(function.name, function.obstacle)


def survey(dynamics: Dynamics, sampler: Sampler | None) -> Law:
    """The law of `dynamics`, from the user's sampler if there is one."""
    if sampler is None and not dynamics.has_density and dynamics.dim > _MOST_BY_BURN_IN:
        raise ValueError(
            f"dim must be at most {_MOST_BY_BURN_IN} without a sampler or a known density, "
            f"found {dynamics.dim}"
        )
    require_within_reach(dynamics, sampler)
    # A search for wells would follow a tilt for ever, so this cannot wait for typical states.
    if sampler is None and any(dynamics.geometry.periods):
        dynamics.require_periodic(_anywhere(dynamics))
    law = _law(dynamics, sampler)
    while not law.fault and (free := dynamics.geometry.free):
        dynamics.explore(law.probes[:_TRIED_STATES, : dynamics.dim])
        if dynamics.geometry.free == free:
            break
        law = _law(dynamics, sampler)
    if law.fault:
        return law
    if not dynamics.drift(law.probes[:64]).isfinite().all():
        raise ValueError(
            "the drift or force must be finite at typical states, found NaN or infinity"
        )
    dynamics.require_periodic(law.probes)
    dynamics.require_consistent(law.probes, law.resolution)
    return law
