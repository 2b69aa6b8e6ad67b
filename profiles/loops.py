"""Times curves and loops here and in a release, and checks warm calls against known values.

Each timing is of a fresh process with empty caches. A release has no `sweep` and no `previous`, so it
makes one call after another. It exits with status 1 if a target is missed.
"""

import argparse
import ctypes
import gc
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
import torch
from measuring import machine, verdict
from releases import ROOT, checked_out
from torch import nn

import torchcv as cv

RELEASE, TAU = "3ee8e98", 2 * math.pi
IS_RELEASE = not hasattr(cv, "sweep")
# The process's own time, which other work on the machine changes less than it does the clock's.
clock = time.process_time


def curve(call, make, values, seed, **options):
    if not IS_RELEASE:
        return cv.sweep(call, make, values, seed=seed, **options).value
    return torch.stack([call(make(value), seed=seed, **options).value for value in values])


def after(result):
    return {} if IS_RELEASE else {"previous": result}


def frictions(seed):
    make = lambda value: cv.Langevin(lambda q: -q[..., 0].cos(), 1, friction=value, period=TAU)
    began = clock()
    curve(cv.mobility, make, torch.logspace(-1, 1, 20), seed, rtol=3e-3)
    return clock() - began


def depths(seed):
    make = lambda value: cv.Overdamped(lambda x: -value * x[..., 0].cos(), 1, period=TAU)
    began, values = clock(), torch.linspace(0.2, 2, 32, requires_grad=True)
    curve(cv.effective_diffusion, make, values, seed, rtol=2e-2).sum().backward()
    return clock() - began


def later_steps(step, count):
    """The mean time of all but the first, which compiles. Any training among them counts."""
    result = step(0, None)
    began = clock()
    for number in range(1, 1 + count):
        result = step(number, result)
    return (clock() - began) / count


def paper(seed):
    def step(number, result):
        coupling = torch.tensor(0.5 + 0.01 * number)

        def potential(q):
            a, b = q.unbind(-1)
            return -((2 * a).cos() + b.cos()) / 2 - coupling * a.cos() * b.cos()

        system = cv.Langevin(potential, 2, period=TAU)
        return cv.mobility(system, rtol=1e-3, seed=seed + number, **after(result))

    return later_steps(step, 3 if IS_RELEASE else 20)


def design(seed):
    torch.manual_seed(seed)
    net = nn.Sequential(nn.Linear(4, 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU(), nn.Linear(32, 1))
    system = cv.Langevin(
        lambda q: 12 * net(torch.cat([q.cos(), q.sin()], -1))[..., 0], 2, period=TAU
    )
    optimizer = torch.optim.Adam(net.parameters(), 1e-3)

    def step(number, result):
        result = cv.mobility(system, rtol=2e-2, seed=seed + number, **after(result))
        optimizer.zero_grad()
        (result.value.diagonal() - 0.5).square().sum().backward()
        optimizer.step()
        return result

    return later_steps(step, 2 if IS_RELEASE else 5)


def ring(seed):
    def step(number, result):
        coupling = torch.tensor(0.5 * 1.02**number)
        energy = lambda q: -(q.cos() / 2 + coupling * (q.roll(-1, -1) - q).cos()).sum(-1)
        system = cv.Langevin(energy, 32, period=TAU)
        velocity = lambda x: system.velocity(x).sum(-1) / 32**0.5
        return cv.estimate(system, velocity, rtol=3e-4, seed=seed + number, **after(result))

    return later_steps(step, 1)


# With the least factor by which each is to be faster.
TIMINGS = {frictions: 8, depths: 8, paper: 5, design: 5, ring: 4}


def memory(seed, steps=1000):
    """In MiB, what the resident memory grows by in the last nine tenths of a loop."""

    def resident():
        gc.collect()
        # The allocator holds on to some tens of MiB that are free, and more or less by chance.
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        with open("/proc/self/statm") as file:
            return int(file.read().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20

    depth, result = torch.tensor(1.0, requires_grad=True), None
    system = cv.Overdamped(lambda x: -depth * x[..., 0].cos(), 1, period=TAU)
    optimizer = torch.optim.Adam([depth], 1e-3)
    for step in range(steps):
        result = cv.effective_diffusion(system, rtol=2e-2, seed=seed + step, previous=result)
        optimizer.zero_grad()
        result.value.sum().backward()
        optimizer.step()
        if step == steps // 10:
            early = resident()
    return resident() - early


def calibration(seed, calls=60):
    """How often the 95% interval holds the truth, and the root mean square of the gap over the error.

    Three particles, one of them weakly felt, whose rates change by 2% or by up to 30 times.
    """
    rng, rates, weights = np.random.default_rng(seed), torch.ones(3), torch.tensor([1, 0.5, 0.1])
    system = cv.SDE(
        lambda x: -rates * x,
        lambda x: (2 * rates).sqrt() + 0 * x,
        3,
        sampler=lambda n: torch.randn(n, 3),
    )
    found = {}
    for name, change in (("cold", 0), ("small changes", 0), ("large changes", 1)):
        result, scores, held = None, [], []
        for _ in range(calls):
            spread = torch.tensor([1, 0.5, 1.7]) * change + 0.02
            rates.copy_((spread * torch.tensor(rng.uniform(-1, 1, 3))).exp())
            previous = None if name == "cold" else result
            result = cv.estimate(
                system,
                lambda x: x @ weights,
                rtol=0.03,
                previous=previous,
                seed=int(rng.integers(2**32)),
            )
            truth, (low, high) = (weights.double() ** 2 / rates).sum(), result.interval()
            scores.append(float((result.value - truth) / (result.stderr + result.bias)))
            held.append(bool(low < truth < high))
        found[name] = np.mean(held), np.sqrt(np.mean(np.square(scores)))
    return found


PARTS = {part.__name__: part for part in (*TIMINGS, memory, calibration)}


def in_a_fresh_process(part, seed, package=ROOT):
    with tempfile.TemporaryDirectory() as cache:
        settings = {"TORCHCV_CACHE": cache, "TRITON_CACHE_DIR": cache, "OMP_NUM_THREADS": "1"}
        command = [sys.executable, __file__, part, "--job", str(seed)]
        printed = subprocess.check_output(
            command, env=os.environ | settings | {"PYTHONPATH": str(package)}
        )
    return json.loads(printed)


def is_met(name, seeds, release):
    if name == "memory":
        return verdict("growth over 900 steps, MiB", in_a_fresh_process(name, 0), most=5)
    if name == "calibration":
        # Two standard errors below 95%, for 60 calls.
        rows = in_a_fresh_process(name, 0).items()
        met = [
            verdict(f"coverage, {kind} (gap/error {rms:.2f})", held, least=0.89)
            for kind, (held, rms) in rows
        ]
        return all(met)
    pairs = [
        [in_a_fresh_process(name, 100 * seed, at) for at in (release, ROOT)]
        for seed in range(seeds)
    ]
    then, now = map(statistics.median, zip(*pairs, strict=True))
    return verdict(
        f"{name}: {then:.3g} s in the release, {now:.3g} s here",
        then / now,
        least=TIMINGS[PARTS[name]],
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--seeds", type=int, default=3, help="of each timing; medians are shown")
    parser.add_argument("--job", type=int, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if unknown := set(given.names) - set(PARTS):
        parser.error(f"names must be among {', '.join(PARTS)}; found {', '.join(unknown)}")
    if given.job is not None:
        warnings.simplefilter("default" if IS_RELEASE else "error", UserWarning)
        print(json.dumps(PARTS[given.names[0]](given.job)))
        return 0
    print(machine())
    with checked_out(RELEASE) as release:
        met = [is_met(name, given.seeds, release) for name in given.names or PARTS]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
