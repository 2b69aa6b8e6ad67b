"""Independent coordinates of one shape, and what a line of quadrature says of each."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

TAU = 2 * math.pi
# The nodes of the overdamped and of the kinetic solution, and the latter's Hermite functions.
_NODES, _KINETIC_NODES, _DEGREES = 60_000, 161, 90
_DEEPEST = 45


@dataclass(frozen=True)
class Factors:
    """dz = −D V′(z) dt + √(2D) dW for each column of `numbers`, which V and V′ take after z."""

    name: str
    value: Callable[..., Tensor]
    slope: Callable[..., Tensor]
    numbers: Tensor
    diffusivity: Tensor
    periodic: bool = False

    def __len__(self) -> int:
        return self.numbers.shape[1]


def _rare(z: Tensor, depth: Tensor, place: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    return -z * z / 2, -depth - ((z - place) / width) ** 2 / 2


def _rare_slope(z: Tensor, depth: Tensor, place: Tensor, width: Tensor) -> Tensor:
    near, far = _rare(z, depth, place, width)
    return z + (far - near).sigmoid() * ((z - place) / width**2 - z)


# V, V′, and the range of each of their numbers.
_SHAPES: dict[str, tuple] = {
    "gaussian": (lambda z, k: k * z * z / 2, lambda z, k: k * z, (0.5, 2)),
    "quartic": (
        lambda z, a, b: a * z * z / 2 + b * z**4 / 4,
        lambda z, a, b: a * z + b * z**3,
        (-0.5, 1),
        (0.2, 1),
    ),
    "skewed": (lambda z, a: a * (z.exp() - z), lambda z, a: a * (z.exp() - 1), (1, 3)),
    "student": (
        lambda z, nu: (nu + 1) / 2 * (z * z / nu).log1p(),
        lambda z, nu: (nu + 1) * z / (nu + z * z),
        (7, 16),
    ),
    "rare well": (
        lambda z, *numbers: -torch.logaddexp(*_rare(z, *numbers)),
        _rare_slope,
        (4, 11),
        (6, 11),
        (0.6, 1.2),
    ),
    "barrier": (
        lambda z, h, tilt: h * (z * z / 4 - 1) ** 2 + tilt * z,
        lambda z, h, tilt: h * z * (z * z / 4 - 1) + tilt,
        (2, 10),
        (0, 0.5),
    ),
    "weak": (lambda z, k: k * z * z / 2, lambda z, k: k * z, (100, 1000)),
    "waves": (
        lambda z, a, b, phase: a * z.cos() + b * (2 * z + phase).cos(),
        lambda z, a, b, phase: -a * z.sin() - 2 * b * (2 * z + phase).sin(),
        (0.2, 1.3),
        (0, 0.5),
        (0, TAU),
    ),
}


def factors(name: str, count: int, chance: random.Random) -> Factors:
    value, slope, *ranges = _SHAPES[name]
    rows = [[chance.uniform(*ends) for _ in range(count)] for ends in ranges]
    numbers, diffusivity = torch.tensor(rows).double(), torch.ones(count).double()
    if name == "weak":
        diffusivity = chance.uniform(0.01, 0.05) / numbers[0]
    return Factors(name, value, slope, numbers, diffusivity, name == "waves")


@dataclass(frozen=True)
class Line:
    """One coordinate, with its potential multiplied by `strength`."""

    group: Factors
    index: int
    strength: float = 1

    def _at(self, function: Callable[..., Tensor], z: Tensor) -> Tensor:
        return self.strength * function(z, *self.group.numbers[:, self.index])

    def _cells(self) -> tuple[Tensor, Tensor, Tensor]:
        """Their places, masses and resistances."""
        t = (torch.arange(_NODES, dtype=torch.float64) + 0.5) / _NODES
        z = TAU * t if self.group.periodic else (9 * (2 * t - 1)).sinh() / 10
        (lengths,) = torch.gradient(z)
        mass = (lengths.log() - self._at(self.group.value, z)).softmax(0)
        resistance = lengths**2 / (mass * self.group.diffusivity[self.index])
        return z, mass, resistance.where(mass > 1e-100, 0)

    def mean(self, h: Callable[[Tensor], Tensor]) -> float:
        z, mass, _ = self._cells()
        return float(h(z) @ mass)

    def stiffness(self) -> float:
        """D E[V′²], the rate that a time step must resolve."""
        squares = lambda z: self._at(self.group.slope, z).clamp(-1e9, 1e9) ** 2
        return float(self.group.diffusivity[self.index]) * self.mean(squares)

    def integral(self, h: Callable[[Tensor], Tensor], friction: float | None = None) -> float:
        """ρ(h, h), with momenta of unit mass if there is a `friction`."""
        if friction:
            z, root, _, inverse = self._kinetic(friction)
            source = (h(z) - h(z) @ root**2) * root
            return float(source @ inverse @ source)
        z, mass, resistance = self._cells()
        source = (h(z) - h(z) @ mass) * mass
        current = source.cumsum(0) - source / 2
        if self.group.periodic:
            current = current - current @ resistance / resistance.sum()
        else:
            # From the nearer end, so that it keeps its digits in a tail.
            current = current.where(z < 0, source / 2 - source.flip(0).cumsum(0).flip(0))
        return float(current.square() @ resistance)

    def diffusion(self, friction: float | None = None) -> float:
        if not friction:
            return float(TAU**2 / self._cells()[2].sum())
        _, root, (slope, first), inverse = self._kinetic(friction)
        source = slope.T @ first @ root
        return float(root @ first @ root - source @ inverse @ source)

    def _kinetic(self, friction: float) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor], Tensor]:
        """Brinkman's continued fraction on a Fourier grid, for functions that are multiplied by √μ.

        Returns the nodes, √μ, the derivative with the fraction's first level, and −L⁻¹ on positions.
        """
        z, mass, _ = self._cells()
        low, high = (0, TAU) if self.group.periodic else z[mass > math.exp(-_DEEPEST)].aminmax()
        count, one = _KINETIC_NODES, torch.eye(_KINETIC_NODES, dtype=torch.float64)
        z = low + (high - low) * torch.arange(count, dtype=torch.float64) / count
        waves = 1j * TAU * torch.fft.fftfreq(count, float(high - low) / count, dtype=z.dtype)
        slope = torch.fft.ifft(waves[:, None] * torch.fft.fft(one, dim=0), dim=0).real
        slope = slope + (self._at(self.group.slope, z) / 2).diag()
        root, level = (-self._at(self.group.value, z)).softmax(0).sqrt(), 0 * one
        for n in range(round(_DEGREES / min(friction, 1) ** 0.5), 0, -1):
            level = (friction * n * one + (n + 1) * slope.T @ level @ slope).inverse()
        return z, root, (slope, level), (slope.T @ level @ slope + root.outer(root)).inverse()
