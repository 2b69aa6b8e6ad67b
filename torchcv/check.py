"""`python -m torchcv.check` confirms an installation in about a minute, on a GPU or a CPU.

It exits with status 1 if a kernel disagrees with torch or is not fused, or the paper's value is missed.
"""

from __future__ import annotations

import argparse
import importlib.metadata
import math
import platform
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ._controls.control import Control
from ._controls.training import train
from ._foundation.devices import named_device
from ._planning.automatic import mobility
from ._planning.fixed import green_kubo, half_einstein
from ._systems.langevin import Langevin
from ._systems.sde import Overdamped
from ._systems.simulation import Simulation

__all__: list[str] = []

# From a spectral solve, and how many reported errors away an estimate may be.
_PAPER_MOBILITY, _ERRORS = [[0.6760487, 0], [0, 0.7595461]], 4
# Rounding, as a few steps and their sums amplify it, in units of the precision.
_ROUNDINGS = 1000
_SHORT: dict[str, Any] = {"time": 0.2, "dt": 0.02, "replicas": 100, "seed": 0}
_TIMED_STEPS, _TIMED_SECONDS = 500, 0.3

# It returns whether it passed, and what it found.
Check = Callable[[], tuple[bool, str]]


def _potential(q: Tensor) -> Tensor:
    a, b = q.unbind(-1)
    return -(torch.cos(2 * a) + torch.cos(b)) / 2 - 0.5 * torch.cos(a) * torch.cos(b)


def _machine(device: torch.device) -> str:
    versions = [f"Python {platform.python_version()}", f"torch {torch.__version__}"]
    for package in ("torchcv", "triton", "llvmlite"):
        try:
            versions.append(f"{package} {importlib.metadata.version(package)}")
        except importlib.metadata.PackageNotFoundError:
            versions.append(f"{package} not installed")
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        kind = f"{gpu.name}, capability {gpu.major}.{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB"
    else:
        kind = f"{platform.machine()}, {torch.get_num_threads()} threads"
    return f"{device}: {kind}\n{', '.join(versions)}, on {platform.system()}\n"


def _compared(found: Tensor, expected: Tensor, precision: float) -> tuple[bool, str]:
    gap = float((found.cpu() - expected.cpu()).abs().max() / expected.abs().max())
    return gap <= _ROUNDINGS * precision, f"relative difference {gap:.1e}"


class _Trials:
    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._paper = Langevin(_potential, dim=2, period=2 * math.pi)
        self._wells = Overdamped(lambda x: (x[..., 0] ** 2 - 1) ** 2, dim=1)

    def __iter__(self) -> Iterator[tuple[str, Check]]:
        if self._device.type != "cpu":
            yield "starts by rejection, against the CPU", partial(self._starts, self._paper)
            yield "starts by Markov chains, against the CPU", partial(self._starts, self._wells)
        yield "BAOAB in float32", partial(self._paths, self._paper, torch.float32)
        yield "Euler-Maruyama in float64", partial(self._paths, self._wells, torch.float64)
        yield "Green-Kubo", partial(self._sums, green_kubo)
        yield "half-Einstein with a weight", partial(self._sums, half_einstein, weight="parzen")
        yield "a network, by differences", partial(self._network, green_kubo, "finite-difference")
        yield "a network, with exact derivatives", partial(self._network, half_einstein, "exact")
        yield "the paper's mobility", self._mobility
        yield "throughput", partial(self._throughput, False)
        yield "throughput with a network", partial(self._throughput, True)

    def _untrained(self) -> Control:
        return train(self._paper, self._paper.velocity, steps=0, seed=0, device=self._device)

    def _starts(self, system: Langevin | Overdamped) -> tuple[bool, str]:
        found, expected = (system.sample(100, seed=0, device=d) for d in (self._device, "cpu"))
        return _compared(found, expected, torch.finfo(found.dtype).eps)

    def _paths(self, system: Langevin | Overdamped, dtype: torch.dtype) -> tuple[bool, str]:
        # In the middle of the period, where no path wraps on one back end and not on the other.
        start = torch.full_like(system.sample(100, seed=0, device="cpu"), 1.5)
        options: dict[str, Any] = {
            "start": start,
            "seed": 0,
            "device": self._device,
            "dtype": dtype,
        }
        found, expected = (
            Simulation(system, len(start), 0.01, backend=backend, **options).advance(10)
            for backend in ("auto", "torch")
        )
        return _compared(found, expected, torch.finfo(dtype).eps)

    def _sums(self, estimator: Any, power: float = 1, **options: Any) -> tuple[bool, str]:
        """`power` is the share of the digits that are left after rounding."""
        run = partial(estimator, self._paper, self._paper.velocity, **_SHORT, **options)
        found, expected = (run(backend=name, device=self._device) for name in ("auto", "torch"))
        sides = (torch.stack([each.value, each.static, each.stderr]) for each in (found, expected))
        return _compared(next(sides), next(sides), torch.finfo().eps ** power)

    def _network(self, estimator: Any, derivatives: str) -> tuple[bool, str]:
        power = 1 if derivatives == "exact" else 0.75
        return self._sums(estimator, power, control=self._untrained(), derivatives=derivatives)

    def _mobility(self) -> tuple[bool, str]:
        result = mobility(self._paper, rtol=1e-4, seed=0, device=self._device)
        value, error = result.value.cpu(), (result.stderr + result.bias).cpu()
        close = (value - value.new_tensor(_PAPER_MOBILITY)).abs() <= _ERRORS * error
        found = f"{value[0, 0]:.6f} +- {error[0, 0]:.0e} for {_PAPER_MOBILITY[0][0]:.6f}"
        return bool(close.all()) and result.converged, found

    def _throughput(self, with_network: bool) -> tuple[bool, str]:
        """Of whole calls, with as many replicas as make them last a while."""
        options: dict[str, Any] = {"dt": 0.02, "time": 0.02 * _TIMED_STEPS, "device": self._device}
        if with_network:
            options |= {"control": self._untrained(), "variate": "forward", "static": "quadrature"}
        run = partial(green_kubo, self._paper, self._paper.velocity, seed=0, **options)
        replicas, seconds = 256, 0.0
        run(replicas=replicas)
        while seconds < _TIMED_SECONDS:
            replicas, began = 4 * replicas, time.perf_counter()
            finite = bool(run(replicas=replicas).value.isfinite().all())
            seconds = time.perf_counter() - began
        return (
            finite,
            f"{replicas * _TIMED_STEPS / seconds:.2g} steps a second, {replicas} replicas",
        )


def _outcome(trial: Check) -> tuple[bool, str]:
    """A warning fails a trial: it is how a call says that torch ran in a kernel's place."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.filterwarnings("ignore", "the correlation has not decayed")
        try:
            return trial()
        except Exception as error:  # Whatever is broken, the other trials still tell something.
            return False, f"{type(error).__name__}: {error}"


def main(arguments: list[str] | None = None) -> int:
    """Prints each trial, and returns the exit status."""
    parser = argparse.ArgumentParser("python -m torchcv.check", description=__doc__)
    default = "cuda" if torch.cuda.is_available() else "cpu"
    parser.add_argument("--device", default=default, help="a GPU if there is one, by default")
    try:
        device = named_device(parser.parse_args(arguments).device)
    except ValueError as error:
        parser.error(str(error))
    print(_machine(device))
    failures = 0
    for name, trial in _Trials(device):
        began = time.perf_counter()
        passed, found = _outcome(trial)
        seconds, failures = time.perf_counter() - began, failures + (not passed)
        print(f"{'ok' if passed else 'FAILED':7}{name:42}{seconds:5.1f} s  {found}", flush=True)
    print(f"\n{failures} failed" if failures else "\nall passed")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
