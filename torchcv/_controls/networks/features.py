"""The inputs of a network."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._dynamics.drive import WithTime
from ..._dynamics.freedom import Free
from ..._foundation.functions import Function, UserFunction

# An axis, and its low and its high wall, of which one may be None.
Wall = tuple[int, float | None, float | None]


class DefaultFeatures(nn.Module):
    """Sines and cosines of periodic coordinates, the others standardised, and the kinetic energy.

    They do not change along the `free` directions, nor in a reflection at the `walls`. The
    difference of each pair in `bonds` counts as one more coordinate. Walls that reflect obliquely
    need the states multiplied by their `shear` first.
    """

    centre: Tensor
    frequency: Tensor
    wall_centre: Tensor
    wall_frequency: Tensor
    shear: Tensor
    bond_centre: Tensor
    bond_frequency: Tensor
    # A pickle from before there were any has neither.
    walls: Sequence[Wall] = ()
    free = Free()
    bonds: Sequence[Sequence[int]] = ()
    sheared = False

    def __init__(
        self,
        periodic: Sequence[bool],
        momenta: int,
        walls: Sequence[Wall] = (),
        free: Sequence[Any] = Free(),
        bonds: Sequence[Sequence[int]] = (),
        sheared: bool = False,
    ) -> None:
        super().__init__()
        self.periodic, self.momenta = list(periodic), momenta
        self.walls, self.free = [(a, low, high) for a, low, high in walls], Free.of_lists(*free)
        # A wall takes the place of its momentum, if there is one, and otherwise of its position.
        replaced = {*self.free.fixed, *(axis + momenta for axis, _, _ in walls)}
        kept = [i for i in range(len(periodic)) if i not in replaced]
        self.bonds = [list(pair) for pair in bonds]
        is_angle = [*periodic, *(periodic[first] for first, _ in bonds)]
        kept += range(len(periodic), len(is_angle))
        self._angles = [i for i in kept if is_angle[i]]
        self._others = [i for i in kept if not is_angle[i]]
        self.size = len(kept) + len(self._angles) + bool(momenta) + 2 * len(walls)
        self.register_buffer("centre", torch.zeros(len(periodic), dtype=torch.float64))
        self.register_buffer("frequency", torch.ones(len(periodic), dtype=torch.float64))
        if walls:
            self.register_buffer("wall_centre", self.centre.new_zeros(2 * len(walls)))
            self.register_buffer("wall_frequency", self.centre.new_ones(2 * len(walls)))
        self.sheared = sheared
        if sheared:
            self.register_buffer("shear", torch.eye(len(periodic), dtype=torch.float64))
        if bonds:
            self.register_buffer("bond_centre", self.centre.new_zeros(len(bonds)))
            self.register_buffer("bond_frequency", self.centre.new_ones(len(bonds)))

    @property
    def clock(self) -> int:
        """Where a hidden clock would be."""
        return len(self.periodic) - self.momenta - 1

    def description(self) -> dict[str, Any]:
        """Its arguments, as JSON holds them."""
        given = {
            "walls": self.walls,
            "free": self.free,
            "bonds": self.bonds,
            "sheared": self.sheared,
        }
        used = {name: value for name, value in given.items() if value}
        return {"periodic": self.periodic, "momenta": self.momenta, **used}

    def _at_wall(self, x: Tensor, axis: int, low: float | None, high: float | None) -> list[Tensor]:
        """Two functions that a reflection keeps. Beside a wall, they span its square and its cube."""
        q, frequency = x[..., axis], self.frequency.to(x)
        gaps = [(q - end) * frequency[axis] for end in (low, high) if end is not None]
        if self.momenta:
            p = x[..., axis + self.momenta] * frequency[axis + self.momenta]
            return [p * torch.stack(gaps).tanh().prod(0), p * p]
        if low is None or high is None:
            square = 1 + gaps[0] * gaps[0]
            return [square.sqrt(), gaps[0] * (square - 1) / square]
        share = (q - low) / (high - low)
        return [share * share * (3 - 2 * share), (share * (1 - share)).square()]

    def at_walls(self, x: Tensor) -> Tensor:
        """Those of the walls, before they are standardised."""
        return torch.stack([each for wall in self.walls for each in self._at_wall(x, *wall)], -1)

    def stretches(self, x: Tensor) -> Tensor:
        """Those of the bonds, before they are standardised."""
        return torch.stack([x[..., second] - x[..., first] for first, second in self.bonds], -1)

    def forward(self, x: Tensor) -> Tensor:
        x = x @ self.shear.to(x) if self.sheared else x
        z = (self.free.reduced(x) - self.centre.to(x)) * self.frequency.to(x)
        columns = z.split(1, -1)
        if self.bonds:
            stretches = (self.stretches(x) - self.bond_centre.to(x)) * self.bond_frequency.to(x)
            columns += stretches.split(1, -1)
        angles = torch.cat([z[..., :0], *(columns[i] for i in self._angles)], -1)
        features = [angles.sin(), angles.cos(), *(columns[i] for i in self._others)]
        if self.momenta:
            features.append(z[..., -self.momenta :].square().mean(-1, keepdim=True))
        if self.walls:
            features.append((self.at_walls(x) - self.wall_centre.to(x)) * self.wall_frequency.to(x))
        return torch.cat(features, -1)


class OwnFeatures(nn.Module):
    """The user's features, which are taken as they are. `clock` is the axis of a hidden one."""

    clock: int | None = None

    def __init__(self, function: Function, states: Tensor, clock: int | None = None) -> None:
        super().__init__()
        self.function, self.clock = function, clock
        whole = function if clock is None or not callable(function) else WithTime(function, clock)
        self._call = UserFunction.adapted("features", whole, states)
        self.size = self._call.size

    def description(self) -> None:
        """Code is never stored."""

    def forward(self, x: Tensor) -> Tensor:
        return self._call(x.reshape(-1, x.shape[-1])).view(*x.shape[:-1], -1)
