"""Seconds to a tolerance, against the least that a plain estimate could take, in the same run.

With a flat window T, a unit of simulated time has a variance of 4Tρ². So a relative standard error ε
takes at least 4T/(ε²·dt) steps. They are timed bare, with the noise that `estimate` draws. Every answer
is checked as well, and one that is wrong or has not converged ends the study.
"""

import argparse
import math
import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from measuring import DEVICE, cosine, machine, momentum, paper, side_by_side, verdict
from research import ROWS
from research.dimensions import chain_problem, copies_problem, ring_problem, wells_problem
from research.particles import logistic_potential, regression_data

import torchcv as cv
from torchcv._call import calling
from torchcv._schemes.catalogue import scheme_for
from torchcv._schemes.rates import rates_of
from torchcv._schemes.stepping import time_loop
from torchcv._systems.system import model_of

_RING_WINDOW, _RING_STEP = 12, 0.1
_CORRELATION_TIMES, _STEPS_PER_FASTEST = 6, 10
_PLAIN_STDERR, _MOST_ERRORS = 2e-3, 4


def regression_problem():
    return cv.Overdamped(logistic_potential(*regression_data(25, 1000)), 25), lambda x: x[..., 0]


def paper_problem():
    return paper(), momentum


def low_friction_problem():
    return cosine(0.01), momentum


def one_site_problem(sites):
    """Its observable lacks the ring's symmetry."""
    return ring_problem(sites)[0], momentum


class Case(NamedTuple):
    """`truth` is the answer and its own error. Without one, a plain run at 1% stands in for it.

    `gain` is the least that is asked of it. If it `is_fixed`, its floor has the rings' window and step.
    """

    make: Callable
    rtol: float
    truth: tuple[float, float] | None
    gain: float = 0
    is_fixed: bool = False


def truth_of(name: str, factor: float = 1) -> tuple[float, float]:
    return factor * ROWS[name].truth, factor * ROWS[name].uncertainty


GAINS = {
    "paper": Case(paper_problem, 1e-4, truth_of("plain-paper"), is_fixed=True),
    "paper-1e-5": Case(paper_problem, 1e-5, truth_of("plain-paper"), is_fixed=True),
    # From a spectral solve.
    "low-friction": Case(low_friction_problem, 1e-3, (36.59566, 5e-6)),
    "ring-5": Case(partial(ring_problem, 5), 1e-4, truth_of("ring-5"), 10, True),
    "ring-16": Case(partial(ring_problem, 16), 1e-4, truth_of("ring-16"), is_fixed=True),
    "ring-32": Case(partial(ring_problem, 32), 1e-4, truth_of("ring-32"), 50, True),
    "ring-128": Case(partial(ring_problem, 128), 1e-4, truth_of("ring-128"), 100, True),
    "copies-16": Case(partial(copies_problem, 16), 1e-4, truth_of("copies-16"), is_fixed=True),
    "rotated-wells": Case(wells_problem, 1e-4, truth_of("rotated-wells"), 20),
    # That row is the asymptotic variance, 2ρ.
    "regression": Case(regression_problem, 3e-4, truth_of("regression-25", 0.5), 100),
    "conductivity-32": Case(partial(chain_problem, 32), 3e-4, None, 5),
    "one-site-of-32": Case(partial(one_site_problem, 32), 2e-3, None, is_fixed=True),
}
PLAIN = {name: GAINS[name] for name in ("paper", "ring-5", "ring-16", "ring-32")}


def floor(case: Case, system, f, value: float) -> float:
    """Seconds × relative stderr²."""
    with calling({"seed": 0, "device": DEVICE}) as call:
        structure = model_of(system).survey_for(call).structure
        scheme, window, dt = scheme_for(structure.dynamics), _RING_WINDOW, _RING_STEP
        if not case.is_fixed:
            window = _CORRELATION_TIMES * value / float(f(structure.states).var())
            dt = 1 / (_STEPS_PER_FASTEST * rates_of(structure, scheme).fastest)
        starts = scheme.with_carried(
            structure.states.repeat(4096 // len(structure.states) + 1, 1)[:4096]
        )
        loop = time_loop(scheme, dt, call, matched=True)
        steps = max(1, round(0.3 / loop.seconds(1) / len(starts)))
        run = partial(loop.run, loop.carry([starts.to(DEVICE)]), stride=steps)
        return 4 * window / dt * side_by_side([run], 3)[0] / steps / len(starts)


def timed(case: Case, system, f, **goal) -> tuple[cv.Estimate, float]:
    start = time.perf_counter()
    result = cv.estimate(system, f, max_seconds=300, progress=False, **goal)
    seconds = time.perf_counter() - start
    require_right(result, *(case.truth or plain_answer(system, f)))
    return result, seconds


def plain_answer(system, f) -> tuple[float, float]:
    result = cv.estimate(system, f, rtol=1e-2, control=False, seed=2**32, progress=False)
    return float(result.value), float(result.stderr + result.bias)


def require_right(result: cv.Estimate, truth: float, uncertainty: float) -> None:
    error = math.hypot(float(result.stderr + result.bias), uncertainty)
    if not result.converged or not abs(float(result.value) - truth) <= _MOST_ERRORS * error:
        raise AssertionError(
            f"{result:.7g} is no converged answer for {truth:.7g} ± {uncertainty:.1g}"
        )


def cold(work: Callable, *arguments):
    """In a new process with an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TORCHCV_CACHE"] = os.environ["TRITON_CACHE_DIR"] = cache
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            return pool.apply(work, arguments)


def gain(name: str, seed: int) -> list[float]:
    case = GAINS[name]
    system, f = case.make()
    result, seconds = timed(case, system, f, rtol=case.rtol, seed=seed)
    print(f"    {name}, seed {seed}: {seconds:.1f} s, {result:.7g}", flush=True)
    least = floor(case, system, f, float(result)) / case.rtol**2
    return [system.sample(1).shape[1], seconds, least / seconds]


def plain_cost(name: str, seeds: int) -> float:
    """With the kernels compiled, since the floor of the smallest is a tenth of a second."""
    case = PLAIN[name]
    system, f = case.make()
    # The biases take their part of the tolerance.
    goal = {"rtol": 1.3 * _PLAIN_STDERR, "control": False}
    _, *runs = (timed(case, system, f, seed=seed, **goal) for seed in (seeds, *range(seeds)))
    cost = statistics.median(s * float(r.stderr / r.value) ** 2 for r, s in runs)
    return cost / floor(case, system, f, float(runs[0][0]))


def seconds_of(name: str, rtol: float, control: bool | None, seed: int) -> float:
    return timed(GAINS[name], *GAINS[name].make(), rtol=rtol, control=control, seed=seed)[1]


def medians(rows) -> list[float]:
    return [statistics.median(column) for column in zip(*rows, strict=True)]


def plain_study(given: argparse.Namespace) -> bool:
    for name in given.names or PLAIN:
        print(f"{name + ': cost over the floor':66}{cold(plain_cost, name, given.seeds):10.3g}")
    return True


def regret_study(given: argparse.Namespace) -> bool:
    """Tolerances near those at which training begins to pay."""
    met = []
    for name, rtol in (
        ("paper", 3e-3),
        ("paper", 1.5e-3),
        ("ring-5", 2e-3),
        ("one-site-of-32", 5e-3),
    ):
        runs = (
            [cold(seconds_of, name, rtol, c, s) for c in (None, False)] for s in range(given.seeds)
        )
        default, plain = medians(runs)
        label = f"{name}, rtol={rtol:g}: seconds by default, against {plain:.2f} plain"
        met.append(verdict(label, default, most=round(1.5 * plain + 1, 2)))
    return all(met)


def readme_study(given: argparse.Namespace) -> bool:
    """The README's call in this checkout and in an `--other` one, taking turns."""
    script = (
        "import sys, time, torchcv as cv; from measuring import paper; start = time.perf_counter()\n"
        "r = cv.mobility(paper(), rtol=float(sys.argv[1]), seed=int(sys.argv[2]))\n"
        "print(time.perf_counter() - start); from measuring import PAPER_MOBILITY as truth\n"
        f"assert r.converged and ((r.value - truth).abs() <= {_MOST_ERRORS} * (r.stderr + r.bias)).all()"
    )

    def seconds(root: Path, rtol: float, seed: int) -> float:
        with tempfile.TemporaryDirectory() as cache:
            paths = {"PYTHONPATH": str(root.resolve()), "TORCHCV_CACHE": cache}
            command = [sys.executable, "-c", script, str(rtol), str(seed)]
            return float(
                subprocess.check_output(command, cwd=root / "profiles", env=os.environ | paths)
            )

    met, roots = [], (Path(__file__).parent.parent, given.other)
    for rtol in (1e-4, 1e-5):
        here, there = medians([seconds(r, rtol, s) for r in roots] for s in range(given.seeds))
        met.append(
            verdict(
                f"rtol={rtol:g}: {there:.1f} s there over {here:.1f} s here", there / here, least=3
            )
        )
    return all(met)


def plot(found: dict[str, list[float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    rings = [row for name, row in found.items() if name.startswith("ring")]
    axes.loglog([row[0] for row in rings], [row[2] for row in rings], "C0-")
    for name, (dim, _, gained) in found.items():
        axes.loglog(dim, gained, "C0o" if name.startswith("ring") else "C1s")
        label = f"{name}, {GAINS[name].rtol:g}".replace("-1e-5", "")
        axes.annotate(label, (dim, gained), (5, -3), textcoords="offset points", fontsize=8)
    axes.axhline(1, color="k", linewidth=0.8)
    axes.set(xlabel="coordinates of a state", ylabel="gain over the plain floor", xlim=(1.5, 900))
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def gain_study(given: argparse.Namespace) -> bool:
    found, met = {}, []
    for name in given.names or GAINS:
        found[name] = medians(cold(gain, name, seed) for seed in range(given.seeds))
        _, seconds, gained = found[name]
        label = f"{name}: gain in {seconds:.1f} s"
        if GAINS[name].gain:
            met.append(verdict(label, gained, least=GAINS[name].gain))
        else:
            print(f"{label:66}{gained:10.3g}")
    plot(found, given.plot)
    return all(met)


STUDIES = {
    "plain": plain_study,
    "regret": regret_study,
    "gains": gain_study,
    "readme": readme_study,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("names", nargs="*", help=f"by default all of {', '.join(GAINS)}")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--plot", type=Path, default=Path("output/gains.png"))
    parser.add_argument("--other", type=Path, help="for the study readme, a checkout of a release")
    arguments = parser.parse_args()
    if arguments.study == "readme" and arguments.other is None:
        parser.error("the study readme needs --other")
    print(machine())
    sys.exit(not STUDIES[arguments.study](arguments))
