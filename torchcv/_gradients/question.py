"""What is differentiated: one weighted sum of a result's entries."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._call import Call
from .._controls.control import Control
from .._estimators.diffusion import EffectiveDiffusion
from .._estimators.problem import Problem
from .._foundation.functions import Function
from .._foundation.precision import EPSILON, LOOSE_ROUNDING
from .._foundation.seeds import fixed_normals
from .._quadrature.rules import Rule
from .._structure.boundaries import parameter_turns_a_wall
from .._structure.scales import FEW
from ..kernels import sent, sent_like
from .parameters import Parameters
from .pass_cost import PassCost

# Of the change of its terms, by which the Fokker–Planck equation may come out of balance.
_IMBALANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Question:
    """Of `problem`, or if `is_mean` of the mean of its g. The `weights` are flat.

    `rule` is one that the result has had to widen, to reach the tails of its integrand.
    """

    problem: Problem
    weights: Tensor
    parameters: Parameters
    is_mean: bool
    rule: Rule | None = None

    @property
    def call(self) -> Call:
        return self.problem.call

    @property
    def is_diffusion(self) -> bool:
        return isinstance(self.problem, EffectiveDiffusion)

    @cached_property
    def form(self) -> Tensor:
        """The matrix M for which the weighted sum of `pair(u, v)` is u·M·v."""
        m, n, _ = self.problem.widths
        units, rows = torch.eye(m, dtype=torch.float64, device=self.call.device), []
        with torch.enable_grad():
            for u in units.split(max(1, 2**20 // len(self.weights))):
                v = u.new_zeros(len(u), n).requires_grad_()
                rows += torch.autograd.grad((self.problem.pair(u, v) @ self.weights).sum(), v)
        return torch.cat(rows)

    @cached_property
    def drift_cost(self) -> PassCost:
        return PassCost.of(self.problem.dynamics.drift, self.problem.structure.states[:1])

    @property
    def moves_the_dynamics(self) -> bool:
        return any(each.requires_grad for each in self.problem.survey.definition.outside)

    @cached_property
    def knows_the_law(self) -> bool:
        """Whether the density stays the stationary one when any of the parameters moves."""
        dynamics, structure = self.problem.dynamics, self.problem.structure
        if not dynamics.has_density or not self.moves_the_dynamics:
            return dynamics.has_density
        with torch.enable_grad():
            if (terms := dynamics.imbalance(structure.states, structure.resolution)) is None:
                return True
            gap, size = terms[0] @ fixed_normals(len(terms[0])), terms[1].sum()
        own = self.parameters
        changes = (own.shaped(own.slopes(each)) for each in (gap, size))
        # The terms may not depend on a parameter at all, which leaves only their rounding.
        floors = (
            EPSILON * float(size.detach()) / (float(p.detach().norm()) or 1) for p in own.tensors
        )
        triples = zip(*changes, floors, strict=True)
        return all(
            found.norm() <= _IMBALANCE * scale.norm() + floor for found, scale, floor in triples
        )

    @cached_property
    def may_use_controls(self) -> bool:
        """A control must go on respecting the walls, and have an adjoint side."""
        with torch.enable_grad():
            is_turned = parameter_turns_a_wall(self.problem.structure)
        is_pushed = isinstance(self.problem, EffectiveDiffusion) and self.problem.travel.is_pushed
        return self.knows_the_law and not (self.is_mean or is_turned or is_pushed)

    @property
    def has_static(self) -> bool:
        """Whether part of the result is a mean over a density that follows the parameters."""
        if self.is_mean:
            return self.knows_the_law
        # A friction that varies may part a molecule's centre from its constant drift.
        dynamics = self.problem.dynamics
        is_whole = bool(self.problem.variate) or dynamics.is_additive or not dynamics.has_momenta
        return self.problem.has_static and is_whole and self.may_use_controls

    @cached_property
    def has_paths(self) -> bool:
        """A static term is the whole result if it has no control, or one that is exact."""
        problem = self.problem
        if not (self.has_static and problem.variate):
            return not self.has_static
        x = sent(problem.structure.states[:FEW], self.call.device)
        sides = (problem.left, problem.adjoint), (problem.right, problem.forward)
        return any((r(x).std(0) > LOOSE_ROUNDING * e.spread.to(x)).any() for r, e in sides)

    @property
    def adjoint_source(self) -> Function:
        """f. A diffusion's is b*, which a parameter may part from b even where the two agree."""
        problem = self.problem
        if isinstance(problem, EffectiveDiffusion) and not problem.dynamics.has_momenta:
            return problem.travel.adjoint
        return problem.adjoint.source

    def slow_part(self, window: float, decay_time: float) -> float:
        """What the modes that are slower than `decay_time` add to the result after this lag."""
        problem = self.problem
        if self.is_mean or (model := problem.slow_model) is None:
            return 0.0
        x = sent(model.states, self.call.device)
        parts = problem.paired(model.amplitudes(problem.residuals(x).cpu()))
        return float(
            (-window / model.times).exp() * (model.times > decay_time) @ self.weighted(parts).abs()
        )

    def with_control(self, control: Control | None) -> Question:
        return self.of(self.problem.with_control(control))

    def of(self, problem: Problem) -> Question:
        """The same about `problem`, whose control is kept only if it can serve."""
        if problem.variate and not (problem.variate == "combined" and self.may_use_controls):
            problem = problem.with_control(None)
        other = replace(self, problem=problem)
        known = {"knows_the_law": self.knows_the_law, "may_use_controls": self.may_use_controls}
        vars(other).update(known)
        return other

    def weighted(self, entries: Tensor) -> Tensor:
        return entries @ sent_like(self.weights, entries)
