"""The one way to the stationary law: scatter or take the user's start, relax, and run walkers."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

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
from .convergence import correlation_left, slow_features
from .density import DensityFit, Rejection
from .ensemble import Ensemble
from .hmc import Hmc
from .moves import RECALLED, MarkovChain, Trial, double
from .sampler import Sampled, Sampler

# The rounds of a trial.
_ROUNDS = 8
# Walkers are thinned out while a trial takes longer than the first of these, by the cost model. One
# that would take longer than the second, or more steps, is not tried.
_BRISK_SECONDS, _LONGEST_SECONDS, _MOST_STEPS = 0.25, 40.0, 2**20
_FEWEST_WALKERS, _MOST_TUNINGS = 64, 64


def settled_ensemble(dynamics: Dynamics, sampler: Sampler | None) -> Ensemble:
    nothing, count = double(CPU).new_empty(1, 0), max(_FEWEST_WALKERS, 2**14 // dynamics.dim)
    if sampler is not None:
        return Ensemble(dynamics, Sampled(dynamics, sampler), nothing)
    if not dynamics.has_density:
        return _settled(dynamics, *BurnIn.begun(dynamics, min(count, 2048)))
    if (fit := DensityFit.of(dynamics)).acceptance:
        return Ensemble(dynamics, Rejection(fit), fit.tops, fit=fit)
    x, density = fit.starts(count), fit.density
    shape = fit.wells.widths[0] if fit.wells else torch.ones_like(density.periods)
    lengths = shape if fit.mixture else density.thermal_lengths(x[0], shape)
    move = Hmc(density.chart, lengths, dynamics.dim**-0.25, fit.mixture, is_heating=True)
    return replace(_settled(dynamics, move, x), fit=fit)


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
        return correlation_left(
            torch.cat(
                [features, *([] if trial.log_densities is None else [trial.log_densities])], 2
            )
        )

    if found := left(Free(), []):
        return found, None
    symmetries = turning_directions(structure), structure.alike
    return (left(*symmetries) if any(symmetries) else None), symmetries


def _settled(dynamics: Dynamics, move: MarkovChain, x: Tensor) -> Ensemble:
    """Doubles a trial until half of it forgets its start."""
    with phase("settling the starts"):
        for turn in itertools.count():
            trial = move.trial(x, stream(0, "settling", turn), _ROUNDS)
            move, x = trial.move, trial.path[-1].clone()
            if not trial.was_tuned and turn < _MOST_TUNINGS:
                continue
            left, symmetries = _judged(dynamics, trial)
            finer, few = move.suspect(x) if left else None, x[: 4 * _FEWEST_WALKERS]
            if finer and not _judged(dynamics, finer.trial(few, stream(0, "finer"), _ROUNDS))[0]:
                raise NotConfining(CONSERVED)
            if left:
                lags = max(2, math.ceil(math.log(RECALLED, left)))
                return Ensemble(dynamics, move, x, lags * _ROUNDS // 2, symmetries=symmetries)
            seconds = 2 * _ROUNDS * move.seconds(CPU)
            if len(x) * seconds > _BRISK_SECONDS and len(x) > _FEWEST_WALKERS:
                x = x[torch.linspace(0, len(x) - 1, max(_FEWEST_WALKERS, len(x) // 2)).long()]
            if len(x) * seconds > _LONGEST_SECONDS or _ROUNDS * move.steps >= _MOST_STEPS:
                # No length would do, so draws stay near the walkers.
                return Ensemble(
                    dynamics, move.shortened(64), x, warnings=(move.unsettled(_ROUNDS),)
                )
            move = move.longer()
    raise AssertionError
