"""The line 2Dt + c through a mean square displacement, and the lag from which it holds.

Generalised least squares, with the covariance of Brownian motion that is seen through noise. That
model only sets the weights and the least error: the slope is unbiased whatever the weights.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._foundation.entries import ENTRIES, of_matrices
from ..sums import upper_bound
from .displacements import Displacements

# Thresholds in standard errors: for any change of slope, and for one that goes on after it.
_DISTANT_CHANGE, _NEXT_CHANGE = 3.1, 1.5
# What hides in the noise is as large as the noise, so the fit starts so many times later.
_MARGIN = 1.3
# The line must be seen to hold over this factor in time.
_LEAST_RANGE = 4
_ITERATIONS = 3
_LAGS_IN_BLOCK = 2
# Fewer groups say too little about their own scatter.
_LEAST_FREEDOM = 6
# Exponents nearer to 1 are the slow approach to diffusion that any liquid shows.
_EXPONENTS = np.r_[np.arange(0.05, 0.901, 0.005), np.arange(1.1, 2.001, 0.005)]
# The χ² by which a line must beat each. Few data cannot tell a line from a power close to it.
_MARGINS = np.where(np.abs(_EXPONENTS - 1) > 0.22, 4, -2)


class FittedLine(NamedTuple):
    """In one coordinate and per frame, so that `slope` is 2D. It is `weights` · squares."""

    slope: float
    intercept: float
    weights: np.ndarray


class LineFits:
    """One line from each lag on, through the mean over the coordinates.

    Attributes:
        unit: what that mean was divided by.
    """

    def __init__(self, moves: Displacements) -> None:
        self.lags, pairs, spanned, squares = (
            part.detach().cpu().numpy()
            for part in (moves.lags, moves.pairs, moves.spanned, moves.squares)
        )
        self.unit = float(squares[0].diagonal().mean()) or 1.0
        self.squares = of_matrices(squares, "mean-diagonal") / self.unit
        scatter = [
            (excess.cpu().numpy() / self.unit, shares.cpu().numpy())
            for excess, shares in moves.scatter
        ]
        self._scatter = {
            entries: [
                (np.moveaxis(of_matrices(excess, entries), (0, 1), (-1, -2)), shares @ shares)
                for excess, shares in scatter
            ]
            for entries in ENTRIES
        }
        # The variance of an entry over that of one typical coordinate.
        shape = squares / (self.unit * np.where(self.squares > 0, self.squares, 1))[:, None, None]
        own = of_matrices(shape, "diagonal")
        products = (own[:, None] * own[:, :, None] + shape**2) / 2
        self._ratios = {
            "all": products,
            "diagonal": own**2,
            "mean-diagonal": np.mean(shape**2, (1, 2)),
        }
        # Taking out the measured drift makes a Brownian bridge of the paths.
        self.times = self.lags * (1 - self.lags / moves.duration)
        self._covariances = _covariances(self.lags, pairs, spanned)
        self.lines = [self._fit(first) for first in range(len(self.lags) - 1)]
        self._block, self._dependence = moves.block / _LAGS_IN_BLOCK, 0.0
        self._dependence = self._measure_dependence()

    def covariance(self, slope: float, intercept: float) -> np.ndarray:
        """Of one coordinate's squares."""
        # Without a floor, data that never move would have no weights.
        slope, noise = max(slope, 1e-6 / self.lags[-1]), max(intercept, 0) / 2
        return self._covariances @ (slope**2, slope * noise, noise**2)

    def _solve(
        self, basis: np.ndarray, first: int, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For curves (..., lag) with an intercept: the weights of both, and the χ² of each."""
        sizes = np.sqrt(covariance.diagonal()[first:])
        values, vectors = np.linalg.eigh(covariance[first:, first:] / np.outer(sizes, sizes))
        whiten = (vectors / np.sqrt(values.clip(1e-9))).T / sizes
        design = np.stack([basis, np.ones_like(basis)], -1)[..., first:, :]
        weights = np.linalg.pinv(whiten @ design) @ whiten
        squares = self.squares[first:]
        misfit = (squares - (design @ weights) @ squares) @ whiten.T
        return weights, np.square(misfit).sum(-1)

    def _fit(self, first: int) -> FittedLine:
        slope, intercept = self.squares[first] / self.lags[first] / 2, self.squares[first] / 2
        for _ in range(_ITERATIONS):
            weights, _ = self._solve(self.times, first, self.covariance(slope, intercept))
            found, intercept = weights @ self.squares[first:]
            # A slope that is lost in the noise is not known to be zero.
            slope = max(found, slope / 10)
        return FittedLine(found, intercept, np.r_[np.zeros(first), weights[0]])

    def variance(
        self, weights: np.ndarray, line: FittedLine, first: int, entries: str
    ) -> tuple[np.ndarray, float]:
        """Of these `entries` of weights · squares, and its degrees of freedom.

        The scatter between tracks allows for particles that differ and for steps that are not
        normal, and that between blocks of time for particles that move together.
        """
        modelled = self._modelled(weights, line, first, entries)
        variance, freedom = modelled, np.inf
        for between_tracks, (excess, concentration) in zip(
            (True, False), self._scatter[entries], strict=True
        ):
            if (spare := 1 / concentration - 1) >= _LEAST_FREEDOM:
                measured = np.square(excess @ weights).sum(-1) / (1 - concentration)
                if between_tracks:
                    variance = np.minimum(variance, upper_bound(measured, spare))
                elif np.abs(weights) @ (self.lags * (self.lags - self._block)) > 0:
                    # Blocks that are shorter than the lags scatter too little.
                    measured = np.maximum(measured, self._dependence * modelled)
                freedom = min(freedom, spare) if (measured > variance).any() else freedom
                variance = np.maximum(variance, measured)
        return variance, freedom

    def _measure_dependence(self) -> float:
        """How much noisier than independent tracks these are, at the last lags that can show it."""
        ratios = []
        for first in np.flatnonzero(self.lags[:-1] <= max(self._block, self.lags[0]))[-3:]:
            line = self.lines[first]
            measured, _ = self.variance(line.weights, line, first, "mean-diagonal")
            ratios.append(
                measured / (self._modelled(line.weights, line, first, "mean-diagonal") or 1)
            )
        return float(np.median(ratios))

    def _modelled(
        self, weights: np.ndarray, line: FittedLine, first: int, entries: str
    ) -> np.ndarray:
        covariance = self.covariance(line.slope, line.intercept)
        return self._ratios[entries][first] * (weights @ covariance @ weights)

    def _change(self, first: int, later: int) -> float:
        """Between the slopes from two lags on, in standard errors."""
        early, late = self.lines[first], self.lines[later]
        # A rough slope is skewed, and a high one has a larger error.
        between = early._replace(slope=max(early.slope, (early.slope + late.slope) / 2))
        variance, _ = self.variance(late.weights - early.weights, between, first, "mean-diagonal")
        return abs(late.slope - early.slope) / (float(np.sqrt(variance)) or 1)

    def choose(self) -> tuple[int, str | None]:
        """The line to report, and why the motion cannot be called diffusive, if so."""
        top, lags = len(self.lines) - 1, self.lags
        plateau = 0
        for first in range(top - 1, -1, -1):
            # A false change costs the more the later it comes.
            limits = np.sqrt(_DISTANT_CHANGE**2 + np.log(lags))
            if any(self._change(first, k) > limits[k] for k in range(first + 1, top + 1)):
                plateau = first + 1
                break
        # Weaker evidence is enough to go on from where the slope is known to change.
        while 0 < plateau < top and self._change(plateau, min(plateau + 2, top)) > _NEXT_CHANGE:
            plateau += 1
        chosen = min(int(np.searchsorted(lags, _MARGIN * lags[plateau])), top) if plateau else 0
        line = self.lines[chosen]
        if line.slope * lags[-1] <= line.intercept:
            return chosen, "levels off, as for particles that are caged, wrapped or lost in noise"
        if plateau and self._fits_a_power(plateau):
            exponent = np.log(self.squares[chosen] / self.squares[0]) / np.log(
                lags[chosen] / lags[0]
            )
            return chosen, f"grows as t^{exponent:.2f} at first, and may well go on so"
        if not top or (plateau and _LEAST_RANGE * lags[plateau] > lags[-1]):
            return chosen, "has not been seen to become a line"
        return chosen, None

    def _fits_a_power(self, plateau: int) -> bool:
        """Any slope seems to settle once its noise is large, so the line must beat these."""
        line, lags = self.lines[plateau], self.lags
        first = int(np.searchsorted(lags, lags[plateau] / _LEAST_RANGE))
        covariance = self.covariance(line.slope, line.intercept)
        measured, _ = self.variance(line.weights, line, plateau, "mean-diagonal")
        covariance *= measured / (line.weights @ covariance @ line.weights)
        powers = lags ** _EXPONENTS[:, None]
        bridged = powers * (1 - (1 - self.times / lags) ** (2 - _EXPONENTS[:, None]).clip(0.1))
        _, misfits = self._solve(bridged, first, covariance)
        _, own = self._solve(self.times, plateau, covariance)
        return bool((misfits - _MARGINS).min() < own + plateau - first - 1)


def _covariances(lags: np.ndarray, pairs: np.ndarray, spanned: np.ndarray) -> np.ndarray:
    """Twice the summed squares of the displacements' covariances, by (lag, lag, term).

    The terms are the factors of slope², slope · noise and noise², for the noise's variance.
    """
    short = np.minimum.outer(lags, lags)
    long = np.maximum.outer(lags, lags)
    same = np.eye(len(lags))
    complete = np.stack([short**2 * long - (short**3 - short) / 3, 4 * short, 4 + 2 * same])
    # With frames missing, displacements that share an end count for more than the others.
    one_end = np.stack([2 * short**2, 4 * short, np.full_like(short, 4)])
    both_ends = np.stack([short**2, 4 * short, np.full_like(short, 4)])
    rarity = spanned / pairs
    of_frames = np.sqrt(rarity.min()) - 1
    gaps = of_frames * one_end + same * (rarity - 1 - 2 * of_frames).clip(0) * both_ends
    return np.moveaxis(2 * (complete + gaps) / np.maximum.outer(spanned, spanned), 0, -1)
