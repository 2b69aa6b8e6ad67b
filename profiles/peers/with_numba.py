"""numba: blocks of replicas in parallel, the innermost loops running over a block's replicas.

The formulas are repeated here as loops, because array expressions would allocate at every step.
Arithmetic vectorises. Without Intel's SVML, sin, cos and exp remain scalar library calls.
"""

import math

import numba
import numpy as np
from numba.typed import List
from numpy import float32, ndarray

from . import workloads
from .workloads import CORES, STEPS, Layers, Run, require_cpu

BLOCK = 128  # replicas whose activations stay in cache
PAPER, COMBINED, MULTISCALE, ROTORS = range(4)
KINDS = {
    "langevin": PAPER,
    "langevin-combined": COMBINED,
    "multiscale": MULTISCALE,
    "rotors": ROTORS,
}

# One Python float in an expression would turn all of it into float64.
HALF, ONE, TWO = float32([0.5, 1, 2])
DT, ROOT_DT = float32([workloads.DT, math.sqrt(workloads.DT)])
DECAY, SPREAD, DELTA = float32([workloads.DECAY, workloads.SPREAD, workloads.DELTA])
ALPHA, X1, X2 = float32([workloads.ALPHA, workloads.X1, workloads.X2])

OPTIONS = {"fastmath": True, "error_model": "numpy"}
jit = numba.njit(**OPTIONS)


@jit
def _force(kind: int, x: ndarray, force: ndarray, trig: ndarray) -> None:
    """Fill `force`, leaving the sines and cosines in `trig` for the network to reuse."""
    n, size = force.shape
    if kind == MULTISCALE:
        for k in range(size):
            force[0, k], force[1, k] = -x[0, k] - ALPHA * x[1, k], ALPHA * x[0, k] - x[1, k]
    elif kind == ROTORS:
        for i in range(n):
            after = (i + 1) % n
            for k in range(size):
                trig[i, k] = math.sin(x[after, k] - x[i, k])
        for i in range(n):
            for k in range(size):
                force[i, k] = HALF * (trig[i, k] - trig[i - 1, k] - math.sin(x[i, k]))
    else:
        for k in range(size):
            a, b = x[0, k], x[1, k]
            s1, s2, c1, c2 = math.sin(a), math.sin(b), math.cos(a), math.cos(b)
            trig[0, k], trig[1, k], trig[2, k], trig[3, k] = s1, s2, c1, c2
            force[0, k], force[1, k] = -s1 * (TWO * c1 + DELTA * c2), -s2 * (HALF + DELTA * c1)


@jit
def _step(kind: int, x: ndarray, force: ndarray, trig: ndarray, rng: np.random.Generator) -> None:
    n, size = force.shape
    noise = rng.standard_normal((n, size), float32)
    for i in range(n):
        if kind == MULTISCALE:
            for k in range(size):
                x[i, k] += DT * force[i, k] + ROOT_DT * noise[i, k]
        else:
            for k in range(size):
                before = x[n + i, k] + HALF * DT * force[i, k]
                after = DECAY * before + SPREAD * noise[i, k]
                x[i, k] += HALF * DT * (before + after)
                x[n + i, k] = after
    _force(kind, x, force, trig)
    if kind != MULTISCALE:
        for i in range(n):
            for k in range(size):
                x[n + i, k] += HALF * DT * force[i, k]


@jit
def _dense(weight: ndarray, bias: ndarray, u: ndarray, out: ndarray) -> None:
    """One tanh layer on u[value, ∂p₁, ∂p₂ or L][unit, replica], as in `workloads.generator`."""
    for i in range(len(weight)):
        z, d1, d2, lz = out[0, i], out[1, i], out[2, i], out[3, i]
        for part in range(4):
            row = out[part, i]
            row[:] = bias[i] if part == 0 else 0
            for j in range(weight.shape[1]):
                w, source = weight[i, j], u[part, j]
                for k in range(len(row)):
                    row[k] += w * source[k]
        for k in range(len(z)):  # apart, so that the next loop vectorises
            z[k] = math.exp(min(TWO * z[k], float32(40)))
        for k in range(len(z)):
            t = ONE - TWO / (z[k] + ONE)  # several times faster than the library's tanh
            slope = ONE - t * t
            lz[k] = slope * (lz[k] - TWO * t * (d1[k] * d1[k] + d2[k] * d2[k]))
            z[k], d1[k], d2[k] = t, slope * d1[k], slope * d2[k]


@jit
def _add_g(
    kind: int, x: ndarray, force: ndarray, trig: ndarray, net: tuple, scale: float, total: ndarray
) -> None:
    size = len(total)
    if kind == MULTISCALE:
        for k in range(size):
            total[k] += scale * (X1 * x[1, k] - X2 * x[0, k])
        return
    for k in range(size):
        total[k] += scale * x[len(force), k]
    if kind != COMBINED:
        return
    w1, bias1, w2, bias2, w3, u, first, second = net
    for k in range(size):
        s1, s2, c1, c2, p1, p2 = trig[0, k], trig[1, k], trig[2, k], trig[3, k], x[2, k], x[3, k]
        b1, b2 = force[0, k] - p1, force[1, k] - p2
        z = s1, s2, c1, c2, p1, p2, HALF * (p1 * p1 + p2 * p2)
        lz = c1 * p1, c2 * p2, -s1 * p1, -s2 * p2, b1, b2, p1 * b1 + p2 * b2 + TWO
        for j in range(7):
            u[0, j, k], u[3, j, k] = z[j], lz[j]
        u[1, 4, k], u[1, 6, k], u[2, 5, k], u[2, 6, k] = ONE, p1, ONE, p2
    _dense(w1, bias1, u, first)
    _dense(w2, bias2, first, second)
    for j in range(len(w3)):
        for k in range(size):
            total[k] += scale * w3[j] * second[3, j, k]


@jit
def _block(kind: int, x: ndarray, weights: tuple, rng: np.random.Generator) -> ndarray:
    size = x.shape[1]
    n = len(x) if kind == MULTISCALE else len(x) // 2
    force, trig = np.empty((n, size), float32), np.empty((max(n, 4), size), float32)
    f, total = np.zeros(size, float32), np.zeros(size, float32)
    w1, bias1, w2, bias2, w3 = weights
    u = np.zeros((4, 7, size), float32)
    first, second = np.empty((4, len(w1), size), float32), np.empty((4, len(w2), size), float32)
    net = w1, bias1, w2, bias2, w3, u, first, second
    _force(kind, x, force, trig)
    sign = -ONE if kind == COMBINED else ONE  # ψ*(q, p) = −ψ(q, −p)
    flipped = x.copy()
    flipped[n:] *= sign
    _add_g(kind, flipped, force, trig, net, sign, f)
    _add_g(kind, x, force, trig, net, HALF, total)
    for step in range(1, STEPS + 1):
        _step(kind, x, force, trig, rng)
        _add_g(kind, x, force, trig, net, HALF if step == STEPS else ONE, total)
    return DT * f * total


@numba.njit(parallel=True, **OPTIONS)
def _simulate(kind: int, starts: ndarray, weights: List, rngs: List) -> ndarray:
    samples = np.empty(len(starts), float32)
    for thread in numba.prange(len(rngs)):
        i = np.int64(thread)
        begin, end = len(starts) * i // len(rngs), len(starts) * (i + 1) // len(rngs)
        for low in range(begin, end, BLOCK):
            high = min(low + BLOCK, end)
            samples[low:high] = _block(kind, starts[low:high].T.copy(), weights[0], rngs[i])
    return samples


def prepare(
    workload: str, starts: ndarray, layers: Layers | None = None, device: str = "cpu"
) -> Run:
    require_cpu(device)
    kind = KINDS[workload]
    # Placeholders of the same types let one compilation serve every workload.
    (w1, bias1), (w2, bias2), (w3, _) = layers or [(np.zeros((1, 1)), np.zeros(1))] * 3
    # In a list, because `prange` cannot pass a tuple of arrays on to its threads.
    weights = List([tuple(np.array(a, float32, order="C") for a in (w1, bias1, w2, bias2, w3[0]))])

    def run(seed: int) -> ndarray:
        # A Generator draws float32 by the ziggurat, far faster than numba's `np.random.randn`.
        streams = np.random.SeedSequence(seed).spawn(CORES)
        rngs = List(np.random.Generator(np.random.SFC64(stream)) for stream in streams)
        return _simulate(kind, starts, weights, rngs)

    return run
