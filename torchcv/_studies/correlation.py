"""The correlation function, of a system or of stored series."""

from __future__ import annotations

from typing import Any

from typing_extensions import Unpack

from .._call import Options
from .._estimators.pairing import Pairing
from .._estimators.problem import Problem
from .._foundation import arguments
from .._foundation.docstrings import with_shared_arguments
from .._foundation.entry import entry_point
from .._planning.curves import solve_correlation
from .._planning.goal import working_to
from .._results.result import Estimate
from .._series.correlation import stored_correlation
from .._systems.system import System, model_of


@entry_point
@with_shared_arguments
def correlation(
    system: System | Any = None,
    f: Any = None,
    g: Any = None,
    *,
    lags: Any,
    dt: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_seconds: float | None = None,
    entries: str = "all",
    **options: Unpack[Options],
) -> Estimate:
    """E[f(X₀) g(Xₜ)] of the centred observables at each lag t, to a tolerance.

    As `correlation(f, g=None, *, lags, dt)` it takes stored series, laid out as for `from_series`.
    Of the other arguments, only `entries` and `device` then apply.

    Args:
        lags: times, zero or more, in any order and at any spacing.
        dt: the time between the rows of stored series.
        rtol: 1e-3 by default. The call ends when stderr + bias ≤ atol + rtol·max|value| at every lag.

    Returns:
        An `Estimate` of shape (lags, m, n), without the axis of an observable that is one number.

    Example:
        >>> import torchcv as cv
        >>> system = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
        >>> result = cv.correlation(system, lambda x: x[..., 0], lags=[0, 1], rtol=0.01, seed=0)
        >>> print(*(f"{value:.1f}" for value in result.value))
        1.0 0.4
    """
    if not isinstance(system, System) and not callable(f):
        series = [each for each in (system, f, g) if each is not None]
        if not 1 <= len(series) <= 2 or (system is None and f is None):
            raise TypeError(
                "correlation takes a system and observables, or the stored series f and perhaps g, "
                f"found {len(series)} series{' without f' * (len(series) == 1)}"
            )
        device = options.pop("device", None)
        given = {"rtol": rtol, "atol": atol, "max_seconds": max_seconds, **options}
        if unused := [name for name, value in given.items() if value is not None]:
            raise TypeError(f"{unused[0]} applies to a system, found stored series")
        return stored_correlation(*series, lags=lags, dt=dt, entries=entries, device=device)
    model = model_of(system)
    if dt is not None:
        raise ValueError(
            f"dt must be None for a system, whose step is chosen for you, found {dt!r}"
        )
    pose = lambda survey, call: Problem.of(survey, f, g, call, Pairing(entries))
    with working_to(1e-3 if rtol is None else rtol, atol or 0, max_seconds, options) as (
        call,
        goal,
    ):
        times = arguments.abscissae("lags", lags, or_negative=False)
        return solve_correlation(model, pose, times, call, goal)
