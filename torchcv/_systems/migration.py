"""Opens systems that were pickled by release 4e868fe, which held their arguments themselves."""

from __future__ import annotations

from typing import Any

from .._foundation.functions import UserFunction

_ARGUMENTS = {
    "_potential": "potential",
    "_beta": "beta",
    "_friction": "friction",
    "_mass": "mass",
    "_b": "drift",
    "_sigma": "diffusion",
    "_log_mu": "log_density",
    "_sampler": "sampler",
}
_DERIVED = (
    "_size _periods _generic_states _surveyed _on_device _draws _carried _has_density".split()
)


def rebuild(system: Any, state: dict[str, Any]) -> dict[str, Any]:
    """Initialises `system` anew, and returns the attributes that the user had added to it."""
    given = {
        name: state[key].function if isinstance(state[key], UserFunction) else state[key]
        for key, name in _ARGUMENTS.items()
        if key in state
    }
    period = [period or None for period in state["_periods"][: state["dim"]]]
    # A user's subclass may take other arguments.
    ours: Any = next(c for c in type(system).__mro__ if c.__module__.startswith("torchcv."))
    ours.__init__(system, dim=state["dim"], period=period, **given)
    return {key: value for key, value in state.items() if key not in (*_ARGUMENTS, *_DERIVED)}
