"""What a correlation at finite lags owes to states that no trajectory began in."""

from __future__ import annotations

from functools import cached_property

from torch import Tensor

from .._estimators.settings import VISITS
from .._estimators.windowed import Sums
from .biases import Bias
from .rare_states import RareStates


class RareStarts(RareStates):
    """No time lengthens their weight, and no barrier need be crossed."""

    def beyond(self, window: float) -> Tensor:
        return self._none

    def at_most_all(self, part: Tensor) -> Tensor:
        return self._none

    def unvisited(self, duration: float) -> Tensor:
        return self._none

    @cached_property
    def _wells(self) -> tuple[Tensor, Tensor]:
        """The masses of the rare ones, and the most that each adds to a correlation."""
        problem, basins = self._problem, self._problem.survey.basins
        if not (basins and basins.is_rare.any()):
            return self._none[:1], self._none[None]
        masses, x = basins.masses[basins.is_rare], basins.states_in(basins.is_rare)
        gaps = self._static.residuals_at(x) - self._static.residuals_at(
            problem.structure.states
        ).mean(0)
        sizes = gaps.nan_to_num(0).unflatten(0, (len(masses), -1)).square().mean(1).sqrt()
        return masses, masses[:, None] * problem.paired(sizes)

    def bias(self, sums: Sums, duration: float) -> Bias:
        masses, parts = self._wells
        unmet = (-sums.replicas * masses / VISITS).exp() @ parts
        return Bias.falling(
            "rare states", unmet.maximum(self.outlying(sums.fourth, sums.dynamic, sums.replicas))
        )
