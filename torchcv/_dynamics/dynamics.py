"""What all SDEs have in common."""

from __future__ import annotations

import abc
import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .._foundation import arguments
from .._foundation.functions import UserFunction, fingerprint
from .._foundation.given import Given
from .._foundation.precision import DIFFERENCE_STEP
from .._foundation.trial_states import generic_states
from ..kernels import Tape, jet, sent, sent_like
from .bounds import Bounds
from .cell import CellArgument
from .geometry import Geometry
from .matrices import as_rows


class Dynamics(abc.ABC):
    """An Itô SDE dX = b dt + σ dW with a stationary law μ. Methods take states (K, size).

    The law of the first `dim` coordinates is `log_density`. Any others are momenta, which are
    Gaussian and independent of the positions. Along free directions `log_density` is flat.

    Attributes:
        start: the user's states or positions (n, ·), from which μ is reached.
        noises: the number m of Brownian motions.
        density_name: the user's argument that the density comes from.
        missing_density: what to say if it is not known.
        generic_states: states of many sizes, for when the scales are not known yet.
    """

    start: Tensor | None = None
    density_name = "potential"
    missing_density = "give the SDE its log_density"

    def __init__(self, geometry: Geometry, start: Any = None) -> None:
        self.geometry, self.dim, self.size = geometry, geometry.dim, len(geometry.periods)
        self.noises, self.start = self.dim, None if start is None else geometry.checked_start(start)
        self.generic_states = generic_states(self.size)
        self._on_device: dict[tuple[int, torch.device], Tensor] = {}
        # The arguments behind its constants, by the attribute that holds each.
        self._given: dict[str, Given] = {}

    def __getstate__(self) -> dict[str, Any]:
        # Only leaves can be copied. `refresh` joins them to their arguments again.
        made = {
            name: getattr(self, name).detach()
            for name, given in self._given.items()
            if getattr(self, name) is not given.value
        }
        return {**self.__dict__, **made, "_on_device": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"_given": {}, **state})

    def _follow(self, attribute: str, name: str, value: Any) -> None:
        """Has the constant in `attribute` keep up with the argument that it was made from."""
        self._given[attribute] = Given(name, value)
        if cell := self.geometry.cell:
            given = getattr(self, attribute)
            setattr(
                self, attribute, cell.argument(name, given.double()[None], self.geometry.own_dim)[0]
            )
        if self.geometry.hides_clock:
            setattr(self, attribute, self._for_the_clock(name, getattr(self, attribute)))

    def _for_the_clock(self, name: str, constant: Tensor) -> Tensor:
        """The user's argument `name`, with an entry for a hidden clock if it needs one."""
        return constant

    def _padded(self, rows: Tensor, entry: float = 0) -> Tensor:
        """(K, own_dim, ...), with this `entry` for a hidden clock."""
        if not self.geometry.hides_clock:
            return rows
        return functional.pad(rows, (0, 0) * (rows.ndim - 2) + (0, 1), value=entry)

    def refresh(self) -> None:
        """Read the user's tensors again, or raise if one of them can no longer be followed."""
        for given in self.geometry.given:
            given.require_unchanged()
        for attribute, given in self._given.items():
            given.require_current()
            held = getattr(self, attribute)
            is_detached = given.requires_grad != held.requires_grad
            if held is not given.value and (is_detached or given.has_changed):
                with torch.enable_grad():
                    setattr(self, attribute, arguments.real_tensor(given.name, given.value))
                    self._follow(attribute, given.name, given.value)

    def within(self, geometry: Geometry) -> Dynamics:
        """The same SDE with this geometry. `copy` would cut its constants off from autograd."""
        if geometry == self.geometry:
            return self
        other = object.__new__(type(self))
        vars(other).update(vars(self), geometry=geometry, _given=dict(self._given), _on_device={})
        return other

    @property
    @abc.abstractmethod
    def has_density(self) -> bool:
        """Whether `log_density` and `adjoint_drift` are known."""

    @property
    def has_momenta(self) -> bool:
        return self.size > self.dim

    @abc.abstractmethod
    def drift(self, x: Tensor) -> Tensor:
        """b."""

    @abc.abstractmethod
    def adjoint_drift(self, x: Tensor) -> Tensor:
        """The drift of L*, whose noise is that of L."""

    @abc.abstractmethod
    def diffusion(self, x: Tensor) -> Tensor:
        """σ as its diagonal, (K or 1, size), or in full, (K or 1, size, m)."""

    @abc.abstractmethod
    def log_density(self, q: Tensor) -> Tensor:
        """log μ of the positions (K, dim), up to a constant."""

    @property
    @abc.abstractmethod
    def functions(self) -> list[UserFunction]:
        """The user's functions of the positions."""

    @property
    @abc.abstractmethod
    def constants(self) -> list[Tensor]:
        """The user's numbers."""

    def coefficients(self, q: Tensor) -> Tensor:
        """All `functions` side by side, at positions that may lie outside their domain."""
        return torch.cat([function(q) for function in self.functions], 1)

    def is_defined(self, q: Tensor) -> Tensor:
        """For each of these positions, whether all `functions` are finite there."""
        return self.coefficients(q).isfinite().all(1)

    def definition(self, x: Tensor) -> list[Tensor]:
        """All that defines the SDE, evaluated as cheaply as possible."""
        q = self.geometry.walls.clamped(x[:, : self.dim])
        return [*(function(q) for function in self.functions), *self.constants]

    def poles(self) -> Bounds:
        """Ends that the functions do not show, since they are finite on both sides."""
        return Bounds.none(self.dim)

    def drives(self, geometry: Geometry) -> bool:
        """Whether baths differ, or a constant force can be followed for ever and is no mere tilt."""
        return False

    def position_drift(self, x: Tensor) -> Tensor:
        """The positions' part of b."""
        return self.drift(x)[:, : self.dim]

    def mirrored(self, x: Tensor) -> Tensor:
        """States that a step took past a bound, reflected back."""
        bounds = self.geometry.bounds
        return bounds.clamped(x + 2 * self._push(x, bounds.overshoot(x))) if bounds else x

    def _push(self, x: Tensor, overshoot: Tensor) -> Tensor:
        """A wall pushes along σσᵀn, and so keeps the law of a reversible SDE."""
        if not self.geometry.walls or (sigma := self.diffusion(x)).ndim == 2:
            return overshoot
        push = overshoot
        for axis in self.geometry.walls.axes:
            column = (sigma * sigma[:, axis, None]).sum(2)
            own = column[:, axis, None]
            aside = column * sent_like([i != axis for i in range(self.size)], x)
            push = push + overshoot[:, axis, None] * aside / (own + torch.finfo(x.dtype).tiny)
        return push

    def reflects_obliquely(self, states: Tensor) -> bool:
        """Whether a wall moves other positions than its own."""
        spread = states.std(0)
        units = spread.where(spread > 0, 1)[: self.dim]
        for axis, place, inwards in self.geometry.walls.sides():
            x = states.clone()
            x[:, axis] = place - inwards * DIFFERENCE_STEP * spread[axis]
            moved = (self.mirrored(x) - x)[:, : self.dim].abs() / units
            if (moved.sum(1) > (1 + DIFFERENCE_STEP) * moved[:, axis]).any():
                return True
        return False

    def shear(self, like: Tensor) -> Tensor | None:
        """A matrix S such that each wall reflects one coordinate of x·S alone, if there is one."""
        if not self.is_additive:
            return None
        noise = self.noise(like.new_zeros(1, self.size))[0]
        pushes = self._along_walls(noise.T @ noise)
        return None if pushes is None else torch.eye(self.size).to(like) - pushes

    def _along_walls(self, metric: Tensor) -> Tensor | None:
        """Row i is what wall i adds to the others for each unit of its own, unless they have walls."""
        axes, rows = self.geometry.walls.axes, torch.zeros_like(metric)
        rows[axes] = (metric[axes] / metric.diagonal()[axes, None]).nan_to_num(0)
        rows.fill_diagonal_(0)
        return None if rows[:, axes].any() else rows

    def noise(self, x: Tensor) -> Tensor:
        """The columns of σ as rows: (K or 1, m, size)."""
        sigma = self.diffusion(x)
        return sigma.diag_embed() if sigma.ndim == 2 else sigma.mT

    def own_noise(self, x: Tensor) -> Tensor | None:
        """σ as (K or 1, m), if each noise acts on its own one of the last m coordinates."""
        sigma = self.diffusion(x)
        return sigma if sigma.ndim == 2 else None

    @property
    def is_additive(self) -> bool:
        """Whether σ is the same at all states."""
        return True

    def noise_slopes(self, x: Tensor, drift: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """σ as `diffusion` gives it; σₖ·∇σ for each k, along the second axis; and Lσ."""
        shape = self.diffusion(x[:1]).shape[1:]
        flat = jet(lambda y: self.diffusion(y).flatten(1), x, self.noise(x), drift)
        sigma, slopes, generated = (part.unflatten(-1, shape) for part in flat)
        return sigma, slopes, generated

    def diffusivity(self, x: Tensor) -> Tensor:
        """How fast each position diffuses where no force acts, (K or 1, dim)."""
        return as_rows(self.diffusion(x)).square().sum(2) / 2

    def thermal_spread(self, like: Tensor) -> Tensor:
        """The standard deviation of each momentum."""
        return like.new_empty(0)

    def momenta(self, normals: Tensor) -> Tensor:
        """Stationary momenta, from as many standard normals."""
        return normals

    def kinetic_energy(self, x: Tensor) -> Tensor:
        """Minus the log-density of the momenta, up to a constant."""
        return x.new_zeros(len(x))

    def reflection(self, states: Tensor) -> Tensor | None:
        """Signs s such that L* is L in the coordinates s·x, if any. It presumes `has_density`."""
        return None

    def require_valid(self) -> None:  # noqa: B027
        """Raise if an optimizer has moved a parameter out of its range."""

    def require_valid_at(self, states: Tensor) -> None:  # noqa: B027
        """Raise if a function of the user's is out of its range at these states."""

    def require_periodic(self, states: Tensor, first: int = 0) -> None:
        """Raise if a function of the user's does not have the periods given, from the `first` on."""
        positions = self.geometry.inside(states[:, : self.dim])
        for function in self.functions:
            self.geometry.require_periodic(function.name, function, positions, first)

    def require_consistent(self, states: Tensor) -> None:  # noqa: B027
        """Raise if the noise does not belong to a stationary dynamics."""

    def require_density(self, what: str) -> None:
        """Raise, saying that `what` needs it, if μ is not known."""
        if not self.has_density:
            raise ValueError(f"{what} needs the adjoint generator: {self.missing_density}")

    def imbalance(self, states: Tensor, resolution: Tensor) -> tuple[Tensor, Tensor] | None:
        """How far a density of the user's is from stationary at some states, and its terms' size."""
        return None

    def fingerprint(self) -> tuple[Any, Tape]:
        """A value that changes whenever the SDE does, and what its functions did."""
        self._on_device.clear()
        return fingerprint(self.definition, self.generic_states)

    def log_mu(self, x: Tensor) -> Tensor:
        """log μ of whole states, up to a constant."""
        return self.log_density(x[:, : self.dim]) - self.kinetic_energy(x)

    def log_density_at(self, q: Tensor) -> Tensor:
        """For positions in any shape of batch, and −∞ where the process does not go."""
        logs, bounds = self.log_density(flat := q.reshape(-1, self.dim)), self.geometry.bounds
        logs = logs.where(bounds.holds(flat), -math.inf) if bounds else logs
        return logs.nan_to_num(-math.inf, -math.inf, -math.inf).view(q.shape[:-1])

    def held(self, tensor: Tensor, x: Tensor) -> Tensor:
        """One of its own tensors, like `x`, with no copy from the host inside a run."""
        if tensor.device != x.device and not torch.is_grad_enabled():
            key = (id(tensor), x.device)
            if key not in self._on_device:
                self._on_device[key] = sent(tensor, x.device)
            tensor = self._on_device[key]
        return sent_like(tensor, x)

    def _diagonal_or_matrix(self, given: UserFunction | Tensor, q: Tensor) -> Tensor:
        """The user's constant or function at `q`, as (K or 1, dim) or (K or 1, dim, m)."""
        if isinstance(given, Tensor):
            flat = self.held(given, q).reshape(1, -1)
        else:
            flat = given(self.geometry.inside(q))
        rows = flat.unflatten(1, given.shape) if len(given.shape) == 2 else flat
        if rows.shape[1] == self.dim:
            return rows
        return self._padded(rows if rows.ndim == 3 else rows.expand(-1, self.geometry.own_dim))

    def _coefficient_function(self, name: str, function: Any) -> UserFunction:
        """One that gives a number, a diagonal or a square matrix."""
        dim = self.geometry.own_dim
        expected = f"(...), (..., {dim}) or (..., {dim}, {dim})"
        return self._in_cell(
            self._function(name, function, [(), (1,), (dim,), (dim, dim)], expected)
        )

    def _function(
        self, name: str, function: Any, shapes: list[tuple[int, ...]] | None, expected: str = ""
    ) -> UserFunction:
        """A function of the positions, which must have one of these `shapes`."""
        adapted = UserFunction.adapted(
            name, self.geometry.timed(name, function), self._first_positions()
        )
        if shapes:
            adapted.require_shape(shapes, expected)
        return adapted

    def _in_cell(self, function: UserFunction) -> UserFunction:
        """With values in the coordinates of the cell, if there is one."""
        if (cell := self.geometry.cell) is None:
            return function
        changed = CellArgument(function, cell, self.geometry.own_dim)
        return UserFunction.adapted(function.name, changed, self._first_positions())

    def _scalar_function(self, name: str, function: Any) -> UserFunction:
        with torch.no_grad():
            expected = f"(...) for positions of shape (..., {self.geometry.own_dim})"
            adapted = self._function(name, function, [(), (1,)], expected)
            adapted.require_gradient(self._first_positions())
        return adapted

    def _first_positions(self) -> Tensor:
        """Of many sizes, between the walls."""
        walls, generic = self.geometry.walls, generic_states(self.dim)
        own = [] if self.start is None else [self.start[:2, : self.dim]]
        return walls.clamped(torch.cat([*own, walls.spread_over(generic[:5]), generic[5:]]))
