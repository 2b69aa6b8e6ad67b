"""PyTorch: a Python loop over time, around in-place operations or around compiled steps."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor

from .workloads import (
    CORES,
    DECAY,
    DT,
    SPREAD,
    STEPS,
    WORKLOADS,
    Layers,
    Namespace,
    Rows,
    Run,
    Workload,
    split,
)


def to_device(layers: Layers | None, device: str) -> Layers:
    move = lambda array: torch.tensor(array, dtype=torch.float32, device=device)
    return [(move(weight), move(bias)) for weight, bias in layers or ()]


def on_all_cores(
    simulate: Callable[[Tensor, torch.Generator], Tensor],
    system: Workload,
    starts: np.ndarray,
    device: str,
) -> Run:
    """Run `simulate(start, rng)` on blocks of replicas, which on a CPU are shared among threads.

    That beats torch's own threads, which meet after every operation and draw noise on one core.
    """
    most = len(starts) if device != "cpu" else 4096 if system.controlled else 32768
    # Operations on small blocks are so short that threads would only queue for the GIL.
    threads = 1 if device != "cpu" else max(1, min(CORES, 4 * len(starts) // most))
    blocks = [torch.from_numpy(block).to(device) for block in split(starts, most, threads)]
    warm = False

    @torch.inference_mode()
    def work(start: Tensor, seed: int) -> Tensor:
        return simulate(start, torch.Generator(device).manual_seed(seed))

    def run(seed: int) -> np.ndarray:
        nonlocal warm
        seeds = np.random.SeedSequence(seed).generate_state(len(blocks)).tolist()
        before = torch.get_num_threads()
        try:
            # The first run may compile, which is not safe in several threads at once.
            with ThreadPoolExecutor(
                threads if warm else 1, initializer=torch.set_num_threads, initargs=(1,)
            ) as pool:
                samples = torch.cat(list(pool.map(work, blocks, seeds)))
        finally:
            torch.set_num_threads(before)
        warm = True
        return samples[: len(starts)].cpu().numpy()

    return run


def prepare_eager(
    workload: str, starts: np.ndarray, layers: Layers | None = None, device: str = "cpu"
) -> Run:
    system = WORKLOADS[workload]
    layers = to_device(layers, device)

    def simulate(start: Tensor, rng: torch.Generator) -> Tensor:
        x = start.clone()
        q, p = x[: system.noises], x[system.noises :]
        rows = x.unbind()
        force = torch.stack(system.force(torch, rows))
        noise, total = torch.empty_like(q), torch.zeros_like(x[0])
        for _ in range(STEPS):
            total += system.g(torch, rows, force, layers)
            noise.normal_(generator=rng)
            # `Workload.step` in place, which takes a fraction of the calls and allocations.
            if system.inertial:
                p.add_(force, alpha=DT / 2)
                q.add_(p, alpha=DT / 2)
                p.mul_(DECAY).add_(noise, alpha=SPREAD)
                q.add_(p, alpha=DT / 2)
                torch.stack(system.force(torch, rows), out=force)
                p.add_(force, alpha=DT / 2)
            else:
                x.add_(force, alpha=DT).add_(noise, alpha=math.sqrt(DT))
                torch.stack(system.force(torch, rows), out=force)
        return system.sample(torch, start, x, DT * total, layers)

    return on_all_cores(simulate, system, starts, device)


def for_inductor(device: str) -> Namespace:
    """On a CPU, its own tanh takes twice as long."""
    tanh = (lambda a: 2 * torch.sigmoid(2 * a) - 1) if device == "cpu" else torch.tanh
    return SimpleNamespace(sin=torch.sin, cos=torch.cos, stack=torch.stack, tanh=tanh)


def prepare_compiled(
    workload: str, starts: np.ndarray, layers: Layers | None = None, device: str = "cpu"
) -> Run:
    system = WORKLOADS[workload]
    layers = to_device(layers, device)
    # Several steps a call share its overhead; a network's step is long enough by itself.
    unroll = 1 if system.controlled else 5
    xp = for_inductor(device)

    def advance(x: Rows, force: Rows, total: Tensor, noise: Tensor) -> tuple[Rows, Rows, Tensor]:
        for draw in noise:
            total = total + system.g(xp, x, force, layers)
            x, force = system.step(xp, x, force, draw)
        return x, force, total

    # Dynamo counts compilations by code object, and would stop after 8 workloads and sizes.
    advance.__code__ = advance.__code__.replace()
    compiled = torch.compile(advance, fullgraph=True, dynamic=False)

    def simulate(start: Tensor, rng: torch.Generator) -> Tensor:
        x = [row.clone() for row in start]
        force, total = system.force(torch, x), torch.zeros_like(x[0])
        noise = start.new_empty(unroll, system.noises, len(total))
        for _ in range(STEPS // unroll):
            # Drawn outside the graph: Inductor's CPU normals are over 10 times slower.
            x, force, total = compiled(x, force, total, noise.normal_(generator=rng))
        return system.sample(torch, start, x, DT * total, layers)

    return on_all_cores(simulate, system, starts, device)
