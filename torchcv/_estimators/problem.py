"""What is to be estimated: a bilinear form of ρ(f, g), with or without a control."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._call import Call
from .._controls.carrying import carried_over
from .._controls.control import Control, require_control, require_size
from .._controls.equation import Equation, poisson_equations
from .._dynamics.dynamics import Dynamics
from .._foundation import arguments
from .._foundation.entries import shape_of
from .._foundation.functions import Function
from .._quadrature.finite_volume import FiniteVolumeGenerator
from .._quadrature.well_jumps import WellJumps
from .._results.result import Estimate
from .._schemes.catalogue import scheme_for
from .._schemes.rates import rates_of
from .._schemes.scheme import Rates, Scheme
from .._structure.structure import Structure
from .._systems.survey import Survey
from .pairing import Pair, Pairing
from .settings import Settings

VARIATES = ("forward", "adjoint", "combined")


class Factors(NamedTuple):
    """Functions whose covariances, of the first two and of the last two, add to the static term."""

    first: Tensor
    psi: Tensor
    psi_adjoint: Tensor
    right: Tensor

    def product(self, pair: Pair) -> Tensor:
        return pair(self.first, self.psi) + pair(self.psi_adjoint, self.right)


@dataclass(frozen=True)
class Problem:
    """`pair` takes the place of the product f⊗g, and maps (..., m) and (..., n) to (..., p).

    Applying it to each replica gives right error bars for sums of entries, such as ρ + ρᵀ.
    """

    forward: Equation
    adjoint: Equation
    scheme: Scheme
    shape: tuple[int, ...]
    pair: Pair
    control: Control | None = None
    psi: Function | None = None
    psi_adjoint: Function | None = None
    # Whether the tolerance lets the static term be evaluated in the call's dtype.
    is_coarse: bool = False
    # Between the wells that trajectories do not mix.
    jumps: WellJumps | None = None
    # Whether what is wanted is the mean of g.
    is_mean: bool = False

    @classmethod
    def of(
        cls,
        survey: Survey,
        f: Any,
        g: Any,
        call: Call,
        pairing: Pairing = Pairing(),  # noqa: B008
        scheme: str | None = None,
    ) -> Problem:
        """With no control."""
        forward, adjoint = poisson_equations(survey, f, g, call)
        shape = shape_of(pairing.entries, adjoint.source.shape, forward.source.shape)
        return cls(forward, adjoint, scheme_for(survey.dynamics, scheme), shape, pairing)

    @property
    def call(self) -> Call:
        return self.forward.call

    @property
    def dynamics(self) -> Dynamics:
        return self.forward.dynamics

    @property
    def survey(self) -> Survey:
        return self.forward.survey

    @property
    def structure(self) -> Structure:
        return self.forward.structure

    @property
    def slow_model(self) -> FiniteVolumeGenerator | WellJumps | None:
        """What knows the modes that trajectories are too short or too few to measure."""
        return self.survey.finite_volume or self.jumps

    @property
    def rates(self) -> Rates:
        return rates_of(self.structure, self.scheme)

    @property
    def widths(self) -> tuple[int, int, int]:
        """m, n and p."""
        return self.adjoint.source.size, self.forward.source.size, torch.Size(self.shape).numel()

    @property
    def variate(self) -> str | None:
        return (None, *VARIATES)[(self.psi is not None) + 2 * (self.psi_adjoint is not None)]

    @property
    def has_static(self) -> bool:
        return self.variate is not None

    @property
    def has_squares(self) -> bool:
        """Whether its static integrand is made of slopes already."""
        return False

    @property
    def uses_increments(self) -> bool:
        """Whether the earlier factor is the change of `positions` + ψ since the last read."""
        return False

    @property
    def is_symmetric(self) -> bool:
        """Whether the two factors are one."""
        return self.variate is None and self.forward.source is self.adjoint.source

    def first_control(self) -> Control | None:
        """One that is known to gain, however little of the source it takes away."""
        return None

    @property
    def relaxation(self) -> float:
        """A time that residuals last at least, where the value itself does not tell."""
        return 0.0

    @property
    def exchanged(self) -> list[Function]:
        """What an exchange of like particles must leave as it is, for their order not to matter."""
        return [self.forward.source, self.adjoint.source]

    @property
    def trained(self) -> tuple[Equation, Equation]:
        """The forward and the adjoint equation that a control is trained on."""
        return self.forward, self.adjoint

    @property
    def static_kind(self) -> Any:
        """A subclass of `Static`, if it needs one."""
        return None

    @property
    def series_widths(self) -> tuple[int, int] | None:
        """Of `left` and `right`, if every read of them is to be recorded, and not only their sums."""
        return None

    @property
    def has_twins(self) -> bool:
        """Whether it takes differences of two paths from one start, in which a drive cancels."""
        return False

    def whole(self, sizes: Tensor) -> Tensor:
        """Errors as the tolerance counts them: for the parts of a complex entry, their modulus."""
        return sizes

    def presented(self, estimate: Estimate) -> Estimate:
        """As the user gets it."""
        return estimate

    def suited(self, settings: Settings) -> Settings:
        """The nearest that it can be run with."""
        drive = self.dynamics.geometry.drive
        return settings.in_cycles(drive.cycle) if drive else settings

    def positions(self, x: Tensor) -> Tensor:
        return x[:, : self.dynamics.dim]

    @property
    def natural_size(self) -> Tensor:
        """The most that the correlation of f and g can be, for each entry."""
        return self.pair(self.adjoint.source.spread, self.forward.source.spread)

    def paired(self, both: Tensor) -> Tensor:
        """`pair` of the first m and the last n columns."""
        return self.pair(*both.split(list(self.widths[:2]), -1))

    def magnitude(self, value: Tensor) -> Tensor:
        """What `rtol` is relative to, for each entry."""
        return value.abs().max().expand_as(value)

    def density_error(self, value: Tensor) -> Tensor:
        """What a density that is not quite stationary does to each entry."""
        share = self.structure.mismatch.size
        if self.is_mean:
            return share * self.forward.source.spread
        size = self.magnitude(value)
        if not self.series_widths:
            size = size.maximum(self.natural_size / self.rates.fastest)
        # A correlation's height and its decay time are each off by that share.
        return 2 * share * size

    def sides_of(self, control: Control) -> tuple[Function | None, Function | None]:
        require_size(control, self.dynamics.size)
        return control.psi, control.psi_adjoint

    def with_control(self, control: Control | None, variate: str | None = None) -> Problem:
        require_control(control)
        if variate is not None:
            arguments.choice("variate", variate, VARIATES)
        if variate in ("adjoint", "combined"):
            self.dynamics.require_density(f"variate={variate!r}")
        if control is None:
            if variate is not None:
                raise ValueError(f"variate={variate!r} needs a control, found None")
            return replace(self, control=None, psi=None, psi_adjoint=None)
        control = carried_over(control, (self.forward, self.adjoint))
        psi, psi_adjoint = self.sides_of(control)
        for name, side, unused in (
            ("psi", psi, "adjoint"),
            ("psi_adjoint", psi_adjoint, "forward"),
        ):
            if side is None and variate not in (None, unused):
                raise ValueError(
                    f"variate={variate!r} needs a control with {name}, found one without"
                )
        self.call.team.copy_weights(control)
        wanted = (self.forward, psi, "adjoint"), (self.adjoint, psi_adjoint, "forward")
        sides = [
            None if side is None or variate == unused else e.solution(side)
            for e, side, unused in wanted
        ]
        call = self.call.in_double(
            next((s.needs_double for s in sides if s and s.needs_double), None)
        )
        psi, psi_adjoint = (side and side.function for side in sides)
        return replace(self.with_call(call), control=control, psi=psi, psi_adjoint=psi_adjoint)

    def with_call(self, call: Call) -> Problem:
        """With other options. Only one without a control can change its device."""
        forward, adjoint = (
            replace(e, call=call)
            if call.device == e.call.device
            else Equation.of(e.source, call, e.adjoint)
            for e in (self.forward, self.adjoint)
        )
        return replace(self, forward=forward, adjoint=adjoint)

    def place(self, *more: object) -> tuple[Survey, Any]:
        """For `cached_by`: where its loops are kept. A checked function is replaced when it changes."""
        call, sources = self.call, (self.forward.source, self.adjoint.source)
        options = type(self), self.scheme, call.dtype, call.device, call.backend, call.derivatives
        return self.survey, (sources, self.psi, self.psi_adjoint, self.pair, options, more)

    def left(self, x: Tensor) -> Tensor:
        """f + L*ψ*, with f centred."""
        return (
            self.adjoint.centred(x)
            if self.psi_adjoint is None
            else self.adjoint.residual(self.psi_adjoint, x)
        )

    def right(self, x: Tensor) -> Tensor:
        """g + Lψ, with g centred."""
        return self.forward.centred(x) if self.psi is None else self.forward.residual(self.psi, x)

    def residuals(self, x: Tensor) -> Tensor:
        """`left` and `right`, side by side."""
        return torch.cat([self.left(x), self.right(x)], 1)

    def squares(self, noise: Tensor, tangents: Callable[[], Tensor]) -> Tensor:
        """Any part of the static integrand that is made of ψ's slopes along the `noise`."""
        return noise.new_zeros(1, 1)

    def factors(self, f: Tensor, psi: Tensor, psi_adjoint: Tensor, right: Tensor) -> Factors:
        return Factors(f, psi, psi_adjoint, right)

    def static_terms(self, x: Tensor) -> tuple[Tensor, Factors]:
        """The static term is the mean of the first, plus the covariances of the factors."""
        f, slopes = self.adjoint.centred(x), None
        if self.psi is None:
            right = self.right(x)
            psi = torch.zeros_like(right)
        elif self.has_squares:
            psi, slopes, generated = self.forward.tangents(self.psi, x)
            right = self.forward.centred(x) + generated
        else:
            psi, generated = self.forward.generated(self.psi, x)
            right = self.forward.centred(x) + generated
        psi_adjoint = torch.zeros_like(f) if self.psi_adjoint is None else self.psi_adjoint(x)
        squares = self.squares(
            self.dynamics.noise(x), lambda: 0 * psi[:, None] if slopes is None else slopes
        )
        return squares, self.factors(f, psi, psi_adjoint, right)
