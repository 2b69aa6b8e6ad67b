"""How time and memory scale with the replicas, the steps and the threads, and what a first call costs."""

import json
import os
import resource
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import torch
from measuring import machine, momentum, paper, seconds, side_by_side, trajectories, verdict

import torchcv as cv

SETTINGS = {"time": 5, "dt": 0.01, "replicas": 1000, "seed": 0}


def in_new_process(cache: str, **arguments: object) -> dict[str, float]:
    command = [sys.executable, __file__, json.dumps(arguments)]
    output = subprocess.check_output(
        command, env={**os.environ, "TORCHCV_CACHE": cache, "TRITON_CACHE_DIR": cache}
    )
    return json.loads(output)


def one_call(control: str | None = None, **settings: object) -> None:
    """All that follows the imports, from building the system to its result."""

    def work() -> None:
        loaded = cv.Control.load(control) if control else None
        cv.green_kubo(paper(), momentum, control=loaded, **SETTINGS | settings)

    print(
        json.dumps(
            {"seconds": seconds(work), "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss}
        )
    )


def with_threads(count: int, work: partial) -> None:
    threads = torch.get_num_threads()
    torch.set_num_threads(count)
    work()
    torch.set_num_threads(threads)


def main(folder: str) -> None:
    print(machine())
    system, path = paper(), str(Path(folder) / "control")
    control = cv.train(system, momentum, steps=10, seed=0)
    control.save(path)
    many, few = system.sample(65536, seed=0), system.sample(1000, seed=0)
    plain, small = trajectories(system, momentum, many), trajectories(system, momentum, few)
    large, adjoint, alone, short = side_by_side(
        [
            plain,
            trajectories(system, momentum, many, control, "adjoint"),
            partial(with_threads, 1, plain),
            small,
        ],
        15,
    )
    verdict("adjoint Green–Kubo trajectories over plain ones", adjoint / large, most=1.1)
    verdict(f"speed of {torch.get_num_threads()} threads over one", alone / large, least=1.8)
    verdict(
        "K = 1000 over large K, for each replica: trajectories",
        (short / 1000) / (large / 65536),
        most=2,
    )
    run = partial(cv.green_kubo, system, momentum)
    for name, more in (("plain", {}), ("combined", {"control": control})):
        call, big = side_by_side(
            [partial(run, **SETTINGS | more | {"replicas": k}) for k in (1000, 30_000)], 9
        )
        verdict(f"the same for a whole {name} call", 30 * call / big, most=2)
        fixed = call - (big - call) / 29
        print(f"  it takes {1e3 * call:.1f} ms, of which {1e3 * fixed:.1f} do not grow with K")

    base = {"replicas": 200_000}
    sizes = {"": base, "replicas": {"replicas": 2_000_000}, "steps": {**base, "time": 50}}
    times = dict(
        zip(
            sizes,
            side_by_side([partial(run, **SETTINGS | size) for size in sizes.values()], 1),
            strict=True,
        )
    )
    memory = {name: in_new_process(folder, **size)["memory"] for name, size in sizes.items()}
    for name in ("replicas", "steps"):
        verdict(f"ten times the {name}: time", times[name] / times[""], most=11)
        verdict(f"ten times the {name}: peak memory", memory[name] / memory[""], most=1.1)

    for derivatives in ("finite-difference", "exact"):
        cache = str(Path(folder) / derivatives)
        cold, *warm = (
            in_new_process(cache, control=path, derivatives=derivatives)["seconds"]
            for _ in range(3)
        )
        verdict(f"first call with the network, {derivatives}, in seconds", cold, most=3)
        verdict("the same in a new process, from the disk cache", min(warm), most=0.5)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        one_call(**json.loads(sys.argv[1]))
    else:
        with tempfile.TemporaryDirectory() as temporary:
            main(temporary)
