"""Directions that may mix as slowly as they like, since nothing in a problem depends on them."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._dynamics.freedom import Free, find_free
from .._dynamics.frozen import Frozen
from .._foundation.functions import Function
from .law import Law

_TRIED_STATES = 8


def idle_directions(law: Law, functions: Sequence[Function]) -> Free:
    """The free ones, and those round circles on which neither the SDE nor the `functions` depend."""
    dynamics, geometry = law.dynamics, law.dynamics.geometry
    if isinstance(dynamics, Frozen):
        return geometry.free

    def everything(x: Tensor) -> Tensor:
        return torch.cat(
            [dynamics.coefficients(x[:, : dynamics.dim]), *(f(x) for f in functions)], 1
        )

    def found() -> Free:
        angles = [axis for axis, period in enumerate(geometry.periods) if period]
        return find_free(everything, law.probes[:_TRIED_STATES], angles, geometry.periods)

    return geometry.free.joined(law.remember(("idle", *functions), found))
