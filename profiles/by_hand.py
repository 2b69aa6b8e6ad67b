"""Sets each large problem against the loop that a competent user would write.

That loop takes a sensible start, runs a `Simulation` and hands a series to `from_series`. It runs
for a few seconds, and its time is scaled to the tolerance of the automatic call. Its own bias
from the time step is not counted. Both sides start with nothing compiled.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from measuring import machine, verdict
from problems import in_a_fresh_process
from research import ROWS, soft_matter
from torch import Tensor

import torchcv as cv

_MOST_TIMES, _GRACE_SECONDS = 3, 3
_REPLICAS = 256


class Recipe(NamedTuple):
    """`read` takes two states, so many `steps` apart. `mean` asks for its mean instead of ρ."""

    system: cv.Langevin | cv.Overdamped
    start: Tensor
    dt: float
    steps: int
    burn_in: float
    duration: float
    read: Callable[[Tensor, Tensor], Tensor]
    mean: bool = False


def _lattice(count: int, box: float) -> Tensor:
    side = torch.arange(math.ceil(count ** (1 / 3)))
    sites = torch.cartesian_prod(side, side, side) * box / len(side)
    return sites[torch.linspace(0, len(sites) - 1, count).long()].flatten()


def _brownian(system: cv.Overdamped, particles: int, dt: float, duration: float) -> Recipe:
    def velocity(before: Tensor, after: Tensor) -> Tensor:
        return ((after - before + 2) % 4 - 2) / (50 * dt)

    return Recipe(system, _lattice(particles, 4), dt, 50, 2, duration, velocity)


def _molecule(system: cv.Langevin, q: Tensor, space: int, dt: float, steps: int) -> Recipe:
    def centre_velocity(_: Tensor, x: Tensor) -> Tensor:
        return system.velocity(x).unflatten(1, (-1, space)).mean(1)

    return Recipe(system, torch.cat([q, 0 * q]), dt, steps, 20, 150, centre_velocity)


def _heat(quartic: float) -> Recipe:
    system, current = soft_matter.heated_chain(quartic)
    return Recipe(system, torch.zeros(32), 0.05, 40, 1000, 1500, lambda _, x: current(x), True)


def _viscosity() -> Recipe:
    system, stress = soft_matter.fene_chain()
    return Recipe(system, soft_matter.STRAIGHT, 0.0005, 1000, 60, 300, lambda _, x: stress(x))


def _polymer() -> Recipe:
    return _molecule(soft_matter.kremer_grest(), soft_matter.STRAIGHT, 3, 0.005, 40)


RECIPES: dict[str, Callable[[], Recipe]] = {
    "soft-fluid-diffusion": lambda: _brownian(soft_matter.soft_fluid(), 32, 0.002, 15),
    "heat-current-0": partial(_heat, 0),
    "heat-current-1": partial(_heat, 1),
    "polymer-scattered": _polymer,
    "polymer-straight": _polymer,
    "single-file-diffusion": lambda: _molecule(
        soft_matter.single_file(), 2 * torch.arange(16.0), 1, 0.005, 40
    ),
    "fene-viscosity": _viscosity,
    "rouse-chain": lambda: _molecule(soft_matter.rouse(), torch.zeros(96), 3, 0.1, 2),
    "ion-matrix": lambda: _brownian(soft_matter.ions(), 16, 0.002, 15),
}


def by_hand(name: str, seed: int) -> dict:
    """Seconds that any error takes, and those that went into this one."""
    began, recipe = time.perf_counter(), RECIPES[name]()
    start = recipe.start.expand(_REPLICAS, -1)
    simulation = cv.Simulation(recipe.system, _REPLICAS, recipe.dt, start=start, seed=seed)
    simulation.advance(round(recipe.burn_in / recipe.dt))
    settled, spacing, reads = time.perf_counter(), recipe.steps * recipe.dt, []
    for _ in range(round(recipe.duration / spacing)):
        before = simulation.state.clone()
        simulation.advance(recipe.steps)
        reads.append(recipe.read(before, simulation.state))
    series = torch.stack(reads).double()
    if recipe.mean:
        value, error = series.mean(), series.mean(0).std() / math.sqrt(_REPLICAS)
        relative = error / value
    else:
        entries = "diagonal" if name == "ion-matrix" else "mean-diagonal"
        # As a discrete chain, which increments are.
        result = spacing * cv.from_series(series.view(len(series), _REPLICAS, -1), entries=entries)
        value = result.value.mean()
        relative = (result.stderr + result.bias).max() / result.value.max()
    seconds = time.perf_counter() - settled
    return {
        "fixed": settled - began,
        "seconds": seconds,
        "value": float(value),
        "error": float(relative),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"among {', '.join(RECIPES)}; by default all")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--job", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.job:
        print(json.dumps(by_hand(given.job, given.seed)))
        return 0
    print(machine())
    met = []
    for name in given.names or RECIPES:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, __file__, "--job", name, "--seed", str(given.seed)]
            hand = json.loads(
                subprocess.check_output(command, env=os.environ | {"TORCHCV_CACHE": folder})
            )
        row = ROWS[name]
        ours = in_a_fresh_process(name, given.seed, row.seconds)
        seconds = hand["fixed"] + hand["seconds"] * (hand["error"] / row.rtol) ** 2
        taken = ours["seconds"] if ours.get("converged") else math.inf
        print(
            f"{name}: {ours.get('value', math.nan):.4g} in {taken:.1f} s. By hand {hand['value']:.4g} "
            f"± {hand['error']:.2%} in {hand['fixed'] + hand['seconds']:.1f} s, so {seconds:.1f} s"
        )
        label = f"  its seconds less {_GRACE_SECONDS}, over those by hand"
        met.append(verdict(label, (taken - _GRACE_SECONDS) / seconds, most=_MOST_TIMES))
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
