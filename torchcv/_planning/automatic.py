"""The calls that work to a tolerance."""

from __future__ import annotations

from functools import partial
from typing import Any

from typing_extensions import Unpack

from .._call import Options
from .._dynamics.thermal import Thermal
from .._estimators.diffusion import EffectiveDiffusion
from .._estimators.mobility import mobility_spectrum, steady_mobility
from .._estimators.pairing import Pairing
from .._estimators.problem import Problem
from .._estimators.projection import Projection
from .._estimators.spectrum import FrequencyResponse
from .._foundation import arguments
from .._foundation.docstrings import with_shared_arguments
from .._foundation.entry import entry_point
from .._foundation.functions import Function
from .._results.result import Estimate
from .._systems.langevin import Langevin
from .._systems.sde import Overdamped
from .._systems.system import System, model_of
from .curves import solve_spectrum
from .goal import working_to
from .solving import ControlChoice, solve, solve_average


@entry_point
@with_shared_arguments
def estimate(
    system: System,
    f: Function,
    g: Function | None = None,
    *,
    frequencies: Any = None,
    rtol: float = 1e-3,
    atol: float = 0,
    max_seconds: float | None = None,
    control: ControlChoice = None,
    neighbours: Any = None,
    entries: str = "all",
    **options: Unpack[Options],
) -> Estimate:
    """ρ = ∫₀^∞ E[f(X₀) g(Xₜ)] dt, to a tolerance.

    Pilot runs decide whether and how far to train a control, and choose the scheme, the window, the
    time step, the stride, the replicas and the static rule; `.settings` reports them.

    Args:
        frequencies: angular ones. The value is then ∫₀^∞ exp(iωt) E[f(X₀) g(Xₜ)] dt for each, and
            rtol is relative to the largest modulus.

    Returns:
        An `Estimate` of shape (m, n), without the axis of an observable that is one number. With
        `frequencies` it is complex, and has them along a first axis.

    Example:
        >>> import torchcv as cv
        >>> system = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
        >>> f = lambda x: x[..., 0]
        >>> print(f"{cv.estimate(system, f, rtol=0.01, seed=0).value:.1f}")
        1.0
    """
    pose = lambda survey, call: Problem.of(survey, f, g, call, Pairing(entries))
    with working_to(rtol, atol, max_seconds, options) as (call, goal):
        if frequencies is not None:
            omegas = arguments.abscissae("frequencies", frequencies, or_negative=True)
            at_each = lambda survey, call: FrequencyResponse.at(pose(survey, call), omegas)
            return solve_spectrum(model_of(system), at_each, call, goal, control, neighbours)
        return solve(model_of(system), pose, call, goal, control, neighbours)


@entry_point
@with_shared_arguments
def effective_diffusion(
    system: System,
    *,
    of: Any = None,
    rtol: float = 1e-3,
    atol: float = 0,
    max_seconds: float | None = None,
    control: ControlChoice = None,
    neighbours: Any = None,
    entries: str = "all",
    **options: Unpack[Options],
) -> Estimate:
    """lim Cov(Xₜ)/2t of the unwrapped positions, in equilibrium or not, to a tolerance.

    Positions spread if they have a period, or if nothing depends on them. Confined ones give 0.
    A control is one for the drift of the positions.

    Args:
        of: weights A, (dim,) or (m, dim), for the coefficient of A·X, such as a centre of mass.

    Returns:
        An `Estimate` of shape (dim, dim); or with `of`, () or (m, m).

    Example:
        >>> import math, torchcv as cv
        >>> tilted = cv.Overdamped(lambda x: -x[..., 0].cos(), 1, force=1, period=2 * math.pi)
        >>> print(f"{cv.effective_diffusion(tilted, rtol=0.01, seed=0).value[0, 0]:.0f}")
        1
    """
    projection = Projection.of(of, model_of(system).dynamics.geometry.own_dim)
    pose = partial(
        EffectiveDiffusion.of_positions, pairing=Pairing(entries, 0.5), projection=projection
    )
    with working_to(rtol, atol, max_seconds, options) as (call, goal):
        return solve(model_of(system), pose, call, goal, control, neighbours)


@entry_point
@with_shared_arguments
def mobility(
    system: Langevin | Overdamped,
    *,
    of: Any = None,
    frequencies: Any = None,
    rtol: float = 1e-3,
    atol: float = 0,
    max_seconds: float | None = None,
    control: ControlChoice = None,
    neighbours: Any = None,
    entries: str = "all",
    **options: Unpack[Options],
) -> Estimate:
    """The mean velocity for each unit of a small force: β times `effective_diffusion`.

    For `Langevin` it is also β·ρ(velocity)ᵀ. A friction's antisymmetric part gives that one too:
    entry (i, j) is the velocity along i under a force along j.

    Args:
        system: a `Langevin` or `Overdamped` with no `force`.
        of: weights A, (dim,) or (m, dim), for the coefficient of A·X, such as a centre of mass.
        frequencies: angular ones. Under the force exp(−iωt), the mean velocity is then the value
            at ω times that force. rtol is relative to the largest modulus.

    Returns:
        An `Estimate` of shape (dim, dim); or with `of`, () or (m, m). With `frequencies` it is
        complex, and has them along a first axis.

    Example:
        >>> import torchcv as cv
        >>> free = cv.Langevin(lambda q: 0 * q[..., 0], 1, friction=2)
        >>> print(f"{cv.mobility(free, rtol=0.01, seed=0).value[0, 0]:.1f}")
        0.5
    """
    dynamics = model_of(system).dynamics
    if not isinstance(dynamics, Thermal):
        raise TypeError(
            f"system must be a Langevin or Overdamped, which has a temperature, found "
            f"{type(system).__name__}. For any SDE there is effective_diffusion"
        )
    if dynamics.has_several_baths:
        raise ValueError(
            "system must have one temperature, for the mobility to be β times the diffusion; found "
            "a beta for each coordinate. Use effective_diffusion"
        )
    if dynamics.geometry.drive:
        raise ValueError(
            "system must have no time_period, since under a drive the mobility is not β times the "
            "diffusion; found one. Use effective_diffusion for its spreading, and the gradient of "
            "its average velocity for its response to a force"
        )
    if dynamics.is_forced:
        raise ValueError(
            "system must have no force, since under one the mobility is not β times the diffusion; "
            "found one with a force. Use effective_diffusion for its spreading, and average for "
            "its mean velocity"
        )

    projection = Projection.of(of, dynamics.dim)
    pose = partial(steady_mobility, entries=entries, projection=projection)
    with working_to(rtol, atol, max_seconds, options) as (call, goal):
        if frequencies is not None:
            omegas = arguments.abscissae("frequencies", frequencies, or_negative=True)
            at_each = partial(
                mobility_spectrum, entries=entries, frequencies=omegas, projection=projection
            )
            return solve_spectrum(model_of(system), at_each, call, goal, control, neighbours)
        return solve(model_of(system), pose, call, goal, control, neighbours)


@entry_point
@with_shared_arguments
def asymptotic_variance(
    system: System,
    f: Function,
    *,
    rtol: float = 1e-3,
    atol: float = 0,
    max_seconds: float | None = None,
    control: ControlChoice = None,
    neighbours: Any = None,
    entries: str = "all",
    **options: Unpack[Options],
) -> Estimate:
    """ρ + ρᵀ, the limit of T times the variance of f's average over a time T, to a tolerance.

    Returns:
        An `Estimate` of shape (m, m), or () if f is one number.

    Example:
        >>> import torchcv as cv
        >>> system = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
        >>> f = lambda x: x[..., 0]
        >>> print(f"{cv.asymptotic_variance(system, f, rtol=0.005, seed=0).value:.1f}")
        2.0
    """
    pose = lambda survey, call: Problem.of(survey, f, None, call, Pairing(entries, 1))
    with working_to(rtol, atol, max_seconds, options) as (call, goal):
        return solve(model_of(system), pose, call, goal, control, neighbours)


@entry_point
@with_shared_arguments
def average(
    system: System,
    f: Function,
    *,
    rtol: float = 1e-3,
    atol: float = 0,
    max_seconds: float | None = None,
    control: ControlChoice = None,
    neighbours: Any = None,
    **options: Unpack[Options],
) -> Estimate:
    """E[f] under the stationary law, to a tolerance.

    A control is a φ with −Lφ ≈ f − E[f], such as `train(system, f)` gives.

    Args:
        f: an observable, from states (..., d) to (...) or (..., m).

    Returns:
        An `Estimate` of shape () or (m,).

    Example:
        >>> import torchcv as cv
        >>> system = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
        >>> print(f"{cv.average(system, lambda x: x[..., 0] ** 4, seed=0).value:.2f}")
        3.00
    """
    with working_to(rtol, atol, max_seconds, options) as (call, goal):
        return solve_average(model_of(system), f, call, goal, control, neighbours)
