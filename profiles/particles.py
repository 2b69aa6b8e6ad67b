"""Loops over pairs and rows of data: against LAMMPS and JAX, and how they grow with the size.

All use float32 and normal noise, but LAMMPS, which has float64 and uniform noise. A peer that is
not installed is left out. Each peer is timed in several forms, and its fastest counts.
With OMP_NUM_THREADS=1, all run on one core.
"""

import argparse
import importlib.util
import itertools
import math
import os
import sys
import tempfile
import time
from collections.abc import Callable

import torch
from measuring import DEVICE, machine, side_by_side, verdict
from peers import with_lammps
from research.particles import box_of, logistic_potential, regression_data, wca_fluid
from torch import Tensor

import torchcv as cv
from torchcv._schemes.catalogue import scheme_for
from torchcv._systems.system import model_of
from torchcv.kernels import Loop, Noise
from torchcv.kernels.graph import Node
from torchcv.kernels.sweeps import planned

CORES = torch.get_num_threads()
FLUID_DT, REGRESSION_DT = 0.004, 1e-3
_SKINS, _JAX_BLOCKS = (0.3, 0.5), (16, 128)
_SECONDS, _MELTING = 0.3, 300
_LEAST_LEADS = {108: 3.7, 256: 3, 500: 2.5, 864: 2}


class Ours:
    """The system's own time step, from given positions. It runs for about `_SECONDS`."""

    def __init__(
        self, system: cv.Langevin | cv.Overdamped, start: Callable[[], Tensor], dt: float
    ) -> None:
        self.dynamics = dynamics = model_of(system).dynamics
        scheme = scheme_for(dynamics)
        like = torch.empty(0, device=DEVICE)
        began = time.process_time()
        step, width = scheme.stepper(dt, like), dynamics.size + scheme.carried
        self.loop = Loop(
            [width], like, advance=lambda x, z: [step(x, z)], noise=Noise(scheme.draws)
        )
        assert self.loop.program is not None, self.loop.obstacle
        self.compile_seconds = time.process_time() - began
        self.replicas = 64 * CORES if DEVICE == "cpu" else self.loop.timing().lanes
        momenta = torch.randn(self.replicas, dynamics.size - dynamics.dim)
        positions = torch.stack([start() for _ in range(self.replicas)])
        self.carry = self.loop.like.new_zeros(width, self.replicas)
        self.carry[: dynamics.size] = torch.cat([positions, momenta], 1).T
        self.steps = math.ceil(_SECONDS / self.loop.seconds(64))
        self._done = 0

    def __call__(self, steps: int | None = None) -> Tensor:
        self.loop.run(self.carry, step=self._done, stride=steps or self.steps)
        self._done += steps or self.steps
        return self.carry[: self.dynamics.dim].T.cpu()

    def rate(self) -> float:
        return self.replicas * self.steps / side_by_side([self], 3)[0]

    @property
    def stored(self) -> int:
        """The most numbers that one array holds for a trajectory."""
        assert self.loop.program is not None
        steps = planned(self.loop.program.advance).steps
        arrays = ([s] if isinstance(s, Node) else [w.array for w in s.writes] for s in steps)
        return max(array.count for each in arrays for array in each)


def lattice(count: int) -> Tensor:
    """Face-centred cubic, with places left empty if need be."""
    cells = math.ceil((count / 4) ** (1 / 3) - 1e-9)
    sites = [s for s in itertools.product(range(2 * cells), repeat=3) if sum(s) % 2 == 0]
    chosen = torch.linspace(0, len(sites) - 1, count).round().long()
    return (torch.tensor(sites)[chosen] + 0.5) * box_of(count) / (2 * cells)


def fluid(count: int, cutoff: float = 2 ** (1 / 6)) -> Ours:
    """Melted. Each replica numbers its particles in an order of its own, as independent starts do:
    replicas that began alike would flatter a list that they share."""
    sites = lattice(count)
    start = lambda: sites[torch.randperm(count)].flatten()
    ours = Ours(wca_fluid(count, cutoff)[0], start, FLUID_DT)
    ours(_MELTING)
    return ours


def regression(features: int, rows: int) -> Ours:
    data = (part.float() for part in regression_data(features, rows))
    system = cv.Overdamped(logistic_potential(*data), features)
    return Ours(system, lambda: torch.zeros(features), REGRESSION_DT * 1000 / rows)


def lammps(count: int) -> tuple[float, float]:
    settings = {"box": box_of(count), "cutoff": 2 ** (1 / 6), "dt": FLUID_DT, "warm_up": 1000}
    steps, positions = 50 * math.ceil(6e4 / count), lattice(count).numpy()
    return max(with_lammps.run(positions, CORES, skin=s, steps=steps, **settings) for s in _SKINS)


def against_lammps(counts: list[int]) -> bool:
    print("particles   replica steps a second: ours, LAMMPS   lead   compiling s   largest array")
    leads = {}
    for count in counts:
        ours = fluid(count)
        turns = [(ours.rate(), *lammps(count)) for _ in range(2)]
        mine, theirs = (max(turn[i] for turn in turns) for i in (0, 1))
        leads[count] = mine / theirs
        print(
            f"{count:9}{mine:31.0f}{theirs:9.0f}{leads[count]:7.2f}"
            f"{ours.compile_seconds:14.2f}{ours.stored:16}",
            flush=True,
        )
        if count == 108:
            energies = -ours.dynamics.log_density(ours(1000).double()) / count
            error = energies.std() / math.sqrt(len(energies))
            print(f"    energy: {energies.mean():.4f} ± {error:.4f}, LAMMPS {turns[0][2]:.4f}")
    for (few, ahead), (many, behind) in itertools.pairwise(leads.items()):
        if ahead > 1 >= behind:
            share = math.log(ahead) / math.log(ahead / behind)
            print(f"LAMMPS overtakes at about {few * (many / few) ** share:.0f} particles")
    judged = {count: least for count, least in _LEAST_LEADS.items() if count in leads}
    met = [verdict(f"{n} WCA particles, over LAMMPS", leads[n], least=x) for n, x in judged.items()]
    return all(met)


def against_jax(
    label: str, ours: Ours, forces: dict[str, Callable], dt: float, least: float
) -> bool:
    import jax
    from peers import with_jax_sums

    inertia, starts = ours.dynamics.size > ours.dynamics.dim, ours(500).repeat(2, 1)
    expected, works, sizes = ours.dynamics.force(starts[:4].double()), [], []
    for (name, force), block in itertools.product(forces.items(), _JAX_BLOCKS):
        found = torch.tensor(
            force(jax.numpy.asarray(starts[:4].T.numpy())).tolist(), dtype=torch.float64
        ).T
        assert (found - expected).abs().max() < 1e-3 * expected.abs().max(), name
        steps = max(8, ours.steps * 16 // block // 2)
        works.append(
            with_jax_sums.prepare(force, starts[:block].numpy(), dt, steps, inertia, CORES)
        )
        sizes.append((f"{name}, {block} at a time", CORES * block * steps))
    mine, *times = side_by_side([ours, *works], 3)
    rates = {name: size / seconds for (name, size), seconds in zip(sizes, times, strict=True)}
    rate, best = ours.replicas * ours.steps / mine, max(rates, key=rates.__getitem__)
    print(f"{label}: {rate:.0f} replica steps a second; JAX {rates[best]:.0f} ({best})")
    return verdict(f"{label}, over JAX", rate / rates[best], least=least)


def growth() -> bool:
    def costs(cases: dict[int, Ours]) -> tuple[float, float]:
        (few, small), (many, big) = cases.items()
        return small.rate() * few / (big.rate() * many), big.compile_seconds

    pairs = costs({count * (count - 1) // 2: fluid(count) for count in (108, 256)})
    rows = costs({rows: regression(100, rows) for rows in (1000, 10_000)})
    print(f"compiling 10,000 rows of 100: {rows[1]:.2f} s")
    return all(
        [
            verdict("time for a pair, with 256 particles over 108", pairs[0], most=1.5),
            verdict("time for a row of 100 features, with 10,000 over 1000", rows[0], most=1.5),
        ]
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["lammps", "jax", "growth"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--counts", nargs="+", type=int, default=[32, 108, 256, 500, 864, 1180])
    given, met = parser.parse_args(), []
    print(machine())
    if "lammps" in given.parts and with_lammps.program():
        met.append(against_lammps(given.counts))
    if "jax" in given.parts and importlib.util.find_spec("jax"):
        from peers.with_jax_sums import regression_forces, wca_forces

        met.append(
            against_jax("108 WCA particles", fluid(108), wca_forces(108, box_of(108)), FLUID_DT, 4)
        )
        forces = regression_forces(*(part.float().numpy() for part in regression_data(25, 1000)))
        met.append(
            against_jax("25 × 1000 regression", regression(25, 1000), forces, REGRESSION_DT, 1.5)
        )
    if "growth" in given.parts:
        met.append(growth())
    return int(not all(met))


if __name__ == "__main__":
    # With an empty cache, the compile times are those of a first run.
    with tempfile.TemporaryDirectory() as os.environ["TORCHCV_CACHE"]:
        sys.exit(main())
