"""Stationary series whose ρ is known exactly, started in equilibrium."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import zeta

Draw = Callable[[np.random.Generator, int, int], np.ndarray]


class Process(NamedTuple):
    """`draw(rng, length, replicas)`, and C(0)/2 + C(1) + C(2) + … of what it returns."""

    draw: Draw
    rho: float | np.ndarray


def decay(time: float, frequency: float = 0) -> complex:
    """The a for which Re aᵗ = exp(−t / time) cos(frequency · t)."""
    return complex(np.exp(-1 / time + 1j * frequency)) if frequency else math.exp(-1 / time)


def chains(rng: np.random.Generator, a: complex, length: int, replicas: int) -> np.ndarray:
    """Gaussian series with C(t) = Re aᵗ."""
    noise = rng.standard_normal((replicas, length))
    if isinstance(a, complex):
        noise = noise + 1j * rng.standard_normal((replicas, length))
    noise[:, 1:] *= math.sqrt(1 - abs(a) ** 2)
    return lfilter([1], [1, -a], noise).real.T


def chain_rho(a: complex) -> float:
    return ((1 + a) / (1 - a)).real / 2


def mixture(*terms: tuple[float, complex]) -> Process:
    """C(t) = Σ variance · Re aᵗ over the (variance, a) given."""

    def draw(rng: np.random.Generator, length: int, replicas: int) -> np.ndarray:
        return np.sum([math.sqrt(v) * chains(rng, a, length, replicas) for v, a in terms], 0)

    return Process(draw, sum(variance * chain_rho(a) for variance, a in terms))


def gaussian(correlation: Callable[[np.ndarray], np.ndarray], rho: float | None = None) -> Process:
    """Any C(t), by embedding in a circle of four times the length. ρ is summed if not given."""

    def draw(rng: np.random.Generator, length: int, replicas: int) -> np.ndarray:
        spectrum = np.fft.hfft(correlation(np.arange(2.0 * length + 1)))[: 2 * length + 1]
        noise = np.fft.rfft(rng.standard_normal((replicas, 4 * length)))
        return np.fft.irfft(noise * np.sqrt(spectrum.clip(0)))[:, :length].T

    return Process(draw, trapezoid(correlation) if rho is None else rho)


def trapezoid(correlation: Callable[[np.ndarray], np.ndarray]) -> float:
    values = correlation(np.arange(100_000.0))
    return values.sum() - values[0] / 2


def power_law(time: float, exponent: float) -> Process:
    rho = time**exponent * zeta(exponent, time) - 0.5
    return gaussian(lambda t: (1 + t / time) ** -exponent, rho)


def added(first: Process, second: Process, share: float) -> Process:
    """The sum of two independent processes, the second with its variance times `share`."""
    return Process(
        lambda *given: first.draw(*given) + math.sqrt(share) * second.draw(*given),
        first.rho + share * second.rho,
    )


def driven(noise: Callable[..., np.ndarray], variance: float, *coefficients: float) -> Process:
    """x(t) = Σ coefficientₖ x(t − k) + noise(rng, shape), after a long burn-in."""

    def draw(rng: np.random.Generator, length: int, replicas: int) -> np.ndarray:
        kicks = noise(rng, (length + 500, replicas))
        return lfilter([1.0], [1, *(-c for c in coefficients)], kicks, axis=0)[500:]

    return Process(draw, variance / (1 - sum(coefficients)) ** 2 / 2)


def transformed(
    a: float, function: Callable[[np.ndarray], np.ndarray], covariance: Callable[..., np.ndarray]
) -> Process:
    """A function of `chains`, whose `covariance` is known as a function of their correlation."""
    rho = trapezoid(lambda t: covariance(a**t))
    return Process(lambda rng, *size: function(chains(rng, a, *size)), rho)
