"""What all systems have in common."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._call import DERIVATIVES, Options, calling
from .._dynamics.dynamics import Dynamics
from .._dynamics.generator import apply_generator
from .._dynamics.geometry import Geometry
from .._foundation import arguments
from .._foundation.docstrings import with_shared_arguments
from .._foundation.entry import entry_point
from .._foundation.functions import Function, UserFunction
from .._foundation.torch_state import plain_torch
from .._sampling.moves import Draws
from .._sampling.sampler import Sampler
from .._schemes.rates import needs_double
from .._structure.smoothness import require_smooth
from .._structure.wells import NotConfining
from .migration import rebuild
from .model import Model


class System:
    """An SDE with a stationary law μ."""

    def __init__(self, dynamics: Dynamics, sampler: Sampler | None) -> None:
        if sampler is not None:
            arguments.function("sampler", sampler)
            if dynamics.geometry.hides_clock:
                raise ValueError(
                    "sampler must be None with a time_period, under which the law changes with "
                    "time, found a function. Pass some of its states as start"
                )
        if (start := dynamics.start) is not None:
            if sampler is not None:
                raise ValueError("start must be None when a sampler is given, found both")
            with torch.no_grad():
                if not dynamics.is_defined(start[:, : dynamics.dim]).all():
                    raise ValueError(
                        "start must lie where the functions are finite, found NaN or infinity there"
                    )
        self.dim = dynamics.geometry.own_dim
        self._model = Model(dynamics, sampler)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state if "_model" in state else rebuild(self, state))

    @entry_point
    @with_shared_arguments
    def sample(self, n: int, **options: Unpack[Options]) -> Tensor:
        """Independent states from the stationary law, of shape (n, d). Free coordinates are 0.

        With a `time_period` they are from all times of a cycle. A `Simulation` begins at time 0.

        Args:
            n: how many.

        Example:
            >>> import torchcv as cv
            >>> system = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
            >>> system.sample(3, seed=0).shape
            torch.Size([3, 1])
        """
        n = arguments.whole("n", n)
        with calling(options) as call:
            survey = self._model.survey_for(call, for_results=False)
            dtype = call.in_double(needs_double(survey.structure)).dtype
            x = survey.ensemble.draw(Draws.all(call.stream("starts"), n), call.device)
            return survey.dynamics.geometry.shown(x).to(dtype)

    @entry_point
    def generator(
        self, psi: Function, x: Any, t: Any = None, *, derivatives: str = "finite-difference"
    ) -> Tensor:
        """Lψ = b·∇ψ + ½σσᵀ:∇²ψ, in the shape of ψ(x).

        Args:
            psi: a twice differentiable function, from states (..., d) to (...) or (..., m).
            x: states (..., d).
            t: with a `time_period`, one time or that of each state. L then holds ∂/∂t too.
            derivatives: "finite-difference" or "exact".

        Example:
            >>> import torchcv as cv
            >>> system = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
            >>> system.generator(lambda x: x[..., 0] ** 2, [[2.0]], derivatives="exact").tolist()
            [-6.0]
        """
        return self._generated(False, psi, x, t, derivatives)

    @entry_point
    def adjoint_generator(
        self, psi: Function, x: Any, t: Any = None, *, derivatives: str = "finite-difference"
    ) -> Tensor:
        """L*ψ, in the shape of ψ(x), where L* is the adjoint of L in L²(μ). It needs the density.

        Args:
            psi: a twice differentiable function, from states (..., d) to (...) or (..., m).
            x: states (..., d).
            t: with a `time_period`, one time or that of each state. L then holds ∂/∂t too.
            derivatives: "finite-difference" or "exact".

        Example:
            >>> import torchcv as cv
            >>> system = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
            >>> system.adjoint_generator(lambda x: x[..., 0] ** 2, [[2.0]], derivatives="exact").tolist()
            [-6.0]
        """
        with plain_torch():
            self._model.current()
        self._model.dynamics.require_density("adjoint_generator")
        return self._generated(True, psi, x, t, derivatives)

    def _generated(self, adjoint: bool, psi: Function, x: Any, t: Any, derivatives: str) -> Tensor:
        arguments.choice("derivatives", derivatives, DERIVATIVES)
        dynamics = self._model.dynamics
        with plain_torch(torch.is_grad_enabled()):
            x = _at_times(dynamics.geometry, x, t).clone()
            # Differences are taken in float64, which nothing here is large enough to make costly.
            flat = x.reshape(-1, dynamics.size).double()
            with torch.no_grad():
                try:
                    structure = self._model.survey().structure
                    states, resolution = structure.states, structure.resolution
                except NotConfining:
                    # L exists without a stationary law.
                    states, resolution = dynamics.generic_states[:5], flat.new_ones(dynamics.size)
                adapted = UserFunction.adapted(
                    "psi", dynamics.geometry.timed("psi", psi), states[:7]
                )
                require_smooth(adapted, states)
            dynamics = self._model.dynamics
            drift = dynamics.adjoint_drift if adjoint else dynamics.drift
            _, result = apply_generator(
                adapted, flat, drift(flat), dynamics.noise(flat), resolution.to(flat), derivatives
            )
            return result.reshape((*x.shape[:-1], *adapted.shape)).to(x.dtype)


def _at_times(geometry: Geometry, x: Any, t: Any) -> Tensor:
    """Whole states, from the user's arguments."""
    x = arguments.states("x", x, geometry.own_size)
    if (t is not None) != geometry.hides_clock:
        raise ValueError(f"t must be given just if the system has a time_period, found {t!r}")
    if t is None:
        return geometry.at_time(x, 0)
    if (t := arguments.real_tensor("t", t)).shape not in ((), x.shape[:-1]):
        raise ValueError(
            f"t must be a number or have shape {tuple(x.shape[:-1])}, found {tuple(t.shape)}"
        )
    return geometry.at_time(x, t.to(x))


def model_of(system: Any, name: str = "system") -> Model:
    """What is behind the user's argument `name`."""
    if not isinstance(system, System):
        raise TypeError(
            f"{name} must be a Langevin, Overdamped or SDE, found {type(system).__name__}"
        )
    return system._model
