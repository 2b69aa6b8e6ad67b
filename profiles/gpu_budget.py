"""What the README's example asks of a GPU, counted and modelled on a simulated A100.

Nothing runs on a GPU. Counts are exact for the simulated device, compile times are Triton's on
this machine, and seconds on the A100 are a model. It exits with status 1 if a budget is missed.
"""

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from releases import ROOT, checked_out

RELEASE = "4e868fe"
# A label and the most that is allowed, for each figure.
BUDGETS = {
    "binaries": ("binaries, besides that of the trial launch", 4),
    "compile_ratio": ("their compile time for sm_80, over the release's", 1 / 3),
    "held_share": ("the share of that time in which the host does nothing else", 0.9),
    "cold_launches": ("eager launches, cold", 12_000),
    "repeated_launches": ("eager launches, repeated", 6_000),
    "cold_waits": ("waits for the device, cold", 150),
    "repeated_waits": ("waits for the device, repeated", 150),
    "cold_seconds": ("modelled A100 seconds, cold", 8),
    "repeated_seconds": ("modelled A100 seconds, repeated", 0.4),
    "warm_seconds": ("modelled A100 seconds, again with previous=", 0.25),
    "loss_copies": ("copies to the host in a Control.loss step", 2),
    "potential_copies": ("copies to the host in green_kubo, network as potential", 50),
    "green_kubo": ("thread instructions, Green–Kubo with the network", 28_000 / 2),
    "half_einstein": ("thread instructions, half-Einstein with the network", 50_000 / 2),
    "spilled": ("bytes spilled, in any of these binaries", 0),
}


def potential(q: Any) -> Any:
    a, b = q.unbind(-1)
    return -((2 * a).cos() + b.cos()) / 2 - 0.5 * a.cos() * b.cos()


def paper() -> Any:
    """Not that of measuring.py, which imports torch too early and does not fit the release."""
    import torchcv as cv

    return cv.Langevin(potential, dim=2, period=2 * math.pi)


def simulated_a100() -> Any:
    """torch may be imported only after this."""
    sys.path.insert(0, str(ROOT / "tests"))
    import simulated_gpu
    from simulated_gpu.cards import A100

    gpu = simulated_gpu.install()
    gpu.card = A100
    return gpu


def example(seed: int) -> dict[str, float]:
    gpu = simulated_a100()
    from simulated_gpu.fused import compiled

    import torchcv as cv

    gpu.compile_seconds, system, found = None, paper(), {}
    result = None
    for turn in ("cold", "repeated", "warm"):
        gpu.recount()
        began = time.perf_counter()
        options = {"seed": seed + 1, "previous": result} if turn == "warm" else {"seed": seed}
        if not (result := cv.mobility(system, rtol=1e-4, **options)).converged:
            raise RuntimeError("the example did not converge")
        found[f"{turn}_seconds"] = time.perf_counter() - began
        found[f"{turn}_launches"] = gpu.counts.eager_launches
        found[f"{turn}_waits"] = gpu.counts.waits
        found[f"{turn}_replayed"] = gpu.counts.replayed_kernels
        found[f"{turn}_held"] = gpu.counts.held_by_compiler
    binaries = [compiled(gpu, binary) for binary in gpu.binaries.values()]
    seconds = sum(binary.seconds for binary in binaries)
    return found | {
        "binaries": len(binaries) - 1,
        "compile_seconds": seconds,
        "held_share": found["cold_held"] / seconds,
        "spilled": max(binary.code.usage.spilled for binary in binaries),
    }


def copies(seed: int) -> dict[str, float]:
    """In the last of three steps of a user's loop, each of which changes the weights."""
    gpu = simulated_a100()
    import torch
    from torch import nn

    import torchcv as cv

    def last_of_three(module: nn.Module, step: Any) -> int:
        for _ in range(3):
            with torch.no_grad():
                next(module.parameters()).mul_(0.99)
            gpu.recount()
            step()
        return gpu.counts.copies_to_host

    torch.manual_seed(seed)
    layers = nn.Linear(4, 15), nn.Tanh(), nn.Linear(15, 15), nn.Tanh(), nn.Linear(15, 1)
    network, system = nn.Sequential(*layers).cuda(), paper()
    learned = cv.Langevin(
        lambda q: network(torch.cat([q.sin(), q.cos()], -1)), 2, period=2 * math.pi
    )
    control = cv.train(system, system.velocity, steps=0)
    return {
        "loss_copies": last_of_three(
            control, lambda: control.loss(system, system.velocity).backward()
        ),
        "potential_copies": last_of_three(
            network,
            lambda: cv.green_kubo(learned, learned.velocity, time=10, dt=0.05, replicas=1000),
        ),
    }


def network_kernels(seed: int) -> dict[str, float]:
    """Those of the paper's table, for one trajectory to make a step and be read."""
    gpu = simulated_a100()
    import torchcv as cv
    from torchcv.kernels.triton import measure

    system, momentum = paper(), lambda x: x[..., 2]
    control, found = cv.train(system, momentum, steps=0, seed=seed), {"spilled": 0}
    for estimator in (cv.green_kubo, cv.half_einstein):
        estimator(system, momentum, time=10, dt=0.05, replicas=64, control=control, seed=seed)
        stepping = [b.kernel for (program, _), b in gpu.binaries.items() if program.advance]
        usage = measure(stepping[-1])
        found[estimator.__name__] = usage.thread_instructions
        found["spilled"] = max(found["spilled"], usage.spilled)
    return found


def release(seed: int) -> dict[str, float]:
    """Each of its programs once, though on a GPU it compiled two of them for a second K."""
    import torchcv as cv
    from torchcv.kernels import loop
    from torchcv.kernels.triton import TritonKernel

    programs, compile_program = {}, loop._compiled
    loop._compiled = lambda program, name: programs.setdefault(
        program, compile_program(program, name)
    )
    cv.mobility(paper(), rtol=1e-4, seed=seed, device="cpu")
    kernels, began = list(map(TritonKernel, programs)), sum(os.times()[:4])
    for kernel in kernels:
        kernel.compile_for("cuda", 80)
    return {"release_seconds": sum(os.times()[:4]) - began}


PARTS = {part.__name__: part for part in (example, copies, network_kernels, release)}


def in_a_fresh_process(part: str, seed: int = 0, package: Path | str = ROOT) -> dict[str, float]:
    """With one thread and empty caches."""
    with tempfile.TemporaryDirectory() as cache:
        settings = {"TORCHCV_CACHE": cache, "TRITON_CACHE_DIR": cache, "OMP_NUM_THREADS": "1"}
        printed = subprocess.check_output(
            [sys.executable, __file__, "--part", part, "--seed", str(seed)],
            env={**os.environ, **settings, "PYTHONPATH": str(package)},
        )
    return json.loads(printed)


def of_the_release() -> dict[str, float]:
    with checked_out(RELEASE) as folder:
        return in_a_fresh_process("release", package=folder)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="of the example; medians are shown")
    parser.add_argument("--part", choices=PARTS, help="print the figures of one part, as JSON")
    parser.add_argument("--seed", type=int, default=0, help="for that part")
    arguments = parser.parse_args()
    if arguments.part:
        print(json.dumps(PARTS[arguments.part](arguments.seed)))
        return 0
    from measuring import verdict

    runs = [in_a_fresh_process("example", seed) for seed in range(arguments.seeds)]
    found = {name: statistics.median(run[name] for run in runs) for name in runs[0]}
    found |= in_a_fresh_process("copies") | in_a_fresh_process("network_kernels") | of_the_release()
    found["spilled"] = max(found["spilled"], *(run["spilled"] for run in runs))
    found["compile_ratio"] = found["compile_seconds"] / found["release_seconds"]
    for name, (label, most) in BUDGETS.items():
        verdict(label, found[name], most=most)
    print(
        f"\nCompiling took {found['compile_seconds']:.1f} s, and {found['release_seconds']:.1f} s "
        f"in the release. A replayed CUDA graph counts as one launch; those of a repeated call hold "
        f"{found['repeated_replayed']:.0f} kernels."
    )
    for name in ("repeated_launches", "cold_waits", "cold_seconds", "repeated_seconds"):
        print(f"{BUDGETS[name][0]}, by seed:", *(f"{run[name]:.4g}" for run in runs))
    return int(not all(found[name] <= most for name, (_, most) in BUDGETS.items()))


if __name__ == "__main__":
    sys.exit(main())
