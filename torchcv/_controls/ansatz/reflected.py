"""ψ* from ψ, for dynamics that is reversible up to signs."""

from __future__ import annotations

from typing import Any

from torch import Tensor, nn

from ..._dynamics.dynamics import Dynamics
from ..equation import termwise
from ..lattice import Lattice
from .fourier_hermite import FourierHermite
from .spline import Spline


class Reflected(nn.Module):
    """ψ*(x) = parity·ψ(signs·x), which lets one network serve both sides."""

    signs: Tensor
    parity: Tensor

    def __init__(self, network: Any, signs: Tensor, parity: Tensor) -> None:
        super().__init__()
        self.network = network
        self.register_buffer("signs", signs)
        self.register_buffer("parity", parity)

    @property
    def acts_on_each_state(self) -> bool:
        return getattr(self.network, "acts_on_each_state", False)

    @property
    def is_smooth(self) -> bool:
        return getattr(self.network, "is_smooth", False)

    @property
    def has_tangents(self) -> bool:
        return isinstance(self.network, Spline | FourierHermite)

    @property
    def needs_double(self) -> bool:
        return getattr(self.network, "needs_double", False)

    def forward(self, x: Tensor) -> Tensor:
        return self.parity.to(x) * self.network(x * self.signs.to(x))

    @property
    def is_termwise(self) -> bool:
        return termwise(self.network) is not None

    @property
    def lattice(self) -> Lattice | None:
        return self.network.lattice

    def tangents(self, dynamics: Dynamics, x: Tensor, drift: Tensor) -> tuple[Tensor, ...]:
        parts = self.network.tangents(dynamics, x, drift, self.signs)
        return tuple(self.parity.to(x).flatten() * part for part in parts)


def reflection_of(psi: Any, psi_adjoint: Any) -> Reflected | None:
    """ψ*, if it is ψ reflected."""
    is_one = isinstance(psi_adjoint, Reflected) and psi_adjoint.network is psi
    return psi_adjoint if is_one else None
