"""What a call has learnt, for the next one that is given its result as `previous`.

All of it says only where to begin. That call's own measurements decide, as they would without it.
"""

from __future__ import annotations

import dataclasses
import weakref
from dataclasses import dataclass
from typing import Any

from .._call import Call
from .._controls.control import Control
from .._estimators.problem import Problem
from .._estimators.settings import BLOCKS, Settings
from .._sampling.settling import Tuning
from .assessment import Assessment
from .decisions import budget, resolution, stages
from .decisions.resolution import Shape
from .plan import Plan, Timescales


def _space_of(problem: Problem) -> tuple[Any, ...]:
    return problem.dynamics.geometry, problem.dynamics.has_density, problem.widths


@dataclass
class Learnt:
    """A gradient is found after its call has ended, and leaves its control here."""

    control: Control | None = None


@dataclass(frozen=True, eq=False)
class Precedent:
    """It holds no call and no problem, so a loop's results do not keep each other alive.

    Attributes:
        ensemble: how its sampler was fitted and tuned.
        cells: of the coarser of the two grids that a basis needed.
        sources: those that the `timescales` are for.
        shape: the settings that it came to, against the first that a pilot would try.
        settings: those themselves, whose loops are still there if nothing has changed.
        replicas: as many as would just have done, with paths of the usual length.
        rule: the static term's, by its kind, and the `level` that was enough.
        field: the static term's own control. Nothing checks that it keeps to the periods, so it
            serves only a problem in the same `space`.
        settled: what the tolerance cost when training was last thought of.
        calls: how many have followed each other.
    """

    ensemble: Tuning | None = None
    cells: tuple[float, ...] = ()
    sources: tuple[weakref.ref[Any], ...] = ()
    timescales: Timescales | None = None
    shape: Shape | None = None
    settings: Settings | None = None
    replicas: float = 0
    rule: type | None = None
    level: int = 0
    field: Control | None = None
    space: tuple[Any, ...] = ()
    settled: float = 0
    calls: int = 1
    for_gradient: Learnt = dataclasses.field(default_factory=Learnt)

    def __reduce__(self) -> tuple[Any, ...]:
        """A stored result keeps its control, and none of this."""
        return type(None), ()

    @classmethod
    def of(cls, call: Call) -> Precedent:
        """An empty one, if the call has none."""
        return (call.earlier and call.earlier.precedent) or cls(calls=0)

    @classmethod
    def after(cls, plan: Plan, found: Assessment) -> Precedent:
        problem, static, before = plan.problem, found.levels.static, cls.of(plan.problem.call)
        ensemble = Tuning.of(problem.survey.ensemble)
        # A run that fell short may have been cut back, and says nothing of what would do.
        if not (found.excess <= 1 and plan.timescales.correlation.decayed):
            return cls(ensemble)
        excess = float((static.stderr.max() / found.tolerance.max()).nan_to_num(0))
        is_ample = stages.is_ample(excess / budget.DEAR_SPECTRAL_SHARE, static.rule.order)
        thinned = found.thinned(found.levels.settings, found.tolerance, resolution.READS_IN_A_LOOP)
        return cls(
            ensemble,
            (),
            tuple(weakref.ref(side.source) for side in (problem.forward, problem.adjoint)),
            plan.timescales,
            resolution.shape_of(plan.first, plan.wanted, found.levels.settings, thinned),
            found.levels.settings,
            found.enough_replicas * found.levels.settings.blocks / BLOCKS,
            type(static.rule),
            0 if static.rule.adds_up else max(0, static.level - is_ample),
            plan.static.field,
            _space_of(problem),
            before.settled if plan.is_unquestioned else plan.cost.total,
            before.calls + 1,
            Learnt(before.for_gradient.control),
        )

    def field_for(self, problem: Problem) -> Control | None:
        return self.field if self.space == _space_of(problem) else None

    def is_for(self, problem: Problem) -> bool:
        """Whether neither the system nor an observable has changed at all."""
        own = [side.source for side in (problem.forward, problem.adjoint)]
        return [each() for each in self.sources] == own
