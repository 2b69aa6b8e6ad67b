"""torchsde: its Euler solver, with ∫g dt as one more coordinate."""

import math
from dataclasses import dataclass

import numpy as np
import torch
import torchsde
from torch import Tensor

from .with_torch import on_all_cores, to_device
from .workloads import DT, TIME, WORKLOADS, Layers, Run, Workload


@dataclass
class _Equation:
    """The solver wants (replicas, coordinates); transposed views keep coordinates contiguous."""

    system: Workload
    layers: Layers
    noise_type = "additive"
    sde_type = "ito"

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return torch.stack(self.system.drift(torch, y.unbind(1)[:-1], self.layers)).T

    def g_prod(self, t: Tensor, y: Tensor, dw: Tensor) -> Tensor:
        kick = torch.zeros_like(y)
        torch.mul(dw, self.system.sigma, out=kick[:, -1 - self.system.noises : -1])
        return kick


class _Increments(torchsde.BaseBrownian):
    """Fresh draws. Fixed steps never revisit an interval, so they need no `BrownianInterval`."""

    def __init__(self, shape: tuple[int, int], rng: torch.Generator) -> None:
        self._buffer, self._rng = torch.empty(shape[::-1], device=rng.device), rng

    def __call__(self, ta: Tensor, tb: Tensor) -> Tensor:
        return self._buffer.normal_(std=math.sqrt(tb - ta), generator=self._rng).T

    def __repr__(self) -> str:
        return f"_Increments({self.shape})"

    dtype = property(lambda self: self._buffer.dtype)
    device = property(lambda self: self._buffer.device)
    shape = property(lambda self: self._buffer.T.shape)
    levy_area_approximation = "none"


def prepare(
    workload: str, starts: np.ndarray, layers: Layers | None = None, device: str = "cpu"
) -> Run:
    system = WORKLOADS[workload]
    layers = to_device(layers, device)
    equation = _Equation(system, layers)
    times = torch.tensor([0, TIME])  # on the host, where the solver compares them at every step

    def simulate(start: Tensor, rng: torch.Generator) -> Tensor:
        y0 = torch.cat([start, torch.zeros_like(start[:1])]).T
        path = _Increments((len(y0), system.noises), rng)
        *end, left = torchsde.sdeint(equation, y0, times, path, method="euler", dt=DT)[-1].T
        return system.sample(torch, start, end, left, layers)

    return on_all_cores(simulate, system, starts, device)
