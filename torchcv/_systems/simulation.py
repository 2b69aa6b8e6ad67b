"""Trajectories that the user's own loop steps."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.profiler import record_function
from typing_extensions import Unpack

from .._call import Options, calling
from .._foundation import arguments
from .._foundation.describing import as_call
from .._foundation.docstrings import with_shared_arguments
from .._foundation.entry import entry_point
from .._foundation.torch_state import plain_torch
from .._sampling.moves import Draws
from .._sampling.phases import at_time_zero
from .._schemes.catalogue import scheme_for
from .._schemes.rates import needs_double
from .._schemes.stability import STILL_STEPS, blow_up, require_stable, stand_still, standing_still
from .._schemes.stepping import starter, time_loop
from ..kernels import Loop, Update, phase
from .system import System, model_of

_FORMAT = 1
_MOST_NUMBERS, _CHECKED_STARTS = 2**31, 256
# A hidden clock is set right at every multiple of so many steps, before its rounding adds up.
_CLOCK_STEPS = 1024


@with_shared_arguments
class Simulation:
    """Trajectories that your own loop steps.

    The noise depends on the seed and the number of the step alone, so the paths are the same
    however the steps are grouped into calls of `advance`.

    Args:
        start: the first states, (replicas, d); by default draws from the stationary law,
            which with a `time_period` is that at time 0.

    Example:
        >>> import torchcv as cv
        >>> system = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
        >>> simulation = cv.Simulation(system, 100, 0.01, seed=0)
        >>> simulation.advance(50).shape, simulation.time
        (torch.Size([100, 1]), 0.5)
    """

    # The states at an earlier step, and its number, to tell whether a replica stands still.
    _earlier: tuple[Tensor, int] | None = None
    _has_warned = False
    # What a hidden clock shows.
    _clock = 0.0

    @entry_point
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
        size = model.dynamics.geometry.own_size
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
                survey = model.survey_for(call, for_results=False)
                call = call.in_double(needs_double(survey.structure))
                require_stable(survey.structure, self._scheme, self._dt)
                start = survey.ensemble.draw(
                    Draws.all(call.stream("starts"), replicas), call.device, self._dt
                )
                if (geometry := survey.dynamics.geometry).hides_clock:
                    start = at_time_zero(self._scheme, start, self._dt, call.stream("cycle"))
                    start = geometry.shown(start)
            self._call, self._seed = call, call.stream("noise")
            self._state = call.like.new_empty(replicas, size)
            self._assign("start", start)
            if given:
                model.dynamics.require_valid_at(self._whole[:_CHECKED_STARTS].double().cpu())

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
            geometry = self._scheme.dynamics.geometry
            geometry.require_inside(name, geometry.at_time(value.detach(), 0), walls_only=stored)
            self._state = value.detach().to(
                self._state, copy=True, memory_format=torch.contiguous_format
            )
            self._earlier = None

    @property
    def _whole(self) -> Tensor:
        return self._scheme.dynamics.geometry.at_time(self._state, self._clock)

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

    @entry_point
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
        steps = arguments.whole("steps", steps, 0, arguments.MOST_STEPS)
        size, call = self._scheme.dynamics.size, self._call
        with plain_torch(), call.watched(), phase("stepping", steps) as bar:
            start, loop = self._current_kernels()
            carry, geometry = loop.carry(start(self._whole)), self._scheme.dynamics.geometry
            earlier, since = self._earlier or (self._state.clone(), self._steps)
            drive = geometry.drive if geometry.hides_clock else None

            def run(step: int, reads: int) -> None:
                end = step + reads
                while step < end:
                    now = min(end - step, _CLOCK_STEPS - step % _CLOCK_STEPS if drive else reads)
                    loop.run(carry, seed=self._seed, on_reads=bar.update, step=step, reads=now)
                    step += now
                    if drive and not step % _CLOCK_STEPS:
                        carry[drive.axis] = step * self._dt % drive.cycle
                        carry.copy_(loop.carry(start(carry[:size].T)))

            with record_function("torchcv/stepping"):
                if first := max(steps - STILL_STEPS, 0):
                    run(step=self._steps, reads=first)
                    earlier, since = carry[:size].T.clone(), self._steps + first
                run(step=self._steps + first, reads=steps - first)
            call.tell_of_fallback(loop)
            state, is_due = carry[:size].T.contiguous(), self._steps + steps - since >= STILL_STEPS
            self._check(state, earlier if is_due else None)
        self._clock = float(state[0, drive.axis]) if drive else 0.0
        self._state, self._steps = geometry.shown(state).contiguous(), self._steps + steps
        self._earlier = None if is_due else (earlier, since)
        return self._state

    def _check(self, state: Tensor, earlier: Tensor | None) -> None:
        """Raise if a replica has blown up, and warn once if one is where it was `earlier`."""
        dynamics, is_fine = self._scheme.dynamics, state.isfinite().all()
        watched = earlier is not None and not self._has_warned
        still = stand_still(dynamics, earlier, state) if earlier is not None and watched else None
        if is_fine if still is None else is_fine & ~still.any():
            return
        if still is None or not is_fine:
            raise blow_up(self._dt)
        # Without noise, it may simply have come to rest.
        if dynamics.geometry.curved or dynamics.noise(state[still]).any():
            self._call.warn(standing_still(int(still.sum()), len(state), self._dt))
            self._has_warned = True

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
            **({"clock": self._clock} if self._scheme.dynamics.geometry.hides_clock else {}),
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
        clock = float(arguments.real_tensor("clock", state_dict.get("clock", 0.0)))
        self._assign("state", state_dict["state"], stored=True)
        self._steps, self._seed, self._clock = steps, seed, clock
