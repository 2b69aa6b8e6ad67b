"""The scheme that reaches a tolerance soonest on a given law, and its first step."""

from __future__ import annotations

from .._schemes.baoab import Baoab
from .._schemes.catalogue import confined
from .._schemes.euler import EulerMaruyama
from .._schemes.exponential import Exponential
from .._schemes.projected import Projected
from .._schemes.scheme import Scheme
from .._schemes.skewed import SkewedEuler
from .._schemes.weak_two import WeakTwo
from .law import Law
from .resolving import Resolved, resolving_step

# Friction is high where it is this many times faster than anything else. Below that, BAOAB's
# steps at half the cost are as good.
_HIGH_FRICTION = 4
# The terms of second order in noise that depends on the state cost the square of this.
_MOST_VARYING_NOISES = 16


def first_step(law: Law, scheme: Scheme) -> Resolved:
    """The scheme's usual step, shortened until it resolves the coefficients."""
    return resolving_step(law, scheme, scheme.usual_step / scheme.pace(law.rates(scheme)))


def _kind(law: Law) -> type[Scheme]:
    dynamics = law.dynamics
    if Baoab.fits(dynamics):
        rates = law.rates(Baoab(dynamics))
        damped = rates.fastest > _HIGH_FRICTION * rates.explicit > 0
        return Exponential if damped and Exponential.fits(dynamics) else Baoab
    if (dynamics.geometry.ends.distances(law.probes) < law.resolution).any():
        return SkewedEuler
    if dynamics.is_additive:
        return WeakTwo
    # Unfused, those terms take a pass of autograd for each entry of the noise.
    is_fused = not any(function.obstacle for function in dynamics.functions)
    noises = dynamics.noises if is_fused else dynamics.diffusion(law.probes[:1]).numel()
    # Where the noise is rough, its Taylor terms buy no order.
    if noises > _MOST_VARYING_NOISES or first_step(law, EulerMaruyama(dynamics)).order < 1:
        return EulerMaruyama
    return WeakTwo


def best_scheme(law: Law) -> Scheme:
    """For runs whose bias is measured."""
    if law.surface is not None:
        is_small = law.dynamics.noises <= _MOST_VARYING_NOISES
        return Projected((WeakTwo if is_small else EulerMaruyama)(law.dynamics), law.surface)
    return confined(law.remember("scheme", lambda: _kind(law))(law.dynamics))
