"""A pair of approximate solutions of the Poisson equations."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from typing_extensions import Unpack

from .._call import Call, Options, calling
from .._foundation import arguments
from .._foundation.describing import brief
from .._foundation.devices import named_device
from .._foundation.docstrings import with_shared_arguments
from .._foundation.entry import entry_point
from .._foundation.functions import Function
from .._foundation.torch_state import plain_torch
from .._systems.fast_slow import FastSlow
from .._systems.system import System
from ..kernels import kept_copies
from . import checkpoint
from .ansatz.reflected import reflection_of
from .ansatz.site_sum import SiteSum
from .equation import Equation, training_equations
from .protocols import Storable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Control(nn.Module):
    """ψ ≈ −L⁻¹g and ψ* ≈ −L*⁻¹f, each any twice differentiable function or module.

    However poor they are, the estimators' means stay right. One that does not respect a wall is
    refused. `losses` holds the training loss at each step of `train`.

    Args:
        psi: from states (..., d) to the shape of g.
        psi_adjoint: from states (..., d) to the shape of f. It needs a system with a density.

    Example:
        >>> import torchcv as cv
        >>> system = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
        >>> f = lambda x: x[..., 0]
        >>> exact = cv.Control(f, f)  # since Lx = −x
        >>> result = cv.green_kubo(system, f, time=6, dt=0.01, replicas=99, control=exact, seed=0)
        >>> print(f"{result.value:.4f}")
        1.0000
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

    @entry_point
    @with_shared_arguments
    def loss(
        self,
        system: System | FastSlow,
        f: Function | None = None,
        g: Function | None = None,
        *,
        batch: int = 500,
        **options: Unpack[Options],
    ) -> Tensor:
        """The mean of |g + Lψ|² + |f + L*ψ*|² over fresh states, for the sides that it holds.

        Args:
            system: as in `train`.
            batch: the number of states.

        Returns:
            A tensor of shape (), with a gradient for the parameters of ψ and ψ* but not the system's.

        Example:
            >>> import torchcv as cv
            >>> system = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
            >>> f = lambda x: x[..., 0]
            >>> print(f"{cv.Control(f).loss(system, f, seed=0):.3f}")
            0.000
        """
        batch = arguments.whole("batch", batch)
        with calling(self._where_it_is(options)) as call:
            sides = self._sides(system, f, g, call)
            x = sides[0][0].draw(call.stream("loss"), batch).to(sides[0][0].call.dtype)
            with torch.set_grad_enabled(call.wants_gradient):
                residuals = [equation.residual(psi, x) for equation, psi in sides]
                return torch.cat(residuals, 1).square().sum(1).mean()

    @entry_point
    @with_shared_arguments
    def plot(
        self,
        system: System | FastSlow,
        f: Function | None = None,
        g: Function | None = None,
        *,
        along: int | Sequence[int] | None = None,
        at: Any = None,
        component: int = 0,
        path: str | os.PathLike[str] | None = None,
        **options: Unpack[Options],
    ) -> Figure:
        """Draw ψ beside g and the residual g + Lψ, and return the matplotlib figure.

        A good control's residual is small beside g wherever the stationary law, which is drawn too,
        has weight. ψ* and f + L*ψ* get a second row, unless they follow from ψ by symmetry.

        Args:
            system: as in `train`.
            along: one coordinate of the state for curves, or two for maps. By default the first
                position and its momentum, or else the first two coordinates. With a
                `time_period`, the time counts as a last coordinate, here and in `at`.
            at: a state (d,) that gives the other coordinates; by default a stationary one.
            component: of ψ and g, counted through their flattened entries.
            path: a file to save the figure in, whose suffix gives the format.

        Example:
            >>> import torchcv as cv
            >>> system = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
            >>> f = lambda x: x[..., 0]
            >>> figure = cv.Control(lambda x: f(x).tanh()).plot(system, f, along=0)
        """
        from . import picture

        # Nothing here is random, so the user's generator is left alone.
        with calling({"seed": 0, **self._where_it_is(options)}) as call:
            sides = self._sides(system, f, g, call)
            sides = sides[:1] if self._relation() and (g is None or g is f) else sides
            return picture.draw(sides, along, at, component).saved(path)

    def _where_it_is(self, options: Options) -> Options:
        weight = next(self.parameters(), None)
        if weight is not None:
            options = {"device": weight.device, **options}
            if weight.dtype == torch.float64:
                options = {"dtype": weight.dtype, **options}
        return options

    def _sides(
        self, system: System | FastSlow, f: Function | None, g: Function | None, call: Call
    ) -> list[tuple[Equation, Function]]:
        """Each equation that it holds a solution of, and that solution, checked."""
        # The checks of ψ and ψ* run on the host, and share this one copy.
        kept_copies([*self.parameters(), *self.buffers()])
        equations = training_equations(system, f, g, call)
        require_size(self, equations[0].dynamics.size)
        pairs = zip(equations, (self.psi, self.psi_adjoint), strict=True)
        sides = [(equation, equation.solution(psi)) for equation, psi in pairs if psi is not None]
        call = equations[0].call.in_double(
            next(filter(None, (psi.needs_double for _, psi in sides)), None)
        )
        return [(replace(equation, call=call), psi.function) for equation, psi in sides]

    def _relation(self) -> str | None:
        """How ψ* follows from ψ, if it does."""
        if reflection_of(self.psi, self.psi_adjoint):
            return "psi reflected"
        return "psi" if self.psi_adjoint is self.psi else None

    def __repr__(self) -> str:
        words = [f"psi={_in_words(self.psi)}"] * (self.psi is not None)
        if self.psi_adjoint is not None:
            words.append(f"psi_adjoint={self._relation() or _in_words(self.psi_adjoint)}")
        if weights := sum(weight.numel() for weight in self.parameters()):
            words.append(f"{weights:,} weights")
        if self.losses:
            words.append(f"loss {self.losses[-1]:.2g} after {len(self.losses):,} steps")
        return f"{type(self).__name__}({', '.join(words)})"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file, with the permissions that the umask gives a new file.

        Args:
            path: the file. An existing one is replaced only by a complete new one.

        Example:
            >>> import pathlib, tempfile, torch, torchcv as cv
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "control.safetensors")
            ...     cv.Control(torch.nn.Linear(2, 1)).save(path)
        """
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
        """Read what `save` wrote. Code is never stored, so pass your own again.

        Args:
            path: the file.
            device: where to put the control.
            features: those that were given to `train`, if any were.
            psi: your own ψ, if it was one. A module receives the stored weights.
            psi_adjoint: the same for ψ*.

        Example:
            >>> import pathlib, tempfile, torch, torchcv as cv
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "control.safetensors")
            ...     cv.Control(torch.nn.Linear(2, 1)).save(path)
            ...     control = cv.Control.load(path, psi=torch.nn.Linear(2, 1))
        """
        device = named_device(device)
        with plain_torch():
            contents = checkpoint.load(path, features, psi, psi_adjoint)
            control = cls(*contents.sides)
            control._size, control.losses = contents.size, contents.losses
            checkpoint.fill(control, contents.tensors)
        return control.to(device)


def _in_words(side: Any) -> str:
    return side.in_words() if isinstance(side, Storable) else brief(side)


def sized(control: Control, size: int, losses: Sequence[float] = ()) -> Control:
    """Marks a new control as made for states of this size."""
    control._size, control.losses = size, list(losses)
    return control


def trained_size(control: Control) -> int | None:
    """The size of the states that it was trained on, if that is known."""
    return control._size


def require_size(control: Control, size: int) -> None:
    """Raise if it was trained on states of another size."""
    if control._size not in (None, size):
        raise ValueError(
            f"control must be for this system's states, of dimension {size}, found one "
            f"trained for dimension {control._size}"
            + ". To carry it over, pass neighbours"
            * (isinstance(control.psi, SiteSum) and control.psi.shares is None)
        )


def require_control(control: Any) -> None:
    if control is not None and not isinstance(control, Control):
        raise TypeError(
            f"control must be a Control, such as Control(psi), found {type(control).__name__}"
        )
