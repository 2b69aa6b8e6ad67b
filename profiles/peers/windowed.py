"""The work of `estimate` on the paper's system, for torch.compile and JAX.

A step takes matched noise, from one random byte a draw. Every few steps a read adds to the double
sum Σₜ Σₛ≤ₜ f(Xₛ) g(Xₜ), to the same of every other read, and to the squares of f and g. The peers
are spared Kahan's summation.
"""

from typing import NamedTuple

import numpy as np

from .workloads import STEPS, WORKLOADS, Array, Layers, Namespace, Rows, Run, Workload

# v(a + bv⁸) has the first five moments of a normal, for v evenly spread over 256 values in [−1, 1].
_A, _B = 1.31492249, 1.30168836


def matched(byte: Array) -> Array:
    v = byte * (2 / 255) - 1
    square = v * v
    fourth = square * square
    return v * (_A + _B * fourth * fourth)


class Windowed(NamedTuple):
    """`stride` is the steps between reads, as `estimate` chooses them for this system."""

    system: Workload
    stride: int

    def read(
        self, xp: Namespace, x: Rows, force: Rows, sums: Rows, weight: Array, layers: Layers
    ) -> Rows:
        """`weight` is 0 and 2 in turn. The first sum is the double one."""
        system, (double, single, sparse_double, sparse, *squares) = self.system, sums
        g = system.g(xp, x, force, layers)
        f = system.f(xp, x, force, layers) if system.controlled else g
        return [
            double + (single + f / 2) * g,
            single + f,
            sparse_double + (sparse + weight / 2 * f) * (weight * g),
            sparse + weight * f,
            *(total + each * each for total, each in zip(squares, (f, g), strict=False)),
        ]

    @property
    def sums(self) -> int:
        return 5 + self.system.controlled


WINDOWED = {
    "estimate": Windowed(WORKLOADS["langevin"], 4),
    "estimate-combined": Windowed(WORKLOADS["langevin-combined"], 2),
}


def prepare_compiled(workload: str, starts: np.ndarray, layers: Layers | None, device: str) -> Run:
    import torch

    from .with_torch import for_inductor, on_all_cores, to_device

    work, layers, xp = WINDOWED[workload], to_device(layers, device), for_inductor(device)
    system = work.system

    def advance(x: Rows, force: Rows, sums: Rows, weight: Array, noise: Array) -> tuple:
        for draws in noise:
            x, force = system.step(xp, x, force, matched(draws.float()))
        return x, force, work.read(xp, x, force, sums, weight, layers), 2 - weight

    advance.__code__ = advance.__code__.replace()
    compiled = torch.compile(advance, fullgraph=True, dynamic=False)

    def simulate(start: Array, rng: torch.Generator) -> Array:
        x, count = [row.clone() for row in start], start.shape[1]
        sums = [start.new_zeros(count) for _ in range(work.sums)]
        state = x, system.force(torch, x), sums, start.new_zeros(())
        words = start.new_empty(-(-work.stride * system.noises * count // 8), dtype=torch.int64)
        noise = words.view(torch.uint8)[: work.stride * system.noises * count]
        for _ in range(STEPS // work.stride):
            words.random_(-(2**63), None, generator=rng)
            state = compiled(*state, noise.view(work.stride, system.noises, count))
        return state[2][0]

    return on_all_cores(simulate, system, starts, device)


def prepare_jax(workload: str, starts: np.ndarray, layers: Layers | None, device: str) -> Run:
    import jax
    import jax.numpy as jnp

    from .with_jax import on_all_cores, once, xp

    work = WINDOWED[workload]
    system, reads_per_word = work.system, 4 // work.stride

    def simulate(key: Array, x: list[Array]) -> Array:
        def advance(carry: tuple, key: Array) -> tuple[tuple, None]:
            x, force, sums, weight = carry
            words = once(jax.random.bits(key, (system.noises, len(x[0])), jnp.uint32))
            for place in range(reads_per_word * work.stride):
                noise = matched((words >> 8 * place & 255).astype(jnp.float32))
                x, force = once(system.step(xp, x, force, noise))
                if (place + 1) % work.stride == 0:
                    sums, weight = work.read(xp, x, force, sums, weight, layers), 2 - weight
            return (x, force, sums, weight), None

        carry = x, system.force(xp, x), [jnp.zeros_like(x[0])] * work.sums, jnp.float32(0)
        sums = jax.lax.scan(advance, carry, jax.random.split(key, STEPS // 4))[0][2]
        # The others must count for something, or XLA would leave them out.
        return sums[0] + 0 * sum(sums[1:])

    return on_all_cores(simulate, starts, device)
