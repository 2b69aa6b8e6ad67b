"""A pair of approximate solutions of the Poisson equations."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from .._foundation import arguments
from .._foundation.call import Options, calling
from .._foundation.devices import named_device
from .._foundation.functions import Function
from .._foundation.torch_state import plain_torch
from .._systems.fast_slow import FastSlow
from .._systems.system import System
from ..kernels import kept_copies
from . import checkpoint
from .equation import training_equations

if TYPE_CHECKING:
    from typing_extensions import Unpack


class Control(nn.Module):
    """ψ ≈ −L⁻¹g and ψ* ≈ −L*⁻¹f, each any twice differentiable function or module.

    They map states (..., d) to the shapes of g and of f. However poor they are, the estimators'
    means stay right. `losses` holds the training loss at each step of `train`.
    """

    def __init__(self, psi: Function | None = None, psi_adjoint: Function | None = None) -> None:
        super().__init__()
        if psi is None and psi_adjoint is None:
            raise ValueError("Control needs psi, psi_adjoint or both, found neither")
        for name, function in (("psi", psi), ("psi_adjoint", psi_adjoint)):
            if function is not None:
                arguments.function(name, function)
        self.psi, self.psi_adjoint = psi, psi_adjoint
        self.losses: list[float] = []
        # The size of the states that it was trained on, if it is known.
        self._size: int | None = None

    def loss(
        self,
        system: System | FastSlow,
        f: Function | None = None,
        g: Function | None = None,
        *,
        batch: int = 500,
        **options: Unpack[Options],
    ) -> Tensor:
        """The mean of |g + Lψ|² + |f + L*ψ*|² over `batch` fresh states, for the sides it holds.

        It is differentiable with respect to the parameters of ψ and ψ*, not those of the system.
        """
        batch = arguments.whole("batch", batch)
        weight = next(self.parameters(), None)
        if weight is not None:
            options = {"device": weight.device, **options}
            if weight.dtype == torch.float64:
                options = {"dtype": weight.dtype, **options}
        with calling(options) as call:
            # The checks of ψ and ψ* run on the host, and share this one copy.
            kept_copies([*self.parameters(), *self.buffers()])
            forward, adjoint = training_equations(system, f, g, call)
            require_size(self, forward.dynamics.size)
            sides = [
                (e, psi)
                for e, psi in ((forward, self.psi), (adjoint, self.psi_adjoint))
                if psi is not None
            ]
            solutions = [equation.solution(psi) for equation, psi in sides]
            x = forward.draw(call.stream("loss"), batch).to(call.dtype)
            with torch.set_grad_enabled(call.wants_gradient):
                residuals = [
                    e.residual(psi, x) for (e, _), psi in zip(sides, solutions, strict=True)
                ]
                return torch.cat(residuals, 1).square().sum(1).mean()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file. An existing one is replaced only by a complete new one."""
        sides = [self.psi, self.psi_adjoint]
        checkpoint.save(
            checkpoint.Contents(sides, self._size, self.losses, self.state_dict()), path
        )

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        device: Any = "cpu",
        features: Function | None = None,
        psi: Function | None = None,
        psi_adjoint: Function | None = None,
    ) -> Control:
        """Read what `save` wrote. Code is never stored: pass your own features, ψ or ψ* again.

        A module that is passed receives the stored weights.
        """
        device = named_device(device)
        with plain_torch():
            contents = checkpoint.load(path, features, psi, psi_adjoint)
            control = cls(*contents.sides)
            control._size, control.losses = contents.size, contents.losses
            checkpoint.fill(control, contents.tensors)
        return control.to(device)


def trained_size(control: Control) -> int | None:
    """The size of the states that it was trained on, if that is known."""
    return control._size


def require_size(control: Control, size: int) -> None:
    """Raise if it was trained on states of another size."""
    if control._size not in (None, size):
        raise ValueError(
            f"control must be for this system's states, of dimension {size}, found one "
            f"trained for dimension {control._size}"
        )


def require_control(control: Any) -> None:
    if control is not None and not isinstance(control, Control):
        raise TypeError(
            f"control must be a Control, such as Control(psi), found {type(control).__name__}"
        )
