"""Finds the directions in which a function does not change."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._dynamics.freedom import Free
from .._dynamics.frozen import Frozen
from .._foundation.caching import cached
from .._foundation.functions import Function, gradient
from .._foundation.precision import ROUNDING
from .._foundation.seeds import fixed_normals, host_generator
from .scales import FEW, Scales

# Beyond so many candidates only single axes are tried, since the rest costs their cube.
_MOST_COMBINED = 1024
_SPARE_ROWS, _NUDGES = 16, 4
# No harmonic of a period repeats after this share of it.
_ODD_SHARE = 0.37


def ignores(function: Function, states: Tensor, shifts: Tensor) -> Tensor:
    """For each of the `shifts`, (k, d) or (k, states, d), whether `function` stays as it is."""
    shifts = shifts[:, None] if shifts.ndim == 2 else shifts
    # Other directions say how much of a change is rounding, of the shift or within the function.
    nudges = 1 + ROUNDING * fixed_normals(_NUDGES, 1, states.shape[1])
    # In one batch, since a function may round differently in another.
    batch = torch.cat([states[None], states * nudges, states + shifts])
    values = function(batch.flatten(0, 1)).unflatten(0, batch.shape[:2])
    here, nudged, there = values.split([1, _NUDGES, len(shifts)])
    allowed = 1e-12 * here.abs() + (nudged - here).abs().nan_to_num(0, 0, 0).sum(0)
    oblique = (shifts != 0).sum(2, keepdim=True) > 1
    same = (there == here) | ((there - here).abs() <= allowed * oblique) | ~here.isfinite()
    return same.flatten(1).all(1) & here.isfinite().any()


def _null_rows(function: Function, states: Tensor, axes: list[int]) -> tuple[list[int], Tensor]:
    """Combinations of the `axes` with no slope at the `states`, each with its pivot."""
    generator = host_generator()
    x = states[torch.arange(len(axes) + _SPARE_ROWS + len(states)) % len(states)]
    x = x * (1 + 0.1 * torch.randn(x.shape, dtype=x.dtype, generator=generator))

    def mixed(y: Tensor) -> Tensor:
        values = function(y)
        return values * torch.randn(values.shape, dtype=y.dtype, generator=generator)

    slopes = gradient(mixed, x)[:, axes]
    slopes = slopes[slopes.isfinite().all(1) & slopes.any(1)]
    slopes = slopes / slopes.abs().amax(1, keepdim=True)
    sizes = slopes.norm(dim=0)
    rows = x.new_zeros(0, len(axes))
    if len(slopes) and sizes.all():
        _, values, vectors = torch.linalg.svd(slopes / sizes)
        rows = vectors[int((values > ROUNDING).sum()) :] / sizes
    pivots = []
    for number in range(len(rows)):
        pivots.append(int(rows[number].abs().argmax()))
        row = rows[number] / rows[number, pivots[-1]]
        rows = rows - rows[:, pivots[-1], None] * row
        rows[number] = row
    rows = rows.round().where((rows - rows.round()).abs() < ROUNDING, rows)
    full = x.new_zeros(len(rows), x.shape[1])
    full[:, axes] = rows
    return [axes[pivot] for pivot in pivots], full


def find_free(
    function: Function, states: Tensor, candidates: Sequence[int], periods: Sequence[float]
) -> Free:
    """The directions among the `candidates` along which `function` is constant at all `states`."""
    if not candidates:
        return Free()
    lengths = states.new_tensor(periods[: states.shape[1]])
    # On a line a shift is as long as the state itself, whose sizes are many.
    lengths = _ODD_SHARE * lengths.where(lengths > 0, states.abs().amax(1, keepdim=True))
    units = torch.eye(states.shape[1], dtype=states.dtype)[list(candidates)]
    # One state rules most axes out, at a fraction of the cost.
    one = int(function(states).isfinite().any(1).int().argmax())
    alone = ignores(function, states[one, None], units * lengths[one])
    if alone.any():
        alone[alone.clone()] = ignores(function, states, units[alone, None] * lengths)
    axes = [axis for axis, is_free in zip(candidates, alone, strict=True) if is_free]
    others = [axis for axis in candidates if axis not in axes]
    if not 1 < len(others) <= _MOST_COMBINED:
        return Free(tuple(axes))
    pivots, rows = _null_rows(function, states, others)
    if not pivots:
        return Free(tuple(axes))
    kept = ignores(function, states, rows[:, None] * lengths.T[pivots, :, None])
    # On a torus, the way round one circle must take the others round whole times.
    turns = rows * rows.new_tensor(periods)[pivots, None] / rows.new_tensor(periods[: len(rows.T)])
    kept &= ((turns - turns.round()).abs().nan_to_num(0) < ROUNDING).all(1)
    chosen = [pivot for pivot, keep in zip(pivots, kept, strict=True) if keep]
    return Free.of_lists(axes, chosen, rows[kept].tolist())


@cached
def turning_directions(scales: Scales, *functions: Function) -> Free:
    """Those round circles on which neither the SDE nor the `functions` depend."""
    dynamics, periods = scales.dynamics, scales.dynamics.geometry.periods

    def everything(x: Tensor) -> Tensor:
        return torch.cat(
            [dynamics.coefficients(x[:, : dynamics.dim]), *(f(x) for f in functions)], 1
        )

    angles = [
        axis for axis, period in enumerate(periods) if period and not isinstance(dynamics, Frozen)
    ]
    return find_free(everything, scales.states[:FEW], angles, periods)


def idle_directions(scales: Scales, *functions: Function) -> Free:
    """Those, and the free ones. They may mix as slowly as they like."""
    return scales.dynamics.geometry.free.joined(turning_directions(scales, *functions))


def feels_free_direction(function: Function, scales: Scales) -> bool:
    """Whether it changes along a direction in which the position has no stationary law."""
    free, states = scales.dynamics.geometry.free, scales.states[:8]
    if not free:
        return False
    ways = free.directions(scales.dynamics.size)
    shifts = torch.cat(
        [length * ways * scales.resolution[free.fixed].max() for length in (0.37, -41)]
    )
    return not ignores(function, states, shifts).all()
