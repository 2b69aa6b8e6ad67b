"""One problem and what is asked of it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

import torchcv as cv

TAU = 2 * math.pi


class Row(NamedTuple):
    """`solve` takes rtol, max_seconds and seed. `uncertainty` is that of `truth` itself."""

    group: str
    solve: Callable[..., cv.Estimate]
    truth: Any
    source: str
    rtol: float = 1e-3
    uncertainty: float = 0
    seconds: float = 20
    may_warn: bool = False


ROWS: dict[str, Row] = {}


def row(truth: Any, source: str, case: Any = None, **budget: Any) -> Callable:
    """Enters the function as a row, or with `case` as its first argument as one of several."""

    def enter(solve: Callable[..., cv.Estimate]) -> Callable[..., cv.Estimate]:
        name, group = solve.__name__.replace("_", "-"), solve.__module__.rpartition(".")[2]
        if case is None:
            ROWS[name] = Row(group, solve, truth, source, **budget)
        else:
            ROWS[f"{name}-{case}"] = Row(group, partial(solve, case), truth, source, **budget)
        return solve

    return enter


def first(x: Tensor) -> Tensor:
    return x[..., 0]


def variance_of_first(potential: Callable, dim: int, beta: float = 1, **goal: Any) -> cv.Estimate:
    """The asymptotic variance of the first coordinate under overdamped dynamics."""
    return cv.asymptotic_variance(cv.Overdamped(potential, dim, beta=beta), first, **goal)
