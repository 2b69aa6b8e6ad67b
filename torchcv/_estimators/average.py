"""E[f], which is also E[f + Lφ] for any φ."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable

import torch
from torch import Tensor

from .._controls.equation import Equation
from .._foundation.caching import cached_by
from .._foundation.functions import Function
from .._quadrature.product import ProductRule
from .._quadrature.rules import REPLICATES
from .._systems.survey import Survey
from ..kernels import Map, sent
from .mean import Mean

# A grid is widened, so many times at most, until the tails beyond it hold this share of the target.
_MOST_WIDENINGS, _TAIL_SHARE = 4, 0.05
# The whole of a tail over its next stretch, for the slowest power that those widenings can cover.
_WHOLE_TAIL = 2


class Average(Mean):
    """Of the source of `equation`. The better `phi` solves that, the less there is to average.

    Attributes:
        tail: a bound on what lies beyond a grid's ends, once `cover_tails` has looked.
    """

    activity = "averaging"

    def __init__(self, equation: Equation, phi: Function | None, label: object) -> None:
        size, rule = equation.source.size, equation.survey.rule()
        super().__init__(equation.call, equation.survey, rule, label, size, size, torch.float64)
        self._equation, self.phi, self.tail = equation, phi, torch.zeros_like(self.bias)

    def _place(self) -> tuple[Survey, Hashable]:
        source, call = self._equation.source, self._call
        return source.survey, (source, self.phi, call.device, call.backend, call.derivatives)

    @cached_by(_place)
    def _fused(self) -> Map:
        return self._traced(self._equation.dynamics.size)

    def _columns(self, x: Tensor) -> Tensor:
        values = self._equation.source(x)
        return values if self.phi is None else values + self._equation.generated(self.phi, x)[1]

    def _values(self, means: Tensor) -> Tensor:
        return means

    def _beyond(self, rule: ProductRule) -> Tensor:
        """The size of what a wider grid would add."""
        centre = sent(self.value, self._call.device)

        def outer(x: Tensor) -> Tensor:
            return (self._map(x)[0] - centre).abs().nan_to_num(0, 0) * rule.misses(x)[:, None]

        # Out there the nodes are so far apart that one grid may step over the tail.
        sums = rule.wider().sums(outer, self._seed, 0, range(REPLICATES), self._call.device)
        sums = sums[:, 0].sum(0).cpu()
        return sums[1:] / sums[0]

    def cover_tails(self, target: Callable[[], Tensor]) -> None:
        """A grid ends where μ has no weight left, but f may grow fast enough to make up for that."""
        for widenings in range(_MOST_WIDENINGS + 1):
            if not isinstance(self.rule, ProductRule):
                return
            beyond = self._beyond(self.rule)
            self.tail = (_WHOLE_TAIL * beyond).where(beyond <= _TAIL_SHARE * target(), math.inf)
            if widenings == _MOST_WIDENINGS or self._call.team.broadcast(
                self.tail.isfinite().all().item()
            ):
                return
            self.rule = self.rule.wider()
            self.integrate()
