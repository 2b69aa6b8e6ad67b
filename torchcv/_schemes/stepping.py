"""Fused time loops, for any scheme."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torch import Tensor

from .._call import Call
from ..kernels import Loop, Map, Noise, Unchanging, Update, sent_like
from .scheme import Scheme, Step


def time_loop(
    scheme: Scheme,
    dt: float,
    call: Call,
    kept: Sequence[int] = (),
    observe: Update | None = None,
    matched: bool = False,
) -> Loop:
    """It carries the `kept` parts and then the state, and records the former.

    With none, it records the state. `matched` noise is cheaper, and has a stream of its own.
    """
    step, noise = scheme.stepper(dt, call.like), Noise(scheme.draws, matched=matched)
    return scheme_loop(scheme, _of_last_part(step), noise, call, kept, len(kept) or 1, observe)


def paired_steps(scheme: Scheme, dt: float, coarse: bool, like: Tensor) -> Update:
    """Takes two steps of `dt` at a time. If `coarse` they are 2·dt and 0, on the same Brownian path.

    The two differ only in numbers that they capture, so one binary serves both.
    """
    first, second = (scheme.stepper(each, like) for each in ((2 * dt, 0) if coarse else (dt, dt)))
    own, other = sent_like([math.sqrt(0.5)] * 2 if coarse else [1, 0], like).unbind()

    def both(state: Tensor, draws: Tensor) -> Tensor:
        early, late = draws.chunk(2, 1)
        return second(first(state, own * early + other * late), late)

    return Unchanging(_of_last_part(both))


def _of_last_part(step: Step) -> Update:
    return lambda *parts: [*parts[:-2], step(parts[-2], parts[-1])]


def scheme_loop(
    scheme: Scheme,
    advance: Update,
    noise: Noise,
    call: Call,
    kept: Sequence[int],
    recorded: int,
    observe: Update | None,
) -> Loop:
    """It records the first `recorded` parts, and tells the call if it cannot be fused."""
    loop = Loop(
        [*kept, scheme.dynamics.size + scheme.carried],
        call.like,
        advance=advance,
        observe=observe,
        noise=noise,
        recorded=recorded,
        backend=call.backend,
    )
    call.tell_of_fallback(loop)
    return loop


def starter(scheme: Scheme, call: Call, backend: str) -> Update:
    """From states to the last part of a time loop's carry."""
    if not scheme.carried:
        return lambda x: [x]
    return Map(lambda x: [scheme.with_carried(x)], scheme.dynamics.size, call.like, backend)


def occasional_starter(scheme: Scheme, call: Call, backend: str) -> Update:
    """For runs that start seldom and never restart, where a GPU's binary would not pay."""
    return starter(scheme, call, "torch" if call.device.type == "cuda" else backend)
