"""The estimators with settings of the user's choice."""

from __future__ import annotations

from typing_extensions import Unpack

from .._call import Options, calling
from .._controls.control import Control
from .._estimators.fixed_run import run_fixed
from .._estimators.pairing import Pairing
from .._estimators.problem import Problem
from .._estimators.schedule import Schedule
from .._estimators.weights import Weight, weights_at_lags
from .._foundation import arguments
from .._foundation.docstrings import with_shared_arguments
from .._foundation.entry import entry_point
from .._foundation.functions import Function
from .._results.result import Estimate
from .._systems.system import System, model_of
from .deferred import with_gradient


@entry_point
@with_shared_arguments
def green_kubo(
    system: System,
    f: Function,
    g: Function | None = None,
    *,
    time: float,
    dt: float,
    replicas: int,
    control: Control | None = None,
    variate: str | None = None,
    stride: int = 1,
    static: str = "auto",
    scheme: str | None = None,
    entries: str = "all",
    **options: Unpack[Options],
) -> Estimate:
    """The mean of f(X₀) ∫₀ᵀ g(Xₜ) dt. Its bias decays exponentially in T; its variance grows like T.

    The biases from T, dt and the stride are not measured here; `estimate` does that.

    Args:
        control: a `Control`, or None for the plain estimator.

    Returns:
        An `Estimate` of shape (m, n), without the axis of an observable that is one number.

    Example:
        >>> import torchcv as cv
        >>> system = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
        >>> f = lambda x: x[..., 0]
        >>> result = cv.green_kubo(system, f, time=6, dt=0.01, replicas=4000, seed=0)
        >>> print(f"{result.value:.0f}")
        1
    """
    schedule = Schedule.of(time, dt, stride)
    replicas = arguments.whole("replicas", replicas, least=2)
    with calling(options) as call:
        problem = Problem.of(
            model_of(system).survey_for(call), f, g, call, Pairing(entries), scheme
        )
        problem = problem.with_control(control, variate)
        return with_gradient(run_fixed(problem, schedule, replicas, None, static), problem)


@entry_point
@with_shared_arguments
def half_einstein(
    system: System,
    f: Function,
    g: Function | None = None,
    *,
    time: float,
    dt: float,
    replicas: int,
    weight: str | Weight = "constant",
    control: Control | None = None,
    variate: str | None = None,
    stride: int = 1,
    static: str = "auto",
    scheme: str | None = None,
    entries: str = "all",
    **options: Unpack[Options],
) -> Estimate:
    """The mean of (1/T) ∫₀ᵀ∫₀ᵗ w((t − s)/T) f(Xₛ) g(Xₜ) ds dt, of bounded variance and bias O(1/T).

    The biases from T, dt and the stride are not measured here; `estimate` does that.

    Args:
        weight: "constant", "bartlett", "parzen", "tukey-hanning", "parzen-riesz",
            "parzen-geometric", "parzen-cauchy", or a function on [0, 1] with w(0) = 1.
        control: a `Control`, or None for the plain estimator.

    Returns:
        An `Estimate` of shape (m, n), without the axis of an observable that is one number.

    Example:
        >>> import torchcv as cv
        >>> system = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
        >>> f = lambda x: x[..., 0]
        >>> result = cv.half_einstein(system, f, time=50, dt=0.01, replicas=1000, seed=0)
        >>> print(f"{result.value:.0f}")
        1
    """
    schedule = Schedule.of(time, dt, stride)
    replicas = arguments.whole("replicas", replicas, least=2)
    with calling(options) as call:
        weights_at_lags(weight, 2)
        problem = Problem.of(
            model_of(system).survey_for(call), f, g, call, Pairing(entries), scheme
        )
        problem = problem.with_control(control, variate)
        return with_gradient(run_fixed(problem, schedule, replicas, weight, static), problem)
