"""Finds where the user's functions are defined, such as x > 0 for a square root."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional
from torch.utils._python_dispatch import TorchDispatchMode

from .._dynamics.bounds import Bounds
from .._dynamics.dynamics import Dynamics
from .._foundation.precision import EPSILON
from .._foundation.trial_states import generic_states, trial_states
from ..kernels import phase

# No end is looked for beyond the first of these, and one within the second of zero is at zero.
_FAR, _NEAR_ZERO = 1e30, 1e-30
_BISECTIONS, _MOST_SUSPECTS = 64, 6
# The corners of a box are tried this share of the way in. Those of a curved region lie outside it.
_INSIDE = 1e-3
_GROWING = frozenset("exp expm1 exp2 cosh sinh pow mul sum prod".split())
_FAR_OFF = (1e3, 1e6)


class Domain(NamedTuple):
    """A box with these `ends`, or else a region that is `curved`."""

    ends: Bounds
    curved: bool


class _Overflow(TorchDispatchMode):
    """Notes whether a number left the range of its type, which says nothing of a domain."""

    seen = False

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = op(*args, **(kwargs or {})), op.overloadpacket.__name__.rstrip("_")
        if name in _GROWING and result.is_floating_point() and isinstance(args[0], Tensor):
            inputs = [arg for arg in args if isinstance(arg, Tensor)]
            lost = result.isinf().any() or (name == "exp" and not result.all())
            self.seen |= bool(lost and all(arg.isfinite().all() for arg in inputs))
        return result


def _key(x: Tensor) -> Tensor:
    """Whole numbers in the order of the floats, so that one bisection spans all sizes."""
    return x.abs().view(torch.int64) * x.sign().long()


def _float(key: Tensor) -> Tensor:
    return key.abs().view(torch.float64) * key.sign()


def _tidied(end: float, inwards: int) -> float:
    """The short decimal that `end` stands for, unless that lies outside."""
    short = float(f"{end:.5g}")
    return short if 0 <= (short - end) * inwards <= 2 * EPSILON * abs(end) else end


class _DomainSearch:
    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics, self._walls = dynamics, dynamics.geometry.walls
        self.is_defined = dynamics.is_defined

    def _repels(self, q: Tensor, axis: int) -> bool:
        """Whether at all of these positions the drift carries `axis` off faster than noise returns it."""
        dynamics, momenta = self._dynamics, self._dynamics.size - self._dynamics.dim
        x, place = functional.pad(q, (0, momenta)), momenta + axis
        variance = dynamics.noise(x)[..., place].square().sum(1)
        return bool((2 * dynamics.drift(x)[:, place] * q[:, axis] > variance).all())

    def is_outside(self, state: Tensor) -> bool:
        """Whether the functions are undefined there, and not for overflow."""
        with _Overflow() as overflow:
            defined = bool(self.is_defined(state[None]))
        return not (defined or overflow.seen)

    def outside(self, q: Tensor) -> list[Tensor]:
        """A few of these positions that lie outside the domain."""
        return list(filter(self.is_outside, q[~self.is_defined(q)][:_MOST_SUSPECTS]))

    def ends(self, anchor: Tensor, inwards: int, outside: list[Tensor]) -> tuple[float, ...]:
        """On one side of each axis through `anchor`.

        Beyond a gap a formula may be finite again, as √(h/(1 + h)) is below −1. That part is left
        out if the dynamics could not stay in it. The states `outside` show where gaps may be.
        """
        wall = self._walls.limits(anchor, strictly=True)[inwards < 0]
        far = wall.clamp(-_FAR, _FAR)
        found = [-inwards * math.inf] * len(anchor)

        def moved(axes: Tensor, places: Tensor) -> Tensor:
            return anchor.repeat(len(axes), 1).scatter(1, axes[:, None], places[:, None])

        every = torch.arange(len(anchor))
        ended = ~self.is_defined(moved(every, far))
        for state in outside:
            axes = every[~ended & (far.abs() == _FAR) & ((anchor - state) * inwards > 0)]
            for axis in axes[~self.is_defined(moved(axes, state[axes]))] if len(axes) else ():
                places = -inwards * (1 + state[axis].abs()) * state.new_tensor(_FAR_OFF)
                if self._repels(moved(axis.repeat(len(places)), places), int(axis)):
                    far[axis], ended[axis] = state[axis], True
        axes = every[ended]
        good, bad = _key(anchor[axes]), _key(far[axes])
        # Most ends are at zero, so the first two trials are on either side of it.
        zero = [_key(torch.full_like(far[axes], side * inwards * _NEAR_ZERO)) for side in (1, -1)]
        for turn in range(_BISECTIONS + len(zero)):
            middle = zero[turn] if turn < len(zero) else (good >> 1) + (bad >> 1) + (good & bad & 1)
            between = ((good - middle).sign() * (middle - bad).sign() > 0) & (
                (good != zero[0]) | (bad != zero[1])
            )
            if between.any():
                defined = between.clone()
                defined[between] = self.is_defined(moved(axes, _float(middle))[between])
                good, bad = middle.where(defined, good), middle.where(between & ~defined, bad)
        for axis, end, state in zip(axes, _float(good), moved(axes, _float(bad)), strict=True):
            if self.is_outside(state):
                found[axis] = 0.0 if abs(end) <= _NEAR_ZERO else _tidied(float(end), inwards)
        return tuple(found)


def defined_positions(dynamics: Dynamics) -> Tensor:
    """A few at which the functions are finite, or none if none is found."""
    generic = generic_states(dynamics.dim)
    if dynamics.start is not None:
        return dynamics.start[:, : dynamics.dim]
    for trials in map(dynamics.geometry.walls.clamped, trial_states(generic)):
        if (defined := dynamics.is_defined(trials)).any():
            return trials[defined]
    return generic[:0]


def find_domain(dynamics: Dynamics) -> Domain:
    """Of its functions, as far as it lies between the walls."""
    search, walls = _DomainSearch(dynamics), dynamics.geometry.walls
    generic, whole = generic_states(dynamics.dim), Domain(Bounds.none(dynamics.dim), False)
    states = torch.cat([generic, -generic, generic.abs(), -generic.abs()])
    states = walls.clamped(states[states.abs().amax(1).argsort()])
    if not (outside := search.outside(states)):
        return whole
    with phase("finding the domain"):
        inside = defined_positions(dynamics)
        if not len(inside):
            return whole
        # The first may lie in a part that is to be left out.
        mirrored = walls.clamped(torch.cat([inside[:1].abs(), -inside[:1].abs()]))
        for anchor in (inside[0], *mirrored[search.is_defined(mirrored)]):
            ends = Bounds(search.ends(anchor, 1, outside), search.ends(anchor, -1, outside))
            if not search.outside(ends.clamped(states).lerp(anchor, _INSIDE)):
                return Domain(ends, False)
        return whole._replace(curved=True)
