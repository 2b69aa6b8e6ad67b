"""The scheme that reaches a tolerance soonest on a given system, and its first step."""

from __future__ import annotations

from .._foundation.caching import cached
from .._structure.structure import Structure
from ..kernels import record
from .baoab import Baoab
from .catalogue import confined
from .euler import EulerMaruyama
from .exponential import Exponential
from .projected import Projected
from .rates import rates_of
from .resolving import Resolved, resolving_step
from .scheme import Scheme
from .skewed import SkewedEuler
from .trapezoidal import Trapezoidal
from .weak_two import WeakTwo

# Friction is high where it is this many times faster than anything else. Below that, BAOAB's
# steps at half the cost are as good.
_HIGH_FRICTION = 4
# The terms of second order in noise that depends on the state cost the square of this.
_MOST_VARYING_NOISES = 16
# They carry each column through all that makes the noise, such as a matrix and its factor. Beyond so
# many numbers in all, they take longer to compile than Euler's shorter steps take to run.
_MOST_NOISE_NUMBERS = 2**12


def first_step(structure: Structure, scheme: Scheme) -> Resolved:
    """The scheme's usual step, shortened until it resolves the coefficients."""
    return resolving_step(
        structure, scheme, scheme.usual_step / scheme.pace(rates_of(structure, scheme)), False
    )


@cached
def _kind(structure: Structure) -> type[Scheme]:
    dynamics = structure.dynamics
    if Baoab.fits(dynamics):
        rates = rates_of(structure, Baoab(dynamics))
        damped = rates.fastest > _HIGH_FRICTION * rates.explicit > 0
        return Exponential if damped and Exponential.fits(dynamics) else Baoab
    if (dynamics.geometry.ends.distances(structure.states) < structure.resolution).any():
        return SkewedEuler
    if dynamics.is_additive:
        return WeakTwo
    if Trapezoidal.fits(dynamics):
        return Trapezoidal
    # Unfused, those terms take a pass of autograd for each entry of the noise.
    is_fused = not any(function.obstacle for function in dynamics.functions)
    noises = dynamics.noises if is_fused else dynamics.diffusion(structure.states[:1]).numel()
    if (
        dynamics.noises * record(dynamics.diffusion, structure.states[:1]).numbers
        > _MOST_NOISE_NUMBERS
    ):
        return EulerMaruyama
    # Where the noise is rough, its Taylor terms buy no order.
    if noises > _MOST_VARYING_NOISES or first_step(structure, EulerMaruyama(dynamics)).order < 1:
        return EulerMaruyama
    return WeakTwo


def best_scheme(structure: Structure) -> Scheme:
    """For runs whose bias is measured."""
    if structure.surface is not None:
        is_small = structure.dynamics.noises <= _MOST_VARYING_NOISES
        return Projected(
            (WeakTwo if is_small else EulerMaruyama)(structure.dynamics), structure.surface
        )
    scheme, is_curved = _kind(structure)(structure.dynamics), structure.dynamics.geometry.curved
    return confined(scheme.tamed(structure.resolution) if is_curved else scheme)
