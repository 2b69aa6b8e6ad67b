"""Random diffusions dX = (D′ − DU′)dt + √(2D) dW in one dimension, which quadrature solves exactly.

With μ ∝ exp(−U) and F(x) = ∫ (f − E f) μ up to x, ρ(f, f) = ∫ F²/(Dμ). On a circle, F is first
shifted by the constant that makes this least.
"""

import math
import random
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

import torchcv as cv

KINDS = ("wells", "circle", "state-dependent noise", "sharp noise", "kinks", "heavy tails")
_POINTS, _REACH = 1_000_000, 1e6


class Curve(NamedTuple):
    value: Callable[[Tensor], Tensor]
    slope: Callable[[Tensor], Tensor]

    def plus(self, other: "Curve") -> "Curve":
        return Curve(
            lambda x: self.value(x) + other.value(x), lambda x: self.slope(x) + other.slope(x)
        )


class Drawn(NamedTuple):
    """`solve` takes rtol, max_seconds and seed, and returns one number."""

    kind: str
    description: str
    solve: Callable[..., cv.Estimate]
    truth: float


class _Parts:
    """Parameters are tensors, so that systems of one shape share their kernels."""

    def __init__(self, number: int) -> None:
        self.random, self.words = random.Random(number), []

    def numbers(self, name: str, *ranges: tuple[float, float]) -> list[Tensor]:
        values = [self.random.uniform(*ends) for ends in ranges]
        self.words.append(f"{name}({', '.join(f'{value:.2g}' for value in values)})")
        return [torch.tensor(value, dtype=torch.float64) for value in values]

    def bowl(self) -> Curve:
        a, b = self.numbers("bowl", (0.1, 1), (0, 0.2))
        return Curve(lambda x: a * x**2 + b * x**4, lambda x: 2 * a * x + 4 * b * x**3)

    def bump(self) -> Curve:
        height, centre, width = self.numbers("bump", (-2.5, 2.5), (-2, 2), (0.2, 0.8))
        value = lambda x: height * (-(((x - centre) / width) ** 2) / 2).exp()
        return Curve(value, lambda x: -value(x) * (x - centre) / width**2)

    def wave(self, k: int) -> Curve:
        height, phase = self.numbers(f"wave{k}", (0, 1.5 / k**0.5), (0, 2 * math.pi))
        return Curve(
            lambda x: height * (k * x + phase).cos(), lambda x: -height * k * (k * x + phase).sin()
        )

    def kink(self, least: float) -> Curve:
        slope, centre = self.numbers("kink", (least, 2), (-1, 1))
        return Curve(lambda x: slope * (x - centre).abs(), lambda x: slope * (x - centre).sign())

    def student(self, least: float) -> Curve:
        (nu,) = self.numbers("student", (least, least + 8))
        return Curve(
            lambda x: (nu + 1) / 2 * (x * x / nu).log1p(), lambda x: (nu + 1) * x / (nu + x * x)
        )

    def growing_noise(self) -> Curve:
        (a,) = self.numbers("growing", (0.05, 0.3))
        return Curve(lambda x: 1 + a * x * x, lambda x: 2 * a * x)

    def rippled_noise(self, steepness: tuple[float, float]) -> Curve:
        depth, k, phase = self.numbers("ripple", (0.3, 0.9), steepness, (0, 2 * math.pi))
        step = lambda x: (k * (x + phase).sin()).tanh()
        return Curve(
            lambda x: 1 + depth * step(x),
            lambda x: depth * k * (x + phase).cos() * (1 - step(x) ** 2),
        )

    def observable(self, periodic: bool) -> tuple[Callable[[Tensor], Tensor], int]:
        """It, and the power of x that it grows like."""
        name = self.random.choice(["odd", "odd", "even", "bounded", "indicator", "indicator"])
        (c,) = self.numbers(name, (-0.8, 0.8))
        on_a_line = {
            "odd": (lambda x: x + c, 1),
            "even": (lambda x: (x - c).abs(), 1),
            "bounded": (lambda x: (2 * (x - c)).tanh(), 0),
            "indicator": (lambda x: (x > c).to(x), 0),
        }
        f, degree = on_a_line[name]
        return (lambda x: f(x.sin())) if periodic else f, degree


def exact(potential: Curve, noise: Curve | None, f: Callable, periodic: bool) -> float:
    t = (torch.arange(_POINTS, dtype=torch.float64) + 0.5) / _POINTS
    x = 2 * math.pi * t if periodic else (math.asinh(_REACH) * (2 * t - 1)).sinh()
    (lengths,) = torch.gradient(x)
    mass = (lengths.log() - potential.value(x)).softmax(0)
    source = (f(x) - f(x) @ mass) * mass
    # From the nearer end, so that the current keeps its digits in a tail.
    current = source.cumsum(0) - source / 2
    if not periodic:
        current = current.where(x < 0, source / 2 - source.flip(0).cumsum(0).flip(0))
    resistance = lengths**2 / (mass * (noise.value(x) if noise else 1))
    resistance = resistance.where(mass > 1e-200, 0)
    if periodic:
        current = current - current @ resistance / resistance.sum()
    return float(current.square() @ resistance)


def draw(number: int) -> Drawn:
    kind, parts = KINDS[number % len(KINDS)], _Parts(number)
    coin = lambda: parts.random.random() < 0.5
    periodic = kind == "circle" or ("noise" in kind and coin())
    f, degree = parts.observable(periodic)
    noise = None
    if kind == "heavy tails":
        noise = parts.growing_noise() if coin() else None
        # With these degrees of freedom one replica's value has a variance, or nearly.
        potential = parts.student(3 + 3 * degree + 2 * (noise is None)).plus(parts.bump())
    elif kind == "kinks":
        potential = parts.kink(0.7) if coin() else parts.kink(-2).plus(parts.bowl())
    elif periodic:
        potential = parts.wave(1).plus(parts.wave(2)).plus(parts.wave(3))
    else:
        potential = parts.bowl().plus(parts.bump()).plus(parts.bump())
    if "noise" in kind:
        noise = parts.rippled_noise((3, 15) if kind == "sharp noise" else (0.5, 2))
    period, height = 2 * math.pi if periodic else None, lambda x: potential.value(x[..., 0])
    if noise is None:
        system = cv.Overdamped(height, 1, period=period)
    else:
        known = parts.random.random() < 0.75
        parts.words += ["no density"] * (not known)
        system = cv.SDE(
            lambda x: noise.slope(x) - noise.value(x) * potential.slope(x),
            lambda x: (2 * noise.value(x)).sqrt(),
            1,
            log_density=(lambda x: -height(x)) if known else None,
            period=period,
        )
    truth = exact(potential, noise, f, periodic)
    solve = partial(cv.estimate, system, lambda x: f(x[..., 0]))
    return Drawn(kind, " ".join(parts.words), solve, truth)
