"""Controls at many frequencies: a few functions φ, whose combinations solve −(L + iω)ψ = g."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._foundation.functions import Function
from .._systems.observables import observable
from ..kernels import sent_like
from .ansatz.dense import Dense
from .ansatz.reflected import Reflected, reflection_of
from .ansatz.spline import Spline
from .control import Control
from .equation import Equation
from .losses.tempering import tempered

_STATES = 8192
# A network is as wide as for so many times the components of g at one frequency.
_DISTINCT = 2.5
# Functions that the others span to within this are left out. Float32 could not tell them apart.
_LEAST_VARIANCE = 1e-9
# Trajectories cost the square of the functions, which are cut down while the worst frequency's mean
# square residual grows by less than this. Counts in such steps let controls share their kernels.
_MOST_GROWTH, _COUNT_STEP, _MOST_FUNCTIONS = 1.2, 2, 32


@dataclass(frozen=True, eq=False)
class ShiftedEquation(Equation):
    """−(L + iω)ψ = (1 + i)g at a few frequencies, in real and imaginary parts, to train φ by."""

    shift: Tensor = field(kw_only=True)
    # The components of g.
    own: int = field(kw_only=True)

    @classmethod
    def at(cls, equation: Equation, frequencies: Sequence[float]) -> ShiftedEquation:
        """For `frequencies` that differ, and are not negative."""
        source, blocks = equation.source, [[[0, w], [-w, 0]] if w else [[0]] for w in frequencies]
        shift = torch.block_diag(*(sent_like(block, equation.mean) for block in blocks))
        copies = len(shift)
        shift = torch.kron(shift, torch.eye(source.size).to(shift))
        repeated = lambda x: source(x).repeat(1, copies)
        call = replace(equation.call, derivatives="exact")
        checked = observable(source.function.name, repeated, equation.survey, call)
        known = equation.adjoint, equation.mean.repeat(copies), equation.resolution
        return cls(checked, call, *known, equation.is_self_adjoint, shift=shift, own=source.size)

    @property
    def coupling(self) -> Tensor | None:
        return self.shift

    @property
    def components(self) -> int:
        """Solutions at different frequencies have most in common."""
        return min(self.source.size, math.ceil(_DISTINCT * self.own))

    def residual(self, psi: Function, x: Tensor) -> Tensor:
        value, generated = self.generated(psi, x)
        return self.centred(x) + generated + value @ self.shift.to(x)


def spanning(equation: Equation, phi: Function | None, x: Tensor) -> Tensor:
    """The source, φ and Lφ side by side. Each frequency's ψ and residual are combinations of them."""
    return torch.cat([equation.centred(x), *(equation.generated(phi, x) if phi else ())], 1)


class Combinations(NamedTuple):
    """Of the `spanning` functions of `phi`, as complex (frequencies, functions, outputs) on the host."""

    phi: Function | None
    solutions: Tensor
    residuals: Tensor

    @classmethod
    def of(cls, phi: Function | None, weights: Tensor, frequencies: Tensor) -> Combinations:
        """For ψ = φ·`weights`."""
        outputs = weights.shape[2]
        source = torch.eye(outputs).to(weights).expand(len(weights), -1, -1)
        solutions = torch.cat([0 * source, weights, 0 * weights], 1)
        shifted = 1j * frequencies[:, None, None] * weights
        return cls(phi, solutions, torch.cat([source, shifted, weights], 1))


def _fitted(covariance: Tensor, ways: Tensor, frequencies: Tensor) -> tuple[Tensor, float]:
    """The least-squares weights of the functions φ·`ways`, and the largest mean square residual."""
    outputs = len(covariance) - 2 * len(ways)
    whole = covariance.to(torch.complex128)
    ways = ways.to(torch.complex128).expand(len(frequencies), -1, -1)
    columns = torch.cat([1j * frequencies[:, None, None] * ways, ways], 1)
    normal = columns.mH @ whole[outputs:, outputs:] @ columns
    slopes = columns.mH @ whole[outputs:, :outputs]
    ridge = _LEAST_VARIANCE * normal.diagonal(0, 1, 2) + 1e-300
    weights = -torch.linalg.solve(normal + ridge.diag_embed(), slopes)
    variances = covariance.diagonal()[:outputs]
    left = 1 + (slopes.conj() * weights).sum(1).real / variances
    return weights, max(float(left.nan_to_num(0).max()), _LEAST_VARIANCE)


def _last_inputs(network: Dense) -> Dense:
    """A copy whose outputs are what its last layer reads, and its features."""
    count = network.hidden[-1] if network.hidden else 0
    every = torch.eye(count + network.features.size, dtype=torch.float64)
    return _with_outputs(network, every, torch.zeros(len(every)))


def _with_outputs(network: Dense, ways: Tensor, means: Tensor) -> Dense:
    """A copy whose outputs are these combinations of `_last_inputs`, less their `means`."""
    like, count = network.weights[0], network.hidden[-1] if network.hidden else 0
    other = Dense(network.features, network.hidden, ways.shape[1:], network.activation, like.dtype)
    for new, old in zip(other.layers()[:-1], network.layers()[:-1], strict=True):
        torch._foreach_copy_(list(new), [each.cpu() for each in old])
    other.weights[-1].copy_(ways[:count].T if count else ways.T)
    other.biases[-1].copy_(-means)
    if count:
        other.add_linear(ways[count:].T.contiguous())
    return other.to(like.device)


def _spline_with(spline: Spline, ways: Tensor, means: Tensor) -> Spline:
    """A copy whose outputs are these combinations of its own, less their `means`."""
    other = copy.deepcopy(spline)
    other.table = nn.Parameter(
        spline.table @ sent_like(ways, spline.table) - sent_like(means, spline.table)
    )
    other.shape = ways.shape[1:]
    return other


def _apart(ways: Tensor, generated: Tensor) -> Tensor:
    """The same span, in functions whose generators are uncorrelated. No slow one is then a difference."""
    return ways @ torch.linalg.eigh(ways.T @ generated @ ways)[1]


def _reduced(covariance: Tensor, outputs: int, frequencies: Tensor) -> Tensor:
    """The few combinations of φ that all the solutions are nearly made of, each of unit variance."""
    count = (len(covariance) - outputs) // 2
    own, generated = (
        covariance[at : at + count, at : at + count] for at in (outputs, outputs + count)
    )
    scale = own.diagonal().rsqrt().nan_to_num(0, 0, 0)[:, None]
    variances, axes = torch.linalg.eigh(scale * own * scale.T)
    whole = (scale * axes / variances.sqrt())[:, variances > _LEAST_VARIANCE]
    whole = _apart(whole, generated)
    weights, least = _fitted(covariance, whole, frequencies)
    # What is left out counts by how much it changes the residual.
    metric = whole.T @ (generated + frequencies.abs().median() ** 2 * own) @ whole
    sizes, turn = torch.linalg.eigh(metric)
    root = turn * sizes.clamp_min(_LEAST_VARIANCE * sizes[-1]).sqrt()
    spreads = covariance.diagonal()[:outputs].sqrt()
    family = root.T @ torch.view_as_real(weights / spreads.where(spreads > 0, 1)).transpose(
        0, 1
    ).flatten(1)
    order = (
        whole
        @ torch.linalg.qr(root.T.inverse() @ torch.linalg.eigh(family @ family.T)[1].flip(1)).Q
    )
    for kept in range(_COUNT_STEP, _MOST_FUNCTIONS, _COUNT_STEP):
        if _fitted(covariance, order[:, :kept], frequencies)[1] <= _MOST_GROWTH * least:
            return _apart(order[:, :kept], generated)
    return _apart(order[:, :_MOST_FUNCTIONS], generated)


def _checked(equation: Equation, phi: Any) -> Function:
    name = "psi_adjoint" if equation.adjoint else "psi"
    if equation.adjoint:
        equation.dynamics.require_density("A control's psi_adjoint")
    return observable(name, phi, equation.survey, equation.call, smooth=True).function


def _moments(equation: Equation, phi: Function) -> tuple[Tensor, Tensor]:
    """Of the `spanning` functions, with some weight on the tails as in training."""
    x, weights = tempered(
        equation.structure, equation.draw(equation.call.stream("resolvent"), _STATES)
    )
    exact = replace(equation, call=replace(equation.call, derivatives="exact"))
    values, weights = spanning(exact, phi, x).nan_to_num(0, 0, 0), weights / weights.sum()
    centred = values - (means := weights @ values)
    both = torch.cat([means[None], centred.T @ (weights[:, None] * centred)]).cpu()
    both = equation.call.team.broadcast(both)
    return both[0], both[1:]


def _solved(equation: Equation, psi: Any, frequencies: Tensor, reduces: bool) -> Combinations:
    """In the last layer of `psi` if it `reduces` a network, and otherwise in its outputs."""
    outputs = equation.source.size
    if psi is None:
        nothing = torch.zeros(len(frequencies), 0, outputs, dtype=torch.complex128)
        return Combinations.of(None, nothing, frequencies)
    reduces = reduces and isinstance(psi, Dense | Spline)
    phi = _last_inputs(psi) if reduces and isinstance(psi, Dense) else _checked(equation, psi)
    means, covariance = _moments(equation, phi)
    ways = torch.eye((len(means) - outputs) // 2, dtype=torch.float64)
    if reduces:
        ways = _reduced(covariance, outputs, frequencies)
        known = ways, means[outputs:][: len(ways)] @ ways
        fewer = _with_outputs(psi, *known) if isinstance(psi, Dense) else _spline_with(psi, *known)
        phi = _checked(equation, fewer)
    return Combinations.of(phi, _fitted(covariance, ways, frequencies)[0], frequencies)


def solved_sides(
    control: Control, forward: Equation, adjoint: Equation, frequencies: Tensor
) -> tuple[Combinations, Combinations]:
    """For f and then for g. Any control serves, with any number of outputs."""
    right, other = _solved(forward, control.psi, frequencies, True), control.psi_adjoint
    phi, mirror = getattr(right.phi, "function", None), reflection_of(control.psi, other)
    if mirror:
        other = Reflected(phi, mirror.signs, mirror.signs.new_ones(()))
    is_shared = mirror is not None or other is control.psi
    return _solved(
        adjoint, phi if other is control.psi else other, frequencies, not is_shared
    ), right
