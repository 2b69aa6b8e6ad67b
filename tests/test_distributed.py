import json
import os
import socket
import subprocess
import sys

import cases
import pytest

pytestmark = pytest.mark.slow

SCRIPT = """
import json, os, sys
import torch
sys.path.insert(0, "tests")
import cases
import torchcv as cv

rank, shared = int(os.environ.get("RANK", 0)), {"distributed": True, "device": "cpu"}
system, f = cases.cosine(), cases.momentum
fixed = {"time": 8, "dt": 0.05, "replicas": 1001, "seed": 0, **shared}
control = cv.train(system, f, steps=3, seed=rank, **shared)
if rank == 0:
    cv.green_kubo(system, f, time=8, dt=0.05, replicas=9, device="cpu")  # waits for nobody
elif sys.argv[2] == "dies":
    os._exit(3)
results = [
    cv.green_kubo(system, f, control=control, log_dir=sys.argv[1], **fixed),
    cv.half_einstein(cases.ou(), cases.first, weight="parzen", **fixed),
    cv.estimate(system, f, rtol=1e-3, seed=0, **shared),
]
cases.agrees(results[-1], cases.COSINE_MOBILITY[1])
made = []
make = lambda depth: made.append(0) or cv.Overdamped(lambda x: depth * x[..., 0].cos(), 1, period=cases.TAU)
curve = cv.sweep(cv.effective_diffusion, make, depths := torch.arange(1, 6) / 4, seed=0, **shared)
cases.meets(curve[:, 0, 0], torch.special.i0(depths.double()) ** -2, 1e-3)
assert len(made) == (3 if "RANK" in os.environ else 5)
print(json.dumps([[r.value.item(), r.stderr.item(), r.replicas] for r in results]))
"""
LATE = """
import os, time
import torchcv as cv

def potential(x):
    time.sleep(0.05 * int(os.environ["RANK"]))
    return x.square().sum(-1)

system, shared = cv.Overdamped(potential, 1), {"distributed": True, "device": "cpu", "seed": 0}
try:
    cv.estimate(system, lambda x: x[..., 0], max_seconds=0.1, **shared)
except TimeoutError as error:
    print(error)
quick = cv.Overdamped(lambda x: x.square().sum(-1), 1)
print(cv.green_kubo(quick, lambda x: x[..., 0], time=4, dt=0.01, replicas=64, **shared).value.item())
"""
AT_EXIT = """
import atexit, weakref
atexit.register(lambda: print("alive" if group() else "gone"))
import torch
import torchcv as cv

system = cv.Overdamped(lambda x: x.square().sum(-1), 1)
cv.train(system, torch.sin, steps=1, optimizer="adam", distributed=True, device="cpu")
group = weakref.ref(torch.distributed.group.WORLD)
"""
LOOPBACK = {
    "OMP_NUM_THREADS": "1",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "CUDA_VISIBLE_DEVICES": "",
}


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return str(listener.getsockname()[1])


def ranks(*arguments, script=SCRIPT):
    world = {
        **os.environ,
        **LOOPBACK,
        "WORLD_SIZE": "2",
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": free_port(),
    }
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", script, *arguments],
            cwd=cases.ROOT,
            env={**world, "RANK": str(rank)},
            text=True,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        )
        for rank in range(2)
    ]
    try:
        return [(*process.communicate(timeout=240), process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_two_ranks_return_the_one_process_estimate(tmp_path):
    outcomes = ranks(tmp_path / "two", "lives")
    assert [code for _, _, code in outcomes] == [0, 0], outcomes
    first, second = (json.loads(output.splitlines()[-1]) for output, _, _ in outcomes)
    alone = json.loads(
        cases.python(
            "-c", SCRIPT, tmp_path / "one", "lives", env={**os.environ, "OMP_NUM_THREADS": "1"}
        )
    )
    assert first == second
    assert first[:2] == [pytest.approx(row, rel=1e-9) for row in alone[:2]]
    assert len(list((tmp_path / "two").iterdir())) == 1


def test_a_dead_rank_ends_the_other(tmp_path):
    (_, error, code), _ = ranks(tmp_path, "dies")
    assert code != 0 and "in green_kubo" in error and "Error" in error


def test_one_late_rank_ends_the_call_in_all_and_leaves_the_group_in_step():
    first, second = (output.splitlines()[-2:] for output, _, _ in ranks(script=LATE))
    assert first == second and "ran out before there was a result" in first[0]


def test_the_group_ends_before_the_interpreter():
    assert [output.split()[-1] for output, _, _ in ranks(script=AT_EXIT)] == ["gone", "gone"]


def test_an_example_under_torchrun_reports_once(tmp_path):
    printed = cases.python(
        *("-m", "torch.distributed.run", "--nproc-per-node", 2),
        *("--master-addr", "127.0.0.1", "--master-port", free_port()),
        *("examples/design_potential.py", "--distributed", "--quick", "--output", tmp_path),
        env={**os.environ, **LOOPBACK},
    )
    assert printed.count("mobility") == 2 and printed.count("saved") == 1
    assert len(list(tmp_path.rglob("events.*"))) == 1
