"""Finds a clock that the user wrote as a coordinate."""

from __future__ import annotations

from torch import Tensor

from .._dynamics.drive import OUT_OF_SCOPE, Drive
from .._dynamics.dynamics import Dynamics
from .._dynamics.matrices import as_rows
from .wells import NotConfining


def _clocks(dynamics: Dynamics, states: Tensor) -> dict[int, float]:
    """The rates of the coordinates that have no noise, and one drift at all these states."""
    if dynamics.has_momenta:
        return {}
    is_quiet = ~as_rows(dynamics.diffusion(states)).nan_to_num(0).any(2).any(0)
    if not is_quiet.any():
        return {}
    drift = dynamics.drift(states)
    rates = drift.nanmedian(0).values
    is_steady = ((drift == rates) | drift.isnan()).all(0) & (rates != 0) & rates.isfinite()
    return {axis: float(rates[axis]) for axis in (is_quiet & is_steady).nonzero()[:, 0].tolist()}


def find_drive(dynamics: Dynamics, states: Tensor) -> Drive | None:
    """That of `time_period`, or of the one clock that goes round a circle."""
    drive, periods = dynamics.geometry.drive, dynamics.geometry.periods
    if drive and drive.is_hidden:
        return drive
    clocks = [(axis, rate) for axis, rate in _clocks(dynamics, states).items() if periods[axis]]
    if len(clocks) != 1:
        return None
    axis, rate = clocks[0]
    return Drive(axis, periods[axis] / abs(rate), False)


def require_one_cycle(dynamics: Dynamics) -> None:
    """Raise if clocks keep the SDE from repeating, or from forgetting their lead on each other."""
    geometry = dynamics.geometry
    known = {*geometry.free.axes, *geometry.bounds.axes, geometry.drive and geometry.drive.axis}
    states = geometry.inside(dynamics.generic_states)
    if others := [axis for axis in _clocks(dynamics, states) if axis not in known]:
        raise NotConfining(
            f"the SDE must have one clock at most, and that with a period, found one in "
            f"coordinate {others[-1]}. Write a periodic drive as a function of (x, t), and give "
            f"its time_period. {OUT_OF_SCOPE}"
        )
