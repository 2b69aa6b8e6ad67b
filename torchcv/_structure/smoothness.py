"""Refuses a ψ with kinks: its second derivative has spikes that no sample would meet."""

from __future__ import annotations

import torch
from torch import Tensor

from .._foundation.functions import UserFunction

_MAY_KINK = frozenset(
    "relu leaky_relu hardtanh abs clamp clamp_min clamp_max maximum minimum max min "
    "amax amin where masked_fill lt le gt ge sign sgn floor ceil round trunc "
    "remainder fmod elu".split()
)
_SEGMENTS, _POINTS, _COARSENING = 8, 2048, 8


def require_smooth(psi: UserFunction, states: Tensor) -> None:
    if not psi.leaves_torch and not psi.operations & _MAY_KINK:
        return
    # Segments between far states cross most of the region that trajectories visit.
    distances = (states - states.mean(0)).div(states.std(0)).nan_to_num(0).norm(dim=1)
    ends = states[distances.argsort(descending=True)]
    starts = ends[:_SEGMENTS]
    stops = states[torch.cdist(starts, states).argmax(1)].lerp(states[-len(starts) :], 0.1)
    along = torch.linspace(0, 1, _POINTS, dtype=states.dtype)[:, None, None]
    values = psi(starts.lerp(stops, along).flatten(0, 1)).unflatten(0, (_POINTS, -1))
    # At a kink the third difference shrinks like the spacing; elsewhere at least like its square.
    fine, coarse = (v.diff(3, 0).abs().amax((0, 1)) for v in (values, values[::_COARSENING]))
    if ((fine > coarse / (3 * _COARSENING)) & (fine > 1e-11 * values.abs().amax((0, 1)))).any():
        raise ValueError(
            f"{psi.name} must be twice differentiable, but it has kinks or jumps, as a ReLU network "
            "does, so its second derivative is missing. Use a smooth activation such as tanh or GELU"
        )
