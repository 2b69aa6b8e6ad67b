"""ψ as a linear function of the state plus a quadratic form in linear modes."""

from __future__ import annotations

from typing import Any

from torch import Tensor, nn

from ..._dynamics.dynamics import Dynamics
from ..._foundation.functions import Function

_TENSORS = "centre", "modes", "linear", "forms"


class Quadratic(nn.Module):
    """(x − `centre`)·`linear` + yᵀ`forms` y, where y = (x − `centre`)·`modes`.

    `forms` holds a symmetric matrix for each output, side by side.
    """

    centre: Tensor
    modes: Tensor
    linear: Tensor
    forms: Tensor
    # Along each coordinate.
    bends: Tensor
    acts_on_each_state = has_tangents = True

    def __init__(
        self, centre: Tensor, modes: Tensor, linear: Tensor, forms: Tensor, shape: tuple[int, ...]
    ) -> None:
        super().__init__()
        self.shape = tuple(shape)
        for name, tensor in zip(_TENSORS, (centre, modes, linear, forms), strict=True):
            self.register_buffer(name, tensor)
        self.register_buffer("bends", self._bends(modes))

    def _parts(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """ψ, and half of its gradient in the modes: (..., outputs, modes)."""
        x = x - self.centre.to(x)
        y = x @ self.modes.to(x)
        halves = self._applied(y)
        return x @ self.linear.to(x) + (halves * y[..., None, :]).sum(-1), halves

    def _applied(self, y: Tensor) -> Tensor:
        return (y @ self.forms.to(y)).unflatten(-1, (-1, y.shape[-1]))

    def _bends(self, ways: Tensor) -> Tensor:
        """Half of the second derivative along each of these `ways`, given in the modes."""
        return (self._applied(ways) * ways[..., None, :]).sum(-1)

    def forward(self, x: Tensor) -> Tensor:
        return self._parts(x)[0].reshape((*x.shape[:-1], *self.shape))

    def tangents(self, dynamics: Dynamics, x: Tensor, drift: Tensor) -> tuple[Tensor, ...]:
        """One gradient serves every column of the noise, where a jet would carry each by itself."""
        (psi, halves), modes = self._parts(x), self.modes.to(x)
        gradient = self.linear.to(x).T + 2 * halves @ modes.T
        if (sigma := dynamics.own_noise(x)) is None:
            sigma = dynamics.diffusion(x)
            slopes, bent = gradient @ sigma, self._bends(sigma.mT @ modes).sum(1)
        else:
            last = slice(-sigma.shape[1], None)
            slopes, bent = gradient[..., last] * sigma[:, None], sigma**2 @ self.bends[last].to(x)
        return psi, slopes.mT, (gradient * drift[:, None]).sum(-1) + bent

    def description(self) -> dict[str, Any]:
        return {"kind": "quadratic", "shape": self.shape}

    @classmethod
    def restored(
        cls, stored: dict[str, Any], tensors: dict[str, Tensor], size: int, own: Function | None
    ) -> Quadratic:
        return cls(shape=stored["shape"], **{name: tensors[name].clone() for name in _TENSORS})

    def in_words(self) -> str:
        return f"quadratic in {self.modes.shape[1]} modes"
