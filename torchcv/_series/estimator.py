"""Transport coefficients from stored time series."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._foundation import arguments
from .._foundation.docstrings import with_shared_arguments
from .._foundation.entries import shape_of
from .._foundation.entry import entry_point
from .._foundation.warning import warn
from .._results.combining import merged, stacked
from .._results.evidence import Curve, ErrorTerm, Evidence, History
from .._results.record import OF_F, evidence_of
from .._results.result import Estimate, with_evidence, with_freedom
from .blocks import summarise
from .curves import lag_curves
from .outliers import variance_warnings
from .quadrature import quadrature_error
from .reading import Pooled, Series
from .replicas import replica_warnings
from .sharpening import sharpen
from .spectrum import periodograms
from .stationarity import stationarity_warnings
from .sums import Integral, integrate
from .window import Choice, choose_window

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

# A warning names no more, since each of many components may have warnings of its own.
_MOST_WARNINGS = 8


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SeriesEstimate(Estimate):
    """An `Estimate` from stored series, with two more tensors, one entry for each component of f.

    Attributes:
        correlation_time: τ = ∫₀^∞ C(t) dt / C(0) of f, in the units of `dt`. It is τ for
            C = exp(−t/τ), dt/2 for independent samples, and zero for a constant.
        effective_sample_size: samples · dt / 2τ, the number of independent samples that would
            give the mean of f as precisely. A τ below its standard error is raised to that error
            here. A constant counts all its samples.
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
    device: torch.device | str | None = None,
) -> SeriesEstimate:
    """ρ = ∫₀^∞ E[f(0) g(t)] dt from stationary series, centred, by the trapezoid rule.

    The window and the model spectrum are chosen from the data. Where the series is too short,
    stored too rarely, drifts, has no variance, or has replicas that disagree, stand still or
    repeat each other, a warning names the cause and `converged` is False.

    Args:
        f: shaped (time,), (time, replicas) or (time, replicas, m), with independent replicas.
        g: sampled at the same times, by default f. `value[i, j]` pairs fᵢ with a later gⱼ.
        dt: the time between samples of a continuous process; `bias` is then the error of the
            trapezoid rule. Without it the series is a discrete chain, whose ρ is the sum itself.
        device: where to compute, by default where the tensors are.

    Returns:
        An `Estimate` of shape () or (m, n), which also has the `correlation_time` and the
        `effective_sample_size` of each component of f. If a series requires a gradient, those two
        and `value` carry it at the chosen weights.

    Example:
        >>> import numpy as np, torchcv as cv
        >>> draws = np.random.default_rng(0).standard_normal((5000, 4))
        >>> print(f"{cv.from_series(draws).value:.1f}")
        0.5
    """
    step = 1.0 if dt is None else arguments.positive("dt", dt)
    if isinstance(dt, Tensor) and dt.requires_grad and torch.is_grad_enabled():
        raise ValueError(
            "dt must be a constant, found a tensor that requires a gradient; "
            "leave dt out and multiply the value by it"
        )
    series, continuous = Series(f, g, device), dt is not None
    shape = shape_of(entries, series.f_shape, series.g_shape)
    if entries == "diagonal" and shape:
        parts = [_estimate(series.entry(number), step, continuous) for number in range(*shape)]
        result = dataclasses.replace(stacked(parts, shape), time=max(part.time for part in parts))
    else:
        pools = entries == "mean-diagonal" and series.f_shape
        result = _estimate(Pooled(series) if pools else series, step, continuous)
    if warnings := evidence_of(result).warnings:
        warn(f"from_series cannot vouch for ρ: {'; '.join(warnings[:_MOST_WARNINGS])}")
    return result


def _estimate(series: Series, step: float, continuous: bool) -> SeriesEstimate:
    whole = series.unpooled()
    with torch.no_grad():
        choice = choose_window(series)
        spectra, blocks = periodograms(series), summarise(whole)
    checks = (replica_warnings, variance_warnings, stationarity_warnings)
    warnings = [warning for check in checks for warning in check(whole, blocks)]
    window = choice.window
    windowed = integrate(series, window, choice.end_error)
    integral, well_fitted = windowed, False
    # A fit takes its replicas to be independent.
    if series.pooled == 1:
        integral, well_fitted = sharpen(series, choice, windowed, spectra)
    bias = torch.zeros_like(integral.stderr)
    if continuous:
        bias, unresolved = quadrature_error(series, choice.correlation, spectra, integral)
        warnings += unresolved
    if integral.opening_burst:
        warnings.append("the first points outweigh all the others: discard the initial transient")
    long_enough = choice.levels_off and (choice.fits_often or well_fitted)
    if not long_enough and bool(integral.power.any()):
        warnings.append(_too_short(whole, window))

    value = _in_units(integral.value, series, step)
    history = _history(series, choice, integral, step)
    correlation_time, effective_sample_size = _mixing(series, integral)
    estimate = SeriesEstimate(
        value=value,
        stderr=history.stderr[-1],
        bias=_in_units(bias, series, step),
        static=torch.zeros_like(value),
        variance=history.variance[-1],
        converged=not warnings,
        time=window * step,
        replicas=whole.replicas,
        settings={"dt": step, "samples": whole.samples},
        history=history,
        correlation_time=correlation_time * step,
        effective_sample_size=effective_sample_size,
    )
    correlation, running = (
        Curve(lags * step, _in_units(mean, series, unit), _in_units(stderr, series, unit))
        for (lags, mean, stderr), unit in zip(
            lag_curves(series, choice, windowed.stderr), (1, step), strict=True
        )
    )
    errors = (ErrorTerm("trapezoid rule", estimate.bias),)
    evidence = Evidence(correlation, running, errors, warnings=tuple(warnings))
    estimate = with_evidence(estimate, evidence)
    return with_freedom(estimate, float(integral.freedom[series.rows, series.columns].min()))


def _plain(estimate: Estimate) -> Estimate:
    names = (each.name for each in dataclasses.fields(Estimate))
    return Estimate(**{name: getattr(estimate, name) for name in names})


def _too_short(series: Series, window: int) -> str:
    advice = "run it for longer"
    if series.replicas > series.length:
        advice += ", and check that time is the first axis"
    elif series.replicas > 1:
        advice += ", and check that no replica has a trend or a mean of its own"
    return (
        f"the series is too short for its correlation time ({series.length} points, and a window "
        f"of {window} or more is needed): {advice}"
    )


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
    return time[series.rows].reshape(series.f_shape), size[series.rows].reshape(series.f_shape)
