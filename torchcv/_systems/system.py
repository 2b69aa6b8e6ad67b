"""What all systems have in common."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.profiler import record_function

from .. import _arguments
from .._call import DERIVATIVES, Call, Options, calling
from .._functions import Function, UserFunction, fingerprint, generic_states
from .._sampling.law import Law
from .._sampling.survey import survey
from .._sampling.wells import NotConfining
from .._torch_state import plain_torch
from ..kernels import Loop, Map, Noise, Tape, Update
from .generator import apply_generator
from .smoothness import require_smooth

if TYPE_CHECKING:
    from typing_extensions import Unpack

Period = float | Sequence[float | None] | Tensor | np.ndarray | None
Sampler = Callable[[int], Any]
# From a state with whatever its integrator carries along, and standard normals, to the next one.
Step = Callable[[Tensor, Tensor], Tensor]
_MOST_DIMENSIONS = 4096


def _periods(period: Period, dim: int) -> tuple[float, ...]:
    """One period for each coordinate, 0 where it has none."""
    if isinstance(period, Tensor) and period.requires_grad:
        raise ValueError("period must not require a gradient: none is computed with respect to it")
    entries: Any = period.tolist() if isinstance(period, Tensor | np.ndarray) else period
    if not isinstance(entries, list | tuple):
        entries = [entries] * dim
    if len(entries) != dim:
        raise ValueError(f"period must be one number or {dim} of them, found {len(entries)}")
    return tuple(
        0.0 if p is None or p == math.inf else _arguments.positive("period", p) for p in entries
    )


class System(abc.ABC):
    """An Itô SDE dX = b dt + σ dW with a stationary law μ. Private methods take states (K, d).

    The law of the first `dim` coordinates is `_log_density`. Any others are independent
    centred Gaussians with the standard deviations `_thermal_spread`.
    """

    # The integrator's weak order, the normals it draws, and the numbers it carries beside x.
    _order: int
    _draws: int
    _carried = 0
    _has_density = True
    _density_name = "potential"

    def __init__(
        self, dim: int, period: Period, sampler: Sampler | None, gaussian: bool = False
    ) -> None:
        self.dim = _arguments.whole("dim", dim, most=_MOST_DIMENSIONS)
        if sampler is not None:
            _arguments.function("sampler", sampler)
        self._sampler = sampler
        self._size = self.dim * (1 + gaussian)
        self._periods = _periods(period, self.dim) + (0.0,) * (self._size - self.dim)
        with plain_torch():
            self._generic_states = generic_states(self._size)
        self._surveyed: tuple[Any, Law] | None = None
        self._on_device: dict[tuple[int, torch.device], Tensor] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_surveyed": None, "_on_device": {}}

    @abc.abstractmethod
    def _drift(self, x: Tensor) -> Tensor: ...

    @abc.abstractmethod
    def _adjoint_drift(self, x: Tensor) -> Tensor:
        """The drift of L*, whose noise is that of L."""

    @abc.abstractmethod
    def _noise(self, x: Tensor) -> Tensor:
        """The columns of σ as rows: (m, d) or (K, m, d)."""

    @abc.abstractmethod
    def _log_density(self, q: Tensor) -> Tensor: ...

    @abc.abstractmethod
    def _stepper(self, dt: float, like: Tensor) -> Step: ...

    @abc.abstractmethod
    def _definition(self, x: Tensor) -> list[Tensor]:
        """All that defines the system, evaluated as cheaply as possible."""

    def _require_consistent(self, states: Tensor, resolution: Tensor) -> None:  # noqa: B027
        """Raise if the period or the density does not belong to the dynamics."""

    def _require_valid(self) -> None:  # noqa: B027
        """Raise if an optimizer has moved a parameter out of its range."""

    def _thermal_spread(self, like: Tensor) -> Tensor:
        return like.new_empty(0)

    def _explicit_drift(self, x: Tensor) -> Tensor:
        """The part of the drift that limits a stable time step."""
        return self._drift(x)

    def _with_carried(self, x: Tensor) -> Tensor:
        return x

    def _reflection(self, states: Tensor) -> Tensor | None:
        """Signs s such that L* is L in the coordinates s·x, if there are any."""
        return None

    def _density_follows(self, parameters: list[Tensor], law: Law) -> bool:
        """Whether autograd sees how the density changes with these parameters."""
        return True

    def _scalar_function(self, name: str, function: Any) -> UserFunction:
        with plain_torch():
            adapted = UserFunction(name, function, generic_states(self.dim))
            adapted.require_shape([(), (1,)], f"(...) for positions of shape (..., {self.dim})")
            adapted.require_gradient(generic_states(self.dim))
        return adapted

    def _held(self, tensor: Tensor, x: Tensor) -> Tensor:
        """One of the system's own tensors, like `x`, with no copy from the host inside a run."""
        if tensor.device != x.device and not torch.is_grad_enabled():
            key = (id(tensor), x.device)
            if key not in self._on_device:
                self._on_device[key] = tensor.to(x.device)
            tensor = self._on_device[key]
        return tensor.to(x)

    def _wrapper(self, like: Tensor) -> Function:
        """Brings the first `dim` coordinates into [0, period)."""
        if not any(self._periods):
            return lambda q: q
        periods = like.new_tensor(self._periods[: self.dim])
        inverses = like.new_tensor([1 / p if p else 0 for p in self._periods[: self.dim]])
        return lambda q: q - periods * (q * inverses).floor()

    def _coupled_stepper(self, dt: float, like: Tensor) -> Step:
        """Two states side by side on one Brownian path: two steps of `dt`, and one of twice that."""
        fine, coarse = self._stepper(dt, like), self._stepper(2 * dt, like)

        def both(states: Tensor, normals: Tensor) -> Tensor:
            (x, y), (first, second) = states.chunk(2, 1), normals.chunk(2, 1)
            return torch.cat(
                [fine(fine(x, first), second), coarse(y, (first + second) * math.sqrt(0.5))], 1
            )

        return both

    def _loop(
        self,
        dt: float,
        call: Call,
        kept: Sequence[int] = (),
        observe: Update | None = None,
        coupled: bool = False,
    ) -> Loop:
        """The time loop. It carries the `kept` parts and then the state, and records the former.

        With none, it records the state.
        """
        step = (self._coupled_stepper if coupled else self._stepper)(dt, call.like)
        loop = Loop(
            [*kept, (1 + coupled) * (self._size + self._carried)],
            call.like,
            advance=lambda *parts: [*parts[:-2], step(parts[-2], parts[-1])],
            observe=observe,
            noise=Noise((1 + coupled) * self._draws),
            recorded=len(kept) or 1,
            backend=call.backend,
        )
        call.tell_of_fallback(loop)
        return loop

    def _starter(self, call: Call, backend: str) -> Update:
        if not self._carried:
            return lambda x: [x]
        return Map(lambda x: [self._with_carried(x)], self._size, call.like, backend)

    def _law(self) -> Law:
        """μ as the system is now; it is surveyed again whenever anything in it has changed."""
        with torch.no_grad():
            mark, tape = self._fingerprint()
            if self._surveyed is None or self._surveyed[0] != mark:
                self._require_valid()
                with record_function("torchcv/sampling"):
                    law = self._survey()
                self._surveyed = (mark, law)
        self._surveyed[1].definition = tape
        return self._surveyed[1]

    def _fingerprint(self) -> tuple[Any, Tape]:
        self._on_device.clear()
        return fingerprint(self._definition, self._generic_states)

    def _survey(self) -> Law:
        return survey(self)

    def _law_for(self, call: Call) -> Law:
        law = self._law()
        for doubt in law.doubts:
            call.doubt(doubt)
        if law.needs_double:
            call.need_double(law.needs_double)
        return law

    def _require_density(self, what: str) -> None:
        if not self._has_density:
            raise ValueError(f"{what} needs the adjoint generator: give the SDE its log_density")

    def sample(self, n: int, **options: Unpack[Options]) -> Tensor:
        """`n` independent states from the stationary law, of shape (n, d)."""
        n = _arguments.whole("n", n)
        with calling(options) as call:
            law = self._law_for(call)
            return law.draw(call.stream("starts"), range(n), n, call.device).to(call.dtype)

    def generator(self, psi: Function, x: Any, *, derivatives: str = "finite-difference") -> Tensor:
        """Lψ at the states `x` of shape (..., d), in the shape of ψ(x)."""
        return self._generated(self._drift, psi, x, derivatives)

    def adjoint_generator(
        self, psi: Function, x: Any, *, derivatives: str = "finite-difference"
    ) -> Tensor:
        """L*ψ, where L* is the adjoint of L in L²(μ)."""
        self._require_density("adjoint_generator")
        return self._generated(self._adjoint_drift, psi, x, derivatives)

    def _generated(self, drift: Function, psi: Function, x: Any, derivatives: str) -> Tensor:
        _arguments.choice("derivatives", derivatives, DERIVATIVES)
        with plain_torch(torch.is_grad_enabled()):
            x = _arguments.states("x", x, self._size).clone()
            # Differences are taken in float64, which nothing here is large enough to make costly.
            flat = x.reshape(-1, self._size).double()
            with torch.no_grad():
                try:
                    probes, resolution = self._law().probes, self._law().resolution
                except NotConfining:
                    # L exists without a stationary law.
                    probes, resolution = self._generic_states[:5], flat.new_ones(self._size)
                adapted = UserFunction("psi", psi, probes[:7])
                require_smooth(adapted, probes)
            _, result = apply_generator(
                adapted, flat, drift(flat), self._noise(flat), resolution.to(flat), derivatives
            )
            return result.reshape((*x.shape[:-1], *adapted.shape)).to(x.dtype)


def require_system(system: Any) -> None:
    if not isinstance(system, System):
        raise TypeError(
            f"system must be a Langevin, Overdamped or SDE, found {type(system).__name__}"
        )
