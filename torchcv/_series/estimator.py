"""Transport coefficients from stored time series."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._foundation.docstrings import with_shared_arguments
from .._foundation.entries import shape_of
from .._foundation.entry import entry_point
from .._results.combining import merged, stacked
from .._results.complex_values import complex_of
from .._results.evidence import Curve, ErrorTerm, Evidence, History
from .._results.record import OF_F, evidence_of, labelled
from .._results.result import Estimate, from_evidence, with_freedom
from .checks import announce
from .curves import lag_curves
from .frequencies import spectrum_of
from .given import remainder
from .integration import integrated
from .lagged import checked_points, curve_estimate
from .reading import Series, checked_spacing
from .sums import Integral
from .window import Choice

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SeriesEstimate(Estimate):
    """An `Estimate` from stored series, with two more tensors, one entry for each component of f.

    Attributes:
        correlation_time: τ = ∫₀^∞ C(t) dt / C(0) of f, in the units of `dt`. It is τ for
            C = exp(−t/τ), dt/2 for independent samples, and zero for a constant.
        effective_sample_size: samples · dt / 2τ, the number of independent samples that would
            give the mean of f as precisely. A τ below its standard error is raised to that error
            here. A constant among other components counts all its samples, and one alone none.
    """

    correlation_time: Tensor = field(metadata=OF_F)
    effective_sample_size: Tensor = field(metadata=OF_F)

    def merge(self, *others: Estimate) -> Estimate:
        """Pool estimates from independent series, in proportion to the time that each covers."""
        parts = [part for part in (self, *others) if isinstance(part, SeriesEstimate)]
        if len(parts) <= len(others):
            return _plain(merged(self, *others))
        # Weights from the errors would favour the parts that came out low.
        durations = [part.settings["samples"] * part.settings["dt"] for part in parts]
        pooled = merged(self, *others, weights=durations)
        times = (span * part.correlation_time for span, part in zip(durations, parts, strict=True))
        sizes = (part.effective_sample_size for part in parts)
        total_time, total_size = (
            torch.stack([term.to(self.value) for term in terms]).sum(0) for terms in (times, sizes)
        )
        steps = {part.settings["dt"] for part in parts}
        samples = sum(part.settings["samples"] for part in parts)
        return dataclasses.replace(
            pooled,
            variance=pooled.replicas * pooled.stderr.square(),
            time=max(part.time for part in parts),
            settings={
                "dt": steps.pop() if len(steps) == 1 else sum(durations) / samples,
                "samples": samples,
            },
            correlation_time=total_time / sum(durations),
            effective_sample_size=total_size,
        )


@entry_point
@with_shared_arguments
def from_series(
    f: Tensor | ArrayLike,
    g: Tensor | ArrayLike | None = None,
    *,
    dt: float | None = None,
    entries: str = "all",
    given: Tensor | ArrayLike | None = None,
    frequencies: Tensor | ArrayLike | None = None,
    device: torch.device | str | None = None,
) -> Any:
    """ρ = ∫₀^∞ E[f(0) g(t)] dt from stationary series, centred, by the trapezoid rule.

    The window and the model spectrum are chosen from the data. Where the series is too short,
    stored too rarely, drifts, has no variance, or has replicas that disagree, stand still or
    repeat each other, a warning names the cause and `converged` is False.

    Args:
        f: shaped (time,), (time, replicas) or (time, replicas, m), with independent replicas.
        g: sampled at the same times, by default f. `value[i, j]` pairs fᵢ with a later gⱼ.
        dt: the time between samples of a continuous process; `bias` is then the error of the
            trapezoid rule. Without it the series is a discrete chain, whose ρ is the sum itself.
        given: other fluxes, shaped like f with any m, whose best multiple is taken out. The result
            is the Schur complement of the symmetric matrix, as for heat conduction in a mixture.
        frequencies: angular ones, up to π/dt. The value is then ∫₀^∞ e^{iωt} E[f(0) g(t)] dt,
            complex, along a new first axis.
        device: where to compute, by default where the tensors are.

    Returns:
        An `Estimate` of shape () or (m, n). Without `frequencies` it also has the
        `correlation_time` and the `effective_sample_size` of each component of f. If a series
        requires a gradient, those two and `value` carry it at the chosen weights.

    Example:
        >>> import numpy as np, torchcv as cv
        >>> draws = np.random.default_rng(0).standard_normal((5000, 4))
        >>> print(f"{cv.from_series(draws).value:.1f}")
        0.5
    """
    step = None if dt is None else checked_spacing(dt)
    series, inexact = _prepared(f, g, given, device)
    shape, parts = shape_of(entries, series.f_shape, series.g_shape), series.parts(entries)
    if frequencies is not None:
        if given is not None:
            raise ValueError("given holds at frequency zero only, found frequencies too")
        omegas = checked_points("frequencies", frequencies, math.pi / (step or 1), "which is π/dt")
        angles = (omegas * (step or 1)).to(series.device)
        spectra = [spectrum_of(part, angles, step) for part in parts]
        both = curve_estimate(series, parts, spectra, shape, step or 1.0)
        result = labelled(complex_of(both[0], both[1]), "frequency", omegas)
    elif entries == "diagonal" and shape:
        each = [_estimate(part, step, inexact) for part in parts]
        result = dataclasses.replace(stacked(each, shape), time=max(one.time for one in each))
    else:
        result = _estimate(parts[0], step, inexact)
    announce("from_series", "ρ", evidence_of(result).warnings)
    return result


def _prepared(f: Any, g: Any, given: Any, device: Any) -> tuple[Series, float | None]:
    """With what is `given` taken out, and then the share of ρ that this may be off by."""
    if given is None:
        return Series(f, g, device), None
    fluxes = {"f": f} if g is None or g is f else {"f": f, "g": g}
    left = [remainder(name, flux, given, device) for name, flux in fluxes.items()]
    series = Series(left[0].flux, left[-1].flux, device)
    series.warnings += [warning for each in left for warning in each.warnings]
    return series, max(each.bias for each in left)


def _estimate(series: Series, dt: float | None, inexact: float | None) -> SeriesEstimate:
    whole, step, found = series.unpooled(), dt or 1.0, integrated(series, dt is not None)
    errors = [ErrorTerm("trapezoid rule", _in_units(found.rule_error, series, step))]
    if inexact is not None:
        found = found.symmetric()
        size = _in_units(found.integral.value.detach().abs(), series, step)
        errors.append(ErrorTerm("multiple of given", inexact * size))
    choice, integral = found.choice, found.integral
    warnings = tuple(dict.fromkeys(series.warnings + found.warnings))
    history = _history(series, choice, integral, step)
    correlation_time, effective_sample_size = _mixing(series, integral)

    correlation, running = (
        Curve(lags * step, _in_units(mean, series, unit), _in_units(stderr, series, unit))
        for (lags, mean, stderr), unit in zip(
            lag_curves(series, choice, found.windowed_error), (1, step), strict=True
        )
    )
    estimate = from_evidence(
        SeriesEstimate,
        _in_units(integral.value, series, step),
        history.stderr[-1],
        Evidence(correlation, running, tuple(errors), warnings=warnings),
        whole.replicas,
        time=choice.window * step,
        settings={"dt": step, "samples": whole.samples},
        history=history,
        correlation_time=correlation_time * step,
        effective_sample_size=effective_sample_size,
    )
    return with_freedom(estimate, float(integral.freedom[series.rows, series.columns].min()))


def _plain(estimate: Estimate) -> Estimate:
    names = (each.name for each in dataclasses.fields(Estimate))
    return Estimate(**{name: getattr(estimate, name) for name in names})


def _in_units(matrices: Tensor, series: Series, dt: float) -> Tensor:
    """The (f, g) corner of matrices over all components, in the user's units and shape."""
    scaled = matrices * series.scale[:, None] * dt * series.scale
    corner = scaled[..., series.rows, series.columns]
    return corner.reshape((*matrices.shape[:-2], *series.f_shape, *series.g_shape))


def _history(series: Series, choice: Choice, integral: Integral, dt: float) -> History:
    """The shorter windows and then the result, with Bartlett's errors scaled to end at its own."""
    ladder, count = choice.ladder, choice.rung + 1
    growth = (ladder.noise * ladder.own_spread[:, None, None])[:count].sqrt()
    stderr = _in_units(integral.stderr * (growth / growth[-1]).nan_to_num(1, 1), series, dt)
    values = torch.cat([ladder.values[: count - 1], integral.value.detach()[None]])
    return History(
        time=stderr.new_tensor(ladder.windows[:count]) * dt,
        value=_in_units(values, series, dt),
        stderr=stderr,
        variance=series.unpooled().replicas * stderr.square(),
    )


def _mixing(series: Series, integral: Integral) -> tuple[Tensor, Tensor]:
    """The correlation time of f in samples, and its effective sample size."""
    varies = integral.power > 0
    power = integral.power.where(varies, 1.0)
    time = integral.value.diagonal() / power
    resolved = time.maximum(integral.stderr.diagonal() / power)
    size = series.unpooled().samples / (2 * resolved.where(resolved > 0, 0.5))
    size = size * series.moves
    return time[series.rows].reshape(series.f_shape), size[series.rows].reshape(series.f_shape)
