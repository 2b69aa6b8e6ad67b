"""Puts factors together, hides them, and chooses a call and a tolerance."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

import torchcv as cv

from .factors import TAU, Factors, Line, factors

# By family: the shapes of its leading factors, and whether those are few.
_FAMILIES = {
    "skewed": (["skewed"], False),
    "heavy tails": (["student"], False),
    "rare wells": (["rare well"], True),
    "barriers": (["barrier"], True),
    "weak slow modes": (["weak"], True),
    "periodic": (["waves"], False),
    "momenta": (["quartic", "skewed", "waves", "gaussian"], False),
    "non-reversible": (["quartic", "skewed"], True),
}
KINDS = tuple(_FAMILIES)
_DIMENSIONS = (2, 3, 4, 4, 5, 6, 8, 8, 12, 16, 24)
# Noise that depends on the state costs the square of the dimension.
_MOST_BENT = 8
_LOOSEST, _SECONDS = 3e-2, 10


@dataclass(frozen=True)
class Hidden:
    """x = (z + bend·sin(z, rolled by one))·mixing + shift, for independent factors z.

    The first group's potential is multiplied by `strength`. The last group is Gaussian if the
    matrix `turning` adds a rotation to its drift.
    """

    kind: str
    groups: list[Factors]
    hiding: str
    mixing: Tensor
    shift: Tensor
    bend: Tensor | None
    turning: Tensor | None
    friction: float | None
    has_density: bool
    call: str
    weights: Tensor
    is_squared: bool
    control: Any
    strength: Any = 1.0
    rtol: float = _LOOSEST

    @property
    def dim(self) -> int:
        return len(self.shift)

    @property
    def periodic(self) -> bool:
        return self.groups[0].periodic

    @property
    def description(self) -> str:
        words = [" + ".join(f"{len(group)} {group.name}" for group in self.groups), self.hiding]
        words += [f"friction {self.friction:.2g}"] if self.friction else []
        words += ["no density"] * (not self.has_density) + ["no control"] * (self.control is False)
        return f"{self.call}{' of squares' * self.is_squared}: {', '.join(words)}"

    def _unhiding(self) -> Callable[[Tensor], Tensor]:
        inverse = self.mixing.inverse()

        def factors_at(x: Tensor) -> Tensor:
            y = (x[..., : self.dim] - self.shift) @ inverse
            return y if self.bend is None else y - self.bend * y.roll(1, -1).sin()

        return factors_at

    def _each(self, part: str, z: Tensor) -> Tensor:
        pieces = zip(self.groups, z.split(list(map(len, self.groups)), -1), strict=True)
        first, *rest = (getattr(group, part)(piece, *group.numbers) for group, piece in pieces)
        return torch.cat([self.strength * first, *rest], -1)

    def _shape(self, z: Tensor) -> Tensor:
        z = z.sin() if self.periodic else z
        return z * z if self.is_squared else z

    def system(self) -> cv.Langevin | cv.Overdamped | cv.SDE:
        at, period = self._unhiding(), TAU if self.periodic else None
        potential = lambda x: self._each("value", at(x)).sum(-1)
        diffusivity = torch.cat([group.diffusivity for group in self.groups])
        is_isotropic = self.hiding in ("rotation", "shift")
        if self.friction:
            mass = 1.0 if is_isotropic else (self.mixing.T @ self.mixing).inverse()
            friction = self.friction * mass
            return cv.Langevin(potential, self.dim, friction=friction, mass=mass, period=period)
        if is_isotropic and self.has_density and self.turning is None and (diffusivity == 1).all():
            return cv.Overdamped(potential, self.dim, period=period)
        roots = (2 * diffusivity).sqrt()

        def drift(x: Tensor) -> Tensor:
            z = at(x)
            slopes = self._each("slope", z)
            b = -diffusivity * slopes - (0 if self.turning is None else slopes @ self.turning)
            if self.bend is not None:
                b = b + self.bend * (b * z.cos() - diffusivity * z.sin()).roll(1, -1)
            return b @ self.mixing

        def noise(x: Tensor) -> Tensor:
            one = torch.eye(self.dim, dtype=torch.float64)
            bent = (self.bend * at(x).roll(1, -1).cos())[..., None] * one.roll(1, 0)
            return (one + bent) * roots

        sigma = self.mixing.T * roots if self.bend is None else noise
        log_density = (lambda x: -potential(x)) if self.has_density else None
        return cv.SDE(drift, sigma, self.dim, log_density=log_density, period=period)

    def solve(self, **goal: Any) -> cv.Estimate:
        at, goal = self._unhiding(), {"rtol": self.rtol, "control": self.control, **goal}
        if self.call == "effective_diffusion":
            return cv.effective_diffusion(self.system(), entries="mean-diagonal", **goal)
        f = lambda x: (self.weights * self._shape(at(x))).sum(-1)
        return getattr(cv, self.call)(self.system(), f, **goal)

    def _lines(self) -> list[Line]:
        strengths = [float(self.strength)] + [1.0] * len(self.groups)
        pairs = zip(self.groups, strengths, strict=False)
        return [Line(group, i, strength) for group, strength in pairs for i in range(len(group))]

    @property
    def truth(self) -> float:
        lines = self._lines()
        each = lambda find: torch.tensor(list(map(find, lines)), dtype=torch.float64)
        if self.call == "average":
            return float(self.weights @ each(lambda line: line.mean(self._shape)))
        if self.call == "effective_diffusion":
            diffusions = each(lambda line: line.diffusion(self.friction))
            return float(diffusions @ self.mixing.square().mean(1))
        terms = self.weights.square() * each(lambda line: line.integral(self._shape, self.friction))
        if self.turning is None:
            return float(terms.sum())
        count, stiffness = len(self.groups[-1]), self.groups[-1].numbers[0]
        own = self.weights[-count:] / stiffness
        rates = torch.eye(count) + self.turning[-count:, -count:]
        return float(terms[:-count].sum() + own @ rates.inverse() @ own)

    def reach(self) -> float:
        """About the tolerance that `_SECONDS` allow, from the plain cost and a modest control."""
        lines, identity = self._lines(), lambda z: z.sin() if self.periodic else z
        variances = [line.mean(lambda z: identity(z) ** 2) for line in lines]
        slowest = max(line.integral(identity) / v for line, v in zip(lines, variances, strict=True))
        fastest = max(1, *(line.stiffness() for line in lines))
        if self.friction:
            slowest = slowest * self.friction + 2 / self.friction
        dear = (1 + self.dim / 6) * (1 + self.dim * (self.bend is not None))
        plain = math.sqrt(4e-6 * slowest * fastest * self.dim * dear / _SECONDS)
        gain = (3 if self.control is None else 1) * (4 if self.call == "average" else 1)
        return min(_LOOSEST, plain / gain)


def _mixing(hiding: str, dim: int, periodic: bool, generator: torch.Generator) -> Tensor:
    normals, one = torch.randn(dim, dim, generator=generator).double(), torch.eye(dim).double()
    if hiding == "rotation":
        return torch.linalg.qr(normals).Q
    if hiding != "shear":
        return one
    # Whole numbers keep the periods.
    pairs = normals.diagonal(1).sign() * (torch.arange(dim - 1) % 2 == 0)
    return one + (pairs.diag(1) if periodic else normals.triu(1) * 1.4 / dim**0.5)


def draw(number: int) -> Hidden:
    kind, chance = KINDS[number % len(KINDS)], random.Random(number)
    generator, (shapes, are_few) = torch.Generator().manual_seed(number), _FAMILIES[kind]
    shape, dim = chance.choice(shapes), chance.choice(_DIMENSIONS)
    periodic, turns = shape == "waves", kind == "non-reversible"
    dim = max(dim, 3 * turns)
    count = dim if periodic else chance.randint(1, min(dim - 1 - turns, 2) if are_few else dim)
    groups = [factors(shape, count, chance)]
    if count < dim:
        rest = "gaussian" if turns else chance.choice(["gaussian", "quartic", "skewed"])
        groups.append(factors(rest, dim - count, chance))
    friction = math.exp(chance.uniform(math.log(0.3), math.log(5))) if kind == "momenta" else None
    hidings = ["shear", "shift"] + ["rotation"] * 2 * (not periodic)
    hiding = chance.choice(hidings + ["bend"] * 2 * (dim <= _MOST_BENT and not friction))
    uniforms = torch.rand(3, dim, generator=generator).double()
    bent = torch.arange(dim) % 2 == chance.randint(0, 1) if dim % 2 == 0 else torch.arange(dim) % 2
    turning = None
    if turns:
        turning = torch.zeros(dim, dim).double()
        block = torch.randn(dim - count, dim - count, generator=generator)
        turning[count:, count:] = (block - block.T) * chance.uniform(0.5, 2) / len(block) ** 0.5
    calls = ["estimate"] * 2 + ["average"] + ["effective_diffusion"] * 3 * periodic
    call, weights = chance.choice(calls), 0.3 + uniforms[0]
    is_squared = call == "average" or (call == "estimate" and not turns and chance.random() < 0.2)
    # Nothing can know of a well that no trajectory meets, unless there is a density.
    has_density = bool(friction) or kind == "rare wells" or chance.random() < 0.75
    hidden = Hidden(
        kind,
        groups,
        hiding,
        _mixing(hiding, dim, periodic, generator),
        (uniforms[1] - 0.5) * (60 if hiding == "shift" else 4),
        (0.3 + uniforms[2] * 0.7) * bent if hiding == "bend" else None,
        turning,
        friction,
        has_density,
        call,
        weights,
        is_squared,
        False if chance.random() < 0.3 else None,
    )
    if call == "estimate" and kind in ("rare wells", "barriers", "weak slow modes"):
        # The slow factors hold a few percent of the answer, or most of it.
        slow = replace(hidden, weights=weights * (torch.arange(dim) < count)).truth
        share = math.exp(chance.uniform(math.log(0.03), math.log(3)))
        weights[:count] *= min(3, math.sqrt(share * (hidden.truth - slow) / slow))
    return replace(hidden, rtol=_LOOSEST * (hidden.reach() / _LOOSEST) ** chance.random())
