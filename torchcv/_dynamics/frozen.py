"""The fast dynamics together with a slow variable that stands still, for training on all x."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

from .._foundation.functions import UserFunction
from .dynamics import Dynamics


class Frozen(Dynamics):
    """The state is (x, y), with `slow` coordinates x, and y following `fast`."""

    def __init__(self, fast: Dynamics, slow: int) -> None:
        super().__init__(fast.geometry.after(slow))
        self.fast, self.slow, self.noises = fast, slow, fast.noises

    @property
    def has_density(self) -> bool:
        return self.fast.has_density

    def mirrored(self, x: Tensor) -> Tensor:
        return torch.cat([x[:, : self.slow], self.fast.mirrored(x[:, self.slow :])], 1)

    def shear(self, like: Tensor) -> Tensor | None:
        fast = self.fast.shear(like)
        return None if fast is None else torch.block_diag(torch.eye(self.slow).to(like), fast)

    def kinetic_energy(self, x: Tensor) -> Tensor:
        return self.fast.kinetic_energy(x[:, self.slow :])

    @property
    def functions(self) -> list[UserFunction]:
        """There are none: those of `fast` take y alone."""
        return []

    @property
    def constants(self) -> list[Tensor]:
        return self.fast.constants

    def _beside_slow(self, fast_part: Tensor) -> Tensor:
        return functional.pad(fast_part, (self.slow, 0))

    def drift(self, x: Tensor) -> Tensor:
        return self._beside_slow(self.fast.drift(x[:, self.slow :]))

    def adjoint_drift(self, x: Tensor) -> Tensor:
        return self._beside_slow(self.fast.adjoint_drift(x[:, self.slow :]))

    def diffusion(self, x: Tensor) -> Tensor:
        return self._beside_slow(self.fast.noise(x[:, self.slow :])).mT

    def log_density(self, q: Tensor) -> Tensor:
        return self.fast.log_density(q[:, self.slow :])

    def reflection(self, states: Tensor) -> Tensor | None:
        signs = self.fast.reflection(states[:, self.slow :])
        return None if signs is None else functional.pad(signs, (self.slow, 0), value=1)

    def definition(self, x: Tensor) -> list[Tensor]:
        return self.fast.definition(x[:, self.slow :])
