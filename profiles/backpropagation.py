"""Seconds to a gradient within 5%, against backpropagation through diffrax. Needs ".[peers]".

The peer differentiates the growth of Var(X) between two times, by which the start is forgotten. It
spends its whole tolerance on noise, and its seconds are scaled to that from a run of a few.
"""

import argparse
import math
import statistics
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from measuring import machine, verdict
from problems import in_a_fresh_process
from research import ROWS

_RTOL, _LEAD, _PATHS, _SECONDS = 0.05, 10, 4096, 4


class Peer(NamedTuple):
    """dy = drift(y, θ) dt + noise dW, where y[0] is the position."""

    drift: Callable
    noise: list[float]
    theta: float
    dt: float
    settling: float


class _Drawn(diffrax.AbstractPath):
    walk: jax.Array
    dt: float
    t0: float = 0
    t1: float = math.inf

    def evaluate(self, t0: jax.Array, t1: jax.Array, left: bool = True) -> jax.Array:
        early, late = (self.walk[jnp.round(t / self.dt).astype(int)] for t in (t0, t1))
        return late - early


def _kinetic(friction: float, force: Callable) -> tuple[Callable, list[float]]:
    drift = lambda y, theta: jnp.stack([y[1], force(y[0], theta) - friction * y[1]])
    return drift, [0, math.sqrt(2 * friction)]


PEERS = {
    "mobility-by-depth-20": Peer(*_kinetic(20, lambda q, a: -a * jnp.sin(q)), 1.0, 0.05, 60),
    "kinetic-diffusion-by-force": Peer(*_kinetic(0.5, lambda q, F: F - jnp.sin(q)), 0.5, 0.1, 20),
    "diffusion-by-force": Peer(lambda x, F: F - jnp.sin(x), [math.sqrt(0.2)], 1.0, 0.1, 15),
}


def slopes_of(peer: Peer) -> Callable:
    """From a key to one estimate of the derivative for each path."""

    def positions(theta: jax.Array, key: jax.Array) -> jax.Array:
        # A Brownian path that is drawn beforehand is several times faster than diffrax's tree.
        steps = round(2 * peer.settling / peer.dt)
        walk = math.sqrt(peer.dt) * jax.random.normal(key, (steps + 2, 1)).cumsum(0)
        path = _Drawn(walk, peer.dt)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, theta: peer.drift(y, theta)),
            diffrax.ControlTerm(lambda t, y, theta: jnp.array(peer.noise)[:, None], path),
        )
        end = 2 * peer.settling
        return diffrax.diffeqsolve(
            *(terms, diffrax.Heun(), 0, end, peer.dt, jnp.zeros(len(peer.noise)), theta),
            saveat=diffrax.SaveAt(ts=[peer.settling, end]),
            adjoint=diffrax.RecursiveCheckpointAdjoint(steps + 2),
            max_steps=steps + 2,
        ).ys[:, 0]

    def slopes(key: jax.Array) -> jax.Array:
        def growth(thetas: jax.Array) -> jax.Array:
            x = jax.vmap(positions)(thetas, jax.random.split(key, _PATHS))
            early, late = jnp.square(x - x.mean(0)).sum(0)
            return (late - early) / (2 * peer.settling)

        return jax.grad(growth)(jnp.full(_PATHS, peer.theta))

    return jax.jit(slopes)


def peer_seconds(name: str) -> float:
    slopes, began = slopes_of(PEERS[name]), time.perf_counter()
    found = [slopes(jax.random.key(0)).block_until_ready()]
    compiled = time.perf_counter()
    while time.perf_counter() < compiled + _SECONDS:
        found.append(slopes(jax.random.key(len(found))).block_until_ready())
    each, all_ = (time.perf_counter() - compiled) / (len(found) - 1), jnp.concatenate(found)
    truth, stderr = ROWS[name].truth, float(all_.std()) / math.sqrt(len(all_))
    seconds = compiled - began - each + each * len(found) * (stderr / (_RTOL * truth)) ** 2
    print(
        f"{name}: diffrax gives {float(all_.mean()):.3g} ± {stderr:.2g} for {truth:.3g}, so {seconds:.3g} s"
    )
    return seconds


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    given, met = parser.parse_args(), []
    print(machine())
    for name in PEERS:
        theirs = peer_seconds(name)
        # At the row's own tolerance, which is 25 times tighter.
        runs = [in_a_fresh_process(name, seed, ROWS[name].seconds) for seed in range(given.seeds)]
        ours = statistics.median(
            run["seconds"] if run.get("converged") and run["score"] < 3 else math.inf
            for run in runs
        )
        met.append(verdict(f"its seconds over our {ours:.1f}", theirs / ours, least=_LEAD))
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
