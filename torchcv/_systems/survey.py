"""A system as it is now: its structure, an ensemble, and the rules that integrate over its law."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .._foundation.caching import cached
from .._foundation.devices import CPU
from .._foundation.functions import Function
from .._foundation.seeds import host_generator
from .._quadrature.draws import ChainRule, MonteCarlo
from .._quadrature.far_tails import FarTails
from .._quadrature.finite_volume import FiniteVolumeGenerator, across_barriers
from .._quadrature.paths import PathRule
from .._quadrature.product import ProductRule
from .._quadrature.rules import Rule
from .._quadrature.shifts import Shifts
from .._quadrature.weighted import weighted_rules
from .._quadrature.well_jumps import WellJumps
from .._sampling.density import MOST_FITTED, DensityFit
from .._sampling.ensemble import Ensemble
from .._sampling.sampler import Sampler
from .._sampling.sampler_checks import impossibility, suspicion
from .._sampling.settling import Tuning, settled_ensemble
from .._structure.filled_basins import MOST_SHIFTS, FilledBasins
from .._structure.scales import SOME
from .._structure.structure import Structure, confirmed
from .._structure.wells import NotConfining
from ..kernels import Tape, phase

# Beyond so many positions, the wells that a search finds are of little use.
_MOST_BESIDE_A_SAMPLER = 12
# A rough mean is taken by a rule only if that is so quick.
_ROUGH_SECONDS = 0.05
# Typical states lie in their wells if within so many times the distance that a Gaussian's have.
_WITHIN = 4
# Or, in a fluid, if no more than this share of them meet a barrier on the way to the centre.
_WALLED_OFF = 0.25


@dataclass(frozen=True, eq=False)
class Survey:
    """All that the layers above see of a system.

    Attributes:
        definition: what the system's functions did.
        warnings: why results cannot be vouched for.
        fault: why no result can be had, though the ensemble can be drawn from.
    """

    structure: Structure
    ensemble: Ensemble
    definition: Tape
    warnings: tuple[str, ...] = ()
    fault: str | None = None

    @property
    def dynamics(self) -> Dynamics:
        return self.structure.dynamics

    @cached_property
    def _rules(self) -> dict[str, Rule]:
        """Best first."""
        ensemble, fit = self.ensemble, self.ensemble.fit
        if ensemble.move.duration:
            settling = ensemble.rounds * ensemble.move.duration
            return {"samples": PathRule.of(self.structure, ensemble.walkers, settling)}
        if (
            self.structure.from_sampler
            and self.dynamics.has_density
            and self.dynamics.dim <= _MOST_BESIDE_A_SAMPLER
        ):
            # A sampler may serve a density that cannot be normalised, such as a free particle's.
            with contextlib.suppress(NotConfining):
                fit = DensityFit.of(self.dynamics)
        weighted = weighted_rules(fit, ensemble.typical_states) if fit else []
        return {rule.name: rule for rule in (*weighted, MonteCarlo(ensemble))}

    def rough_mean(self, function: Function) -> Tensor:
        """To centre an observable by. Where fresh states are dear, the typical ones serve."""
        rule = self.rule()
        is_dear = rule.name == "samples" and rule.size(0) * rule.point_seconds(CPU) > _ROUGH_SECONDS
        return function(self.structure.states).mean(0) if is_dear else rule.mean(function)[0]

    @cached
    def rule(self, name: str = "auto") -> Rule:
        if name == "auto":
            return next(rule for rule in self._rules.values() if rule.is_efficient)
        if name in self._rules:
            return self._rules[name]
        raise ValueError(
            f"static={name!r} needs a known density in few enough dimensions; this system "
            f"allows {', '.join(map(repr, self._rules))}"
        )

    @property
    def product_rule(self) -> ProductRule | None:
        """If the density is known in few enough dimensions."""
        rule = self._rules.get("quadrature")
        return rule if isinstance(rule, ProductRule) else None

    @cached_property
    def hmc(self) -> Rule | None:
        """None unless the ensemble's draws are exact, and have the density that the dynamics gives."""
        is_exact = self.dynamics.has_density and not self.structure.from_sampler
        return ChainRule.tuned(self.ensemble) if is_exact else None

    @cached_property
    def finite_volume(self) -> FiniteVolumeGenerator | None:
        """For a reversible system in a few positions that has a barrier."""
        may_have = self.dynamics.has_density and not self.ensemble.has_one_well
        rule = self.product_rule if may_have and not self.dynamics.has_momenta else None
        return across_barriers(self.structure, rule) if rule else None

    @cached_property
    def basins(self) -> FilledBasins | None:
        """If there are several wells, and typical states lie in them as a polymer's do not."""
        fit, states = self.ensemble.fit, self.structure.states[:SOME]
        if fit is None or (basins := fit.basins) is None or len(basins.masses) < 2:
            return None
        y = fit.density.chart.coordinates(states[:, : self.dynamics.dim])
        if basins.distances(y).amin(1).median() > _WITHIN * y.shape[1] ** 0.5:
            return None
        # A fluid's wells are a few of countless like ones, and so flat that every state seems near.
        if self.structure.is_fluid and basins.are_walled_off(y).sum() > _WALLED_OFF * len(y):
            return None
        return FilledBasins.with_states(basins, self.structure.states)

    @cached_property
    def far_tails(self) -> FarTails | None:
        dynamics = self.dynamics
        may_have = dynamics.has_density and not all(dynamics.geometry.periods[: dynamics.dim])
        with phase("looking for heavy tails"):
            return FarTails.of(self.structure) if may_have and dynamics.dim <= MOST_FITTED else None

    @cached
    def well_jumps(self, mixing_time: float | None) -> WellJumps | None:
        """Between all wells; or, if the common ones mix in this time, between them and the rare."""
        if (basins := self.basins) is None:
            return None
        mixed = ~basins.is_rare & (mixing_time is not None)
        return WellJumps.of(self.structure, basins, mixed, mixing_time or 1, not self.finite_volume)

    @cached
    def shifts(self, jumps: WellJumps | None) -> Shifts | None:
        """From the heaviest well into the rare ones that are like it, and onto the `jumps`' barriers."""
        if (basins := self.basins) is None:
            return None
        places = [basins.middles[:1], basins.middles[basins.is_shifted_to]]
        places += [jumps.barriers[:MOST_SHIFTS]] if jumps and jumps.crossings.is_bound else []
        rows = basins.gaps(torch.cat(places), basins.middles[0])
        if jumps:
            # A control is large and constant in each well. Copies in the others cancel its noise.
            common = basins.middles[1:][(basins.is_like & ~basins.is_rare)[1:]][: MOST_SHIFTS // 2]
            rows = torch.cat([rows, *(s * basins.gaps(common, basins.middles[0]) for s in (1, -1))])
        return Shifts(basins.density, rows) if len(rows) > 1 else None

    @property
    def may_trap(self) -> bool:
        """Whether a barrier may hold trajectories back."""
        return not self.ensemble.has_one_well


def _anywhere(dynamics: Dynamics) -> Tensor:
    """States all round each circle, and in the unit interval on each line."""
    shape, periods = (SOME, dynamics.size), dynamics.geometry.periods
    uniforms = torch.rand(shape, dtype=torch.float64, generator=host_generator())
    return uniforms * uniforms.new_tensor([period or 1 for period in periods])


def surveyed(
    dynamics: Dynamics,
    sampler: Sampler | None,
    definition: Tape,
    known: Ensemble | None = None,
    earlier: Tuning | None = None,
) -> Survey:
    """For a dynamics that has been explored. `known` is an ensemble that has its law already."""
    # A search for wells would follow a tilt for ever, so this cannot wait for typical states.
    if sampler is None and any(dynamics.geometry.periods):
        dynamics.require_periodic(_anywhere(dynamics))
    ensemble = known or settled_ensemble(dynamics, sampler, earlier)
    structure = Structure.of(dynamics, states := ensemble.typical_states, sampler is not None)
    if sampler is not None and dynamics.has_density and (fault := impossibility(structure)):
        return Survey(structure, ensemble, definition, (fault,), fault)
    positions = states[:SOME, : dynamics.dim]
    if dynamics.geometry.free and (narrower := confirmed(dynamics, positions)) is not dynamics:
        return surveyed(narrower, sampler, definition)
    if not dynamics.drift(states[:64]).isfinite().all():
        raise ValueError(
            "the drift or force must be finite at typical states, found NaN or infinity"
        )
    dynamics.require_periodic(states)
    dynamics.require_consistent(states)
    warning = None if sampler is None else suspicion(structure)
    return Survey(structure, ensemble, definition, (warning,) if warning else ensemble.warnings)
