"""The estimators with settings of the user's choice."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._controls.control import Control
from .._foundation import arguments
from .._foundation.call import Options, calling
from .._foundation.functions import Function
from .._foundation.result import Estimate
from .._systems.system import System, model_of
from .fixed_run import Schedule, run_fixed
from .pairing import Pairing
from .problem import Problem
from .weights import Weight, weights_at_lags

if TYPE_CHECKING:
    from typing_extensions import Unpack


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
        f, g: from states (..., d) to (...) or (..., m). They are centred; `g=None` means f.
        time: T, which is rounded to the nearest multiple of dt·stride.
        variate: "forward", "adjoint" or "combined"; by default all that `control` holds.
        stride: the observables are read every so many steps.
        static: the rule for the static term: "quadrature", "qmc", "samples" or "auto".
        scheme: "euler", the default without momenta, or "weak-2", which for `Langevin` is BAOAB.
        entries: "all", or of a square matrix the "diagonal" or the "mean-diagonal".
    """
    schedule, replicas = (
        Schedule.of(time, dt, stride),
        arguments.whole("replicas", replicas, least=2),
    )
    with calling(options) as call:
        problem = Problem.of(model_of(system), f, g, call, Pairing(entries), scheme)
        return run_fixed(problem.with_control(control, variate), schedule, replicas, None, static)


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

    `weight` is "constant", "bartlett", "parzen", "tukey-hanning", "parzen-riesz",
    "parzen-geometric", "parzen-cauchy", or a function on [0, 1] with w(0) = 1. The other
    arguments are those of `green_kubo`.
    """
    schedule, replicas = (
        Schedule.of(time, dt, stride),
        arguments.whole("replicas", replicas, least=2),
    )
    with calling(options) as call:
        weights_at_lags(weight, 2)
        problem = Problem.of(model_of(system), f, g, call, Pairing(entries), scheme)
        return run_fixed(problem.with_control(control, variate), schedule, replicas, weight, static)
