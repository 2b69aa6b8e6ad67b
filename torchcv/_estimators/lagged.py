"""Results that are read off the correlation as a function of the lag, which is found by FFT."""

from __future__ import annotations

import abc
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import cast

import torch
from torch import Tensor

from .._results.record import labelled
from .._results.result import Estimate
from ..kernels import sent, sent_like
from .lag_weights import STENCIL, interpolation
from .pairing import Pairing
from .problem import Problem
from .settings import BLOCKS, WINDOW, Settings

# In blocks.
WINDOWS = 1, WINDOW // 2, WINDOW, 2 * WINDOW
# From correlations (bundles, lags, products) to the entries, (rows, bundles, entries). There is a row
# for each of the `WINDOWS`, and one for what reading every other lag would change.
Reduction = Callable[[Tensor], Tensor]
# The most that one path may record. A launch holds 16 paths at least, which must fit the memory.
_MOST_NUMBERS = 2**22


@dataclass(frozen=True)
class Lagged(Problem, abc.ABC):
    """`left` and `right` give the series that are correlated. `pair` is that of one lag or frequency."""

    @property
    def pairing(self) -> Pairing:
        return cast(Pairing, self.pair)

    @property
    def series_widths(self) -> tuple[int, int]:
        return self.adjoint.source.size, self.forward.source.size

    @property
    def products(self) -> str:
        """The `entries` of the series' correlation that are needed."""
        return self.pairing.entries

    def _held(self, settings: Settings) -> tuple[Settings, float]:
        """With no more blocks than fit the memory, and how many times too long its path still is."""
        numbers = settings.reads * sum(self.series_widths) / _MOST_NUMBERS
        blocks = min(settings.blocks, max(BLOCKS, int(1 / numbers)))
        return settings._replace(blocks=blocks), max(blocks * numbers, 1)

    def powers(self, left: Tensor, right: Tensor) -> Tensor:
        """The residuals' mean squares, from series (time, width, replicas)."""
        return torch.cat([each.square().mean((0, 2)) for each in (left, right)])

    @abc.abstractmethod
    def lags(self, settings: Settings) -> int:
        """How many are needed, in reads."""

    @abc.abstractmethod
    def reduction(self, settings: Settings) -> Reduction: ...


@dataclass(frozen=True)
class CorrelationFunction(Lagged):
    """E[f(X₀)g(Xₜ)] at these `times`, from paths whose length `window` sets."""

    times: Tensor = field(kw_only=True)
    window: float = 0

    @classmethod
    def at(cls, problem: Problem, times: Tensor) -> CorrelationFunction:
        return cls(**vars(replace(problem, shape=(len(times), *problem.shape))), times=times)

    @property
    def slow_model(self) -> None:
        return None

    @property
    def natural_size(self) -> Tensor:
        return super().natural_size.repeat(len(self.times))

    def paired(self, both: Tensor) -> Tensor:
        return super().paired(both).tile(len(self.times))

    def suited(self, settings: Settings) -> Settings:
        window = max(self.window, 2 * STENCIL * settings.spacing)
        settings, excess = self._held(settings._replace(window=window))
        return super().suited(settings._replace(interval=excess * settings.spacing))

    def lags(self, settings: Settings) -> int:
        return int(self.times.max() / settings.spacing) + 2 * STENCIL

    def reduction(self, settings: Settings) -> Reduction:
        places, like = self.times / settings.spacing, self.call.like
        # If the correlation falls like a root, what is missed near zero shows best further on.
        tried = places.where((places == 0) | (places > 0.5), 0.5)
        (reads, weights), fine, coarse = map(interpolation, (places, tried, tried / 2))
        rows = (
            (reads, weights),
            (torch.cat([2 * coarse[0], fine[0]], 1), torch.cat([coarse[1], -fine[1]], 1)),
        )
        held = [
            (sent(reads, like.device), sent_like(weights, like)[..., None])
            for reads, weights in rows
        ]

        def reduced(correlations: Tensor) -> Tensor:
            value, change = ((correlations[:, at] * by).sum(2).flatten(1) for at, by in held)
            return torch.stack([*[value] * len(WINDOWS), change])

        return reduced

    def presented(self, estimate: Estimate) -> Estimate:
        return labelled(replace(estimate, history=None), "lag", self.times)
