"""A dynamics joined to its stationary law: all that the layers above see of a system."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.profiler import record_function

from .._dynamics.dynamics import Dynamics
from .._dynamics.frozen import Frozen
from .._foundation.call import Call
from .._foundation.given import Given
from .._sampling.boundaries import require_natural_ends
from .._sampling.frozen import FrozenLaw
from .._sampling.given import Sampler
from .._sampling.jumps import require_no_jump
from .._sampling.law import Law
from .._sampling.survey import require_within_reach, survey
from ..kernels import Tape, phase


class Model:
    """Keeps the law of `dynamics` up to date. `sampler` is the user's, if there is one."""

    def __init__(self, dynamics: Dynamics, sampler: Sampler | None) -> None:
        self.dynamics, self._sampler = dynamics, sampler
        self._surveyed: tuple[Any, Law] | None = None
        self._explored: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_surveyed": None, "_explored": None}

    def current(self) -> tuple[Any, Tape]:
        """The dynamics' `fingerprint`. Whenever that changes, it is checked and explored again."""
        with torch.no_grad():
            self.dynamics.refresh()
            mark, tape = self.dynamics.fingerprint()
            if self._explored != mark:
                self._explored = self._surveyed = None
                self.dynamics.require_valid()
                with phase("exploring the system"):
                    self.dynamics.explore()
                self._explored = mark
        return mark, tape

    def law(self) -> Law:
        """μ as the system is now; it is surveyed again whenever anything in it has changed."""
        require_within_reach(self.dynamics, self._sampler)
        with torch.no_grad():
            mark, tape = self.current()
            if self._surveyed is None or self._surveyed[0] != mark:
                with record_function("torchcv/sampling"), phase("surveying the stationary law"):
                    law = self._survey()
                self._surveyed = (mark, law)
        self._surveyed[1].definition = tape
        return self._surveyed[1]

    def law_for(self, call: Call, for_results: bool = False) -> Law:
        """The same, after telling `call` of the doubts about it and the precision that it needs.

        A law that can be sampled may still be of no use `for_results`, which then raises.
        """
        law = self.law()
        if for_results:
            if law.fault:
                raise ValueError(law.fault)
            require_natural_ends(law)
            require_no_jump(law)
        for doubt in law.doubts:
            call.doubt(doubt)
        if law.needs_double:
            call.need_double(law.needs_double)
        return law

    def _survey(self) -> Law:
        return survey(self.dynamics, self._sampler)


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
        self._fast.law()
        return super().current()

    def law_for(self, call: Call, for_results: bool = False) -> Law:
        self._fast.law_for(call, for_results)
        return super().law_for(call)

    def _survey(self) -> Law:
        return FrozenLaw(self.dynamics, self._fast.law(), self._box)
