"""Trajectories that the user's own loop steps."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.profiler import record_function

from .._foundation import arguments
from .._foundation.call import Options, calling
from .._foundation.describing import as_call
from .._foundation.docstrings import with_shared_arguments
from .._foundation.torch_state import plain_torch
from .._sampling.stability import blow_up, require_stable
from .._schemes.catalogue import scheme_for
from .._schemes.stepping import starter, time_loop
from ..kernels import Loop, Update, phase
from .system import System, model_of

if TYPE_CHECKING:
    from typing_extensions import Unpack

_FORMAT = 1
_MOST_NUMBERS, _CHECKED_STARTS = 2**31, 256


@with_shared_arguments
class Simulation:
    """Trajectories that your own loop steps.

    The noise depends on the seed and the number of the step alone, so the paths are the same
    however the steps are grouped into calls of `advance`.

    Args:
        start: the first states, (replicas, d); by default draws from the stationary law.

    Example:
        >>> import torchcv as cv
        >>> system = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
        >>> simulation = cv.Simulation(system, 100, 0.01, seed=0)
        >>> simulation.advance(50).shape, simulation.time
        (torch.Size([100, 1]), 0.5)
    """

    def __init__(
        self,
        system: System,
        replicas: int,
        dt: float,
        *,
        start: Any = None,
        scheme: str | None = None,
        **options: Unpack[Options],
    ) -> None:
        self._model = model = model_of(system)
        size = model.dynamics.size
        replicas = arguments.whole("replicas", replicas, most=_MOST_NUMBERS // size)
        self._system = repr(system)
        self._scheme_name = scheme
        self._dt, self._steps = arguments.positive("dt", dt), 0
        self._kernels: tuple[Any, Update, Loop] | None = None
        with calling(options) as call:
            model.current()
            self._scheme = scheme_for(model.dynamics, scheme)
            given = start is not None
            if not given:
                law = model.law_for(call)
                require_stable(law, self._scheme, self._dt)
                start = law.draw(
                    call.stream("starts"), range(replicas), replicas, call.device, self._dt
                )
            self._call, self._seed = call, call.stream("noise")
            self._state = call.like.new_empty(replicas, size)
            self._assign("start", start)
            if given:
                model.dynamics.require_valid_at(self._state[:_CHECKED_STARTS].double().cpu())

    def __repr__(self) -> str:
        now = {"replicas": len(self._state), "dt": self._dt, "time": self.time}
        return as_call(type(self).__name__, now, self._system)

    def _assign(self, name: str, value: Any, stored: bool = False) -> None:
        with plain_torch():
            value = arguments.real_tensor(name, value)
            if value.shape != self._state.shape:
                raise ValueError(
                    f"{name} must have shape {tuple(self._state.shape)}, found {tuple(value.shape)}"
                )
            # A run that was stored may have left a density's support; its next step brings it back.
            self._scheme.dynamics.geometry.require_inside(name, value.detach(), walls_only=stored)
            self._state = value.detach().to(
                self._state, copy=True, memory_format=torch.contiguous_format
            )

    @property
    def state(self) -> Tensor:
        """The current states, of shape (replicas, d). Assign to it to start elsewhere."""
        return self._state

    @state.setter
    def state(self, value: Any) -> None:
        self._assign("state", value)

    @property
    def time(self) -> float:
        """The steps that have been taken, times dt."""
        return self._steps * self._dt

    def advance(self, steps: int = 1) -> Tensor:
        """Step, and return the new states (replicas, d). If that fails, the old ones are kept.

        Args:
            steps: how many to take.

        Example:
            >>> import torchcv as cv
            >>> system = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
            >>> simulation = cv.Simulation(system, 100, 0.01, seed=0)
            >>> later = simulation.advance(50)
        """
        steps = arguments.whole("steps", steps, least=0)
        size, call = self._scheme.dynamics.size, self._call
        with plain_torch(), call.watched(), phase("stepping", steps) as bar:
            start, loop = self._current_kernels()
            carry = loop.carry(start(self._state))
            with record_function("torchcv/stepping"):
                loop.run(carry, seed=self._seed, step=self._steps, reads=steps, on_reads=bar.update)
            call.tell_of_fallback(loop)
            state = carry[:size].T.contiguous()
            if not state.isfinite().all():
                raise blow_up(self._dt)
        self._state, self._steps = state, self._steps + steps
        return state

    def _current_kernels(self) -> tuple[Update, Loop]:
        """They follow every change to the system, such as an optimizer step on its potential."""
        mark = self._model.current()[0]
        if self._kernels is None or self._kernels[0] != mark:
            self._scheme = scheme = scheme_for(self._model.dynamics, self._scheme_name)
            loop = time_loop(scheme, self._dt, self._call)
            self._kernels = mark, starter(scheme, self._call, loop.backend), loop
        return self._kernels[1:]

    def state_dict(self) -> dict[str, Any]:
        """All that is needed to continue, as a tensor and plain numbers.

        Example:
            >>> import torchcv as cv
            >>> system = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
            >>> simulation = cv.Simulation(system, 100, 0.01, seed=0)
            >>> sorted(simulation.state_dict())
            ['dt', 'format', 'seed', 'state', 'steps']
        """
        state = self._state.clone()
        return {
            "format": _FORMAT,
            "state": state,
            "steps": self._steps,
            "seed": self._seed,
            "dt": self._dt,
        }

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Continue from a stored point, bit for bit on the same back end and processor.

        Args:
            state_dict: of a simulation with the same replicas, dt and dtype. It does not hold the
                system or the scheme.

        Example:
            >>> import torchcv as cv
            >>> system = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
            >>> simulation = cv.Simulation(system, 100, 0.01, seed=0)
            >>> saved, expected = simulation.state_dict(), simulation.advance(5)
            >>> simulation.load_state_dict(saved)
            >>> simulation.advance(5).equal(expected)
            True
        """
        expected = self.state_dict()
        if not isinstance(state_dict, Mapping):
            raise ValueError(f"state_dict must be a dictionary, found {type(state_dict).__name__}")
        if not expected.keys() <= state_dict.keys():
            raise ValueError(
                f"state_dict must have the keys {list(expected)}, found {list(state_dict)}"
            )
        for name in ("format", "dt"):
            if state_dict[name] != expected[name]:
                raise ValueError(
                    f"state_dict must have {name} {expected[name]}, found {state_dict[name]}"
                )
        if (dtype := getattr(state_dict["state"], "dtype", None)) != self._state.dtype:
            raise ValueError(f"state_dict must hold a state of {self._state.dtype}, found {dtype}")
        steps = arguments.whole("steps", state_dict["steps"], least=0)
        seed = arguments.whole("seed", state_dict["seed"], 0, 2**64 - 1)
        self._assign("state", state_dict["state"], stored=True)
        self._steps, self._seed = steps, seed
