"""What every estimator returns."""

from __future__ import annotations

import dataclasses
import math
import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor

from . import arguments, plotting
from .evidence import Evidence
from .history import History

if TYPE_CHECKING:
    from matplotlib.figure import Figure


E = TypeVar("E", bound="Estimate")


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A transport coefficient with its errors, as float64 tensors of one shape.

    Attributes:
        value: the estimate; `value[i, j]` pairs fᵢ at time 0 with gⱼ at time t.
        stderr: its standard error, of the dynamic and static parts together.
        bias: the size of the systematic errors that were measured, zero if none was, and infinite
            where one is known to exist and could not be bounded.
        static: the part of `value` that comes from the control alone.
        variance: of one replica's dynamic part.
        converged: False if a warning cast doubt on the result.
        time: the upper limit of the time integral that was really used.
        replicas: the number of trajectories behind `value`.
        settings: everything else that was given or chosen, by name.
        history: the estimate against the upper limit of the integral.
        control: the `Control` that was used, to warm-start another call with.
    """

    value: Tensor
    stderr: Tensor
    bias: Tensor
    static: Tensor
    variance: Tensor
    converged: bool
    time: float
    replicas: int
    settings: dict[str, Any] = field(default_factory=dict)
    history: History | None = None
    control: Any = None
    # Degrees of freedom of `stderr`; with few of them the interval must be wider.
    _freedom: float = float("inf")
    # None in what an earlier release stored.
    _evidence: Evidence | None = None

    @property
    def backend(self) -> str | None:
        """The back end that ran the trajectories."""
        return self.settings.get("backend")

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The confidence interval (low, high): Student's, widened by `bias` on both sides."""
        from scipy.special import stdtrit

        level = arguments.positive("level", level)
        if level >= 1:
            raise ValueError(f"level must lie between 0 and 1, found {level}")
        quantile = float(stdtrit(min(self._freedom, 1e9), (1 + level) / 2))
        reach = quantile * self.stderr + self.bias
        return self.value - reach, self.value + reach

    def merge(self, *others: Estimate) -> Estimate:
        """Pool estimates of one quantity from different seeds."""
        parts = (self, *others)
        _check_mergeable(parts)
        counts = self.value.new_tensor([part.replicas for part in parts])
        weights = counts
        if any(_recipe(part) != _recipe(self) for part in others):
            # Replicas of different runs are not worth the same.
            errors = torch.stack([(part.stderr + part.bias).max() for part in parts]).to(counts)
            weights = (errors.min() / errors).square().nan_to_num(1.0)
        weights = weights / weights.sum()

        def pooled(name: str, power: int = 1) -> Tensor:
            values = torch.stack([getattr(part, name).to(counts) for part in parts], -1)
            return (weights * values).pow(power).sum(-1)

        return dataclasses.replace(
            self,
            value=pooled("value"),
            stderr=pooled("stderr", 2).sqrt(),
            bias=pooled("bias").nan_to_num(0, math.inf),
            static=pooled("static"),
            variance=pooled("variance"),
            converged=all(part.converged for part in parts),
            replicas=sum(part.replicas for part in parts),
            settings={**self.settings, "seed": [seed for part in parts for seed in _seeds(part)]},
            history=None,
            _evidence=None,
            _freedom=1
            / sum(
                float(w) ** 2 / min(p._freedom, 1e9) for w, p in zip(weights, parts, strict=True)
            ),
        )

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw the estimate and its variance against time, and save that if `path` is given."""
        figure = plotting.draw(self.value, self.stderr, self.history)
        if path is not None:
            figure.savefig(path)
        return figure

    def __float__(self) -> float:
        return float(self.value.detach())

    def __repr__(self) -> str:
        details = {"time": self.time, "replicas": self.replicas, **self.settings}
        words = [f"{name}={_brief(value)}" for name, value in details.items() if value is not None]
        if self.bias.any():
            words.insert(0, f"bias≤{float(self.bias.max()):.1e}")
        if not self.converged:
            words.insert(0, "NOT CONVERGED")
        return f"{_table(self.value.detach(), self.stderr)}\n({', '.join(words)})"


def freedom_of(estimate: Estimate) -> float:
    """The degrees of freedom of its standard error."""
    return estimate._freedom


def with_freedom(estimate: E, freedom: float) -> E:
    """A copy whose standard error has these degrees of freedom."""
    return dataclasses.replace(estimate, _freedom=freedom)


def with_evidence(estimate: E, evidence: Evidence) -> E:
    """A copy that prints and plots this evidence."""
    return dataclasses.replace(estimate, _evidence=evidence)


def _seeds(estimate: Estimate) -> list[int]:
    seed = estimate.settings.get("seed")
    return [] if seed is None else seed if isinstance(seed, list) else [seed]


def _recipe(estimate: Estimate) -> tuple[Any, ...]:
    names = ("estimator", "weight", "variate", "dt", "stride")
    return estimate.time, estimate.control, *map(estimate.settings.get, names)


def _check_mergeable(parts: tuple[Estimate, ...]) -> None:
    first = parts[0]
    for part in parts[1:]:
        if not isinstance(part, Estimate):
            raise TypeError(f"merge takes Estimates, found {type(part).__name__}")
        if part.value.shape != first.value.shape:
            raise ValueError(
                f"merge needs estimates of one shape, found {tuple(first.value.shape)} "
                f"and {tuple(part.value.shape)}"
            )
        gap = (part.value.to(first.value) - first.value).abs()
        errors = sum((6 * each.stderr + each.bias).to(gap) for each in (first, part))
        if (gap > errors + 1e-9 * first.value.abs().max()).any():
            raise ValueError(
                "merge needs estimates of one quantity, found values more than six standard "
                "errors apart; were the system, time and dt the same?"
            )
    seeds = [seed for part in parts for seed in _seeds(part)]
    if len(set(seeds)) < len(seeds) or len(set(parts)) < len(parts):
        raise ValueError(f"merge needs independent estimates, found a repeated seed in {seeds}")


def _brief(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _table(value: Tensor, stderr: Tensor) -> str:
    if value.ndim > 1:
        gap = "\n" * (value.ndim - 1)
        return gap.join(_table(*row) for row in zip(value, stderr, strict=True))
    pairs = zip(value.reshape(-1).tolist(), stderr.reshape(-1).tolist(), strict=True)
    width = 14 if value.ndim else 0
    return "  ".join(f"{number:{width}.7g} ± {error:.1e}" for number, error in pairs)
