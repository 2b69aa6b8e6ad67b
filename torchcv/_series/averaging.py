"""ρ of one component from model spectra, averaged over the models and over their cutoffs."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .shapes import models
from .spectrum import Spectrum
from .whittle import Fits, fit


class Penalties(NamedTuple):
    """What each feature of a fit adds to its deviance; its weight is exp(−total / 2).

    Attributes:
        parameter: for each that the model is charged for.
        cell: for each cell above the cutoff, whose level is left free.
        cutoff: for having a cutoff at all.
        roughness: for each factor of e in its variance.
        kinds: for each kind of model.
    """

    parameter: float
    cell: float
    cutoff: float
    roughness: float
    kinds: dict[str, float]

    def towards(self, other: Penalties, share: float) -> Penalties:
        def between(mine: float, theirs: float) -> float:
            return mine + share * (theirs - mine)

        return Penalties(
            between(self.parameter, other.parameter),
            between(self.cell, other.cell),
            between(self.cutoff, other.cutoff),
            between(self.roughness, other.roughness),
            {kind: between(price, other.kinds[kind]) for kind, price in self.kinds.items()},
        )


# These priors were set on simulated series; profiles/series_calibration.py checks them.
# The value is frugal: a rough fit or an extrapolated tail costs much when it is wrong.
_FOR_THE_VALUE = Penalties(
    parameter=4,
    cell=3,
    cutoff=2,
    roughness=1.5,
    kinds={"rational": 0, "tail": 6, "tail and noise": 8, "tail and decay": 8},
)
# In few samples a real slow part leaves little evidence, and a false one costs less beside the
# noise. Between these two sizes the prices are interpolated.
_FEW_SAMPLES, _MANY_SAMPLES = 1024, 8192
_FOR_THE_VALUE_OF_FEW = Penalties(
    parameter=2,
    cell=3,
    cutoff=2,
    roughness=0,
    kinds={"rational": 0, "tail": 10, "tail and noise": 12, "tail and decay": 12},
)
# The error is wary: it must reach whatever the data do not rule out, and tails hide best.
_FOR_THE_ERROR = Penalties(
    parameter=5,
    cell=4,
    cutoff=6,
    roughness=0,
    kinds={"rational": 0, "tail": -1.5, "tail and noise": 8, "tail and decay": -5},
)
# Data that span few correlation times say little about shape. At this relative variance of the
# value, the error pays half for a cutoff.
_SCANT_VARIANCE = 0.06
# In short data a tail of several times the value can mimic any decay. Beyond this multiple it pays
# the price times the square of the logarithm.
_PLAUSIBLE_TAIL, _TALL_TAIL_PRICE = 1.8, 12
# A "tail and decay" has a fixed exponent, so what it extrapolates is uncertain by this share.
_EXPONENT_ERROR = 0.5
_LEAST_SHARE_OF_BEST = 0.05
_LEVEL, _NORMAL_QUANTILE = 0.95, 1.96

# A simple model counts if it costs at most this much more than the best. It is an oscillation if
# its spectrum peaks this far above the lowest frequency.
_AS_GOOD, _PEAK = 6, 3

_LEAST_CELLS = 4
_LEAST_FREEDOM_PER_PARAMETER = 6
# Variances of log S(0): rougher fits may not enter the value, or the error.
_ROUGHEST_VALUE, _ROUGHEST_ERROR = 0.25, 1.0
# S(0) beyond this factor from the fit at the lowest frequency rests on no data.
_LONGEST_LEAP = 3
# Chances below which the best fit is rejected. A rejection by chance costs much precision.
_LEAST_PLAUSIBLE_FIT = 1e-6
_FALSE_ECHO_RATE = 1e-3


class ModelAverage(NamedTuple):
    """A filter that gives S(0), with errors for Gaussian data in the units of ρ.

    Attributes:
        noise: the standard error of that filter, were it fixed and right.
        stderr: the same with the uncertainty about the model and the cutoff.
        relative_variance: (noise / ρ)².
        tail_share: the weight of the power laws, which allow for a replica's ends themselves.
        simple: whether one decay or one oscillation, with white noise, explains all frequencies.
    """

    filter: np.ndarray
    noise: float
    stderr: float
    relative_variance: float
    tail_share: float
    simple: bool


class Candidates(NamedTuple):
    """Every model below every cutoff. Fields have the axes (model, cutoff, ...) or broadcast so.

    Attributes:
        judged: the fits on each band, whose deviance counts.
        used: the fits that give the values. A model fails just above its cutoff and is biased just
            below, so they have the next narrower band, unless there is no cutoff.
        levels: S(0).
        free_cells: how many cells lie above the cutoff.
        sound: whether a fit has settled, on enough data.
        simple: whether it has no cutoff, and just one decay or one oscillation.
    """

    judged: Fits
    used: Fits
    levels: np.ndarray
    bands: np.ndarray
    free_cells: np.ndarray
    sizes: np.ndarray
    kinds: np.ndarray
    sound: np.ndarray
    simple: np.ndarray

    def costs(self, prices: Penalties, roughest: float) -> np.ndarray:
        total = (
            self.judged.deviance
            + prices.parameter * self.sizes
            + prices.cell * self.free_cells
            + prices.cutoff * (self.free_cells > 0)
            + prices.roughness * np.log(self.used.variance)
            + np.vectorize(prices.kinds.get, otypes=[float])(self.kinds)
        )
        return np.where(self.sound & (self.used.variance < roughest), total, np.inf)


def model_average(spectrum: Spectrum) -> ModelAverage | None:
    """None if no model describes the low frequencies."""
    if len(spectrum.cells) < _LEAST_CELLS:
        return None
    candidates = _fit_all(spectrum)
    plenty = np.interp(np.log(spectrum.samples), np.log([_FEW_SAMPLES, _MANY_SAMPLES]), [0, 1])
    prices = _FOR_THE_VALUE_OF_FEW.towards(_FOR_THE_VALUE, plenty)
    costs = candidates.costs(prices, _ROUGHEST_VALUE)
    if np.isinf(costs.min()) or _is_rejected(spectrum, candidates, int(costs.argmin())):
        return None
    shares = np.exp((costs.min() - costs) / 2)
    shares *= shares > _LEAST_SHARE_OF_BEST
    shares /= shares.sum()

    # A fit that is too rough to give the value may still tell the shape.
    as_good = candidates.costs(prices, _ROUGHEST_ERROR) < costs.min() + _AS_GOOD
    used, level = candidates.used, float((shares * candidates.levels).sum())
    spreads = np.tensordot(shares, used.weights * used.curves, 2)
    noise = math.sqrt(2 * (spreads**2 / spectrum.freedom.clip(1)).sum())
    return ModelAverage(
        filter=spectrum.mode_weights(np.tensordot(shares, used.weights, 2)),
        noise=noise * spectrum.unit / 2,
        stderr=max(noise, _error(candidates, level, noise)) * spectrum.unit / 2,
        relative_variance=(noise / level) ** 2,
        tail_share=float((shares * (candidates.kinds != "rational")).sum()),
        simple=bool((as_good & candidates.simple).any()),
    )


def _fit_all(spectrum: Spectrum) -> Candidates:
    ends = np.append(spectrum.cells, len(spectrum.power))[_LEAST_CELLS:]
    bands = np.arange(len(spectrum.power)) < ends[:, None]
    family = models(spectrum)
    judged = Fits(*map(np.array, zip(*(fit(m, spectrum, bands) for m in family), strict=True)))
    cutoffs = np.arange(len(ends))
    free_cells = cutoffs[::-1]
    narrower = np.where(free_cells > 0, (cutoffs - 1).clip(0), cutoffs)
    used = Fits(*(field[:, narrower] for field in judged))
    levels = used.weights @ spectrum.rounded
    leaps = levels / used.curves[..., 1]
    sound = (
        used.settled
        & ((bands @ spectrum.freedom)[narrower] >= _LEAST_FREEDOM_PER_PARAMETER * used.parameters)
        & (cutoffs + _LEAST_CELLS > used.parameters + 1)
        & (leaps < _LONGEST_LEAP)
        & (leaps > 1 / _LONGEST_LEAP)
    )
    sizes, kinds = np.array([[m.size] for m in family]), np.array([[m.kind] for m in family])
    one_rate = np.array([[not m.has_two_rates] for m in family])
    peaked = used.curves.max(-1) > _PEAK * used.curves[..., 1]
    simple = (kinds == "rational") & (free_cells == 0) & (one_rate | peaked)
    return Candidates(judged, used, levels, bands, free_cells, sizes, kinds, sound, simple)


def _error(candidates: Candidates, level: float, noise: float) -> float:
    """The standard error whose interval about `level` reaches 95% of the candidates' weight."""
    levels, used = candidates.levels, candidates.used
    excess = np.log((levels / (_PLAUSIBLE_TAIL * level)).clip(1)) * (candidates.kinds != "rational")
    discount, full = 1 + (noise / level) ** 2 / _SCANT_VARIANCE, _FOR_THE_ERROR
    prices = full._replace(cell=full.cell / discount, cutoff=full.cutoff / discount)
    costs = candidates.costs(prices, _ROUGHEST_ERROR) + _TALL_TAIL_PRICE * excess**2
    extrapolated = (levels - used.curves[..., 1]) * (candidates.kinds == "tail and decay")
    deviations = np.hypot(levels * np.sqrt(used.variance), _EXPONENT_ERROR * extrapolated)
    kept = np.isfinite(costs)
    weights = np.exp((costs.min() - costs[kept]) / 2)
    return _reach(weights, levels[kept] - level, deviations[kept]) / _NORMAL_QUANTILE


def _is_rejected(spectrum: Spectrum, candidates: Candidates, best: int) -> bool:
    from scipy.special import chdtrc

    fits, index = candidates.judged, divmod(best, len(candidates.bands))
    spare_cells = index[1] + _LEAST_CELLS - fits.parameters[index]
    misfit = chdtrc(spare_cells, fits.deviance[index]) < _LEAST_PLAUSIBLE_FIT
    return misfit or _leaves_an_echo(spectrum, fits.curves[index], candidates.bands[index[1]])


def _reach(weights: np.ndarray, means: np.ndarray, deviations: np.ndarray) -> float:
    """Half the width of the interval about zero that holds 95% of a mixture of normal laws."""
    from scipy.optimize import brentq
    from scipy.special import ndtr

    def excess(log_reach: float) -> float:
        reach = math.exp(log_reach)
        inside = ndtr((reach - means) / deviations) - ndtr((-reach - means) / deviations)
        return weights @ inside / weights.sum() - _LEVEL

    bounds = np.log([deviations.min(), (np.abs(means) + 3 * deviations).max()])
    return math.exp(brentq(excess, *bounds, xtol=1e-6))


def _leaves_an_echo(spectrum: Spectrum, curve: np.ndarray, band: np.ndarray) -> bool:
    """Whether the fit leaves a ripple across its band, too fine for the cells to show."""
    count = int(band[spectrum.bin_of].sum())
    fitted = spectrum.unbinned(curve)[:count]
    residuals = (spectrum.mode_power[:count] / fitted - 1) * np.sqrt(spectrum.mode_freedom[:count])
    # A sharp line is no echo: it has few large residuals, in one half of the band.
    residuals = (residuals / math.sqrt(2)).clip(-3, 3)
    lower = np.arange(count) < count // 2
    halves = np.fft.rfft([residuals * lower, residuals * ~lower], spectrum.length).real
    scores = halves.sum(0) / math.sqrt(count / 2)
    shared = halves.prod(0) > (halves.sum(0) / 3) ** 2
    return bool((scores[shared] ** 2 > 2 * math.log(count / _FALSE_ECHO_RATE)).any())
