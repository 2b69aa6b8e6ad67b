"""What every estimator returns."""

from __future__ import annotations

import dataclasses
import functools
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor

from .._foundation import arguments
from . import arithmetic, combining, printing
from .complex_values import parts_of
from .evidence import Evidence, total_bias
from .record import MOST_FREEDOM, Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


E = TypeVar("E", bound="Estimate")


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Record):
    """A transport coefficient with its errors, as float64 tensors of one shape.

    It prints as value ± (stderr + bias), and a format such as `.3f` applies to both numbers.
    Indexing it like a tensor, scaling or shifting it by a number or an array, and dividing one by
    it, give another `Estimate`, whose errors, plot and gradient follow. The constant may require a
    gradient too. Where `value` is complex, the errors bound the modulus of what it is off by, and
    `real` and `imag` have errors of their own.

    Attributes:
        value: the estimate; `value[i, j]` pairs fᵢ at time 0 with gⱼ at time t.
        stderr: its standard error, of the dynamic and static parts together.
        bias: the size of the systematic errors that were measured, zero if none was, and infinite
            where one is known to exist and could not be bounded.
        static: the part of `value` that comes from the control alone, and from any shift.
        variance: of one replica's dynamic part.
        converged: False if it came with a warning.
        time: the upper limit of the time integral that was really used.
        replicas: the number of trajectories behind `value`.
        settings: everything else that was given or chosen, by name.
        history: the estimate against the upper limit of the integral.
        control: the `Control` that was used, to warm-start another call with.
        axes: a `name` and `values` for each leading axis that is labelled, as by a sweep,
            frequencies or lags. Such a result prints as a table and plots as a curve.

    Example:
        >>> import numpy as np, torchcv as cv
        >>> result = cv.from_series(np.random.default_rng(0).standard_normal((5000, 4, 2)))
        >>> print(f"{1 - 4 * result[0, 0]:.0f}".split()[0])
        -1
    """

    # NumPy then leaves `array * result` to this class.
    __array_ufunc__ = None

    def __post_init__(self) -> None:
        # torch takes whatever can be indexed for a sequence, so one number must not have the method.
        kind = _plain_kind(self)
        object.__setattr__(self, "__class__", _indexable(kind) if self.value.ndim else kind)

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (_plain_kind(self),), self.__dict__

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()

    @property
    def backend(self) -> str | None:
        """The back end that ran the trajectories."""
        return self.settings.get("backend")

    @property
    def real(self: E) -> E:
        """The real part."""
        return parts_of(self)[0]

    @property
    def imag(self: E) -> E:
        """The imaginary part, which is zero if the result is real."""
        return arithmetic.real_and_imaginary(self)[1]

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The confidence interval (low, high): Student's, widened by `bias` on both sides.

        For a complex result they are corners, made of the intervals of both parts.

        Args:
            level: the chance that it holds the truth, for each entry alone.

        Example:
            >>> import torchcv as cv
            >>> system = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
            >>> f = lambda x: x[..., 0]
            >>> low, high = cv.estimate(system, f, rtol=0.02, seed=0).interval(0.9999)
            >>> bool(low < 1 < high)
            True
        """
        from scipy.special import stdtrit

        level = arguments.positive("level", level)
        if level >= 1:
            raise ValueError(f"level must lie between 0 and 1, found {level}")
        if self.value.is_complex():
            low, high = map(torch.complex, self.real.interval(level), self.imag.interval(level))
            return low, high
        quantile = float(stdtrit(min(self._freedom, MOST_FREEDOM), (1 + level) / 2))
        reach = quantile * self.stderr + self.bias
        return self.value - reach, self.value + reach

    def merge(self, *others: Estimate) -> Estimate:
        """Pool estimates of one quantity.

        Args:
            others: of the same shape, from other seeds.

        Example:
            >>> import torchcv as cv
            >>> system = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
            >>> f = lambda x: x[..., 0]
            >>> a, b = (cv.estimate(system, f, rtol=0.02, seed=seed) for seed in (0, 1))
            >>> bool(a.merge(b).stderr < a.stderr)
            True
        """
        return combining.merged(self, *others)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw what to check before trusting the number, and return the matplotlib figure.

        Each row shows one entry: its correlation, which must have died out within the window;
        its running integral, which must be level there; and what its error is made of. Of more
        than four entries, the largest and the least certain are drawn. `result[i, j].plot()`
        draws any other. A result with labelled `axes` is drawn as curves along the last of them.

        Args:
            path: a file to save the figure in, whose suffix gives the format.

        Example:
            >>> import torchcv as cv
            >>> system = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
            >>> figure = cv.estimate(system, lambda x: x[..., 0], rtol=0.02, seed=0).plot()
        """
        from . import plotting

        return plotting.draw(self).saved(path)

    if TYPE_CHECKING:

        def __getitem__(self: E, index: Any) -> E: ...

    def __iter__(self: E) -> Iterator[E]:
        if not self.value.ndim:
            raise TypeError("a result that is one number cannot be iterated over")
        return (self[row] for row in range(len(self.value)))

    def __add__(self: E, constant: Any) -> E:
        return arithmetic.shifted(self, constant, torch.add)

    def __sub__(self: E, constant: Any) -> E:
        return arithmetic.shifted(self, constant, torch.sub)

    def __rsub__(self: E, constant: Any) -> E:
        return -self + constant

    def __mul__(self: E, constant: Any) -> E:
        return arithmetic.scaled(self, constant, torch.mul)

    def __truediv__(self: E, constant: Any) -> E:
        return arithmetic.scaled(self, constant, torch.div)

    def __rtruediv__(self: E, constant: Any) -> E:
        return arithmetic.inverted(self) * constant

    def __neg__(self: E) -> E:
        return self * -1

    __radd__, __rmul__ = __add__, __mul__

    def __float__(self) -> float:
        if self.value.is_complex():
            raise TypeError("a complex result is no float: take its real or imag")
        return float(self.value.detach())

    def __complex__(self) -> complex:
        return complex(self.value.detach())

    def __format__(self, spec: str) -> str:
        return printing.table(self, spec) if spec else str(self)

    def __repr__(self) -> str:
        return printing.as_text(self)

    def _repr_html_(self) -> str:
        return printing.as_html(self)


@functools.cache
def _indexable(kind: type) -> type:
    members = {"__getitem__": arithmetic.picked, "__module__": kind.__module__, "_plain": kind}
    return type(kind.__name__, (kind,), {**members, "__doc__": kind.__doc__})


def _plain_kind(estimate: Estimate) -> type:
    return vars(type(estimate)).get("_plain", type(estimate))


def with_freedom(estimate: E, freedom: float) -> E:
    """A copy whose standard error has these degrees of freedom."""
    return dataclasses.replace(estimate, _freedom=freedom)


def with_evidence(estimate: E, evidence: Evidence) -> E:
    """A copy that prints and plots this evidence."""
    return dataclasses.replace(estimate, _evidence=evidence)


def from_evidence(
    kind: type[E], value: Tensor, stderr: Tensor, evidence: Evidence, replicas: int, **fields: Any
) -> E:
    """One with no static part. Its bias, and whether it has converged, follow from the evidence."""
    return kind(
        value=value,
        stderr=stderr,
        bias=total_bias(evidence.errors),
        static=torch.zeros_like(value),
        variance=replicas * stderr.square(),
        converged=not evidence.warnings,
        replicas=replicas,
        _evidence=evidence,
        **fields,
    )
