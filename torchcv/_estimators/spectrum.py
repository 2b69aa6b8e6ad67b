"""R(ω) = ∫₀^∞ exp(iωt) E[f(X₀) g(Xₜ)] dt, at many frequencies from the same trajectories.

With r = g + (L + iω)ψ and r* = f + (L* + iω)ψ*, for any ψ and ψ*,

    R = ⟨f, ψ⟩ + ⟨ψ*, r⟩ + R(r*, r).

All of these are combinations of a few functions, whatever ω is. So only their covariances and their
correlations are measured, and each frequency is a small product of matrices.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .._controls.basis import MOST_OUTPUTS
from .._controls.control import Control, require_control, require_size
from .._controls.equation import Equation
from .._controls.grid import Grid
from .._controls.resolvent import Combinations, ShiftedEquation, solved_sides, spanning
from .._foundation.entries import of_matrices
from .._foundation.functions import Function
from .._quadrature.rules import Rule
from .._results.complex_values import complex_of
from .._results.record import labelled
from .._results.result import Estimate
from ..kernels import sent, sent_like
from .lag_weights import fourier_weights
from .lagged import WINDOWS, Lagged, Reduction
from .pairing import like_products
from .problem import Problem
from .settings import WINDOW, Settings
from .static import Static

# A network is trained at so many frequencies, and its last layer serves those between. A spline has
# no such layer, so it takes as many as its outputs allow.
_NODES = 3
# The most Fourier weights, frequencies times lags, of one window. So few lags are always allowed.
_MOST_WEIGHTS, _FEW_LAGS = 2**22, 2**12


class Affine(NamedTuple):
    """The result is `factor`·R + `of_covariance`·Cov(f, g) + `offset`: complex (frequencies, entries).

    To each frequency's entries, the mean of those of `instant` is added.
    """

    factor: Tensor
    of_covariance: Tensor
    offset: Tensor
    instant: Function | None = None


def _as_real(values: Tensor) -> Tensor:
    """From complex (..., frequencies, entries) to all real parts, and then all imaginary ones."""
    return torch.cat([values.real, values.imag], -2).flatten(-2)


@dataclass(frozen=True)
class FrequencyResponse(Lagged):
    """Its shape is (2, frequencies, ...), for the real and the imaginary part.

    `psi` and `psi_adjoint` are the functions φ, of which `sides` has the combinations.
    """

    frequencies: Tensor = field(kw_only=True)
    affine: Affine = field(kw_only=True)
    sides: tuple[Combinations, Combinations] | None = None

    @classmethod
    def at(
        cls, problem: Problem, frequencies: Tensor, affine: Affine | None = None
    ) -> FrequencyResponse:
        one = torch.ones(len(frequencies), problem.widths[2], dtype=torch.complex128)
        fields = vars(replace(problem, shape=(2, len(frequencies), *problem.shape)))
        return cls(
            **fields, frequencies=frequencies, affine=affine or Affine(one, 0 * one, 0 * one)
        )

    @property
    def static_kind(self) -> Any:
        return SpectralStatic

    @property
    def has_static(self) -> bool:
        return bool(self.variate or self.affine.instant or self.affine.of_covariance.any())

    @property
    def has_twins(self) -> bool:
        return self.dynamics.geometry.drive is not None

    @property
    def is_symmetric(self) -> bool:
        is_one = self.forward.source is self.adjoint.source and self.psi is self.psi_adjoint
        signs = self.structure.reflection if self.variate else torch.ones(())
        return is_one and signs is not None and bool((signs > 0).all())

    @property
    def widths(self) -> tuple[int, int, int]:
        """With a control, the residuals have a real and an imaginary part at each frequency."""
        m, n, p = super().widths
        copies = 2 * len(self.frequencies) if self.sides else 1
        return m * copies, n * copies, p

    @property
    def series_widths(self) -> tuple[int, int]:
        if self.sides is None:
            return super().series_widths
        return self.sides[0].residuals.shape[1], self.sides[1].residuals.shape[1]

    @property
    def products(self) -> str:
        return "all" if self.sides else super().products

    def suited(self, settings: Settings) -> Settings:
        """A window that the memory cuts short has its tail counted, as any other has."""
        settings, excess = self._held(settings)
        excess = max(
            excess, self.lags(settings) / max(_MOST_WEIGHTS / len(self.frequencies), _FEW_LAGS)
        )
        return settings if excess <= 1 else settings._replace(window=settings.window / excess)

    def left(self, x: Tensor) -> Tensor:
        return spanning(self.adjoint, self.psi_adjoint, x)

    def right(self, x: Tensor) -> Tensor:
        return spanning(self.forward, self.psi, x)

    @cached_property
    def trained(self) -> tuple[Equation, Equation]:
        """At a few of the frequencies, from the lowest to the highest that the dynamics can follow."""
        each, sources = self.frequencies.abs().unique(), (self.forward.source, self.adjoint.source)
        each = each.clamp_max(max(self.rates.fastest, float(each[0]))).unique()
        has_grid = Grid.of(self.survey, *dict.fromkeys(source.function for source in sources))
        most = MOST_OUTPUTS // (2 * max(source.size for source in sources)) if has_grid else 0
        places = torch.linspace(0, len(each) - 1, max(most, _NODES)).round().long()
        nodes = each[places].unique().tolist()
        return ShiftedEquation.at(self.forward, nodes), ShiftedEquation.at(self.adjoint, nodes)

    def with_control(self, control: Control | None, variate: str | None = None) -> Problem:
        require_control(control)
        if control is None:
            return replace(self, control=None, psi=None, psi_adjoint=None, sides=None)
        require_size(control, self.dynamics.size)
        self.call.team.copy_weights(control)
        sides = solved_sides(control, self.forward, self.adjoint, self.frequencies)
        is_fine = any(getattr(side, "needs_double", False) for side in control.children())
        problem = self.with_call(
            self.call.in_double("psi is a spline whose cells are so short" * is_fine)
        )
        assert isinstance(problem, FrequencyResponse)
        return replace(
            problem, control=control, psi=sides[1].phi, psi_adjoint=sides[0].phi, sides=sides
        )

    def whole(self, sizes: Tensor) -> Tensor:
        return torch.hypot(*sizes.chunk(2, -1)).tile(2)

    def magnitude(self, value: Tensor) -> Tensor:
        return super().magnitude(self.whole(value))

    def _bound(self, left: Tensor, right: Tensor) -> Tensor:
        """From sizes (..., frequencies or 1, m or n). The two parts share its modulus."""
        sizes = self.pair(left, right).abs() * self.affine.factor.abs()
        return sizes.flatten(-2).tile(2) / math.sqrt(2)

    @property
    def natural_size(self) -> Tensor:
        return self._bound(self.adjoint.source.spread[None], self.forward.source.spread[None])

    def paired(self, both: Tensor) -> Tensor:
        sides = both.split(list(self.widths[:2]), -1)
        if self.sides is None:
            return self._bound(*(side[..., None, :] for side in sides))
        shape = 2, len(self.frequencies), -1
        return self._bound(*(side.unflatten(-1, shape).norm(dim=-3) for side in sides))

    def residual_maps(self, like: Tensor) -> list[Tensor]:
        """From each side's series to its residuals."""
        assert self.sides is not None
        return [sent_like(_as_real(side.residuals.transpose(0, 1)), like) for side in self.sides]

    def variances(self, left: Tensor, right: Tensor) -> Tensor:
        """Of the residuals, from the covariances of each side's series."""
        if self.sides is None:
            return torch.cat([each.diagonal(0, -2, -1) for each in (left, right)], -1)
        sides = zip((left, right), self.residual_maps(left), strict=True)
        return torch.cat([(each @ ways * ways).sum(-2) for each, ways in sides], -1)

    def powers(self, left: Tensor, right: Tensor) -> Tensor:
        if self.sides is None:
            return super().powers(left, right)
        grams = ((each @ each.mT).double().mean(0) / each.shape[2] for each in (left, right))
        return self.variances(*grams).clamp_min(0)

    def entries(self, matrices: Tensor) -> Tensor:
        """Those that are wanted, of (..., m, n)."""
        if (wanted := self.pairing.entries) == "all":
            matrices = matrices.mT if self.pairing.is_transposed else matrices
            return like_products(self.pair, matrices.flatten(-2))
        return of_matrices(matrices, wanted).reshape(*matrices.shape[:-2], -1)

    def lags(self, settings: Settings) -> int:
        return (WINDOWS[-1] + 1) * settings.reads

    def _weights(self, settings: Settings) -> Tensor:
        """Real, by row, part, frequency and lag. Each window fades out over one more block."""
        count, angles = self.lags(settings), self.frequencies * settings.spacing
        blocks = torch.arange(count, dtype=torch.float64) / settings.reads
        windows = (torch.tensor(WINDOWS)[:, None, None] + 1 - blocks).clamp(0, 1)
        fine = fourier_weights(angles, count)
        change = -fine
        change[:, ::2] += 2 * fourier_weights(2 * angles, count // 2)
        rows = [(window, fine) for window in windows] + [(windows[WINDOWS.index(WINDOW)], change)]
        parts = (
            settings.spacing * window * part
            for window, own in rows
            for part in (own.real, own.imag)
        )
        return torch.stack([part.to(self.call.dtype) for part in parts]).unflatten(0, (-1, 2))

    def reduction(self, settings: Settings) -> Reduction:
        like = self.call.like
        weights = sent_like(self._weights(settings), like)
        factor = sent(self.affine.factor, like.device)
        maps = [sent(side.residuals, like.device) for side in self.sides or ()]

        def reduced(correlations: Tensor) -> Tensor:
            parts = weights.flatten(0, 2) @ correlations.transpose(0, 1).flatten(1)
            parts = parts.double().view(*weights.shape[:3], len(correlations), -1)
            values = torch.complex(parts[:, 0], parts[:, 1])
            if maps:
                values = values.unflatten(-1, self.series_widths)
                values = self.entries(
                    torch.einsum("wai,rwkab,wbj->rwkij", maps[0], values, maps[1])
                )
            elif self.products == "all":
                values = self.entries(values.unflatten(-1, self.series_widths))
            return _as_real(values.transpose(1, 2) * factor)

        return reduced

    def presented(self, estimate: Estimate) -> Estimate:
        return labelled(complex_of(estimate[0], estimate[1]), "frequency", self.frequencies)


class SpectralStatic(Static):
    """From the covariances of both sides' series. Until `split`, its errors are those of the modulus."""

    problem: FrequencyResponse

    def __init__(self, problem: FrequencyResponse, rule: Rule, label: object, *_: Any) -> None:
        super().__init__(problem, rule, label, None, None)
        count = sum(problem.series_widths)
        # The series end here among the columns, and any instant entries follow.
        self._end = 1 + count
        instants = problem.affine.offset.shape[1] * bool(problem.affine.instant)
        self._width, self._offsets = (count + instants + 2) ** 2 - 1, [self.value.new_zeros(count)]
        self.value, self._parts = _as_real(problem.affine.offset), (self.stderr, self.bias)

    def _columns(self, x: Tensor) -> Tensor:
        """The first has the tails of the products, for a rule that watches those."""
        left = self._exact.left(x)
        right = left if self.problem.is_symmetric else self._exact.right(x)
        size = left.square().sum(1, keepdim=True) * right.square().sum(1, keepdim=True)
        instant = self.problem.affine.instant
        return torch.cat([size.sqrt(), left, right, *([instant(x)] if instant else [])], 1)

    def _rule_sums(self, rule: Rule, seed: int, own: range) -> Tensor:
        shifts, device = self._shifts, self._call.device
        copies = shifts.copies if shifts else lambda x: iter([(x, x.new_ones(1, 1))])
        return rule.product_sums(self._evaluated, copies, seed, self.level, own, device)

    def _from(self, covariance: Tensor, instant: Tensor) -> Tensor:
        """The entries, from the covariances (..., left series, right series) and the instant ones."""
        problem, (factor, of_covariance, offset, _) = self.problem, self.problem.affine
        offset = offset + instant[..., None, :] if instant.numel() else offset
        m, n = problem.adjoint.source.size, problem.forward.source.size
        values = offset + of_covariance * problem.entries(covariance[..., None, :m, :n])
        if problem.sides:
            (left, right), covariance = (
                problem.sides,
                covariance[..., None, :, :].to(torch.complex128),
            )
            terms = covariance[..., :m, :] @ right.solutions
            terms = terms + left.solutions.mT @ covariance @ right.residuals
            values = values + factor * problem.entries(terms)
        return _as_real(values)

    def _entries(self, columns: Tensor) -> Tensor:
        _, series, instant = columns.cpu().tensor_split([1, self._end], 1)
        left, right = (series - self.means).split(self.problem.series_widths, 1)
        return self._from(left[:, :, None] * right[:, None], instant)

    def _values(self, means: Tensor) -> Tensor:
        first = self.problem.series_widths[0]
        count = math.isqrt(self._width + 1)
        end = 1 + self._end
        products = functional.pad(means, (1, 0), value=1).unflatten(-1, (count, count))
        products, instant = products[..., :end, :end], products[..., 0, end:]
        centres = products[..., :1, 2:]
        covariance, self._offsets = products[..., 2:, 2:] - centres.mT * centres, [centres[0, 0, 0]]
        own = covariance[:, 0, :first, :first], covariance[:, 0, first:, first:]
        self.powers = self._least(self.problem.variances(*own))
        return self._from(covariance[..., :first, first:], instant)

    def integrate(self) -> None:
        self.split()
        try:
            super().integrate()
        finally:
            self._parts = self.stderr, self.bias
            self.stderr, self.bias = map(self.problem.whole, self._parts)

    def split(self) -> None:
        """Gives the real and the imaginary part each its own errors."""
        self.stderr, self.bias = self._parts

    def residuals_at(self, x: Tensor) -> Tensor:
        if self.problem.sides is None:
            return super().residuals_at(x)
        series = self._evaluated(sent(x, self._call.device))[:, 1 : self._end].cpu()
        return series @ torch.block_diag(*self.problem.residual_maps(series))

    def centre_residuals(self) -> None:
        """A run takes the `means` off what it has recorded."""

    def residual_share(self) -> float:
        return 0.0
