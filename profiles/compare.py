"""The same work in torchcv and in its peers, side by side. Missing peers are skipped.

It is Green–Kubo with normal noise, or the time loop of `estimate` with its matched noise.
"""

import argparse
import sys
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from measuring import (
    DEVICE,
    machine,
    momentum,
    paper,
    rotating,
    rotors,
    side_by_side,
    trajectories,
    verdict,
)
from peak import peak_kernel
from peers import FIRST_ORDER, PEERS, WINDOWED_PEERS
from peers.windowed import WINDOWED
from peers.workloads import ALPHA, DT, STEPS, X1, X2
from torch import Tensor

import torchcv as cv
from torchcv._call import calling
from torchcv._estimators import sums
from torchcv._estimators.problem import Problem
from torchcv._estimators.windowed_kernel import WindowedKernel
from torchcv._systems.system import model_of
from torchcv.kernels import Loop, Noise

WORKLOADS = {
    "langevin": (paper, momentum, 32768),
    "langevin-combined": (paper, momentum, 8192),
    "multiscale": (partial(rotating, ALPHA), lambda y: X1 * y[..., 1] - X2 * y[..., 0], 32768),
    "rotors": (rotors, momentum, 16384),
    "estimate": (paper, momentum, 32768),
    "estimate-combined": (paper, momentum, 8192),
}
LEADS = {"estimate": 5, "estimate-combined": 3}
# The fewest multiply-adds that the 7-15-15-1 network needs for its value, two tangents and Lψ.
NETWORK_MULTIPLY_ADDS = 15 * (7 + 7 + 2 + 2) + 4 * 15 * 15 + 15


def noise_alone(noise: Noise, replicas: int) -> Callable[[], object]:
    """A time loop that only adds up its draws: the cost if all else in a step were free."""
    like = torch.empty(0, device=DEVICE)
    loop = Loop([noise.draws], like, advance=lambda x, z: [x + z], noise=noise)
    return partial(loop.run, like.new_zeros(noise.draws, replicas), stride=STEPS)


def double_sums(
    system: cv.Langevin, f: Callable, starts: Tensor, control: cv.Control | None, stride: int
) -> Callable[[], Tensor]:
    """The very loop that `estimate` runs, from given starts to each replica's double sum."""
    with calling({"seed": 0, "derivatives": "exact", "device": DEVICE}) as call:
        kernel = WindowedKernel(
            Problem.of(model_of(system).survey(), f, None, call).with_control(control)
        )
        loop = kernel.loop(DT, False)
        states = kernel.states(starts, loop)

    def run() -> Tensor:
        carry = loop.carry({-1: states})
        loop.run(carry, stride=stride // 2, reads=STEPS // stride)
        return sums.value(loop.parts(carry)[len(kernel.sum.widths) - 1]).flatten().cpu()

    return run


def compare(workload: str, peers: list[str]) -> bool:
    build, f, replicas = WORKLOADS[workload]
    system, control, layers = build(), None, None
    if workload.endswith("combined"):
        control = cv.train(system, f, hidden=(15, 15), steps=10, seed=0)
        # The peers' features are unscaled, which is exact here up to the estimated spread of p.
        control.psi.features.centre.zero_()
        control.psi.features.frequency.fill_(1)
        control.psi.scale.fill_(1)
        layers = [
            (w.detach().cpu().numpy(), b.detach().cpu().numpy()) for w, b in control.psi.layers()
        ]
    starts = system.sample(replicas, seed=1)
    windowed = WINDOWED.get(workload)
    if windowed:
        runs = {"torchcv": double_sums(system, f, starts, control, windowed.stride)}
    else:
        runs = {"torchcv": trajectories(system, f, starts, control)}
    available = WINDOWED_PEERS if windowed else PEERS
    for name in filter(available.__contains__, peers):
        try:
            runs[name] = partial(
                available[name]()(workload, starts.cpu().numpy(), layers, DEVICE), 0
            )
        except (ImportError, ValueError) as reason:
            print(f"  skipped {name}: {reason}")
    peak, operations = peak_kernel()
    *times, noise_seconds, peak_seconds = side_by_side(
        [*runs.values(), noise_alone(Noise(system.dim, matched=bool(windowed)), replicas), peak],
        rounds=3,
    )
    cost = {name: 1e9 * each / (replicas * STEPS) for name, each in zip(runs, times, strict=True)}
    ours = np.asarray(runs["torchcv"]())
    print(f"\n{workload}, {replicas} replicas")
    for name, run in runs.items():
        values = np.asarray(run())
        error = np.sqrt((values.var() + ours.var()) / replicas)
        allowed = 4 * error + 2 * DT * abs(ours.mean()) * (name in FIRST_ORDER)
        if abs(values.mean() - ours.mean()) > allowed or not 0.7 < values.std() / ours.std() < 1.4:
            raise SystemExit(f"{name} gives {values.mean()}, and torchcv {ours.mean()}")
        print(
            f"  {name:15}{cost[name]:8.1f} ns a step{cost[name] / cost['torchcv']:7.1f}×"
            f"   mean {values.mean():.4g}"
        )
    mine, met = cost.pop("torchcv"), []
    if workload == "langevin" and "torch.compile" in cost:
        met.append(verdict("  against torch.compile", cost["torch.compile"] / mine, least=5))
    each = 1e9 * peak_seconds / operations
    floors = {"its noise alone": 1e9 * noise_seconds / (replicas * STEPS)}
    print(f"  the measured peak is {1 / each:.0f} multiply-adds a nanosecond")
    if control is not None:
        floors["its dense layers alone, at the peak"] = dense = NETWORK_MULTIPLY_ADDS * each
        met.append(
            verdict("  share of that peak spent on the dense layers", dense / mine, least=0.5)
        )
    if cost:
        fastest, limit = min(cost.values()), max(floors, key=floors.__getitem__)
        met.append(
            verdict("  against the fastest peer", fastest / mine, least=LEADS.get(workload, 8))
        )
        print(f"  {limit}: {floors[limit]:.2f} ns, a lead of {fastest / floors[limit]:.1f}")
    return all(met)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    arguments = parser.parse_args()
    print(machine())
    verdicts = [compare(chosen, arguments.peers) for chosen in arguments.workloads]
    sys.exit(not all(verdicts))
