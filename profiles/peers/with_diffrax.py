"""diffrax: its Euler solver on a whole block of replicas, with ∫g dt as one more coordinate."""

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np

from .with_jax import on_all_cores, once, xp
from .workloads import DT, STEPS, TIME, WORKLOADS, Array, Layers, Run


def prepare(
    workload: str, starts: np.ndarray, layers: Layers | None = None, device: str = "cpu"
) -> Run:
    system = WORKLOADS[workload]

    def simulate(key: Array, x: list[Array]) -> Array:
        zero = jnp.zeros_like(x[0])
        shape = jax.ShapeDtypeStruct((system.noises, len(zero)), zero.dtype)
        # An operator spares both a matrix product and draws for the noiseless coordinates.
        diffusion = lineax.FunctionLinearOperator(
            lambda dw: [zero] * (len(x) - system.noises) + [*(system.sigma * once(dw)), zero], shape
        )
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, args: system.drift(xp, y[:-1], layers)),
            # Fixed steps never revisit an interval, so the path needs no Brownian tree.
            diffrax.ControlTerm(
                lambda t, y, args: diffusion, diffrax.UnsafeBrownianPath(shape, key)
            ),
        )
        solution = diffrax.diffeqsolve(
            terms,
            diffrax.Euler(),
            t0=0,
            t1=TIME,
            dt0=DT,
            y0=[*x, zero],
            max_steps=STEPS + 1,  # rounding may leave a sliver of a step
            adjoint=diffrax.ForwardMode(),
        )
        *end, left = (row[-1] for row in solution.ys)
        return system.sample(xp, x, end, left, layers)

    return on_all_cores(simulate, starts, device)
