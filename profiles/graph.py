"""Gains of the controls on the interaction graph, what a step with one costs, and what trying one wastes.

Each call runs in a new process with an empty kernel cache, so training and compilation count. A lattice
is set against the floor of floor.py, and a fluid or a polymer against `control=False`. That would take
hours, so a looser run is scaled by the square of its error, with its kernels already compiled. Every
answer is checked, and one that is wrong or has not converged ends the study.
"""

import argparse
import math
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import floor
import torch
from measuring import DEVICE, machine, side_by_side, verdict
from research.dimensions import ring_problem
from research.fluids import brownian_fluid, dipole
from research.particles import wca_fluid
from research.soft_matter import SELF, fene_chain, soft_fluid

import torchcv as cv
from torchcv._call import calling
from torchcv._controls.pairs import pair_control
from torchcv._estimators.diffusion import EffectiveDiffusion
from torchcv._estimators.pairing import Pairing
from torchcv._estimators.projection import Projection
from torchcv._estimators.windowed_kernel import kernel_of
from torchcv._schemes.choice import first_step
from torchcv._schemes.stepping import time_loop
from torchcv._systems.system import model_of


def rotors(energy: Callable, sites: int, **options):
    system = cv.Langevin(lambda q: -energy(q) / 2, sites, period=2 * math.pi, **options)
    return system, lambda x: x[..., sites:].sum(-1) / sites**0.5


def open_chain():
    return rotors(lambda q: q.cos().sum(-1) + q.diff().cos().sum(-1), 32)


def disordered_ring():
    wells, bonds = 0.5 + torch.rand(2, 32, generator=torch.Generator().manual_seed(0)).double()
    return rotors(lambda q: (wells * q.cos() + bonds * (q.roll(-1, -1) - q).cos()).sum(-1), 32)


def weakly_damped_ring(sites: int):
    return rotors(lambda q: (q.cos() + (q.roll(-1, -1) - q).cos()).sum(-1), sites, friction=0.05)


def square(bond: float):
    """With the ring's wells, and this share of its bonds' strength."""

    def energy(q):
        q = q.unflatten(-1, (8, 8))
        bonds = (q - q.roll(1, -1)).cos() + (q - q.roll(1, -2)).cos()
        return (q.cos() + bond * bonds).sum((-1, -2))

    return rotors(energy, 64)


def conductivity(kind: str):
    return (brownian_fluid(kind),)


class Case(NamedTuple):
    """A plain run at `loose` checks the answer. Without `over_floor` it is also what the gain is over."""

    make: Callable
    rtol: float
    gain: float
    loose: float = 5e-3
    call: Callable = cv.estimate
    over_floor: bool = False


CURRENT = partial(cv.effective_diffusion, of=dipole(32))
GAINS = {
    "ring": Case(partial(ring_problem, 32), 1e-4, 50, over_floor=True),
    "open-chain": Case(open_chain, 1e-4, 20, over_floor=True),
    "disordered-ring": Case(disordered_ring, 1e-4, 10, over_floor=True),
    # A site's four bonds are together as strong as its two on a ring.
    "square": Case(partial(square, 0.5), 1e-4, 10, over_floor=True),
    "soft": Case(partial(conductivity, "soft"), 1e-3, 8, 2e-2, CURRENT),
    "wca": Case(partial(conductivity, "wca"), 1e-3, 8, 6e-2, CURRENT),
    "ions": Case(partial(conductivity, "ions"), 1e-3, 20, 1e-1, CURRENT),
    "self-diffusion": Case(
        lambda: (soft_fluid(),), 3e-4, 2, 4e-3, partial(cv.effective_diffusion, **SELF)
    ),
    "fene": Case(fene_chain, 3e-3, 5, 3e-2),
}
# No control pays for these.
WASTES = {
    "dense-fluid": Case(lambda: wca_fluid(32, friction=0.1), 0, 0, 0.1),
    "chaotic-ring": Case(partial(weakly_damped_ring, 12), 0, 0, 2.5e-3),
}


def timed(case: Case, arguments: tuple, **goal) -> tuple[cv.Estimate, float]:
    start = time.perf_counter()
    result = case.call(*arguments, max_seconds=7200, progress=False, **goal)
    return result, time.perf_counter() - start


def error_of(result: cv.Estimate) -> float:
    return float(result.stderr + result.bias)


def gain(name: str, given: argparse.Namespace) -> float:
    use_clock(given)
    case, rtol = GAINS[name], given.looser * GAINS[name].rtol
    result, seconds = timed(case, arguments := case.make(), rtol=rtol, seed=given.seed)
    print(f"    {name}: {result:.6g} in {seconds:.1f} s", flush=True)
    plain, taken = timed(case, arguments, rtol=case.loose, control=False, seed=2**32)
    print(f"    plain: {plain:.4g} in {taken:.1f} s", flush=True)
    floor.require_right(result, float(plain), error_of(plain))
    if case.over_floor:
        fixed = floor.Case(case.make, rtol, None, is_fixed=True)
        return floor.floor(fixed, *arguments, float(result)) / rtol**2 / seconds
    return taken * (error_of(plain) / (rtol * float(result))) ** 2 / seconds


def seconds_of(name: str, control: bool | None, given: argparse.Namespace) -> float:
    use_clock(given)
    case = WASTES[name]
    return timed(case, case.make(), rtol=case.loose, control=control, seed=given.seed)[1]


def step_cost(kind: str, count: int, given: argparse.Namespace) -> float:
    """With a read after every second step, which is as often as the estimator reads."""
    use_clock(given)
    with calling({"seed": 0, "device": DEVICE}) as call:
        survey = model_of(brownian_fluid(kind, count)).survey_for(call)
        weights = Projection.of(dipole(count), 3 * count)
        plain = EffectiveDiffusion.of_positions(survey, call, Pairing("all", 0.5), weights)
        helped = plain.with_control(pair_control(*plain.trained)[0])
        dt, x = first_step(survey.structure, plain.scheme).dt, plain.forward.draw(0, 64)
        bare = time_loop(plain.scheme, dt, call, matched=True)
        reading = kernel_of(helped).loop(dt, False)
        states = plain.scheme.with_carried(x.to(call.dtype))
        runs = (
            partial(bare.run, bare.carry([states]), stride=1000),
            partial(reading.run, reading.carry({-1: states}), reads=500),
        )
        without, with_pairs = side_by_side(runs, 3)
    return with_pairs / without


def use_clock(given: argparse.Namespace) -> None:
    if given.cpu_time:
        time.perf_counter = time.process_time


def gain_study(given: argparse.Namespace) -> list[bool]:
    return [
        verdict(
            f"{name}, rtol={given.looser * GAINS[name].rtol:g}: gain",
            floor.cold(gain, name, given),
            least=GAINS[name].gain,
        )
        for name in given.names or GAINS
    ]


def waste_study(given: argparse.Namespace) -> list[bool]:
    met = []
    for name in given.names or WASTES:
        default, plain = (floor.cold(seconds_of, name, each, given) for each in (None, False))
        met.append(verdict(f"{name}: seconds over {plain:.1f} plain", default / plain, most=1.2))
    return met


def step_study(given: argparse.Namespace) -> list[bool]:
    return [
        verdict(
            f"{kind}, {count} particles: plain steps",
            floor.cold(step_cost, kind, count, given),
            most=3,
        )
        for kind, count in (("soft", 32), ("wca", 32), ("ions", 32), ("wca", 128))
        if kind in (given.names or [kind])
    ]


STUDIES = {"gains": gain_study, "waste": waste_study, "step": step_study}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("names", nargs="*", help=f"by default all of {', '.join(GAINS | WASTES)}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--looser", type=float, default=1, help="a factor on each gain's rtol")
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that has other work")
    arguments = parser.parse_args()
    print(machine())
    sys.exit(not all(STUDIES[arguments.study](arguments)))
