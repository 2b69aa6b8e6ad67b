"""Timing, and the systems that the benchmarks share."""

import math
import platform
import time
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

import torchcv as cv
from torchcv.kernels.llvm.machine import host

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
PAPER_MOBILITY = torch.tensor([[0.6760487, 0], [0, 0.7595461]], dtype=torch.float64)


def machine() -> str:
    cpu = f"{host().cpu}, {host().vector_bits}-bit vectors, {torch.get_num_threads()} threads"
    gpu = torch.cuda.get_device_name() if DEVICE == "cuda" else "no GPU"
    return f"{cpu}; {gpu}; Python {platform.python_version()}, torch {torch.__version__}"


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    if DEVICE == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter() - start


def side_by_side(works: Sequence[Callable[[], object]], rounds: int = 5) -> list[float]:
    """The best time of each after a warm-up. They take turns, so a busy spell slows them alike."""
    times = [[seconds(work) for work in works] for _ in range(rounds + 1)]
    return [min(column) for column in zip(*times[1:], strict=True)]


def verdict(label: str, found: float, *, least: float = -math.inf, most: float = math.inf) -> bool:
    target = f"≥ {least:g}" if least > -math.inf else f"≤ {most:g}"
    print(
        f"{label:66}{found:10.3g}   target {target}: {'met' if least <= found <= most else 'MISSED'}",
        flush=True,
    )
    return least <= found <= most


def paper_potential(q: Tensor) -> Tensor:
    a, b = q.unbind(-1)
    return -(torch.cos(2 * a) + torch.cos(b)) / 2 - 0.5 * torch.cos(a) * torch.cos(b)


def paper() -> cv.Langevin:
    return cv.Langevin(paper_potential, dim=2, period=2 * math.pi)


def cosine(friction: float) -> cv.Langevin:
    return cv.Langevin(lambda q: -q[..., 0].cos() / 2, 1, friction=friction, period=2 * math.pi)


def rotors(sites: int = 5) -> cv.Langevin:
    return cv.Langevin(
        lambda q: -(q.cos() + (q.roll(-1, -1) - q).cos()).sum(-1) / 2, sites, period=2 * math.pi
    )


def rotating(alpha: float) -> cv.SDE:
    def drift(y: Tensor) -> Tensor:
        return torch.stack([-y[..., 0] - alpha * y[..., 1], alpha * y[..., 0] - y[..., 1]], -1)

    return cv.SDE(drift, 1, 2, log_density=lambda y: -(y * y).sum(-1))


def momentum(x: Tensor) -> Tensor:
    return x[..., x.shape[-1] // 2]


def trajectories(
    system: cv.Langevin | cv.SDE,
    f: Callable[[Tensor], Tensor],
    starts: Tensor,
    control: cv.Control | None = None,
    variate: str | None = None,
) -> Callable[[], Tensor]:
    """Green–Kubo to T = 5 from given starts to each replica's value: no sampling, no static term."""
    # The rest of this file also serves earlier releases, which lack these.
    from torchcv._call import calling
    from torchcv._estimators.fixed_run import FixedRun
    from torchcv._estimators.problem import Problem
    from torchcv._estimators.schedule import Schedule
    from torchcv._systems.system import model_of

    with calling({"seed": 0, "derivatives": "exact", "device": DEVICE}) as call:
        problem = Problem.of(model_of(system).survey(), f, None, call).with_control(
            control, variate
        )
        run = FixedRun(problem, Schedule(0.01, 1, 500), None)
    return lambda: run.final_samples(run.record(starts, 0)).values.flatten().cpu()
