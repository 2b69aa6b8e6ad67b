"""JAX on a fluid and on a regression: hand-derived forces in a jitted `lax.scan`, a block to a core."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

Force = Callable[[jax.Array], jax.Array]


def _wca_weight(square: jax.Array) -> jax.Array:
    inverse = 1 / square
    s = inverse**3
    return jnp.where((square < 2 ** (1 / 3)) & (square > 0), 24 * s * (2 * s - 1) * inverse, 0)


def wca_forces(count: int, box: float) -> dict[str, Force]:
    """For positions (3·count, replicas), in each of the ways that might be the fastest."""
    i, j = np.triu_indices(count, 1)

    def nearest(gap: jax.Array) -> jax.Array:
        return gap - box * jnp.round(gap * (1 / box))

    def listed(q: jax.Array) -> jax.Array:
        q = q.reshape(count, 3, -1)
        gap = nearest(q[i] - q[j])
        push = _wca_weight((gap * gap).sum(1, keepdims=True)) * gap
        return jnp.zeros_like(q).at[i].add(push).at[j].add(-push).reshape(3 * count, -1)

    def broadcast(q: jax.Array) -> jax.Array:
        gaps = [nearest(x[:, None] - x[:, :, None]) for x in (q[axis::3].T for axis in range(3))]
        weight = _wca_weight(sum(gap * gap for gap in gaps))
        return jnp.stack([(weight * gap).sum(1).T for gap in gaps], 1).reshape(3 * count, -1)

    def by_particle(q: jax.Array) -> jax.Array:
        axes = [q[axis::3] for axis in range(3)]

        def add(other: jax.Array, forces: list[jax.Array]) -> list[jax.Array]:
            gaps = [nearest(x - x[other]) for x in axes]
            weight = _wca_weight(sum(gap * gap for gap in gaps))
            return [force + weight * gap for force, gap in zip(forces, gaps, strict=True)]

        forces = jax.lax.fori_loop(0, count, add, [jnp.zeros_like(x) for x in axes])
        return jnp.stack(forces, 1).reshape(3 * count, -1)

    return {"listed": listed, "broadcast": broadcast, "by particle": by_particle}


def regression_forces(data: np.ndarray, labels: np.ndarray) -> dict[str, Force]:
    return {
        "columns": lambda w: data.T @ (labels[:, None] - jax.nn.sigmoid(data @ w)) - w,
        "rows": lambda w: ((labels - jax.nn.sigmoid(w.T @ data.T)) @ data).T - w,
    }


def prepare(
    force: Force, starts: np.ndarray, dt: float, steps: int, inertia: bool, cores: int
) -> Callable[[], np.ndarray]:
    """BAOAB with `inertia`, and otherwise Euler. Each core moves a copy of `starts`."""
    kept = math.exp(-dt)

    def baoab(state: tuple, z: jax.Array) -> tuple:
        q, p, f = state
        p = p + dt / 2 * f
        hot = kept * p + math.sqrt(1 - kept**2) * z
        q = q + dt / 2 * (p + hot)
        f = force(q)
        return q, hot + dt / 2 * f, f

    def euler(state: tuple, z: jax.Array) -> tuple:
        return (state[0] + dt * force(state[0]) + math.sqrt(2 * dt) * z,)

    @jax.jit
    def simulate(seed: int, q: jax.Array) -> jax.Array:
        def advance(state: tuple, key: jax.Array) -> tuple[tuple, None]:
            return (baoab if inertia else euler)(state, jax.random.normal(key, q.shape)), None

        keys = jax.random.split(jax.random.key(seed, impl="philox2x32"), steps + 1)
        start = (q, jax.random.normal(keys[0], q.shape), force(q)) if inertia else (q,)
        return jax.lax.scan(advance, start, keys[1:])[0][0]

    def run() -> np.ndarray:
        with ThreadPoolExecutor(cores) as pool:
            ends = pool.map(lambda seed: np.asarray(simulate(seed, starts.T)).T, range(cores))
            return np.concatenate(list(ends))

    return run
