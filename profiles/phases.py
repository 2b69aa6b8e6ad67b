"""Profiles a loop: seconds in each phase for TensorBoard, and a trace for Perfetto.

Any script gets the same cards from `log_dir` and `log_step`, and the same ranges under torch's profiler.
"""

import argparse
import resource
import sys
from pathlib import Path

import torch
from measuring import DEVICE, machine, paper, verdict
from torch.profiler import ProfilerActivity, profile, record_function
from torch.utils.tensorboard import SummaryWriter

import torchcv as cv


def covered_share(profiler: profile) -> float:
    """Of the range "call", by the package's own ranges."""
    (call,) = (e for e in profiler.events() if e.name == "call" and e.device_type.name == "CPU")
    named = (event for event in call.cpu_children if event.name.startswith("torchcv/"))
    return sum(event.cpu_time_total for event in named) / call.cpu_time_total


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output/profile"))
    parser.add_argument("--rounds", type=int, default=10)
    arguments = parser.parse_args()
    print(machine())
    activities = [ProfilerActivity.CPU] + [ProfilerActivity.CUDA] * (DEVICE == "cuda")
    result = None
    with SummaryWriter(arguments.output) as writer:
        for turn in range(arguments.rounds):
            result = cv.mobility(paper(), previous=result, seed=turn, log_dir=writer, log_step=turn)
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            writer.add_scalar(
                "memory/host peak MiB", peak / 2 ** (20 if sys.platform == "darwin" else 10), turn
            )
            if DEVICE == "cuda":
                peak = torch.cuda.max_memory_allocated()
                writer.add_scalar("memory/device peak MiB", peak / 2**20, turn)
            print(f"round {turn}: {result[0, 0]:.5f} in {result.settings['seconds']:.2f} s")
    system = paper()
    with profile(activities=activities) as profiler, record_function("call"):
        cv.mobility(system, previous=result, seed=arguments.rounds)
    profiler.export_chrome_trace(str(arguments.output / "trace.json"))
    verdict("the share of a call that lies in named ranges", covered_share(profiler), least=0.9)
    print(
        f"Open {arguments.output / 'trace.json'} in Perfetto, "
        f"and run: tensorboard --logdir {arguments.output}"
    )
