"""The factors from which model spectra are built. Each is positive, and one at ω = 0."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np

from .spectrum import Spectrum

# Steps in the logarithm of a parameter: between starting points, and between decay rates.
_GRID_STEP = 1.0
_RATE_STEP = 0.7
# The long-time tail of a fluid in three dimensions.
_FLUID_EXPONENT = 1.5


class Factor(Protocol):
    """A family of curves over the bins.

    Attributes:
        grid: starting points, one a row. Their range also bounds the parameters.
    """

    grid: np.ndarray

    def __call__(self, parameters: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The values by (row of parameters, bin), and the derivatives of their logarithm."""


def _steps(low: float, high: float, step: float = _GRID_STEP) -> np.ndarray:
    return np.linspace(low, high, math.ceil((high - low) / step) + 1)


def _product(*axes: np.ndarray) -> np.ndarray:
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


def _corners(spectrum: Spectrum) -> np.ndarray:
    """log cot(ω/2), from near the highest frequency to the lowest that a replica holds."""
    return _steps(-3, math.log(spectrum.length / math.pi), _GRID_STEP / 2)


class Flat:
    def __init__(self, spectrum: Spectrum) -> None:
        self.grid, self._bins = np.zeros((1, 0)), len(spectrum.sine)

    def __call__(self, parameters: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        return np.ones((len(parameters), self._bins)), []


class Corner:
    """cos²(ω/2) + k² sin²(ω/2), whose inverse is the spectrum of an exponential decay."""

    def __init__(self, spectrum: Spectrum) -> None:
        self.grid, self._sine = _product(_corners(spectrum)), spectrum.sine

    def __call__(self, parameters: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        rise = np.exp(2 * parameters) * self._sine
        value = 1 - self._sine + rise
        return value, [2 * rise / value]


class Resonance:
    """(cos² − k² sin²)² + (2ζk)² sin² cos²: a damped oscillation, or for ζ > 1 two decays."""

    def __init__(self, spectrum: Spectrum) -> None:
        self.grid, self._sine = _product(_corners(spectrum), _steps(-3, 4)), spectrum.sine

    def __call__(self, parameters: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        corner, damping = np.exp(2 * parameters.T[..., None])
        rise, cosine = corner * self._sine, 1 - self._sine
        detuning, friction = cosine - rise, 4 * damping * rise * cosine
        value = detuning**2 + friction
        return value, [(2 * friction - 4 * detuning * rise) / value, 2 * friction / value]


class Tail:
    """The periodogram of C(t) = (1 + t/τ)^−p, a mixture of decays with gamma-distributed rates.

    Much of its integral lies beyond any replica's length, so this is the mean of the periodogram
    itself, over the S(0) of an endless series. The parameters are log τ and, unless p is that of
    a fluid, log(p − 1).
    """

    def __init__(self, spectrum: Spectrum, *, any_exponent: bool) -> None:
        length, sine = spectrum.length, spectrum.sine
        times = _steps(-1, math.log(length / 4))
        self.grid = _product(times, _steps(-1.8, 0.6, 0.6)) if any_exponent else _product(times)
        self._rates = np.exp(_steps(math.log(1e-7 / length), 4, _RATE_STEP))
        half = np.tanh(self._rates / 2)[:, None]
        lorentzian = half / (half**2 * (1 - sine) + sine)
        # What the weight 1 − t/length on the lags takes from each decay.
        lost = -np.expm1(-self._rates * length)[:, None] * (1 - half**2) / (2 * length)
        ends = lost * (half**2 * (1 - sine) - sine) * (lorentzian / half) ** 2
        self._decays = np.hstack([(lorentzian - ends).clip(0, length), 1 / half])

    def __call__(self, parameters: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        rates = np.exp(parameters[:, :1]) * self._rates
        excess = np.exp(parameters[:, 1:]) if parameters.shape[1] > 1 else _FLUID_EXPONENT - 1
        shares = rates ** (1 + excess) * np.exp(-rates)
        value = shares @ self._decays
        changes = [-rates, excess * np.log(rates)][: parameters.shape[1]]
        slopes = [(shares * change) @ self._decays / value for change in changes]
        return value[:, :-1] / value[:, -1:], [slope[:, :-1] - slope[:, -1:] for slope in slopes]


class ExponentialDecay:
    """The spectrum of an exponential decay that lasts longer than a step."""

    def __init__(self, spectrum: Spectrum) -> None:
        self._corner = Corner(spectrum)
        self.grid = _product(_steps(1, max(2, math.log(spectrum.length / 8))))

    def __call__(self, parameters: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        value, (slope,) = self._corner(parameters)
        return 1 / value, [-slope]


class Sum:
    """A tail plus a faster part. The last parameter is the logarithm of the ratio of their S(0)."""

    def __init__(self, tail: Tail, fast: Factor, ratios: np.ndarray) -> None:
        self._tail, self._fast = tail, fast
        grids = (tail.grid, fast.grid, ratios[:, None])
        rows = _product(*(np.arange(len(grid)) for grid in grids)).T
        self.grid = np.hstack([grid[row] for grid, row in zip(grids, rows, strict=True)])

    def __call__(self, parameters: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        split = self._tail.grid.shape[1]
        tail, tail_slopes = self._tail(parameters[:, :split])
        fast, fast_slopes = self._fast(parameters[:, split:-1])
        ratio = np.exp(parameters[:, -1:])
        total = tail + ratio * fast
        share = tail / total
        return total / (1 + ratio), [
            *(slope * share for slope in tail_slopes),
            *(slope * (1 - share) for slope in fast_slopes),
            1 / (1 + ratio) - share,
        ]


class SpectrumModel(NamedTuple):
    """S(ω) = S(0) · above / below.

    Attributes:
        size: the parameters that it is charged for. A tail's exponent is free of charge, or a
            wrong fixed one would be extrapolated.
        kind: "rational", "tail", "tail and noise" or "tail and decay".
    """

    above: Factor
    below: Factor
    size: int
    kind: str = "rational"

    @property
    def has_two_rates(self) -> bool:
        """Unless it oscillates."""
        return isinstance(self.below, Resonance)


def models(spectrum: Spectrum) -> list[SpectrumModel]:
    """The ARMA spectra up to order (2, 2), and five with a long-time tail."""
    flat, corner, resonance = Flat(spectrum), Corner(spectrum), Resonance(spectrum)
    fluid, free = (Tail(spectrum, any_exponent=choice) for choice in (False, True))
    noise_ratios, decay_ratios = _steps(-7, 3, 2 * _GRID_STEP), _steps(-3, 3, 1.5 * _GRID_STEP)
    return [
        SpectrumModel(flat, flat, 1),
        SpectrumModel(flat, corner, 2),
        SpectrumModel(corner, flat, 2),
        SpectrumModel(corner, corner, 3),
        SpectrumModel(flat, resonance, 3),
        SpectrumModel(corner, resonance, 4),
        SpectrumModel(resonance, resonance, 5),
        SpectrumModel(fluid, flat, 2, "tail"),
        SpectrumModel(free, flat, 2, "tail"),
        SpectrumModel(Sum(fluid, flat, noise_ratios), flat, 3, "tail and noise"),
        SpectrumModel(Sum(free, flat, noise_ratios), flat, 3, "tail and noise"),
        SpectrumModel(
            Sum(fluid, ExponentialDecay(spectrum), decay_ratios), flat, 4, "tail and decay"
        ),
    ]
