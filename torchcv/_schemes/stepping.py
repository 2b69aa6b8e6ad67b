"""Fused time loops, for any scheme."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._foundation.call import Call
from ..kernels import Loop, Map, Noise, Update
from .scheme import Scheme, Step


def coupled_stepper(scheme: Scheme, dt: float, like: Tensor) -> Step:
    """Two states side by side on one Brownian path: two steps of `dt`, and one of twice that."""
    fine, coarse = scheme.stepper(dt, like), scheme.stepper(2 * dt, like)

    def both(states: Tensor, normals: Tensor) -> Tensor:
        (x, y), (first, second) = states.chunk(2, 1), normals.chunk(2, 1)
        return torch.cat([fine(fine(x, first), second), coarse(y, scheme.merged(first, second))], 1)

    return both


def time_loop(
    scheme: Scheme,
    dt: float,
    call: Call,
    kept: Sequence[int] = (),
    observe: Update | None = None,
    coupled: bool = False,
) -> Loop:
    """It carries the `kept` parts and then the state, and records the former.

    With none, it records the state.
    """
    step = coupled_stepper(scheme, dt, call.like) if coupled else scheme.stepper(dt, call.like)
    loop = Loop(
        [*kept, (1 + coupled) * (scheme.dynamics.size + scheme.carried)],
        call.like,
        advance=lambda *parts: [*parts[:-2], step(parts[-2], parts[-1])],
        observe=observe,
        noise=Noise((1 + coupled) * scheme.draws),
        recorded=len(kept) or 1,
        backend=call.backend,
    )
    call.tell_of_fallback(loop)
    return loop


def starter(scheme: Scheme, call: Call, backend: str) -> Update:
    """From states to the last part of a time loop's carry."""
    if not scheme.carried:
        return lambda x: [x]
    return Map(lambda x: [scheme.with_carried(x)], scheme.dynamics.size, call.like, backend)


def occasional_starter(scheme: Scheme, call: Call, loop: Loop) -> Update:
    """For runs that start seldom and never restart, where a GPU's binary would not pay."""
    return starter(scheme, call, "torch" if call.device.type == "cuda" else loop.backend)
