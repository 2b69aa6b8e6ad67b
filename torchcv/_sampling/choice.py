"""Chooses the ensemble for a system."""

from __future__ import annotations

from .._dynamics.dynamics import Dynamics
from .._structure.interactions import is_crowded, is_local
from .burn_in import BurnInEnsemble
from .density import fitted_ensemble
from .ensemble import Ensemble
from .extended import MOST_FITTED, ExtendedEnsemble, unfused
from .sampler import Sampler, SamplerEnsemble

# Up to so many positions a search for wells is cheap, so dynamics gets only a short trial.
_MOST_FITTED_CHEAPLY = 64


def settled_ensemble(dynamics: Dynamics, sampler: Sampler | None) -> Ensemble:
    if sampler is not None:
        return SamplerEnsemble(dynamics, sampler)
    if not dynamics.has_density:
        return BurnInEnsemble(dynamics).settled()
    if dynamics.dim > MOST_FITTED or is_crowded(dynamics):
        return ExtendedEnsemble(dynamics).settled()
    if not is_local(dynamics):
        return fitted_ensemble(dynamics)
    ensemble = ExtendedEnsemble(dynamics).settled(patient=dynamics.dim > _MOST_FITTED_CHEAPLY)
    # A barrier that dynamics does not cross may part only a few wells, which a search can weigh.
    return fitted_ensemble(dynamics) if ensemble.warnings else ensemble


def require_within_reach(dynamics: Dynamics, sampler: Sampler | None) -> None:
    """Raise if the system is too large to be surveyed. This calls none of its functions."""
    for function in dynamics.functions if sampler is None else ():
        if function.is_too_large or (function.obstacle and dynamics.dim > MOST_FITTED):
            raise unfused(function.name, function.obstacle)
