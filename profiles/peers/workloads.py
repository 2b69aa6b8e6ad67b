"""The workloads' formulas, written once over an array module `xp` (torch or jax.numpy).

A state is a sequence of coordinates, each an array over the replicas, so that every operation
runs along contiguous memory. Mass, friction and β are 1, and forces are derived by hand.
Positions are not wrapped: by time T they have moved too little to lose precision.
"""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

Array = Any
Namespace = Any  # anything with sin, cos, tanh and stack
Rows = Sequence[Array]
Layers = Sequence[tuple[Array, Array]]  # (weight[out, in], bias) of a tanh network
Run = Callable[[int], np.ndarray]

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

TIME, DT = 5.0, 0.01
STEPS = round(TIME / DT)
DELTA = 0.5  # the coupling in the paper's potential
ALPHA, X1, X2 = 1.0, -0.0057, 1.73  # the fast process's rotation, and the frozen slow state
DECAY, SPREAD = math.exp(-DT), math.sqrt(-math.expm1(-2 * DT))  # BAOAB's exact O step


def require_cpu(device: str) -> None:
    if device != "cpu":
        raise ValueError(f"this peer is written for device 'cpu', found {device!r}")


def split(starts: np.ndarray, most: int, threads: int) -> list[np.ndarray]:
    """Blocks shaped (coordinates, ≤ `most`), padded to one size so that they compile once."""
    count = threads * math.ceil(len(starts) / (threads * most))
    padded = np.pad(starts, [(0, -len(starts) % count), (0, 0)])
    return [block.T.copy() for block in np.split(padded, count)]


def paper_force(xp: Namespace, q: Rows) -> Rows:
    """−∇V for V = −(cos 2q₁ + cos q₂)/2 − δ cos q₁ cos q₂."""
    c1, c2 = xp.cos(q[0]), xp.cos(q[1])
    return [xp.sin(q[0]) * (-2 * c1 - DELTA * c2), xp.sin(q[1]) * (-0.5 - DELTA * c1)]


def rotor_force(xp: Namespace, q: Rows) -> Rows:
    """−∇V for V = −Σ cos(qᵢ)/2 − Σ cos(qᵢ₊₁ − qᵢ)/2 on a ring."""
    n = len(q)
    bond = [xp.sin(q[(i + 1) % n] - q[i]) for i in range(n)]
    return [0.5 * (bond[i] - bond[i - 1] - xp.sin(q[i])) for i in range(n)]


def fast_drift(xp: Namespace, y: Rows) -> Rows:
    return [-ALPHA * y[1] - y[0], ALPHA * y[0] - y[1]]


def generator(xp: Namespace, x: Rows, force: Rows, layers: Layers) -> Array:
    """Lψ, exactly, by carrying each unit's value, momentum derivatives and L through the layers.

    That takes at most 4 products a layer, where finite differences take 7 and as many tanh.
    """
    q1, q2, p1, p2 = x
    s1, s2, c1, c2 = xp.sin(q1), xp.sin(q2), xp.cos(q1), xp.cos(q2)
    b1, b2 = force[0] - p1, force[1] - p2
    z = xp.stack([s1, s2, c1, c2, p1, p2, (p1 * p1 + p2 * p2) / 2])
    lz = xp.stack([c1 * p1, c2 * p2, -s1 * p1, -s2 * p2, b1, b2, p1 * b1 + p2 * b2 + 2])
    for depth, (w, bias) in enumerate(layers[:-1]):
        if depth == 0:  # only two features depend on each momentum
            d1, d2 = w[:, 4:5] + w[:, 6:] * p1, w[:, 5:6] + w[:, 6:] * p2
        else:
            d1, d2 = w @ d1, w @ d2
        z = xp.tanh(w @ z + bias[:, None])
        slope = 1 - z * z
        lz = slope * (w @ lz - 2 * z * (d1 * d1 + d2 * d2))
        if depth < len(layers) - 2:
            d1, d2 = slope * d1, slope * d2
    return layers[-1][0][0] @ lz


@dataclass(frozen=True)
class Workload:
    """A system and its observable. `field` is its force if `inertial`, else its whole drift."""

    field: Callable[[Namespace, Rows], Rows]
    noises: int
    inertial: bool = True
    controlled: bool = False

    def force(self, xp: Namespace, x: Rows) -> Rows:
        return self.field(xp, x[: self.noises])

    def g(self, xp: Namespace, x: Rows, force: Rows, layers: Layers) -> Array:
        if not self.inertial:
            return X1 * x[1] - X2 * x[0]
        p1 = x[self.noises]
        return p1 + generator(xp, x, force, layers) if self.controlled else p1

    def f(self, xp: Namespace, x: Rows, force: Rows, layers: Layers) -> Array:
        if self.controlled:  # ψ*(q, p) = −ψ(q, −p)
            return -self.g(xp, [x[0], x[1], -x[2], -x[3]], force, layers)
        return self.g(xp, x, force, layers)

    def step(self, xp: Namespace, x: Rows, force: Rows, noise: Rows) -> tuple[Rows, Rows]:
        """The next state and its force, by BAOAB if inertial and else by Euler–Maruyama."""
        if not self.inertial:
            x = _add(_add(x, DT, force), math.sqrt(DT), noise)
            return x, self.field(xp, x)
        p = _add(x[self.noises :], DT / 2, force)
        q = _add(x[: self.noises], DT / 2, p)
        p = _add([DECAY * row for row in p], SPREAD, noise)
        q = _add(q, DT / 2, p)
        force = self.field(xp, q)
        return [*q, *_add(p, DT / 2, force)], force

    @property
    def sigma(self) -> float:
        """The amplitude of the noise, which drives the last `noises` coordinates."""
        return math.sqrt(2) if self.inertial else 1.0

    def drift(self, xp: Namespace, x: Rows, layers: Layers) -> Rows:
        """The drift of (x, ∫g dt), for the general SDE solvers."""
        force, p = self.force(xp, x), x[self.noises :]
        dx = [*p, *(a - b for a, b in zip(force, p, strict=True))] if self.inertial else force
        return [*dx, self.g(xp, x, force, layers)]

    def sample(self, xp: Namespace, start: Rows, end: Rows, left: Array, layers: Layers) -> Array:
        """f(X₀)∫g dt by the trapezoid rule, from `left`, the integral by the left-point rule."""
        force = self.force(xp, start)
        change = self.g(xp, end, self.force(xp, end), layers) - self.g(xp, start, force, layers)
        return self.f(xp, start, force, layers) * (left + DT / 2 * change)


def _add(x: Rows, scale: float, y: Rows) -> Rows:
    return [row + scale * y[i] for i, row in enumerate(x)]


WORKLOADS = {
    "langevin": Workload(paper_force, 2),
    "langevin-combined": Workload(paper_force, 2, controlled=True),
    "multiscale": Workload(fast_drift, 2, inertial=False),
    "rotors": Workload(rotor_force, 5),
}
