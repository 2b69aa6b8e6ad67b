"""Keeps what is known of a system up to date with its parameters."""

from __future__ import annotations

from typing import Any, cast

import torch
from torch import Tensor
from torch.profiler import record_function

from .._call import Call
from .._dynamics.dynamics import Dynamics
from .._dynamics.frozen import Frozen
from .._foundation.devices import CPU
from .._foundation.functions import fingerprint
from .._foundation.given import Given
from .._sampling.ensemble import Ensemble
from .._sampling.frozen import BesideSlow
from .._sampling.moves import double
from .._sampling.sampler import Sampler
from .._sampling.settling import Tuning
from .._structure.structure import Structure, explored
from ..kernels import Tape, phase
from .survey import Survey, surveyed

# The error that a user's density may have. Without a tolerance it is half the default one for each
# coordinate. With one, it is as much as still changes a result in proportion.
_UNASKED, _GROSS = 5e-4, 0.25


class Model:
    """A change to the system costs what it invalidates, and never alters what a seed gives.

    Traces and kernels are keyed by the graph, and so outlive any step of an optimizer. The ensemble
    is keyed by the density, and outlives a step in the friction or a preconditioner. The structure
    is found again, since a parameter can free a direction or move an end.
    """

    # Each with the fingerprint that it is for.
    _current: tuple[Any, Tape] | None = None
    _ensemble: tuple[Any, Ensemble] | None = None
    _survey: Survey | None = None
    # Whether those two began from another system's tuning.
    _is_borrowed = False

    def __init__(self, dynamics: Dynamics, sampler: Sampler | None) -> None:
        self.dynamics, self._sampler = dynamics, sampler

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_current": None, "_ensemble": None, "_survey": None}

    @torch.no_grad()
    def current(self) -> tuple[Any, Tape]:
        """The dynamics' `fingerprint`. Whenever that changes, it is checked and explored again."""
        self.dynamics.refresh()
        mark, tape = self.dynamics.fingerprint()
        if self._current is None or self._current[0] != mark:
            self._current = self._survey = None
            self.dynamics.require_valid()
            with phase("exploring the system"):
                self.dynamics = self._completed()
            self._current = mark, tape
        return self._current

    @torch.no_grad()
    def survey(self, earlier: Tuning | None = None) -> Survey:
        if self._is_borrowed and earlier is None:
            self._survey, self._ensemble, self._is_borrowed = None, None, False
        for function in self.dynamics.functions if self._sampler is None else ():
            if function.is_too_large:
                raise ValueError(
                    f"{function.name} must be fused for its stationary starts to be found, but "
                    f"{function.obstacle}. Pass a sampler, or simulate elsewhere and use from_series"
                )
        definition = self.current()[1]
        if self._survey is None:
            with record_function("torchcv/sampling"), phase("surveying the stationary law"):
                self._survey = self._surveyed(definition, earlier)
            self._is_borrowed |= earlier is not None
            self.dynamics = self._survey.dynamics
        return self._survey

    def survey_for(self, call: Call, for_results: bool = True, has_goal: bool = False) -> Survey:
        """The same, with its warnings raised. What can be sampled may be of no use `for_results`.

        A call that `has_goal` judges by that whether the density is near enough.
        """
        survey = self.survey(getattr(call.earlier and call.earlier.precedent, "ensemble", None))
        if for_results and survey.fault:
            raise ValueError(survey.fault)
        if not survey.fault:
            allowed = _GROSS if has_goal else _UNASKED * survey.dynamics.dim**0.5
            survey.structure.mismatch.require_within(allowed)
        if for_results:
            survey.structure.require_regular()
        for warning in survey.warnings:
            call.warn(warning)
        return survey

    def _completed(self) -> Dynamics:
        return explored(self.dynamics)

    def _surveyed(self, definition: Tape, earlier: Tuning | None) -> Survey:
        dynamics = self.dynamics
        if self._sampler is not None or not dynamics.has_density:
            return surveyed(dynamics, self._sampler, definition)
        mark = fingerprint(lambda x: [dynamics.log_mu(x)], dynamics.generic_states)[0]
        old, known = self._ensemble or (None, None)
        is_kept = known is not None and known.dynamics is dynamics and old == mark
        survey = surveyed(dynamics, None, definition, known if is_kept else None, earlier)
        self._ensemble = mark, survey.ensemble
        return survey


class FrozenModel(Model):
    """`fast` beside a slow variable that stands still, and is uniform in `box`, the user's `bounds`."""

    _bounds: Given | None = None

    def __init__(
        self, fast: Model, box: tuple[Tensor, Tensor], bounds: Given | None = None
    ) -> None:
        super().__init__(Frozen(fast.dynamics, len(box[0])), None)
        self._fast, self._box, self._bounds = fast, box, bounds

    def current(self) -> tuple[Any, Tape]:
        if self._bounds is not None:
            self._bounds.require_unchanged()
        fast = self._fast.survey().dynamics
        if fast is not cast(Frozen, self.dynamics).fast:
            self.dynamics, self._current = Frozen(fast, len(self._box[0])), None
        return super().current()

    def survey_for(self, call: Call, for_results: bool = True, has_goal: bool = False) -> Survey:
        self._fast.survey_for(call, for_results, has_goal)
        return super().survey_for(call, False)

    def _completed(self) -> Dynamics:
        return self.dynamics

    def _surveyed(self, definition: Tape, earlier: Tuning | None) -> Survey:
        fast = self._fast.survey()
        ensemble = Ensemble(
            self.dynamics, BesideSlow(fast.ensemble, self._box), double(CPU).new_empty(1, 0)
        )
        structure = Structure.of(self.dynamics, ensemble.typical_states)
        return Survey(structure, ensemble, definition, fast.warnings)
