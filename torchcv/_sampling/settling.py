"""The one way to the stationary law: scatter or take the user's start, relax, and run walkers."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .._dynamics.freedom import Free
from .._foundation.devices import CPU
from .._foundation.seeds import fixed_normals, stream
from .._structure.free_directions import turning_directions
from .._structure.structure import Structure
from .._structure.wells import NotConfining
from ..kernels import phase
from .burn_in import CONSERVED, BurnIn
from .convergence import correlation_left, has_drifted, slow_features
from .density import DensityFit, Rejection
from .ensemble import Ensemble
from .hmc import Hmc
from .mixture import Fitted
from .moves import RECALLED, Draws, MarkovChain, Trial, double
from .phases import at_equal_phase, at_even_phases
from .sampler import Sampled, Sampler

# The rounds of a trial.
_ROUNDS = 8
# Walkers are thinned out while a trial takes longer than the first of these, by the cost model. One
# that would take longer than the second, or more steps, is not tried.
_BRISK_SECONDS, _LONGEST_SECONDS, _MOST_STEPS = 0.25, 40.0, 2**20
_FEWEST_WALKERS, _MOST_TUNINGS = 64, 64


class Tuning(NamedTuple):
    """What was fitted and tuned for an ensemble with a density, to begin that of a like one with.

    It has no walkers, which might all lie in a phase or a well that the other law has left.
    """

    fitted: Fitted | None
    dim: int
    step: float
    leaps: int
    repeats: int

    @classmethod
    def of(cls, ensemble: Ensemble) -> Tuning | None:
        move, fit = ensemble.move, ensemble.fit
        if fit is None or not isinstance(move, Hmc) or ensemble.warnings:
            return None
        return cls(fit.fitted, ensemble.dynamics.dim, move.step, move.leaps, move.count)

    def applied(self, move: Hmc) -> Hmc:
        """With rounds of half the length, or a series of ensembles could only ever grow slower."""
        leaps = max(move.leaps, self.leaps // (1 + (self.repeats == 1)))
        return replace(
            move, step=min(self.step, move.step), leaps=leaps, count=max(1, self.repeats // 2)
        )


def settled_ensemble(
    dynamics: Dynamics, sampler: Sampler | None, earlier: Tuning | None = None
) -> Ensemble:
    earlier = earlier if earlier and earlier.dim == dynamics.dim else None
    nothing, count = double(CPU).new_empty(1, 0), max(_FEWEST_WALKERS, 2**14 // dynamics.dim)
    if sampler is not None:
        return Ensemble(dynamics, Sampled(dynamics, sampler), nothing)
    if not dynamics.has_density:
        return _settled(dynamics, *BurnIn.begun(dynamics, min(count, 2048)))
    if (fit := DensityFit.of(dynamics, earlier.fitted if earlier else None)).acceptance:
        return Ensemble(dynamics, Rejection(fit), fit.tops, fit=fit)
    x, density = fit.starts(count), fit.density
    shape = fit.wells.widths[0] if fit.wells else torch.ones_like(density.periods)
    lengths = shape if fit.mixture else density.thermal_lengths(x[0], shape)
    move = Hmc(density.chart, lengths, dynamics.dim**-0.25, fit.mixture, is_heating=True)
    move = move.with_precision(x)
    return replace(_settled(dynamics, earlier.applied(move) if earlier else move, x), fit=fit)


def _judged(
    dynamics: Dynamics, trial: Trial
) -> tuple[float | None, tuple[Free, Sequence[Tensor]] | None]:
    """As `correlation_left`, and the symmetries that it took to pass."""
    states = trial.move.states(trial.path.flatten(0, 1))
    last = states[-trial.path.shape[1] :]
    momenta = (
        dynamics.momenta(fixed_normals(len(last), dynamics.size - last.shape[1]))
        if last.shape[1] < dynamics.size
        else last[:, :0]
    )
    structure = Structure.of(dynamics, torch.cat([last, momenta], 1))
    # One far outlier would hide all other walkers from a feature that is scaled by their spread.
    centre = last.median(0).values.where(structure.periods[: last.shape[1]] == 0, 0)
    spread = (2 * (last - centre).abs().median(0).values).where(
        structure.periods[: last.shape[1]] == 0, 0
    )
    robust = replace(
        structure, centre=centre, spread=spread.where(spread > 0, structure.spread[: last.shape[1]])
    )

    def left(idle: Free, alike: Sequence[Tensor]) -> float | None:
        features = slow_features(robust, states, idle, alike).unflatten(0, trial.path.shape[:2])
        if dynamics.geometry.drive and trial.log_densities is None:
            # Over all phases together the law stands still, and each follows the drive for ever.
            if has_drifted(features):
                return None
            features = at_equal_phase(dynamics.geometry, trial.path[0], features)
        return correlation_left(
            torch.cat(
                [features, *([] if trial.log_densities is None else [trial.log_densities])], 2
            )
        )

    if found := left(Free(), []):
        return found, None
    symmetries = turning_directions(structure), structure.alike
    return (left(*symmetries) if any(symmetries) else None), symmetries


def _thinned(x: Tensor) -> Tensor:
    return x[torch.linspace(0, len(x) - 1, max(_FEWEST_WALKERS, len(x) // 2)).long()]


def _cycled(move: MarkovChain, x: Tensor, cycle: float) -> Tensor:
    """After a whole cycle. Under a slow drive, a state may recall a phase that is long past."""
    rounds = math.ceil(cycle / move.duration)
    while len(x) * rounds * move.seconds(CPU) > _BRISK_SECONDS and len(x) > 4 * _FEWEST_WALKERS:
        x = _thinned(x)
    later = move.moved(x, Draws.all(stream(0, "cycle"), len(x)), rounds)
    return later if later.isfinite().all() else x


def _settled(dynamics: Dynamics, move: MarkovChain, x: Tensor) -> Ensemble:
    """Doubles a trial until half of it forgets its start."""
    drive, has_cycled = dynamics.geometry.drive if move.duration else None, False
    with phase("settling the starts"):
        for turn in itertools.count():
            trial = move.trial(x, stream(0, "settling", turn), _ROUNDS)
            move, x = trial.move, trial.path[-1].clone()
            if not trial.was_tuned and turn < _MOST_TUNINGS:
                continue
            if drive and not has_cycled:
                x, has_cycled = _cycled(move, x, drive.cycle), True
                continue
            left, symmetries = _judged(dynamics, trial)
            finer, few = move.suspect(x) if left else None, x[: 4 * _FEWEST_WALKERS]
            if finer and not _judged(dynamics, finer.trial(few, stream(0, "finer"), _ROUNDS))[0]:
                raise NotConfining(CONSERVED)
            if left:
                rounds = max(2, math.ceil(math.log(RECALLED, left))) * _ROUNDS // 2
                if drive:
                    draws = Draws.all(stream(0, "phases"), len(x))
                    x = move.moved(at_even_phases(dynamics.geometry, x), draws, rounds)
                return Ensemble(dynamics, move, x, rounds, symmetries=symmetries)
            seconds = 2 * _ROUNDS * move.seconds(CPU)
            if len(x) * seconds > _BRISK_SECONDS and len(x) > _FEWEST_WALKERS:
                x = _thinned(x)
            if len(x) * seconds > _LONGEST_SECONDS or _ROUNDS * move.steps >= _MOST_STEPS:
                # No length would do, so draws stay near the walkers.
                return Ensemble(
                    dynamics, move.shortened(64), x, warnings=(move.unsettled(_ROUNDS),)
                )
            move = move.longer()
    raise AssertionError
