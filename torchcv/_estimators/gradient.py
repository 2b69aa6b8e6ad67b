"""dρ/dθ without backpropagation through time.

The combined static term is stationary in ψ and ψ* at the exact solutions. So its derivative with
both frozen, counting how μ, L and the centring depend on θ, is right to first order in the residuals.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.profiler import record_function

from .._dynamics.generator import apply_generator
from .._foundation.warning import warn
from .._quadrature.rules import REPLICATES, Rule
from .._structure.boundaries import parameter_turns_a_wall
from ..kernels import phase, record
from .problem import Factors, Problem

# The root mean square residual, relative to the source, above which a gradient comes with a warning.
_LARGE_RESIDUAL = 0.05
_POINTS = {"quadrature": 2**13, "qmc": 2**16, "samples": 2**17}
_PIECE = 4096
# Of the largest weight: lighter points are not worth differentiating a network at.
_LEAST_WEIGHT = 1e-10


def parameters(problem: Problem) -> list[Tensor]:
    """What the system and the observables capture that requires a gradient."""
    if not problem.call.wants_gradient:
        return []
    tapes = (problem.survey.definition, problem.forward.source.tape, problem.adjoint.source.tape)
    return list(
        {
            id(t): t for tape in tapes for t in (*tape.outside, *tape.escaped) if t.requires_grad
        }.values()
    )


class _Refused(torch.autograd.Function):
    """Keeps a loss that contains the value from getting a partial gradient."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, reason: str, *parameters: Tensor) -> Tensor:
        ctx.reason = reason
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise RuntimeError(f"this transport coefficient has no {ctx.reason}")


class _FirstOrder(torch.autograd.Function):
    """Adds nothing to a value or its gradient, but makes that gradient refuse a derivative."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, *parameters: Tensor) -> Tensor:
        ctx.parameters = parameters
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        if not torch.is_grad_enabled():
            return gradient, *[None] * len(ctx.parameters)
        reason = "second derivative: only the first is computed. Take differences of gradients"
        return gradient, *(_Refused.apply(torch.zeros_like(p), reason, p) for p in ctx.parameters)


def _with_slopes_of(surrogate: Tensor, value: Tensor, thetas: list[Tensor]) -> Tensor:
    """Beyond the first, the derivatives of `surrogate` are not those of the value."""
    return _FirstOrder.apply(value + (surrogate - surrogate.detach()), *thetas)


def _escape(problem: Problem) -> str | None:
    """Why autograd loses sight of a parameter, if it does."""
    functions = (
        problem.dynamics.definition,
        problem.forward.source.function,
        problem.adjoint.source.function,
    )
    with torch.enable_grad():
        tapes = [record(function, problem.structure.states[:1]) for function in functions]
    if any(tensor.requires_grad for tape in tapes for tensor in tape.escaped):
        return "a tensor that requires a gradient is turned into a Python number or a new tensor"
    return None


def obstacle(problem: Problem, thetas: list[Tensor], of_a_mean: bool = False) -> str | None:
    """Why no control could give the gradient, if none could."""
    dynamics = problem.dynamics
    if not dynamics.has_density:
        return f"it needs the density: {dynamics.missing_density}"
    if reason := _escape(problem):
        return reason
    with torch.enable_grad():
        if not of_a_mean and parameter_turns_a_wall(problem.structure):
            return "a parameter changes the direction in which a wall reflects"
        if not dynamics.density_follows(
            thetas, problem.structure.states, problem.structure.resolution
        ):
            return "log_density must depend on the same tensors as the drift and the diffusion"
    return None


@torch.no_grad()
def residual_size(problem: Problem) -> float:
    """The largest root mean square of any residual, relative to that of its source."""
    x = problem.structure.states.to(problem.call.device)
    sides = ((problem.left, problem.adjoint), (problem.right, problem.forward))
    return problem.call.team.broadcast(
        max(float((r(x).std(0) / e.spread.to(x)).max()) for r, e in sides)
    )


def with_gradient(value: Tensor, problem: Problem) -> Tensor:
    thetas = parameters(problem)
    if not thetas:
        return value
    reason = obstacle(problem, thetas)
    if reason is None and problem.variate != "combined":
        reason = "it needs a combined control, with psi and psi_adjoint, such as train returns"
    with torch.enable_grad(), record_function("torchcv/static"), phase("differentiating"):
        if reason is not None:
            return _Refused.apply(value, f"gradient: {reason}", *thetas)
        surrogate, residual = _frozen_static_term(problem), residual_size(problem)
        if not surrogate.requires_grad:
            reason = "gradient: the functions are not differentiable in what they capture"
            return _Refused.apply(value, reason, *thetas)
        if residual > _LARGE_RESIDUAL:
            surrogate.register_hook(
                lambda _: warn(
                    f"the gradient may be off by as much as {residual:.0%}, the size of the control's "
                    "residual. Train it further"
                )
            )
        return _with_slopes_of(surrogate, value, thetas)


def _points(problem: Problem, rule: Rule, least_weight: float) -> tuple[Tensor, Tensor]:
    call = problem.call
    level = max(0, math.ceil(math.log2(_POINTS[rule.name] * REPLICATES / rule.size(0))))
    level = max(level, 2 * (rule.name == "quadrature"))
    x, weights = (
        torch.cat(column)
        for column in zip(*rule.points(call.stream("gradient"), level, call.device), strict=True)
    )
    matters = weights.abs() > least_weight * weights.max()
    return x[matters], weights[matters]


def _reweighted(problem: Problem, x: Tensor, weights: Tensor) -> Tensor:
    """The same weights with a sum of 1, as functions of θ."""
    log_mu = problem.dynamics.log_mu(x)
    weights = weights * (log_mu - log_mu.detach()).exp()
    return weights / weights.sum()


def _linearised(problem: Problem, x: Tensor, drift: Tensor, noise: Tensor) -> list[Tensor]:
    """ψ, Lψ, and the derivatives of Lψ with respect to the drift and the noise, all as numbers."""
    assert problem.psi is not None
    drift, noise = drift.detach().requires_grad_(), noise.detach().clone().requires_grad_()
    psi, generated = apply_generator(
        problem.psi, x, drift, noise, problem.forward.resolution, "finite-difference"
    )
    slopes = [
        torch.autograd.grad(column.sum(), [drift, noise], retain_graph=True, materialize_grads=True)
        if column.requires_grad
        else (torch.zeros_like(drift), torch.zeros_like(noise))
        for column in generated.T
    ]
    return [
        psi.detach(),
        generated.detach(),
        torch.stack([torch.cat([b, s.flatten(1)], 1) for b, s in slopes], 1),
    ]


def _frozen_static_term(problem: Problem) -> Tensor:
    """The static term as a function of θ alone."""
    dynamics, forward, adjoint = problem.dynamics, problem.forward, problem.adjoint
    assert problem.psi_adjoint is not None
    with torch.no_grad():
        x, weights = _points(problem, problem.survey.rule(), _LEAST_WEIGHT)
        psi_adjoint = problem.psi_adjoint(x)
    drift, noise = dynamics.drift(x), dynamics.noise(x).expand(len(x), -1, -1)
    pieces = (
        _linearised(problem, *piece)
        for piece in zip(*(t.split(_PIECE) for t in (x, drift, noise)), strict=True)
    )
    psi, generated, slopes = (torch.cat(column) for column in zip(*pieces, strict=True))
    coefficients = torch.cat([drift, noise.flatten(1)], 1)
    generated = generated + (slopes * (coefficients - coefficients.detach())[:, None]).sum(-1)
    weights = _reweighted(problem, x, weights)
    factors = problem.factors(adjoint.source(x), psi, psi_adjoint, forward.source(x) + generated)
    products = Factors(*(factor - weights @ factor for factor in factors)).product(problem.pair)
    # The derivative of Lψ with respect to the drift is ∇ψ.
    squares = problem.squares(noise, lambda: noise @ slopes[..., : dynamics.size].mT)
    return weights @ (squares + products)


def with_mean_gradient(value: Tensor, problem: Problem, rule: Rule) -> Tensor:
    """For the mean of g. It needs no control, since θ only reweighs the states and changes g."""
    thetas = parameters(problem)
    if not thetas:
        return value
    tape = problem.survey.definition
    moves_law = any(tensor.requires_grad for tensor in (*tape.outside, *tape.escaped))
    reason = obstacle(problem, thetas, of_a_mean=True) if moves_law else _escape(problem)
    with torch.enable_grad(), phase("differentiating"):
        if reason is not None:
            return _Refused.apply(value, f"gradient: {reason}", *thetas)
        with torch.no_grad():
            x, weights = _points(problem, rule, 0)
        weights = _reweighted(problem, x, weights) if moves_law else weights / weights.sum()
        surrogate = weights @ problem.forward.source(x)
        return _with_slopes_of(surrogate, value, thetas)
