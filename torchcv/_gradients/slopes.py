"""A gradient as independent replicates, from which its errors follow."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Protocol

import torch
from torch import Tensor

from .._estimators.tally import Change
from .._foundation.precision import ROUNDING
from .._results.evidence import CHANCE

# Each takes a backward pass of its own. With so many, Student's law is nearly the normal one.
GROUPS = 32
# A bias of this share of the noise leaves an interval's coverage as it is.
_SLIGHT = 0.25


def change_of(rows: Tensor) -> Change:
    """A single row stands for all groups, and has no noise."""
    return Change(rows.mean(0), rows.std(0, correction=len(rows) > 1) / math.sqrt(len(rows)))


def size_of(rows: Tensor) -> float:
    """The norm of their mean, less what noise adds to it."""
    mean, stderr = change_of(rows)
    return float((mean.square() - stderr.square()).sum().clamp_min(0).sqrt())


@dataclass(frozen=True)
class Slopes:
    """`rows` (GROUPS, parameters) scatter about the gradient, and each of `biases` about a bias.

    Rows are added one by one, so that terms which share their noise get the right error.
    """

    rows: Tensor
    biases: Mapping[str, Tensor] = field(default_factory=dict)

    def mapped(self, change: Callable[[Tensor], Tensor]) -> Slopes:
        return Slopes(change(self.rows), {name: change(each) for name, each in self.biases.items()})

    def scaled(self, name: str, factor: float) -> Slopes:
        """A large factor makes as much of what noise has hidden, which then counts too."""
        rows = self.biases[name]
        hidden = max(factor - _SLIGHT, 0) * change_of(rows).stderr[None]
        return Slopes(self.rows, {**self.biases, name: factor * rows, f"{name}, unseen": hidden})

    @property
    def mean(self) -> Tensor:
        return self.rows.mean(0)

    @property
    def stderr(self) -> Tensor:
        """An entry that is exactly zero still has the rounding of the terms that cancel in it."""
        return change_of(self.rows).stderr.hypot(ROUNDING * self.mean.square().mean().sqrt())

    def bias(self, name: str) -> Tensor:
        """Each entry keeps the share of its square that noise does not account for in the whole."""
        mean, stderr = change_of(self.biases[name])
        share = 1 - stderr.square().sum() / mean.square().sum()
        return mean.abs() * share.nan_to_num(0).clamp_min(0).sqrt()

    def certain_bias(self, name: str) -> float:
        """The norm of what is left of it beyond chance."""
        mean, stderr = change_of(self.biases[name])
        chance = 1 + (CHANCE**2 - 1) * stderr.square().norm() / stderr.square().sum()
        return float(
            (mean.square() - chance.nan_to_num(0) * stderr.square()).sum().clamp_min(0).sqrt()
        )


def total(parts: Sequence[Slopes]) -> Slopes:
    biases: dict[str, Tensor] = {}
    for part in parts:
        biases |= {name: each + biases.get(name, 0) for name, each in part.biases.items()}
    return Slopes(reduce(torch.add, [part.rows for part in parts]), biases)


class Term(Protocol):
    """A part of a gradient that more work makes more precise."""

    @property
    def seconds(self) -> float:
        """A model of the work behind it so far, fixed costs aside."""

    @property
    def order(self) -> float:
        """The power of that work with which its noise falls."""

    @property
    def values(self) -> Tensor:
        """(GROUPS,): the same part of the result itself, from the same points."""

    def slopes(self) -> Slopes: ...

    def grow(self, times: float) -> None:
        """To about so many times the work."""
