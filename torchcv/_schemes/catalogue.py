"""Which scheme integrates a dynamics."""

from __future__ import annotations

from .._dynamics.dynamics import Dynamics
from .._dynamics.frozen import Frozen
from .baoab import Baoab
from .euler import EulerMaruyama
from .frozen import FrozenScheme
from .scheme import Scheme

SCHEMES: tuple[type[Scheme], ...] = (Baoab, EulerMaruyama)


def scheme_for(dynamics: Dynamics) -> Scheme:
    """The first of `SCHEMES` that fits."""
    if isinstance(dynamics, Frozen):
        return FrozenScheme(dynamics, scheme_for(dynamics.fast))
    return next(kind for kind in SCHEMES if kind.fits(dynamics))(dynamics)
