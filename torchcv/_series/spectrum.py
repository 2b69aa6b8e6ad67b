"""The periodogram of one component, in bins that widen with frequency."""

from __future__ import annotations

import numpy as np
from torch import Tensor
from torch.fft import rfft

from .reading import Series

# Rounding the bins to this share of their standard error loses nothing. It makes the fitted
# weights piecewise constant in the data, as the window is, so gradients can hold them fixed.
_RESOLUTION = 0.05
# Of the mean power. Less is the rounding error of the transform.
_LEAST_POWER = 1e-30
# Times the fourth root of the samples. A bin's curvature error falls as its width squared, so this
# keeps it at a quarter of the noise for a resonance of quality 5, where it was found largest.
_BINS_PER_CELL = 0.36


def periodograms(series: Series) -> Tensor:
    """S(ω) by (component, frequency), averaged over the replicas. S(0) is 2ρ."""
    total = series.scale.new_zeros(series.components, series.length // 2 + 1)
    for chunk in series.chunks():
        modes = rfft(chunk)
        total += (modes.real.square() + modes.imag.square()).sum(0)
    return total / series.samples


class Spectrum:
    """A periodogram in units of its mean. Successive bins form cells of half an octave.

    Attributes:
        power, freedom: each bin is S(ω) χ² / freedom, for Gaussian data.
        sine: the mean of sin²(ω/2) in each bin.
        rounded: `power`, as the fits see it.
        cells: the first bin of each cell.
        bin_of: the bin of each frequency.
    """

    def __init__(self, periodogram: np.ndarray, length: int, replicas: int, means: int) -> None:
        self.length, self.samples = length, length * replicas
        order = np.arange(len(periodogram))
        # A real mode has one degree of freedom, and centring takes one for each of the `means`.
        modes = self._modes = np.where(2 * order % length == 0, 1.0, 2.0) * replicas
        self.mode_freedom = modes - means * (order == 0)
        self.unit = float(modes @ periodogram / modes.sum())
        self.mode_power = periodogram / self.unit * modes / self.mode_freedom.clip(1)

        per_cell = max(2, round(_BINS_PER_CELL * self.samples ** (1 / 4)))
        depth = np.floor(2 * per_cell * np.log2(order[-1] / order.clip(0.5))).astype(int)
        opens = np.diff(depth, prepend=-1) != 0
        self.bin_of = opens.cumsum() - 1
        self.cells = np.flatnonzero(np.diff(depth[opens] // per_cell, prepend=-1))

        def mean(values: np.ndarray) -> np.ndarray:
            return np.bincount(self.bin_of, self.mode_freedom * values) / self.freedom.clip(1)

        self.freedom = np.bincount(self.bin_of, self.mode_freedom)
        self._mode_sine = np.sin(np.pi * order / length) ** 2
        self.sine = mean(self._mode_sine)
        self.power = mean(self.mode_power).clip(_LEAST_POWER)
        step = _RESOLUTION * np.sqrt(2 / self.freedom.clip(1))
        self.rounded = np.exp(np.round(np.log(self.power) / step) * step)

    def mode_weights(self, weights: np.ndarray) -> np.ndarray:
        """The filter for which the mean of x · filtered x is `unit` · Σ weights · power.

        Its constant mode must still be corrected for centring.
        """
        per_mode = (weights / self.freedom.clip(1))[self.bin_of] * self.mode_freedom
        return per_mode * self._modes.sum() / self._modes

    def unbinned(self, curve: np.ndarray) -> np.ndarray:
        """A smooth spectrum at every frequency, from its values in the bins."""
        return np.exp(np.interp(self._mode_sine, self.sine, np.log(curve)))
