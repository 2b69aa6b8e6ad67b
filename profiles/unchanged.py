"""Whether the working tree gives the results, launches and times of a commit, on a spread of problems.

Between them they take every route to starting states and every kind of control. A change that only
moves code must leave each result the same to the last bit.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from releases import ROOT, checked_out

import torchcv as cv
from torchcv.kernels import Loop

TAU, FIXED = 2 * math.pi, {"time": 4, "dt": 0.05, "replicas": 256, "seed": 0}


def first(x):
    return x[..., 0]


def total_momentum(x):
    return x[..., x.shape[-1] // 2 :].sum(-1)


def pendulum(depth=0.5, **arguments):
    return cv.Langevin(lambda q: -depth * q.cos().sum(-1), 1, period=TAU, **arguments)


def ring(sites):
    bonds = lambda q: -(q.cos() + 0.3 * (q - q.roll(1, -1)).cos()).sum(-1) / 2
    return cv.Langevin(bonds, sites, period=TAU)


def wells(height):
    return cv.Overdamped(lambda x: height * (x[..., 0] ** 2 - 1) ** 2, 1)


def fluid(count=8, box=2.8):
    i, j = torch.triu_indices(count, count, 1)

    def potential(q):
        gap = q.unflatten(-1, (count, 3))[..., i, :] - q.unflatten(-1, (count, 3))[..., j, :]
        s = (gap - box * (gap / box).round()).square().sum(-1) ** -3
        return torch.where(s > 0.5, 4 * s * (s - 1) + 1, 0).sum(-1)

    return cv.Langevin(potential, 3 * count, period=box)


def two_scales():
    fast = cv.Overdamped(lambda y: y.square().sum(-1) / 2, 1, sampler=lambda n: torch.randn(n, 1))
    return cv.FastSlow(lambda x, y: x.cos() * y, fast, 1, bounds=(-2, 2))


def slope():
    depth = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    result = cv.mobility(pendulum(depth), rtol=1e-2, seed=0)
    return torch.autograd.grad(result.value.sum(), depth)[0]


def after_a_step():
    friction = torch.tensor(1.0)
    system = cv.Langevin(lambda q: q[..., 0] ** 4, 1, friction=friction)
    cv.estimate(system, first, rtol=3e-2, seed=0)
    friction += 0.1
    return cv.estimate(system, first, rtol=3e-2, seed=0)


def trained(system, f, **options):
    control = cv.train(system, f, steps=10, seed=0, **options)
    return cv.half_einstein(system, f, control=control, weight="parzen", **FIXED)


def tolerance(rtol):
    return {"rtol": rtol, "seed": 0}


tilted = lambda: cv.Overdamped(lambda x: -x[..., 0].cos(), 1, force=1, period=TAU)
quartic = lambda dim: cv.Overdamped(lambda x: (x**4 / 4 + x * x.roll(1, -1) / 3 + x).sum(-1), dim)
disc = lambda: cv.Overdamped(lambda x: -3 * (1 - x.square().sum(-1)).log(), 2)
PROBLEMS = {
    "rejection, a network": lambda: cv.mobility(pendulum(), **tolerance(3e-4)),
    "high friction": lambda: cv.mobility(pendulum(friction=20), **tolerance(1e-2)),
    "a barrier": lambda: cv.estimate(wells(6), first, **tolerance(2e-3)),
    "Markov chains": lambda: cv.estimate(quartic(3), first, **tolerance(1e-2)),
    "an average": lambda: cv.average(quartic(6), first, **tolerance(3e-4)),
    "a lattice": lambda: cv.estimate(ring(16), total_momentum, **tolerance(1e-3)),
    "a fluid": lambda: cv.mobility(fluid(), entries="mean-diagonal", **tolerance(5e-2)),
    "burn-in": lambda: cv.effective_diffusion(tilted(), **tolerance(2e-3)),
    "a square root": lambda: cv.estimate(
        cv.SDE(lambda x: 1 - x, torch.sqrt, 1), first, **tolerance(2e-2)
    ),
    "walls": lambda: trained(cv.Overdamped(first, 1, walls=(0, 1), beta=9), first),
    "a curved domain": lambda: cv.estimate(disc(), first, **tolerance(5e-2)),
    "Adam": lambda: trained(pendulum(), total_momentum, optimizer="adam"),
    "a gradient": slope,
    "after an optimizer's step": after_a_step,
    "homogenized": lambda: cv.homogenize(two_scales(), [0.5], **tolerance(1e-2)).diffusion,
    "its paths": lambda: cv.simulate_homogenized(two_scales(), [0.5], time=0.3, dt=0.1, seed=0),
    "a simulation": lambda: cv.Simulation(ring(5), 8, 0.1, seed=0).advance(100),
    "a series": lambda: cv.from_series(np.random.default_rng(0).standard_normal((4000, 4))),
}


def measured(solve):
    """Its numbers, its launches and its seconds."""
    with mock.patch.object(Loop, "run", autospec=True, side_effect=Loop.run) as run:
        began = time.perf_counter()
        found = solve()
        seconds = time.perf_counter() - began
    parts = [found.value, found.stderr + found.bias] if isinstance(found, cv.Estimate) else [found]
    return [part.detach().flatten().tolist() for part in parts], run.call_count, seconds


def of_package(folder, names):
    command, paths = [sys.executable, __file__, "--print", *names], {"PYTHONPATH": str(folder)}
    return json.loads(subprocess.check_output(command, env=os.environ | paths))


def difference(old, new):
    if old == new:
        return "identical"
    (before, *error), (after, *_) = ([np.array(part) for part in each] for each in (old, new))
    scale, unit = (error[0], "errors") if error else (np.abs(before).max(), "of its size")
    return f"{np.max(np.abs(after - before) / scale):.2g} {unit}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="by default all")
    parser.add_argument("--against", default="HEAD", help="a commit, or a file from --print")
    parser.add_argument("--print", action="store_true", help="this tree's figures alone, as JSON")
    given = parser.parse_args()
    names = given.names or list(PROBLEMS)
    if given.print:
        warnings.simplefilter("ignore")
        print(json.dumps({name: measured(PROBLEMS[name]) for name in names}))
        return 0
    if Path(given.against).is_file():
        old = json.loads(Path(given.against).read_text())
    else:
        with checked_out(given.against) as folder:
            old = of_package(folder, names)
    new = of_package(ROOT, names)
    print(f"{'':28}{'result':>22}{'launches':>16}{'seconds':>16}")
    for name in names:
        (a, *before), (b, *after) = old[name], new[name]
        costs = f"{before[0]:>8} {after[0]:>7}{before[1]:>8.2f} {after[1]:>7.2f}"
        print(f"{name:28}{difference(a, b):>22}{costs}")
    return int(any(old[name][0] != new[name][0] for name in names))


if __name__ == "__main__":
    sys.exit(main())
