"""What neighbour lists save, against the release that had none, on a CPU and on a simulated GPU.

Nothing runs on a GPU. Instructions are those of the PTX for sm_80, counted by running it under
NumPy, and resident blocks follow from the registers that ptxas reports.
"""

import argparse
import collections
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

from gpu_budget import simulated_a100
from releases import ROOT, checked_out

RELEASE = "3ee8e98"
# Particles, and a cutoff that is nearly half of the box or a large part of it.
LONG_CUTOFFS = ((108, 2.5), (256, 2.5), (256, 3.5), (500, 4.0))
# Two timings of one kernel differ by about so much.
_SCATTER = 0.03


def rates() -> list[float]:
    from particles import fluid

    return [fluid(count, cutoff).rate() for count, cutoff in LONG_CUTOFFS]


def instructions(steps: int) -> float:
    """For a step of one trajectory, in a launch that begins with no list."""
    sys.path.insert(0, str(ROOT / "tests"))
    from particles import fluid
    from ptx.kernel import PtxKernel, binary_of
    from ptx.latency import Clock

    from torchcv.kernels.program import Launch
    from torchcv.kernels.triton import TritonKernel
    from torchcv.kernels.triton.layout import layout

    ours = fluid(864)
    program = ours.loop.program
    kernel = PtxKernel(program, binary_of(TritonKernel(program)), Clock())
    carry = ours.carry[:, : layout(program).block].cpu().contiguous()
    launch = Launch(carry, carry.new_empty(1, 0, carry.shape[1]), 0, 0, 0, steps, 1)
    kernel(launch, ours.loop._arguments())
    return kernel.thread_instructions / steps / carry.shape[1]


def residency() -> float:
    """The median over the time of the launches, in a run of 20,000 replicas."""
    gpu = simulated_a100()
    import torch
    from particles import lattice
    from research.particles import wca_fluid

    import torchcv as cv

    gpu.compile_seconds, sites = None, lattice(108).flatten()
    system = wca_fluid(108, sampler=lambda count: sites + 0.01 * torch.randn(count, 324))[0]
    first = lambda x: x[..., 324]
    warnings.filterwarnings("ignore", "the sampler's states are not stationary")
    cv.green_kubo(system, first, time=0.4, dt=0.004, replicas=20_000, seed=0)
    spent: collections.Counter = gpu.counts.seconds_by_blocks
    longer = lambda least: sum(seconds for blocks, seconds in spent.items() if blocks >= least)
    return max(blocks for blocks in spent if longer(blocks) >= spent.total() / 2)


PARTS = {part.__name__: part for part in (rates, instructions, residency)}


def measured(package: Path, part: str, *arguments: int):
    command = [sys.executable, __file__, "--part", part, *map(str, arguments)]
    settings = {"PYTHONPATH": str(package), "OMP_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output(command, env=os.environ | settings))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", nargs="+", help="print one part's figures, as JSON")
    if given := parser.parse_args().part:
        print(json.dumps(PARTS[given[0]](*map(int, given[1:]))))
        return 0
    from measuring import machine, verdict

    print(machine())
    with checked_out(RELEASE) as release:
        turns = [[measured(package, "rates") for package in (ROOT, release)] for _ in range(2)]
        # Without lists every step is the same.
        counts = measured(ROOT, "instructions", 64), measured(release, "instructions", 1)
    now, then = (
        [max(both) for both in zip(*side, strict=True)] for side in zip(*turns, strict=True)
    )
    met = [
        verdict(
            f"{n} particles, cutoff {cutoff}: speed over the release's", a / b, least=1 - _SCATTER
        )
        for (n, cutoff), a, b in zip(LONG_CUTOFFS, now, then, strict=True)
    ]
    print(f"instructions for a step of 864 particles: {counts[0]:,.0f}, and {counts[1]:,.0f} then")
    met.append(verdict("the release's over ours", counts[1] / counts[0], least=8))
    blocks = measured(ROOT, "residency")
    met.append(verdict("108 particles: resident blocks on a simulated A100", blocks, least=8))
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
