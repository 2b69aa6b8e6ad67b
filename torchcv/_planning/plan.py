"""What planning hands to a run."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._controls.control import Control
from .._controls.equation import termwise
from .._errors.richardson import RichardsonLevels
from .._estimators.problem import Problem
from .._estimators.settings import Settings
from .._estimators.static import Controlled, Static
from .._quadrature.rules import Rule
from .._schemes.stability import BlowUp
from ..kernels import Timing
from .assessment import Assessment
from .correlation_time import CorrelationTimes
from .decisions import resolution, stages, training
from .decisions.training import Cost


class Timescales(NamedTuple):
    """What the first pilot found, which holds for any control.

    Attributes:
        coarsest: the coarsest settings that work.
        order: the weak order to expect.
        retreats: how often a run has blown up.
    """

    correlation: CorrelationTimes
    coarsest: Settings
    order: float
    retreats: int = 0

    def retreated(self, settings: Settings, error: BlowUp) -> Timescales:
        """After a run with these settings blew up. No later run is as coarse."""
        if self.retreats >= resolution.MOST_RETREATS:
            raise error
        dt = min(resolution.retreat(settings.dt), self.coarsest.dt)
        return self._replace(coarsest=self.coarsest._replace(dt=dt), retreats=self.retreats + 1)

    def affordable(self, settings: Settings, problem: Problem, seconds: float) -> Settings:
        """The nearest at which the fewest replicas take at most `seconds`."""
        step_seconds = self.correlation.step_seconds * stages.least_replicas(problem.dynamics.size)
        found = resolution.affordable(
            settings, self.coarsest, bool(problem.variate), step_seconds, seconds
        )
        return problem.call.team.broadcast(found)

    def levels(
        self, static: Static, settings: Settings, label: object, is_pilot: bool
    ) -> RichardsonLevels:
        return RichardsonLevels(
            static, settings, label, self.order, self.correlation.time, is_pilot
        )


def wave_of(levels: RichardsonLevels, device: torch.device) -> int:
    """The replicas that fill a GPU's processors once; 0 on a CPU, or without a fused loop."""
    loop = levels.run.loop
    return loop.timing(device).lanes if device.type == "cuda" and loop.program else 0


class StaticPlan(NamedTuple):
    """`target` is the error wanted, and `residual_share` what a better ψ would take off its variance."""

    rule: Rule
    target: Tensor
    seconds: float
    residual_share: float
    control: Controlled | None = None
    # What that control is made of.
    field: Control | None = None


class Plan(NamedTuple):
    """What the tolerance would take. The `problem` holds the ensemble, the scheme and the control.

    Attributes:
        pilot: the run that it was found from.
        closest: the pilot that came closest to the tolerance, which serves if time runs out.
        first: the settings that a pilot tries first.
        wanted: those that this one asks for, before they were rounded and lengthened.
        uses: how many calls a control would serve, by which its `cost` is multiplied.
        goes_on: whether the pilot is the first stage of the result.
        is_unquestioned: whether it is an earlier call's, and no training has been thought of.
    """

    problem: Problem
    timescales: Timescales
    settings: Settings
    replicas: float
    replica_seconds: float
    static: StaticPlan
    pilot: Assessment
    closest: Assessment
    first: Settings
    wanted: Settings
    uses: int
    goes_on: bool = False
    is_unquestioned: bool = False

    @property
    def timing(self) -> Timing:
        """Of its time loop, on the call's device."""
        return self.pilot.levels.run.loop.timing(self.problem.call.device)

    @property
    def wave(self) -> int:
        return wave_of(self.pilot.levels, self.problem.call.device)

    @property
    def cost(self) -> Cost:
        plain_binary = 0 if self.problem.variate else self.timing.compile
        static, dynamic = self.static.seconds, self.replicas * self.replica_seconds
        if self.static.control is None and training.controls_static(
            self.static.rule.order, self.static.target.numel()
        ):
            terms = termwise(self.problem.psi)
            gains_much = bool(terms and terms.lattice) or not self.problem.dynamics.has_density
            # What the residuals add to its variance falls with training, as the trajectories' does.
            dynamic += self.static.residual_share * static
            static = training.hoped_static((1 - self.static.residual_share) * static, gains_much)
        return Cost(self.uses * dynamic, self.uses * static, plain_binary)

    @property
    def seconds(self) -> float:
        """As it stands, with no hope of a further control."""
        return self.replicas * self.replica_seconds + self.static.seconds
