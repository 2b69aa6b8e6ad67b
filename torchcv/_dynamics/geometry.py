"""The space that states live in."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._foundation import arguments
from .._foundation.describing import brief
from .._foundation.functions import Function
from .._foundation.given import Given
from ..kernels import sent_like
from .bounds import Bounds, Walls
from .cell import Cell, InCell
from .drive import OUT_OF_SCOPE, Drive, WithTime, require_no_time, with_clock, without_clock
from .freedom import Free

Period = float | Sequence[Any] | Tensor | np.ndarray | None
_MOST_DIMENSIONS = 4096


@dataclass(frozen=True)
class Geometry:
    """`dim` positions and then any momenta. `periods` covers all, with 0 where there is none.

    The user gives those and the `walls`. The rest is found from the functions: the `ends` of the
    box in which they are defined, unless that region is `curved`, and the directions that have no
    period and are `free`. It `is_driven` if a constant force points along one of those or round a
    circle, if its baths differ, or if it has a `time_period`. That, or a clock among the user's own
    coordinates, is its `drive`. With a `cell`, all of this is in that cell's coordinates.
    """

    dim: int
    periods: tuple[float, ...]
    walls: Bounds
    ends: Bounds
    curved: bool = False
    free: Free = field(default_factory=Free)
    is_driven: bool = False
    given: tuple[Given, ...] = field(default=(), compare=False)
    drive: Drive | None = None
    cell: Cell | None = None

    @classmethod
    def of(
        cls, dim: int, period: Period, walls: Walls, time_period: Any = None, momenta: bool = False
    ) -> Geometry:
        """From the user's arguments."""
        dim = arguments.whole("dim", dim, most=_MOST_DIMENSIONS)
        periods, cell = _periods(period, dim)
        bounds = Bounds.of_walls(walls, periods)
        if cell and (walled := [axis for axis in bounds.axes if cell.moved[axis]]):
            raise ValueError(
                f"walls must be None for a coordinate that a row of period moves, found some for "
                f"coordinate {walled[0]}"
            )
        given = Given("period", period), Given("walls", walls), Given("time_period", time_period)
        drive = None
        if time_period is not None:
            arguments.constant("time_period", time_period)
            drive = Drive(dim, arguments.positive("time_period", time_period), True)
            bounds = Bounds((*bounds.lows, -math.inf), (*bounds.highs, math.inf))
            dim, periods, cell = dim + 1, (*periods, drive.cycle), cell and cell.padded(0, 1)
        periods += (0.0,) * dim * momenta
        ends = Bounds.none(dim)
        known = cls(dim, periods, bounds, ends, is_driven=bool(drive), given=given)
        return replace(known, drive=drive, cell=cell)

    def after(self, count: int) -> Geometry:
        """With so many plain positions in front."""
        bounds = self.walls.after(count), self.ends.after(count)
        periods = (0.0,) * count + self.periods
        free = self.free.after(count)
        moved = Geometry(count + self.dim, periods, *bounds, self.curved, free, self.is_driven)
        drive = self.drive and self.drive._replace(axis=count + self.drive.axis)
        return replace(moved, drive=drive, cell=self.cell and self.cell.padded(count, 0))

    @property
    def hides_clock(self) -> bool:
        return self.drive is not None and self.drive.is_hidden

    @property
    def own_dim(self) -> int:
        """The positions that the user sees."""
        return self.dim - self.hides_clock

    @property
    def own_size(self) -> int:
        """The coordinates that the user sees."""
        return len(self.periods) - self.hides_clock * (1 + (len(self.periods) > self.dim))

    def unclocked(self, x: Tensor) -> Tensor:
        """Without the columns of a hidden clock."""
        return without_clock(x, self.own_dim) if self.hides_clock else x

    def shown(self, x: Tensor) -> Tensor:
        """States or positions as the user sees them."""
        return self.unclocked(self.cell.outward(x) if self.cell else x)

    def at_time(self, x: Tensor, time: Tensor | float) -> Tensor:
        """From the user's states or positions."""
        x = with_clock(x, time, self.own_dim) if self.hides_clock else x
        return self.cell.inward(x) if self.cell else x

    def timed(self, name: str, function: Any) -> Any:
        """The user's function of x or of (x, t), for whole states. The package's own take those."""
        module = getattr(getattr(function, "func", function), "__module__", None) or ""
        is_public = self.cell and getattr(function, "takes_shown_states", False)
        if (module.startswith("torchcv.") and not is_public) or not callable(function):
            return function
        if self.hides_clock:
            function = WithTime(function, self.own_dim)
        else:
            require_no_time(name, function)
        return InCell(function, self.cell) if self.cell else function

    @cached_property
    def bounds(self) -> Bounds:
        """The walls and the ends together."""
        return self.walls & self.ends

    @property
    def travelling(self) -> list[int]:
        """The positions that go any distance, if the turns round a circle are counted."""
        return sorted({*self.free.moved, *(i for i, period in enumerate(self.periods) if period)})

    def inside(self, x: Tensor) -> Tensor:
        """The nearest states at which the user's functions may be called."""
        return self.bounds.clamped(x)

    def checked_start(self, start: Any) -> Tensor:
        """From the user's argument: one state or several, or their positions."""
        x = arguments.real_tensor("start", start).detach().to("cpu", torch.float64, copy=True)
        dim, size = self.own_dim, self.own_size
        x = x[..., None] if dim == 1 and x.ndim < 2 and x.shape[-1:] != (size,) else x
        if x.ndim not in (1, 2) or x.shape[-1] not in (dim, size) or not x.numel():
            shapes = " or ".join(f"({n},) or (n, {n})" for n in sorted({dim, size}))
            raise ValueError(f"start must have shape {shapes}, found {tuple(x.shape)}")
        self.require_inside("start", x := self.at_time(x.view(-1, x.shape[-1]), 0))
        return x

    def require_inside(self, name: str, states: Tensor, walls_only: bool = False) -> None:
        """Raise if any of the user's `states` lies beyond a wall or an end."""
        kinds = (self.walls, "between the walls"), (self.ends, "in the domain")
        for bounds, where in kinds[: 1 if walls_only else 2]:
            if bounds and not (holds := bounds.holds(states)).all():
                state = states[~holds][0]
                axis = int(bounds.overshoot(state).abs().argmax())
                raise ValueError(
                    f"{name} must lie {where}, from {bounds.lows[axis]:g} to "
                    f"{bounds.highs[axis]:g} in coordinate {axis}, found {float(state[axis]):g}"
                )

    def wrapper(self, like: Tensor, size: int) -> Function:
        """Brings the first `size` coordinates, such as the positions, into [0, period)."""
        if not any(self.periods):
            return lambda q: q
        periods = sent_like(self.periods[:size], like)
        inverses = sent_like([1 / p if p else 0 for p in self.periods[:size]], like)
        return lambda q: q - periods * (q * inverses).floor()

    def require_periodic(
        self, name: str, function: Function, states: Tensor, first: int = 0
    ) -> None:
        """Tries `function` at `states`, which may be positions alone, and a period away.

        It is moved along the axes from the `first` on.
        """
        periods = self.periods[: states.shape[1]]
        axes = [axis for axis, period in enumerate(periods) if period and axis >= first]
        if not axes:
            return
        states = states[: max(2, 128 // len(axes))]
        shifts = torch.diag(states.new_tensor(periods))[axes]
        here = function(states).reshape(len(states), -1)
        there = function((states + shifts[:, None]).flatten(0, 1)).reshape(len(axes), *here.shape)
        allowed = 2e-4 * here.std(0) + 1e-11 * here.abs().amax(0) + 1e-9 * here.std(0).max()
        wrong = ((there - here).abs() > allowed).flatten(1).any(1)
        if wrong.any():
            axis = axes[int(wrong.int().argmax())]
            if axis == self.own_dim:
                raise ValueError(
                    f"{name} must be periodic in time, but it changes when t moves by "
                    f"time_period={periods[axis]:g}. {OUT_OF_SCOPE}"
                )
            move = f"coordinate {axis} moves by period={periods[axis]:g}"
            if self.cell:
                row = brief(periods[axis] * self.shown(torch.eye(self.dim).double()[axis]))
                move = f"the positions move by its row {row}"
            raise ValueError(
                f"{name} must be periodic with the period given, but it changes when {move}"
                + ". A tilt goes in force=" * (name == "potential")
            )


def _periods(period: Period, dim: int) -> tuple[tuple[float, ...], Cell | None]:
    arguments.constant("period", period)
    entries: Any = period.tolist() if isinstance(period, Tensor | np.ndarray) else period
    if not isinstance(entries, list | tuple):
        entries = [entries] * dim
    if any(isinstance(each, list | tuple) or getattr(each, "ndim", 0) for each in entries):
        for row in entries:
            arguments.constant("period", row)
        return Cell.of(period, dim)
    if len(entries) != dim:
        raise ValueError(
            f"period must be one number or {dim} of them, or a (k, {dim}) matrix of shifts, found "
            f"{len(entries)} numbers"
        )
    periods = (
        0.0 if p is None or p == math.inf else arguments.positive("period", p) for p in entries
    )
    return tuple(periods), None


def nearest_image(gap: Tensor, periods: Tensor) -> Tensor:
    """The shortest of the differences that whole periods make of `gap`."""
    return gap - periods * (gap * torch.where(periods > 0, 1 / periods, 0) + 0.5).floor()


def with_momenta(positions: Tensor, dim: int, size: int) -> Tensor:
    """These columns of a state, followed along the last axis by those of their momenta."""
    return torch.cat([positions + first for first in range(0, size, dim)], -1)
