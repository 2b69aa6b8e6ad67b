"""JAX: one jitted `lax.scan` over time for each block of replicas."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np

from .workloads import CORES, DT, STEPS, WORKLOADS, Array, Layers, Run, require_cpu, split

BLOCK = 1024  # replicas whose activations stay in cache

# Left alone, XLA repeats a sine in every loop that uses it, and fuses the features into the first
# layer: 2 to 3 times the cost. Barriers stop both, if the pass that removes them is switched off.
once = jax.lax.optimization_barrier
KEEP_BARRIERS = {"xla_disable_hlo_passes": "cse_barrier_expander"}
xp = SimpleNamespace(
    sin=lambda a: once(jnp.sin(a)),
    cos=lambda a: once(jnp.cos(a)),
    tanh=jnp.tanh,
    stack=lambda rows: once(jnp.stack(rows)),
)


def prepare(
    workload: str, starts: np.ndarray, layers: Layers | None = None, device: str = "cpu"
) -> Run:
    system = WORKLOADS[workload]

    def simulate(key: Array, x: list[Array]) -> Array:
        def advance(carry: tuple, key: Array) -> tuple[tuple, None]:
            x, force, total = carry
            # Reading before stepping keeps XLA from repeating the step inside the observable.
            total += DT * system.g(xp, x, force, layers)
            noise = once(jax.random.normal(key, (system.noises, len(total))))
            return (*system.step(xp, x, force, noise), total), None

        carry = x, system.force(xp, x), jnp.zeros_like(x[0])
        (end, _, left), _ = jax.lax.scan(advance, carry, jax.random.split(key, STEPS))
        return system.sample(xp, x, end, left, layers)

    return on_all_cores(simulate, starts, device)


def on_all_cores(
    simulate: Callable[[Array, list[Array]], Array], starts: np.ndarray, device: str
) -> Run:
    """Jit `simulate(key, x)` and share its blocks among threads: XLA keeps a loop on one core."""
    require_cpu(device)
    cpu = jax.devices("cpu")[0]
    blocks = [jax.device_put(list(block), cpu) for block in split(starts, BLOCK, CORES)]

    @partial(jax.jit, compiler_options=KEEP_BARRIERS)
    def seeded(seed: Array, index: Array, x: list[Array]) -> Array:
        # On a CPU, Philox is 3 times as fast as the default generator.
        return simulate(jax.random.fold_in(jax.random.key(seed, impl="philox2x32"), index), x)

    def run(seed: int) -> np.ndarray:
        with ThreadPoolExecutor(CORES) as pool:
            parts = pool.map(lambda i: np.asarray(seeded(seed, i, blocks[i])), range(len(blocks)))
            return np.concatenate(list(parts))[: len(starts)]

    return run
