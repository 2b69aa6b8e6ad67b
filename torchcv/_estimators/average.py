"""E[f], which is also E[f + Lφ] for any φ."""

from __future__ import annotations

from torch import Tensor

from .._controls.equation import Equation
from .._foundation.functions import Function
from .mean import Mean


class Average(Mean):
    """Of the source of `equation`. The better `phi` solves that, the less there is to average."""

    activity = "averaging"

    def __init__(self, equation: Equation, phi: Function | None, label: object) -> None:
        law, call, size = equation.law, equation.call, equation.source.size
        super().__init__(law, call, size, "auto", label)
        self._equation, self.phi = equation, phi
        key = ("average", equation.source, phi, call.device, call.backend, call.derivatives)
        self._begin(law.remember(key, self._fused), size)

    def _columns(self, x: Tensor) -> Tensor:
        values = self._equation.source.call(x)
        return values if self.phi is None else values + self._equation.generated(self.phi, x)[1]

    def _values(self, means: Tensor) -> Tensor:
        return means
