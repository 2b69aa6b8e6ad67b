"""The Green–Kubo and half-Einstein formulas, by the trapezoid rule in time.

Each says what the kernel keeps of a trajectory, and how records of that become samples.
"""

from __future__ import annotations

import abc
from collections.abc import Sequence

import torch
from torch import Tensor

from .._foundation.functions import Function
from .._foundation.sizes import transform_size
from ..kernels import sent_like
from . import sums
from .problem import Problem
from .tally import Samples
from .weights import Weight, weights_at_lags


class Formula(abc.ABC):
    """The first two kept parts are f and g, as last read."""

    name: str
    widths: list[int]
    # Whether f is read along the way, and whether every read must be recorded.
    follows_f = True
    keeps_series = False

    def __init__(self, problem: Problem, interval: float) -> None:
        self._pair, self._interval = problem.pair, interval

    @abc.abstractmethod
    def observe(
        self, kept: Sequence[Tensor], x: Tensor, f: Function, g: Function
    ) -> list[Tensor]: ...

    @abc.abstractmethod
    def samples(self, record: Sequence[Tensor], reads: Sequence[int], marks: Tensor) -> Samples:
        """One sample for each of `reads`, which `marks` repeats on the device as (n, 1, 1).

        `record` holds the kept parts at the start, and then at each of `reads` or at every read.
        """


class GreenKubo(Formula):
    """f(X₀) ∫₀ᵀ g(Xₜ) dt."""

    name, follows_f = "green-kubo", False

    def __init__(self, problem: Problem, interval: float) -> None:
        super().__init__(problem, interval)
        m, n, _ = problem.widths
        self.widths = [m, n, 2 * n]

    def observe(self, kept: Sequence[Tensor], x: Tensor, f: Function, g: Function) -> list[Tensor]:
        now = g(x)
        return [kept[0], now, sums.add(kept[2], now)]

    def samples(self, record: Sequence[Tensor], reads: Sequence[int], marks: Tensor) -> Samples:
        f, g = record[0][:1].double(), record[1].double()
        integral = self._interval * (sums.value(record[2][1:]) - (g[:1] + g[1:]) / 2)
        return Samples(self._pair(f, integral), f, integral, 1.0)


class FadingGreenKubo(GreenKubo):
    """The same, averaged over upper limits within the `cycle` before the last of all `reads`.

    Under a periodic drive the integral itself never settles.
    """

    def __init__(self, problem: Problem, interval: float, reads: int, cycle: float) -> None:
        super().__init__(problem, interval)
        self.widths.append(1)
        self._reads, self._slope = sent_like([reads, interval / cycle], problem.call.like)

    def _weight(self, done: Tensor) -> Tensor:
        return ((self._reads - done) * self._slope).clamp_max(1)

    def observe(self, kept: Sequence[Tensor], x: Tensor, f: Function, g: Function) -> list[Tensor]:
        now = g(x)
        return [kept[0], now, sums.add(kept[2], self._weight(kept[3]) * now), kept[3] + 1]

    def samples(self, record: Sequence[Tensor], reads: Sequence[int], marks: Tensor) -> Samples:
        f, g, total, done = record
        return super().samples([f, self._weight(done - 1) * g, total], reads, marks)


class HalfEinstein(Formula):
    """(1/T) ∫₀ᵀ∫₀ᵗ f(Xₛ) g(Xₜ) ds dt."""

    name = "half-einstein"

    def __init__(self, problem: Problem, interval: float) -> None:
        super().__init__(problem, interval)
        self._sum = sums.DoubleSum(problem.pair, *problem.widths)
        self.widths = [*problem.widths[:2], *self._sum.widths]

    def observe(self, kept: Sequence[Tensor], x: Tensor, f: Function, g: Function) -> list[Tensor]:
        left, right = f(x), g(x)
        return [left, right, *self._sum.add(kept[2:], left, right)]

    def samples(self, record: Sequence[Tensor], reads: Sequence[int], marks: Tensor) -> Samples:
        pair = self._pair
        (f0, f1), (g0, g1) = (part.double().tensor_split([1]) for part in record[:2])
        sum_f, sum_g, total = (sums.value(part[1:]) for part in record[2:])
        sum_f, sum_g = sum_f - (f0 + f1) / 2, sum_g - (g0 + g1) / 2
        # The kernel gave the first and the last read full weight, where the rule gives half.
        total = total - pair(f0, sum_g / 2 + g0 / 8 + g1 / 4) - pair(sum_f / 2 + f1 / 8, g1)
        return Samples(
            total * (self._interval / marks),
            sum_f / marks,
            sum_g / marks,
            self._interval * marks[:, 0] / 2,
        )


class WeightedHalfEinstein(Formula):
    """(1/T) ∫₀ᵀ∫₀ᵗ w((t − s)/T) f(Xₛ) g(Xₜ) ds dt, with the inner integral by FFT."""

    name, keeps_series = "half-einstein", True

    def __init__(self, problem: Problem, interval: float, weight: str | Weight) -> None:
        super().__init__(problem, interval)
        self.widths = list(problem.widths[:2])
        self._weight = weight
        self._device = problem.call.device
        self._spectra: dict[int, Tensor] = {}

    def prepare(self, reads: Sequence[int]) -> None:
        """Evaluate the weight before the run, so that nothing comes from the host inside it."""
        for count in reads:
            weights = weights_at_lags(self._weight, count).clone()
            weights[0] /= 2
            self._spectra[count] = torch.fft.rfft(weights, transform_size(2 * count + 1)).to(
                self._device
            )

    def observe(self, kept: Sequence[Tensor], x: Tensor, f: Function, g: Function) -> list[Tensor]:
        return [f(x), g(x)]

    def samples(self, record: Sequence[Tensor], reads: Sequence[int], marks: Tensor) -> Samples:
        each = [self._up_to(record, count) for count in reads]
        return Samples(*(torch.stack(column) for column in zip(*each, strict=True)))

    def _up_to(self, record: Sequence[Tensor], count: int) -> tuple[Tensor, ...]:
        ends = torch.ones(count + 1, dtype=torch.float64, device=self._device)
        ends[::count] = 0.5
        # (K, width, time)
        f, g = (part[: count + 1].permute(1, 2, 0) * ends for part in record)

        def weighted_past(series: Tensor) -> Tensor:
            size = transform_size(2 * count + 1)
            return torch.fft.irfft(torch.fft.rfft(series, size) * self._spectra[count], size)[
                ..., : count + 1
            ]

        unit = self._interval / count
        values = unit * self._pair(weighted_past(f).mT, g.mT).sum(1)
        return (
            values,
            f.sum(-1) / count,
            g.sum(-1) / count,
            unit * (weighted_past(ends) * ends).sum()[None],
        )
