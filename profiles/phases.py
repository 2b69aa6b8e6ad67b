"""Profiles training and estimation: a trace for Perfetto, and plain TensorBoard scalars."""

import argparse
import resource
import sys
import time
from collections import Counter
from pathlib import Path

import torch
from measuring import DEVICE, machine, momentum, paper
from torch.profiler import ProfilerActivity, profile
from torch.utils.tensorboard import SummaryWriter

import torchcv as cv

PHASES = ("sampling", "compiling", "stepping", "static", "training")


def exclusive_seconds(profiler: profile) -> Counter:
    """Ranges nest, as when sampling compiles a kernel; each moment counts for the innermost."""
    totals: Counter = Counter()
    for event in profiler.events():
        if event.name.startswith("torchcv/") and event.device_type.name == "CPU":
            totals[event.name.removeprefix("torchcv/")] += event.cpu_time_total / 1e6
            outer = event.cpu_parent
            while outer is not None and not outer.name.startswith("torchcv/"):
                outer = outer.cpu_parent
            if outer is not None:
                totals[outer.name.removeprefix("torchcv/")] -= event.cpu_time_total / 1e6
    return totals


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output/profile"))
    parser.add_argument("--rounds", type=int, default=10)
    arguments = parser.parse_args()
    print(machine())
    system, control, replicas, steps = paper(), None, 10_000, 500
    activities = [ProfilerActivity.CPU] + [ProfilerActivity.CUDA] * (DEVICE == "cuda")
    with SummaryWriter(arguments.output) as writer:
        for turn in range(arguments.rounds):
            with profile(activities=activities) as profiler:
                control = cv.train(system, momentum, steps=10, control=control, seed=turn)
                start = time.perf_counter()
                result = cv.green_kubo(
                    system,
                    momentum,
                    time=5,
                    dt=5 / steps,
                    replicas=replicas,
                    control=control,
                    derivatives="exact",
                    seed=turn,
                )
                value, taken = float(result), time.perf_counter() - start
            if turn == 0:
                profiler.export_chrome_trace(str(arguments.output / "trace.json"))
            totals = exclusive_seconds(profiler)
            for phase in PHASES:
                writer.add_scalar(f"seconds/{phase}", totals[phase], turn)
            writer.add_scalar(
                "throughput/trajectory steps a second", replicas * steps / taken, turn
            )
            kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
                1024 if sys.platform == "darwin" else 1
            )
            writer.add_scalar("memory/host peak MiB", kilobytes / 1024, turn)
            if DEVICE == "cuda":
                writer.add_scalar(
                    "memory/device peak MiB", torch.cuda.max_memory_allocated() / 2**20, turn
                )
            print(
                f"round {turn}: ρ = {value:.5f}; "
                + ", ".join(f"{phase} {totals[phase]:.2f} s" for phase in PHASES)
            )
    print(
        f"Open {arguments.output / 'trace.json'} in Perfetto, "
        f"and run: tensorboard --logdir {arguments.output}"
    )
