"""A discretisation's bias, from the changes that doubling it once and twice makes.

An error e of order k changes by (q − 1)e and then by q(q − 1)e, with q = 2ᵏ. Sharp coefficients and
rough observables lower the order, so q is measured: each candidate counts by how well it fits.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._estimators.settings import STRIDE_CORRECTION
from .._estimators.tally import Change
from .._results.evidence import ErrorTerm

# From an error that hardly falls, and is ten times its change, to one that falls spectrally.
_ORDERS = (0.14, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 3, 4, 6)
# Before any measurement the expected order has this weight, a higher one 1, and a lower one the
# square of its q − 1 over the expected one's, so that noise alone cannot make the bias large.
_EXPECTED_WEIGHT = 4.0
# An interval must cover a bias, not match it: allow for the next order, and for its noise.
# That of a step's bias counts in full, but only this share of it is acted on.
_MARGIN, _NOISE_SHARE = 1.25, 0.5
# A change is certain at this many standard errors.
_CERTAIN = 2.5
# Of an error of order 2 that is taken off, this share no longer counts as bias. It is taken off
# only where the second change is four times the first, to within noise and the second share.
_REMOVED, _MISFIT = 0.85, 0.3
# What is then left of the stride's error has order 4 at best, and 1.5 for an indicator.
_SMOOTH_STRIDE_ORDER, _ROUGH_STRIDE_ORDER, _ROUGH_REST = 3.0, 1.5, 2
# Polynomials through the reads have order 6, but may not have reached it at twice the stride. The
# correlation of an indicator falls like a root.
_SMOOTH_ORDER, _ROOT_ORDER = 4, 0.5


@dataclass(frozen=True, kw_only=True)
class Bias(ErrorTerm):
    """With the parts of its bound that are likely and certain, and the order at which it falls.

    What is not certain falls with more replicas.
    """

    likely: Tensor
    certain: Tensor
    order: Tensor

    @classmethod
    def measured(cls, name: str, size: Tensor, noise: Tensor, order: Tensor, known: Tensor) -> Bias:
        """`known` is a size that it has at least, whatever the noise."""
        size, likely, certain = ((size - n * noise).maximum(known) for n in (0, 1, _CERTAIN))
        return cls(name, size, likely=likely, certain=certain, order=order)

    @classmethod
    def falling(cls, name: str, size: Tensor) -> Bias:
        """One of which nothing is certain."""
        return cls(name, size, likely=size, certain=0 * size, order=torch.full_like(size, math.inf))

    def changed(self, change: Callable[[Tensor], Tensor]) -> Bias:
        """In all three sizes."""
        size, likely, certain = map(change, (self.size, self.likely, self.certain))
        return replace(self, size=size, likely=likely, certain=certain)

    @property
    def is_open(self) -> Tensor:
        """Where the error was not seen to fall with the step, so that `size` is no bound."""
        return self.order < _ORDERS[1]


def _two_orders(first: Change, second: Change, q: float, other: float) -> Change:
    """The error, if it is the sum of two parts that a doubling multiplies by `q` and by `other`."""
    lead, divisor = q + other - 1, (q - 1) * (other - 1)
    mean, stderr = lead * first.mean - second.mean, (lead * first.stderr).hypot(second.stderr)
    return Change(mean / divisor, stderr / divisor)


def measured_bias(
    first: Change, second: Change | None, expected: float, highest: float, lowest: float = 0
) -> Bias:
    """`expected` is the order to assume while noise hides it. None above `highest` is relied on."""
    orders = first.mean.new_tensor(_ORDERS)[:, None]
    q, usual, top = 2**orders, 2.0**expected, 2.0**highest
    prior = (
        ((q - 1) / (usual - 1)).clamp_max(1).square().where(orders != expected, _EXPECTED_WEIGHT)
    )
    prior = prior * (orders >= lowest)
    change, floor = Change(*(part.expand(len(q), -1) for part in first)), 0 * first.mean
    weights = prior / prior.sum()
    if second is not None:
        # Least squares for the first change, given q.
        variance = ((q * first.stderr).square() + second.stderr.square()).clamp_min(1e-300)
        misfit = second.mean - q * first.mean
        gain = q * first.stderr.square() / variance
        change = Change(first.mean + gain * misfit, first.stderr * second.stderr / variance.sqrt())
        weights = (prior.log() - (misfit.square() / variance).clamp_max(1e300) / 2).softmax(0)
        # A part of lower order hides behind a part of the highest, and one of higher can cancel it.
        lower, higher = (_two_orders(first, second, top, other) for other in (top**0.5, top**2))
        hidden = lower.beyond_chance(_CERTAIN) * (lower.mean * first.mean > 0)
        floor = _MARGIN * hidden.maximum(higher.beyond_chance(_CERTAIN))
    factors = weights / (q.clamp_max(top) - 1)
    size, noise = (factors * change.beyond_noise()).sum(0), (factors * change.stderr).sum(0)
    # While noise hides the order, a high one that it may have says nothing of the error.
    noise = noise.maximum(change.stderr[_ORDERS.index(expected)] / (usual - 1))
    order = (weights * orders.clamp_max(highest)).sum(0).expand_as(size)
    bias = Bias.measured(
        "time step", _MARGIN * size + _NOISE_SHARE * noise, _MARGIN * noise, order, floor
    )
    return replace(bias, size=bias.size.maximum(_MARGIN * size + noise))


def extrapolated(first: Change, second: Change, bias: Bias) -> tuple[Tensor, Bias]:
    """For a step of order 2: the error to take off the result, and what is left of its `bias`."""
    variance = ((4 * first.stderr).square() + second.stderr.square()).clamp_min(1e-300)
    misfit = second.mean - 4 * first.mean
    error = (first.mean + 4 * first.stderr.square() / variance * misfit) / 3
    noise = first.stderr * second.stderr / variance.sqrt() / 3
    fits = misfit.abs() <= _CERTAIN * variance.sqrt() + _MISFIT * second.mean.abs()
    error = error * (fits & (error.abs() > noise))
    left = bias.changed(lambda size: (size - _REMOVED * error.abs()).clamp_min(0))
    return error, replace(left, size=left.size.maximum(noise))


def stride_bias(first: Change, second: Change | None, first_read: Tensor) -> Bias:
    """What is left of the trapezoid rule's error, once its part of order 2 has been taken off.

    No order is below 1, where the rest equals what doubling the stride changes in it. That order
    belongs to a correlation that is gone by the next read, and leaves only the term `first_read`.
    """

    def of_an_exponential(size: Tensor) -> Tensor:
        """Its rest follows from how large the change is beside that term."""
        return size * ((size / first_read).nan_to_num(0).square() / STRIDE_CORRECTION).clamp_max(1)

    smooth = of_an_exponential(first.beyond_noise())
    order = torch.where(smooth > 0.9 * first.beyond_noise(), 1.0, _SMOOTH_STRIDE_ORDER).to(smooth)
    if second is None:
        certain = of_an_exponential((first.mean.abs() - _CERTAIN * first.stderr).clamp_min(0))
        return Bias("stride", smooth, likely=smooth, certain=certain, order=order)
    rest = Change((first.mean * 4 - second.mean) / 3, (first.stderr * 4).hypot(second.stderr) / 3)
    size, noise = rest.beyond_chance(), rest.stderr
    # A rest well above the exponential's comes from a rough observable.
    order = order.where(size < _ROUGH_REST * smooth, _ROUGH_STRIDE_ORDER)
    unseen = smooth.minimum(noise).maximum(_NOISE_SHARE**2 * noise)
    return Bias.measured("stride", _MARGIN * size + unseen, _MARGIN * noise, order, 0 * size)


def interpolation_bias(first: Change, second: Change | None) -> Bias:
    """Of polynomials through the reads.

    At four times the stride they may miss an oscillation altogether, which looks like a low order.
    So that widens the bound, but the stride is cut as if the error fell faster.
    """
    bias = measured_bias(first, second, _SMOOTH_ORDER, _SMOOTH_ORDER, _ROOT_ORDER)
    return replace(bias, name="stride", order=bias.order.clamp_min(_SMOOTH_ORDER / 2))


def unbounded(where: Tensor) -> ErrorTerm:
    return ErrorTerm("unbounded", torch.where(where, math.inf, 0).double())
