"""Random systems with forces, walls, general friction and boundaries, each with its exact value."""

import math
import random
from collections.abc import Callable
from functools import partial

import numpy as np
import solvers
import torch
from random_systems import Drawn
from research.row import TAU, first
from scipy.special import i0
from torch import Tensor

import torchcv as cv


class Dice:
    """Numbers are tensors, so that systems of one kind share their kernels."""

    def __init__(self, number: int) -> None:
        self._random, self.words = random.Random(number), []

    def __call__(self, **ranges: tuple[float, float]) -> list[Tensor]:
        values = {name: self._random.uniform(*ends) for name, ends in ranges.items()}
        self.words += [f"{name}={value:.3g}" for name, value in values.items()]
        return [torch.tensor(value, dtype=torch.float64) for value in values.values()]

    def coin(self, name: str) -> bool:
        heads = self._random.random() < 0.5
        self.words += [name] * heads
        return heads


def flat(x: Tensor) -> Tensor:
    return 0 * first(x)


def in_numpy(function: Callable[[Tensor], Tensor]) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: function(torch.from_numpy(x)).numpy()


def diffusion(system, axis: int = 0) -> Callable[..., cv.Estimate]:
    return lambda **goal: cv.effective_diffusion(system, **goal)[axis, axis]


def _tilted(dice: Dice):
    beta, force, ripple = dice(beta=(0.5, 6), force=(0.6, 2), ripple=(-0.4, 0.4))
    potential = lambda x: ripple * (2 * x).sin() / 2 - x.cos()
    drift = lambda x: force - x.sin() - ripple * (2 * x).cos()
    system = cv.Overdamped(potential, 1, beta=beta, force=force, period=TAU)
    return system, drift, solvers.on_a_circle(in_numpy(drift), lambda x: 1 / float(beta))


def force(dice: Dice):
    system, _, (_, truth) = _tilted(dice)
    return diffusion(system), truth


def mean_velocity(dice: Dice):
    system, drift, (truth, _) = _tilted(dice)
    return partial(cv.average, system, lambda x: first(drift(x))), truth


def barrier(dice: Dice):
    (beta,) = dice(beta=(1, 5))
    system = cv.Overdamped(torch.cos, 1, beta=beta, period=TAU)
    return diffusion(system), float(1 / (beta * i0(beta) ** 2))


def stratonovich(dice: Dice):
    push, depth = dice(push=(0, 1.5), depth=(0.2, 0.7))
    drift, noise = lambda x: push + x.sin() / 2, lambda x: 1 + depth * x.cos()
    system = cv.SDE(drift, noise, 1, period=TAU, calculus="stratonovich")
    ito = lambda x: drift(x) - noise(x) * depth * x.sin() / 2
    truth = solvers.on_a_circle(in_numpy(ito), in_numpy(lambda x: noise(x) ** 2 / 2))[1]
    return diffusion(system), truth


def flow(dice: Dice):
    kappa, shear = dice(kappa=(0.15, 1), shear=(0, 0.5))

    def velocity(x: Tensor) -> Tensor:
        a, b = x.unbind(-1)
        return torch.stack([a.sin() * b.cos() + shear * b.sin(), -a.cos() * b.sin()], -1)

    known = flat if dice.coin("density") else None
    system = cv.SDE(velocity, (2 * kappa).sqrt(), 2, log_density=known, period=TAU)
    truth = solvers.on_a_torus(lambda *x: in_numpy(velocity)(np.stack(x, -1)).T, float(kappa))
    return diffusion(system), truth[0, 0]


def varying_friction(dice: Dice):
    mean, depth = dice(mean=(0.7, 3), depth=(0, 0.7))
    (push,) = dice(force=(0.2, 1)) if dice.coin("forced") else [torch.zeros(())]
    friction = lambda q: mean * (1 + depth * (q + 1).cos())
    system = cv.Langevin(torch.cos, 1, force=push, friction=friction, period=TAU)
    truth = solvers.with_inertia(lambda q: float(push) + np.sin(q), in_numpy(friction))[1]
    return diffusion(system), truth


def matrices(dice: Dice):
    gamma, coupling, inertia = dice(gamma=(1, 8), coupling=(-0.8, 0.8), inertia=(-0.8, 0.8))
    friction, mass = [[gamma, coupling], [coupling, 1]], [[1, inertia], [inertia, 2]]
    system = cv.Langevin(flat, 2, friction=torch.tensor(friction), mass=torch.tensor(mass))
    return diffusion(system, 1), float(gamma / (gamma - coupling**2))


def bound_pair(dice: Dice):
    gamma, stiffness = dice(gamma=(0.5, 3), stiffness=(0.2, 2))
    friction = torch.stack([gamma, gamma * dice.coin("two baths")])
    system = cv.Langevin(lambda q: stiffness * q.diff() ** 4, 2, friction=friction, mass=[1, 2])
    return diffusion(system), float(1 / friction.sum())


def swimmer(dice: Dice):
    speed, turning, spin = dice(speed=(0.5, 3), turning=(0.2, 2), spin=(0, 1))

    def drift(x: Tensor) -> Tensor:
        angle = x[..., 2]
        return torch.stack([speed * angle.cos(), speed * angle.sin(), spin + 0 * angle], -1)

    noise = torch.tensor([0.5, 0.5, (2 * turning).sqrt()])
    system = cv.SDE(drift, noise, 3, period=[None, None, TAU])
    return diffusion(system), float(1 / 8 + speed**2 * turning / 2 / (turning**2 + spin**2))


def walls(dice: Dice):
    slope, bend = dice(slope=(-3, 3), bend=(-3, 3))
    potential = lambda x: slope * x + bend * x * x
    x = torch.linspace(0, 1, 100_001, dtype=torch.float64)
    mu = (-potential(x)).exp() / torch.trapezoid((-potential(x)).exp(), x)
    current = torch.cumulative_trapezoid((x - torch.trapezoid(x * mu, x)) * mu, x)
    truth = float((current**2 / mu[1:]).mean())
    return partial(cv.estimate, cv.Overdamped(potential, 1, walls=(0, 1)), first), truth


def one_wall(dice: Dice):
    (weight,) = dice(weight=(0.5, 2))
    system = cv.Overdamped(flat, 1, force=-weight, walls=(0, None))
    return partial(cv.estimate, system, first), float(2 / weight**4)


def walls_and_inertia(dice: Dice):
    (friction,) = dice(friction=(1, 20))
    system = cv.Langevin(flat, 1, friction=friction, walls=(0, 1))
    return partial(cv.estimate, system, first), solvers.bouncing(float(friction))


def oblique_walls(dice: Dice):
    (angle,) = dice(angle=(0.6, 1.4))
    noise = torch.tensor([[1, 0], [angle.cos(), angle.sin()]])
    (rate,) = dice(shear=(0, 8))
    drift = lambda x: torch.stack([0 * first(x), rate * first(x)], -1)
    system = cv.SDE(drift, noise, 2, walls=[(0, 1), None])
    return diffusion(system, 1), float(angle.sin() ** 2 / 2 + rate**2 / 60)


def square_root(dice: Dice):
    (s,) = dice(s=(0.4, 2))
    shape = 2 / s**2
    known = (lambda x: (shape - 1) * x.log() - shape * x) if dice.coin("density") else None
    system = cv.SDE(lambda x: 1 - x, lambda x: s * x.sqrt(), 1, log_density=known)
    if dice.coin("average"):
        return partial(cv.average, system, lambda x: (-first(x)).exp()), float(
            (1 + 1 / shape) ** -shape
        )
    return partial(cv.estimate, system, first), float(1 / shape)


def disc(dice: Dice):
    (rate,) = dice(rate=(1.5, 4))
    noise = lambda x: (1 - x.square().sum(-1, keepdim=True)).sqrt().expand_as(x)
    system = cv.SDE(lambda x: -rate * x, noise, 2)
    return partial(cv.estimate, system, first), float(1 / (2 * rate * (rate + 1)))


def tail_average(dice: Dice):
    rate, step = dice(rate=(0, 5), step=(-1, 2))
    f = lambda x: (rate * first(x)).exp() * (first(x) > step)
    truth = math.exp(rate**2 / 2) * math.erfc((step - rate) / math.sqrt(2)) / 2
    return partial(cv.average, cv.Overdamped(lambda x: x * x / 2, 1), f), truth


_BUILDERS = (
    *(force, mean_velocity, barrier, stratonovich, flow, varying_friction, matrices, bound_pair),
    *(swimmer, walls, one_wall, walls_and_inertia, oblique_walls, square_root, disc, tail_average),
)
KINDS = tuple(build.__name__.replace("_", " ") for build in _BUILDERS)


def draw(number: int) -> Drawn:
    dice, kind = Dice(number), number % len(KINDS)
    solve, truth = _BUILDERS[kind](dice)
    return Drawn(KINDS[kind], " ".join([KINDS[kind], *dice.words]), solve, float(truth))
