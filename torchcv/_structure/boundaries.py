"""Checks at the edges of the state space: that the SDE keeps to them, and that a ψ respects them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._foundation.functions import Function, UserFunction
from .._foundation.given import parameters_behind
from .._foundation.precision import LOOSE_ROUNDING
from .._foundation.seeds import fixed_normals
from ..kernels import jet
from .scales import SOME, Scales

# Of the resolution: the distance from an end at which the limit there is read.
_BESIDE = 1e-9
# The least power of the distance with which σσᵀμ vanishes at an end that needs no wall.
_LEAST_POWER = 1e-3
# A curved edge is natural where the noise has shrunk, or the drift grown, by this factor.
_SINGULAR, _BISECTIONS = 100, 30
# The power with which a slope diverges at an end is read from two distances in this ratio. A
# smaller power than the least may be noise.
_FARTHER, _LEAST_GROWTH = 100, 0.01


def _on_side(scales: Scales, axis: int, place: float) -> Tensor:
    """The typical states that lie nearest to a bound, moved onto it."""
    x = scales.states[(scales.states[:, axis] - place).abs().argsort()[:SOME]].clone()
    x[:, axis] = place
    return x


class _End(NamedTuple):
    """States `x` just inside an end, and the `power` of the distance with which σσᵀμ vanishes."""

    axis: int
    place: float
    inwards: int
    x: Tensor
    power: Tensor


def _reached_ends(scales: Scales) -> Iterator[_End]:
    dynamics = scales.dynamics
    walls = set(dynamics.geometry.walls.sides())
    for axis, place, inwards in dynamics.geometry.ends.sides():
        length = float(scales.resolution[axis])
        far = (scales.states[:, axis] - place).abs().min() > length
        if far or any(a == axis and i == inwards and (p - place) * i >= 0 for a, p, i in walls):
            continue
        distance = max(_BESIDE * length, 1e-12 * abs(place))
        x = _on_side(scales, axis, place + inwards * distance)
        if dynamics.has_momenta:
            # The force and kT take the places of the drift and the diffusivity.
            spread = dynamics.thermal_spread(x)[axis]
            x[:, dynamics.dim :] = 0
            push = dynamics.drift(x)[:, dynamics.dim + axis]
            x[:, dynamics.dim + axis] = spread
            strength = spread * dynamics.position_drift(x)[:, axis]
        else:
            push, strength = dynamics.drift(x)[:, axis], dynamics.diffusivity(x)[:, axis]
        yield _End(axis, place, inwards, x, inwards * push * distance / strength)


def _unnatural_end(scales: Scales) -> str | None:
    for axis, place, inwards, _, power in _reached_ends(scales):
        if (power < _LEAST_POWER).any():
            return f"{'below' if inwards > 0 else 'above'} {place:g} in coordinate {axis}"
    return None


def _unnatural_edge(scales: Scales) -> str | None:
    """Bisects between typical states and nearby ones that lie outside."""
    dynamics, dim = scales.dynamics, scales.dynamics.dim
    normals = fixed_normals(*scales.states.shape)
    trials = scales.states + 0.3 * scales.resolution * normals / dim**0.5

    def defined(x: Tensor) -> Tensor:
        return dynamics.is_defined(x[:, :dim])[:, None]

    lost = ~defined(trials)[:, 0]
    typical, bad = scales.states[lost][:SOME], trials[lost][:SOME]
    if not len(typical):
        return None
    good = typical
    for _ in range(_BISECTIONS):
        middle = (good + bad) / 2
        good, bad = middle.where(inside := defined(middle), good), bad.where(inside, middle)
    least = [torch.linalg.svdvals(dynamics.noise(x))[:, -1] for x in (good, typical)]
    pushes = [dynamics.drift(x).norm(dim=1) for x in (good, typical)]
    natural = (_SINGULAR * least[0] < least[1]) | (pushes[0] > _SINGULAR * pushes[1])
    if natural.double().mean() > 0.5:
        return None
    place = ", ".join(f"{number:.4g}" for number in good[~natural][0, :dim][:6].tolist())
    return f"beyond [{place}]"


def open_edge(scales: Scales) -> str | None:
    """Where trajectories reach the edge of the functions' domain with nothing to hold them."""
    return _unnatural_edge(scales) if scales.dynamics.geometry.curved else _unnatural_end(scales)


class Obliqueness(NamedTuple):
    """Whether a wall moves other coordinates than its own, and a `Dynamics.shear` that undoes it."""

    is_oblique: bool
    shear: Tensor | None

    @property
    def is_lasting(self) -> bool:
        """Whether it is oblique in all linear coordinates."""
        return self.is_oblique and self.shear is None


def parameter_turns_a_wall(scales: Scales) -> bool:
    """Whether one changes the way in which a wall reflects, and so what a ψ must respect."""
    for axis, place, inwards in scales.dynamics.geometry.walls.sides():
        beyond = _on_side(scales, axis, place - inwards * float(scales.resolution[axis]))
        moved = scales.dynamics.mirrored(beyond) / scales.resolution
        if moved.requires_grad:
            total = (moved * torch.arange(moved.numel()).view_as(moved).square().cos()).mean()
            leaves = parameters_behind(total)
            slopes = torch.autograd.grad(total, leaves, retain_graph=True, materialize_grads=True)
            pairs = zip(slopes, leaves, strict=True)
            if any(
                slope.norm() * (leaf.detach().norm() or 1) > LOOSE_ROUNDING for slope, leaf in pairs
            ):
                return True
    return False


def leaking_wall(psi: Function, scales: Scales) -> tuple[int, float] | None:
    """The axis and the place of a wall whose reflection changes ψ, if there is one."""
    dynamics = scales.dynamics
    for axis, place, inwards in dynamics.geometry.walls.sides():
        x, length = _on_side(scales, axis, place), float(scales.resolution[axis])
        beyond = x.clone()
        beyond[:, axis] -= inwards * LOOSE_ROUNDING * length
        move = dynamics.mirrored(beyond) - beyond
        if dynamics.has_momenta:
            move[:, : dynamics.dim] = 0
            change = psi(x + move) - psi(x)
        else:
            change = jet(psi, x, move[:, None] / (2 * LOOSE_ROUNDING))[1][:, 0]
        allowed = LOOSE_ROUNDING * psi(torch.cat([x, scales.states[:SOME]])).std(0)
        if not (change.abs() <= allowed).all():
            return axis, place
    return None


def _leaking_end(psi: Function, scales: Scales) -> _End | None:
    """One at which ψ's slope grows so fast that Lψ has no variance, or even a mean."""
    for end in _reached_ends(scales):
        farther, along = end.x.clone(), torch.eye(end.x.shape[1]).to(end.x)[None, end.axis]
        farther[:, end.axis] = end.place + _FARTHER * (end.x[:, end.axis] - end.place)
        near, far = (jet(psi, x, along)[1].abs().mean((0, 1)) for x in (end.x, farther))
        growth = (near / far).log().nan_to_num(0).max() / math.log(_FARTHER)
        if growth > max(float(end.power.min()) / 2, _LEAST_GROWTH):
            return end
    return None


def require_no_leak(psi: UserFunction, scales: Scales) -> None:
    """The identities behind a control hold only if no flux of ψ passes through a boundary."""
    if end := _leaking_end(psi, scales):
        raise ValueError(
            f"{psi.name} must have a bounded slope where trajectories meet the end of the domain, or "
            f"it would bias the result, but its slope diverges at {end.place:g} in coordinate {end.axis}"
        )
    if wall := leaking_wall(psi, scales):
        kinetic = scales.dynamics.has_momenta
        need = "keep its value as the momentum turns" if kinetic else "have no slope along σσᵀn"
        raise ValueError(
            f"{psi.name} must {need} at the walls, or it would bias the result, but it does not at "
            f"{wall[1]:g} in coordinate {wall[0]}. Let it depend on such functions as "
            "cos(π(x − low)/(high − low)), or use the default features of train"
        )
