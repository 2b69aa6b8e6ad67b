"""The figure behind `Control.plot`: a row for each side, along one or two coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from scipy.ndimage import gaussian_filter
from torch import Tensor

from .._foundation import arguments
from .._foundation.describing import brief
from .._foundation.functions import Function
from .._results.digits import rough
from .._results.figure import GUIDE, Picture
from .._structure.structure import Structure
from .equation import Equation

# Along each axis, by the number of axes.
_POINTS = {1: 301, 2: 61}
# Differences take several copies of a state for each coordinate.
_STATES_AT_ONCE = 256
# The few states beyond this share at each end would leave the others no room.
_TAIL = 0.002
# The shares of the states within the contours, and the blur in grid cells that makes those smooth.
_ENCLOSED, _BLUR = (0.9, 0.5), 3
# The colours are spent on where the states are, and a little more; corners may be far larger.
_COLOUR_MARGIN = 1.4
# Inches.
_PANEL_WIDTH, _ROW_HEIGHT = 4.2, 3.3
_TITLES = {False: ("ψ", "g", "g + Lψ"), True: ("ψ*", "f", "f + L*ψ*")}


class _Cut(NamedTuple):
    """A grid through the state `at`, and where typical states lie along its `axes`."""

    axes: list[int]
    at: Tensor
    grids: list[np.ndarray]
    samples: np.ndarray

    @classmethod
    def of(cls, structure: Structure, along: Any, at: Any) -> _Cut:
        dynamics, states = structure.dynamics, structure.states
        geometry, size, periods = dynamics.geometry, dynamics.size, dynamics.geometry.periods
        # The user counts a hidden clock last.
        places = (
            geometry.unclocked(torch.arange(size)).tolist()
            + [geometry.own_dim] * geometry.hides_clock
        )
        momentum = geometry.own_dim if dynamics.has_momenta else len(places)
        axes = [places[axis] for axis in _axes(along, len(places), momentum)]
        given, at = at, _typical(states).clone()
        if given is not None:
            given = arguments.real_tensor("at", given).detach().to(states)
            if given.shape not in ((geometry.own_size,), (len(places),)):
                raise ValueError(
                    f"at must be one state, of shape ({geometry.own_size},), found {tuple(given.shape)}"
                )
            at[places[: len(given)]] = given
        samples = dynamics.geometry.wrapper(states, size)(states)[:, axes].numpy()
        grids = []
        for axis, column in zip(axes, samples.T, strict=True):
            low, high = (
                (0, periods[axis]) if periods[axis] else np.quantile(column, [_TAIL, 1 - _TAIL])
            )
            # A coordinate that never moves still needs an axis.
            grids.append(np.linspace(low - (low == high), high + (low == high), _POINTS[len(axes)]))
        return cls(axes, at, grids, samples)

    def states(self) -> Tensor:
        points = np.stack(np.meshgrid(*self.grids), -1).reshape(-1, len(self.axes))
        states = self.at.repeat(len(points), 1)
        states[:, self.axes] = torch.from_numpy(points)
        return states

    def density(self) -> np.ndarray:
        """Of the marginal law on the grid, in any unit. The last axis is the first coordinate."""
        ranges, bins = [(grid[0], grid[-1]) for grid in self.grids], len(self.grids[0])
        counts = np.histogramdd(self.samples, bins, ranges)[0].T
        return gaussian_filter(counts, _BLUR * bins / _POINTS[2] / (3 - len(self.axes)))


def _typical(states: Tensor) -> Tensor:
    """The one that is neither far out nor central, where an odd ψ would vanish."""
    gaps = (states - states.median(0).values).abs()
    return states[(gaps / gaps.median(0).values - 1).nan_to_num(0, 0).abs().sum(1).argmin()]


def _axes(along: Any, size: int, dim: int) -> list[int]:
    if along is None:
        return [0, dim] if size > dim else list(range(min(size, 2)))
    given = list(along) if np.ndim(along) else [along]
    axes = [arguments.whole("along", axis, -size, size - 1) % size for axis in given]
    if len(axes) not in _POINTS or len(set(axes)) < len(axes):
        raise ValueError(f"along must be one coordinate or two different ones, found {along!r}")
    return axes


def _fields(equation: Equation, psi: Function, states: Tensor, component: int) -> np.ndarray:
    """ψ, the centred source and the residual, one a row."""
    pieces = []
    for x in states.to(equation.call.device).split(_STATES_AT_ONCE):
        (value, generated), source = equation.generated(psi, x), equation.centred(x)
        pieces.append(torch.stack([value, source, source + generated])[..., component].detach())
    return torch.cat(pieces, 1).cpu().numpy()


def _curve(axes: Axes, cut: _Cut, values: np.ndarray) -> None:
    density = cut.density()
    axes.plot(cut.grids[0], values)
    axes.fill_between(
        cut.grids[0],
        0.3 * density / (density.max() or 1),
        transform=axes.get_xaxis_transform(),
        color="0.85",
        zorder=0,
    )


def _map(axes: Axes, cut: _Cut, values: np.ndarray) -> None:
    density = cut.density()
    values, ranked = values.reshape(density.shape), np.sort(density.ravel())[::-1]
    levels = ranked[np.searchsorted(ranked.cumsum(), np.multiply(_ENCLOSED, ranked.sum()))]
    inside = np.abs(values[(density >= levels[0]) & np.isfinite(values)])
    reach = _COLOUR_MARGIN * inside.max(initial=0) or 1
    mesh = axes.pcolormesh(
        *cut.grids, values, cmap="RdBu_r", vmin=-reach, vmax=reach, rasterized=True
    )
    axes.figure.colorbar(mesh, ax=axes, extend="both")
    axes.contour(*cut.grids, density, np.unique(levels), colors="0.2", linewidths=0.7)


def draw(
    sides: Sequence[tuple[Equation, Function]], along: Any, at: Any, component: Any
) -> Picture:
    structure = sides[0][0].structure
    cut, size, dim = _Cut.of(structure, along, at), structure.dynamics.size, structure.dynamics.dim
    most = max(equation.source.size for equation, _ in sides) - 1
    component = arguments.whole("component", component, 0, most)
    sides = [side for side in sides if component < side[0].source.size]
    names = [
        "t"
        if structure.dynamics.geometry.hides_clock and axis == dim - 1
        else f"x[{axis}]"
        if size == dim
        else f"{'qp'[axis // dim]}[{axis % dim}]"
        for axis in cut.axes
    ]
    figure = Picture(3 * _PANEL_WIDTH, _ROW_HEIGHT * len(sides) + 0.3)
    rows = figure.subplots(len(sides), 3, squeeze=False)
    for row, (equation, psi) in zip(rows, sides, strict=True):
        typical, source, residual = _fields(equation, psi, structure.states, component)
        solution, given, left = _TITLES[equation.adjoint]
        left = f"residual {left}"
        if source.std():
            left += (
                f"\n{rough(np.sqrt(np.mean(residual**2)) / source.std())} of {given} in rms over μ"
            )
        fields = _fields(equation, psi, cut.states(), component)
        # A constant in ψ changes nothing.
        fields[0] -= typical.mean()
        for axes, values, title in zip(
            row, fields, (f"{solution}, centred", f"{given}, centred", left), strict=True
        ):
            (_curve if len(names) == 1 else _map)(axes, cut, values)
            axes.set(title=title, **dict(zip(("xlabel", "ylabel"), names, strict=False)))
    notes = [f"component {component}"] * bool(most)
    if size > len(names):
        notes.append(f"through the state {brief([float(rough(x, 3)) for x in cut.at.tolist()])}")
    notes.append(
        "grey: the stationary law μ" if len(names) == 1 else "contours hold 50% and 90% of μ"
    )
    figure.supxlabel("; ".join(notes), color=GUIDE, fontsize="medium")
    figure.label_ticks()
    return figure
