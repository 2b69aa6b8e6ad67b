"""Any scheme, kept within a curved domain."""

from __future__ import annotations

import torch
from torch import Tensor

from ..kernels import sent_like
from .scheme import Extended, Step


class Rejecting(Extended):
    """A step of `inner` that ends where the functions are not defined is not taken.

    Momenta turn round instead, as in a rejected Hamiltonian move. A clock goes on.
    """

    def explicit_drift(self, x: Tensor) -> Tensor:
        return self.inner.explicit_drift(x)

    def stepper(self, dt: float, like: Tensor) -> Step:
        dynamics, step = self.dynamics, self.inner.stepper(dt, like)
        momenta = dynamics.size - dynamics.dim
        signs = sent_like([1] * dynamics.dim + [-1] * momenta + [1] * self.carried, like)
        drive = dynamics.geometry.drive
        clock = range(drive.axis, dynamics.size, dynamics.dim) if drive else ()
        goes_on = sent_like([axis in clock for axis in range(len(signs))], like)

        def rejecting(x: Tensor, normals: Tensor) -> Tensor:
            trial = step(x, normals)
            total = dynamics.coefficients(trial[:, : dynamics.dim]).sum(1, keepdim=True)
            refused = torch.where(goes_on > 0, trial, signs * x) if drive else signs * x
            return torch.where(total.isfinite(), trial, refused)

        return rejecting
