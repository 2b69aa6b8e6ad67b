"""ρ for all pairs of a series' components, by the best means that the data allow."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .checks import data_warnings, too_short
from .modes import modes_of
from .quadrature import quadrature_error
from .reading import Series
from .sharpening import sharpen
from .spectrum import periodograms
from .sums import Integral, integrate
from .window import Choice, choose_window


class Integration(NamedTuple):
    """Time is counted in samples.

    Attributes:
        windowed_error: the standard error that the window alone would have.
        rule_error: the size of the trapezoid rule's error.
    """

    choice: Choice
    integral: Integral
    windowed_error: Tensor
    rule_error: Tensor
    warnings: list[str]

    def symmetric(self) -> Integration:
        choice, integral, ladder = self.choice, self.integral, self.choice.ladder
        value, stderr, values = ((m + m.mT) / 2 for m in (*integral[:2], ladder.values))
        correlation = (choice.correlation + choice.correlation.transpose(0, 1)) / 2
        return self._replace(
            choice=choice._replace(ladder=ladder._replace(values=values), correlation=correlation),
            integral=integral._replace(value=value, stderr=stderr),
        )


def integrated(series: Series, continuous: bool) -> Integration:
    with torch.no_grad():
        choice, spectra = choose_window(series), periodograms(series)
        modes = modes_of(series, choice)
    if modes is None:
        choice, windowed, integral, long_enough = sharpen(series, choice, spectra)
    else:
        with torch.no_grad():
            own, own_spectra = choose_window(modes.series), periodograms(modes.series)
        own, _, best, long_enough = sharpen(modes.series, own, own_spectra)
        choice = own._replace(
            ladder=choice.ladder, correlation=choice.correlation, least_error=choice.least_error
        )
        windowed = integrate(series, choice.window, choice.least_error)
        integral = modes.restored(best, windowed)

    warnings, rule_error = data_warnings(series), torch.zeros_like(integral.stderr)
    if continuous:
        rule_error, unresolved = quadrature_error(series, choice.correlation, spectra, integral)
        warnings += unresolved
    if integral.opening_burst:
        warnings.append("the first points outweigh all the others: discard the initial transient")
    if not long_enough and bool(integral.power.any()):
        warnings.append(too_short(series, choice.window))
    return Integration(choice, integral, windowed.stderr, rule_error, warnings)
