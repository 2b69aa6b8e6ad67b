"""Which scheme integrates a dynamics."""

from __future__ import annotations

from .._dynamics.dynamics import Dynamics
from .._dynamics.frozen import Frozen
from .._foundation import arguments
from .baoab import Baoab
from .euler import EulerMaruyama
from .frozen import FrozenScheme
from .rejecting import Rejecting
from .scheme import Scheme
from .skewed import SkewedEuler
from .trapezoidal import Trapezoidal
from .weak_two import WeakTwo

# By the user's name for them. The first that fits is used.
SCHEMES: dict[str | None, tuple[type[Scheme], ...]] = {
    None: (Baoab, SkewedEuler, EulerMaruyama),
    "euler": (SkewedEuler, EulerMaruyama),
    "weak-2": (Baoab, Trapezoidal, WeakTwo),
}


def confined(scheme: Scheme) -> Scheme:
    """`scheme`, with whatever else its domain needs."""
    return Rejecting(scheme) if scheme.dynamics.geometry.curved else scheme


def scheme_for(dynamics: Dynamics, name: str | None = None) -> Scheme:
    """For the user's argument `scheme`."""
    if name is not None:
        arguments.choice("scheme", name, [each for each in SCHEMES if each])
    if isinstance(dynamics, Frozen):
        return FrozenScheme(dynamics, scheme_for(dynamics.fast, name))
    return confined(next(kind for kind in SCHEMES[name] if kind.fits(dynamics))(dynamics))
