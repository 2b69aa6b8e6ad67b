"""Compiles every kernel that the examples and some large systems launch, for three GPUs.

Those need not be present. It reports what the compilers say, as Markdown. Nothing is run on a GPU.
"""

import argparse
import contextlib
import inspect
import io
import os
import re
import runpy
import statistics
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import torch
import triton
from measuring import rotors
from research.particles import logistic_potential, regression_data, wca_fluid

import torchcv as cv
from torchcv import kernels
from torchcv.kernels.program import Program
from torchcv.kernels.triton import TritonKernel, measure, thread_instructions
from torchcv.kernels.triton.machine_code import Usage

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
TARGETS = {"sm_80": ("cuda", 80), "sm_90": ("cuda", 90), "gfx942": ("hip", "gfx942")}


def launched(run: Callable[[], object]) -> dict[Program, str]:
    """The programs that `run` launches, each with the name of the file that launches it first."""
    programs: dict[Program, str] = {}
    launch = kernels.Loop.run
    passing = tuple(str(Path(package.__file__).parent) + os.sep for package in (kernels, torch))

    def watched(loop: kernels.Loop, *arguments: Any, **named: Any) -> object:
        if loop.program is not None and loop.program not in programs:
            files = (frame.filename for frame in inspect.stack(0)[1:])
            origin = Path(next(f for f in files if not f.startswith(passing))).stem
            # A user's function gets a kernel of its own only on the host.
            if origin != "functions":
                programs[loop.program] = origin
        return launch(loop, *arguments, **named)

    with mock.patch.object(kernels.Loop, "run", watched), contextlib.redirect_stdout(io.StringIO()):
        run()
    return programs


def briefly(system: cv.Langevin | cv.Overdamped, f: Callable, **control: Any) -> None:
    """Launches what draws the starts, and Green–Kubo's loop."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cv.green_kubo(system, f, time=4e-5, dt=1e-5, replicas=8, seed=0, **control)


def posterior(features: int, rows: int) -> None:
    potential = logistic_potential(*regression_data(features, rows))
    briefly(cv.Overdamped(potential, features), lambda w: w[..., 0])


def ring_with_a_control(sites: int) -> None:
    system, current = rotors(sites), lambda x: x[..., sites:].sum(-1)
    neighbours = (torch.arange(sites)[:, None] + torch.arange(-1, 2)) % sites
    control = cv.train(system, current, hidden=(16, 16), neighbours=neighbours, steps=1, seed=0)
    briefly(system, current, control=control, derivatives="exact")


LARGE = {
    "256 particles": lambda: briefly(*wca_fluid(256)),
    "10,000 × 100": lambda: posterior(100, 10_000),
    "256 sites": lambda: ring_with_a_control(256),
}


def run_example(name: str, quick: bool) -> None:
    if name in LARGE:
        LARGE[name]()
        return
    if name == "README":
        text = (ROOT / "README.md").read_text(encoding="utf-8")
        exec(re.findall(r"```python\n(.*?)```", text, re.S)[0], {})
        return
    with tempfile.TemporaryDirectory() as output:
        arguments = [f"{name}.py", "--output", output, *["--quick"] * quick]
        with mock.patch.object(sys, "argv", arguments):
            runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")


def description(kernel: TritonKernel, origin: str) -> str:
    program = kernel.program
    parts = [origin, str(program.dtype).removeprefix("torch."), f"carry {program.rows}"]
    if count := sum(len(network.evaluations) for network in kernel.networks):
        parts.append(f"{count} × width {program.widest_row}")
    return ", ".join(parts)


def cell(usage: Usage) -> str:
    return " / ".join(f"{figure:,}" for figure in usage if figure is not None)


def cpu_seconds() -> float:
    """With ptxas, which is a process of its own."""
    return sum(os.times()[:4])


def compile_seconds(kernel: TritonKernel, target: str) -> float:
    began = cpu_seconds()
    kernel.compile_for(*TARGETS[target])
    return cpu_seconds() - began


def report(examples: list[str], targets: list[str], quick: bool) -> None:
    print(f"| example | kernel | {' | '.join(targets)} | seconds |")
    print(f"|{' --- |' * (3 + len(targets))}")
    usages: dict[Program, list[Usage]] = {}
    for example in examples:
        for program, origin in launched(partial(run_example, example, quick)).items():
            if program in usages:
                continue
            began, kernel = cpu_seconds(), TritonKernel(program)
            writing = cpu_seconds() - began
            seconds = writing + max(compile_seconds(kernel, target) for target in targets)
            usages[program] = [measure(kernel, *TARGETS[target]) for target in targets]
            cells = [example, description(kernel, origin), *map(cell, usages[program])]
            print(f"| {' | '.join(cells)} | {seconds:.1f} |", flush=True)
    spilling = sum(any(usage.spilled for usage in each) for each in usages.values())
    print(f"\nTriton {triton.__version__}: {len(usages)} kernels, of which {spilling} spill.")
    ratios = [
        sum(thread_instructions(program)) / each[0].thread_instructions
        for program, each in usages.items()
        if program.advance and each[0].thread_instructions
    ]
    if ratios:
        print(
            f"For those that step, the planner's model gives {min(ratios):.2f} to {max(ratios):.2f}"
            f" times the instructions for {targets[0]}, and {statistics.median(ratios):.2f} as the median."
        )


if __name__ == "__main__":
    scripts = ["README", *sorted(p.stem for p in EXAMPLES.glob("*.py") if p.stem != "common")]
    scripts += LARGE
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--examples", nargs="+", choices=scripts, default=scripts)
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--quick", action="store_true", help="run the examples at their small size")
    arguments = parser.parse_args()
    sys.path.insert(0, str(EXAMPLES))
    # With an empty cache, the seconds are those of a first run.
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TRITON_CACHE_DIR"] = cache
        report(arguments.examples, arguments.targets, arguments.quick)
