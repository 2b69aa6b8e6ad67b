"""Trains a control in rounds, with measurements between them, for as long as that pays."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import Generic, NamedTuple, Protocol, TypeVar

from .._controls.basis import BasisFit
from .._controls.building import (
    default_hidden,
    has_default_features,
    lattice_of,
    untrained_control,
    untrained_field,
    windows_of,
)
from .._controls.control import Control, trained_size
from .._controls.equation import Equation, termwise
from .._controls.lattice import Lattice
from .._controls.linear import linear_control, quadratic_control, start_from
from .._controls.networks.network import SMALL_NETWORK
from .._controls.pairs import pair_control
from .._controls.protocols import Ansatz
from .._controls.ridges import ridge_control
from .._controls.training import Trainer, networks_of, warm_copy
from .._controls.windows import widened
from .._quadrature.well_jumps import WellJumps
from .decisions import budget, training
from .decisions.training import Cost
from .placement import pilot_seconds
from .timetable import Timetable


class Priced(Protocol):
    @property
    def cost(self) -> Cost: ...


P = TypeVar("P", bound=Priced)


class Start(NamedTuple):
    """What the user gave: a control, whether any is to be trained, and a lattice.

    And what has been found since: any slow jumps, and the finest fit on a basis.
    """

    given: Control | None = None
    trains: bool = True
    lattice: Lattice | None = None
    jumps: WellJumps | None = None
    fit: BasisFit | None = None
    # Whether the control, or the lack of one, is an earlier result's.
    is_carried: bool = False


class Rounds(Generic[P]):
    """`measure` says what the tolerance would take with a control, and `best` is the cheapest so far.

    Without an `adjoint` equation the control has ψ alone.
    """

    def __init__(
        self,
        timetable: Timetable,
        forward: Equation,
        adjoint: Equation | None,
        measure: Callable[[Control], P],
        best: P,
    ) -> None:
        self._timetable, self._measure = timetable, measure
        self._forward, self._adjoint, self.best = forward, adjoint, best
        self._equations, self._first = (forward, adjoint or forward), best.cost
        self._spent = 0.0

    def _is_wanted(self, linear: bool = False) -> bool:
        late = self._timetable.all_past(budget.LAST_ROUND_START)
        return training.is_costly(self.best.cost._replace(static=0), linear) and not late

    def improvements(self, start: Start) -> Iterator[P]:
        """Each new `best`, from a copy of the given control if that can be trained."""
        forward, given = self._forward, start.given
        if not self._is_wanted(linear=True):
            return
        fits = given is not None and trained_size(given) == forward.dynamics.size
        if (
            given is not None
            and fits
            and isinstance(given.psi, Ansatz)
            and given.psi.network.hidden
            and given.psi.outputs == forward.source.size
        ):
            # An earlier call has compiled its kernels.
            if self._is_wanted(linear=start.is_carried):
                yield from self._trained(warm_copy(given, self._equations))
        elif (yield from self._on_a_basis(start.fit)):
            return
        elif has_default_features(forward.structure):
            lattice = lattice_of(forward, self._adjoint, start.lattice)
            # Angles on a lattice are no particles, though they may all turn together.
            is_lattice = start.lattice or (lattice and any(forward.dynamics.geometry.periods))
            for with_backflow in () if is_lattice else (False, True):
                if not self._keeps_pairs(with_backflow):
                    break
                self._first = self.best.cost
                yield self.best
                if not self._is_wanted():
                    return
            # Features of single positions know nothing of the pairs that collide in a fluid.
            if not lattice and forward.structure.is_fluid:
                return
            if start.jumps and self._keeps_ridges(start.jumps):
                self._first = self.best.cost
                yield self.best
                if not self._is_wanted():
                    return
            yield from self._from_nothing(lattice)
            wider = lattice and widened(
                lattice, training.SECOND_REACH, windows_of(forward, self._adjoint)
            )
            if wider and training.begins_again(self.best.cost, self._spent):
                yield from self._from_nothing(wider)

    def _on_a_basis(self, fit: BasisFit | None) -> Generator[P, None, bool]:
        """Returns whether it has left nothing for a network to do."""
        fit, whole = fit or BasisFit.first(self._forward, self._adjoint), self._first.dynamic
        sides = 1 + (self._adjoint is not None and self._forward.dynamics.has_density)
        measured = None
        while fit is not None:
            while training.grows(fit.loss, fit.finer_seconds, whole * fit.loss**sides):
                if self._timetable.all_past(budget.LAST_ROUND_START) or not (finer := fit.finer()):
                    break
                fit = finer
            if fit is measured or not training.tries_basis(fit.loss):
                break
            plan, measured = self._measure(fit.control()), fit
            if not self._keeps(plan):
                break
            yield plan
            if not self._is_wanted(linear=True):
                break
            whole = plan.cost.dynamic / max(fit.loss**sides, 1e-100)
        return fit is not None and training.is_beyond_networks(fit.loss)

    def _keeps_pairs(self, with_backflow: bool) -> bool:
        cost = self.best.cost._replace(static=0)
        if not (self._is_wanted() and training.fits_pairs(cost, with_backflow)):
            return False
        if not (found := pair_control(self._forward, self._adjoint, with_backflow)):
            return False
        return training.tries_pairs(found[1], cost) and self._keeps(self._measure(found[0]))

    def _keeps_ridges(self, jumps: WellJumps) -> bool:
        linear = linear_control(self._forward, self._adjoint)[0]
        control = ridge_control(self._forward, self._adjoint, linear, jumps)
        return control is not None and self._keeps(self._measure(control))

    def _from_nothing(self, lattice: Lattice | None) -> Iterator[P]:
        forward, size = self._forward, self._forward.dynamics.size
        linear, loss = linear_control(forward, self._adjoint, lattice)
        if training.tries_linear(loss) and self._keeps(self._measure(linear)):
            yield self.best
        found = (
            not training.starts_from_linear(loss, size)
            and self._is_wanted()
            and quadratic_control(forward, self._adjoint, linear)
        )
        if found and training.tries_linear(found[1]) and self._keeps(self._measure(found[0])):
            # In so many coordinates, a network from nothing would not catch up.
            yield self.best
            return
        if not self._is_wanted():
            return
        # A mean needs far less of its control than a correlation does.
        hidden = default_hidden(forward, lattice, every_output=self._adjoint is not None)
        cells = forward.survey.finite_volume
        for spare in reversed(range(training.MOST_ATTEMPTS if cells and len(cells.times) else 1)):
            control = untrained_control(self._forward, self._adjoint, hidden, "tanh", None, lattice)
            if training.starts_from_linear(loss, size):
                start_from(control, linear, loss)
            if not (yield from self._trained(control, may_give_up=bool(spare))):
                return
            # Other weights and other points.
            call = replace(forward.call, seed=forward.call.stream("attempt", spare))
            self._forward = replace(self._forward, call=call)
            self._equations = self._forward, self._equations[1]

    def fields(self, lattice: Lattice, given: Control | None) -> Iterator[P]:
        """The same for a mean, with a vector field in the place of ψ."""
        if self._is_wanted() and given is not None:
            yield from self._trained(warm_copy(given, self._equations))
        elif self._is_wanted():
            yield from self._trained(untrained_field(self._forward, training.FIELD_WIDTHS, lattice))

    def _keeps(self, plan: P) -> bool:
        if better := plan.cost.total < self.best.cost.total:
            self.best = plan
        return better

    def _trained(self, control: Control, may_give_up: bool = False) -> Generator[P, None, bool]:
        """Returns whether it has given up."""
        timetable, trainer = self._timetable, Trainer.of(control, self._equations)
        sides = 1 + (control.psi_adjoint is not None)
        progress = training.Progress(
            self._first.dynamic, sides, pilot=pilot_seconds(timetable.call)
        )
        while not progress.is_stuck:
            steps, before = progress.round_steps(trainer.step_seconds), trainer.loss
            seconds = steps * trainer.step_seconds
            if not progress.may_spend(seconds, self.best.cost, self._first):
                break
            trainer.run(steps, lambda: timetable.past(budget.END_OF_PLANNING))
            if may_give_up and not progress.spent and training.has_failed(trainer.loss):
                return True
            progress = progress.after_round(seconds, trainer.loss / before if before else 1.0)
            self._spent += seconds
            next_seconds = progress.round_steps(trainer.step_seconds) * trainer.step_seconds
            goes_on = progress.may_spend(next_seconds, self.best.cost, self._first)
            if goes_on and not (
                progress.needs_pilot or timetable.all_past(budget.LAST_SKIPPED_PILOT)
            ):
                continue
            # The control goes on changing, so a plan holds a copy.
            plan = self._measure(warm_copy(control, self._equations))
            if self._keeps(plan):
                yield plan
            progress = progress.after_pilot(plan.cost)
            paid = progress.has_paid(plan.cost, self.best.cost)
            done = paid or training.cannot_pay(plan.cost, self.best.cost)
            if done or timetable.all_past(budget.LAST_ROUND_START):
                break
            if not progress.gaining and self._widen(control):
                trainer = Trainer.of(control, self._equations)
            elif not progress.gaining:
                progress = progress.after_stall()
        return False

    def _widen(self, control: Control) -> bool:
        networks = networks_of(control)
        first = networks[0]
        if termwise(control.psi) and max(first.hidden) >= training.WIDEST_LOCAL:
            return False
        width = training.wider(first.hidden, first.features.size, len(first.scale), SMALL_NETWORK)
        if width is None:
            return False
        for network in networks:
            network.widen([width] * len(network.hidden), self._forward.call.stream("wider", width))
        return True
