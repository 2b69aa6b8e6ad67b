"""A function of means over μ, by a rule that is refined until its error is small enough."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.profiler import record_function

from .._call import Call
from .._foundation.precision import ROUNDING
from .._foundation.seeds import stream
from .._quadrature.quasi_monte_carlo import QuasiMonteCarlo
from .._quadrature.rules import REPLICATES, Rule
from .._quadrature.shifts import Shifts
from .._quadrature.tails import LargestTerms
from .._quadrature.well_jumps import WellJumps
from .._results.evidence import CHANCE
from .._sampling.moves import double
from .._schemes.stability import BlowUp
from .._structure.scales import SOME
from .._systems.survey import Survey
from ..kernels import Map, eager_seconds, phase, sent
from .settings import VISITS
from .tally import Change

# Of float64 differences, and of cutting quadrature off in the tails.
_ROUNDING = {torch.float64: 3e-8, torch.float32: ROUNDING}
# An error below this share of the value may be smaller than float32's own.
_SUSPECT = 30 * ROUNDING
# The second is for one coordinate of a density.
_UNFUSED_POINT_SECONDS, _DENSITY_SECONDS = 1e-5, 2e-8
# Added at once: the error of samples falls as predicted, and that of a better rule often faster.
_MOST_LEVELS = {False: 6, True: 3}
# First draws grow until they would take so long, or by this factor.
_CHEAP_LOOK_SECONDS, _MOST_LOOK = 0.3, 16
# Points that are pooled grow by at least the first factor, and aim past the target by the second.
_LEAST_GROWTH, _OVERSHOOT = 1.2, 1.05
# A rule's time step is refined until its bias is below this share of the target, by no more than
# the second number at once, and after a blow-up by that much so many times.
_BIAS_SHARE, _MOST_REFINEMENT, _MOST_RETREATS = 0.4, 4, 3


def jackknife(rows: Tensor) -> Tensor:
    """The standard error of the first row, where each other row leaves one replicate out."""
    return rows[1:].std(0) * (REPLICATES - 1) / math.sqrt(REPLICATES)


def _steadied(stderr: Tensor, expected: Tensor) -> Tensor:
    """Work stops when an error is small, if only by chance. So the one that the level before
    let one expect has a say."""
    return stderr.maximum(stderr.hypot(expected) / math.sqrt(2))


class Mean(abc.ABC):
    """Summed in float64 over points of its own. `value`, `stderr` and `bias` are on the host."""

    activity: str
    _jumps: WellJumps | None = None

    def __init__(
        self,
        call: Call,
        survey: Survey,
        rule: Rule,
        label: object,
        entries: int,
        columns: int,
        dtype: torch.dtype,
    ) -> None:
        self._call, self._survey, self._seed = call, survey, call.stream("static", label)
        self.rule, self._width, self._dtype = rule, columns, dtype
        self.level: Any = 0
        self.points, self._pooled = 0, double("cpu").new_zeros(())
        self.value, self.stderr, self.bias, self._found_bias = double("cpu").new_zeros(4, entries)
        self.measured_seconds = 0.0

    @abc.abstractmethod
    def _columns(self, x: Tensor) -> Tensor:
        """What is averaged."""

    @abc.abstractmethod
    def _values(self, means: Tensor) -> Tensor:
        """From the columns' means, by jackknife row and weighting, to the entries."""

    @abc.abstractmethod
    def _fused(self) -> Map:
        """`_traced`, from where it is cached."""

    def _traced(self, size: int) -> Map:
        backend = "torch" if self._call.backend == "torch" else "auto"
        return Map(
            lambda x: [self._columns(x)], size, double(self._call.device).to(self._dtype), backend
        )

    @cached_property
    def _map(self) -> Map:
        return self._fused()

    def _evaluated(self, x: Tensor) -> Tensor:
        return self._map(x.to(self._dtype))[0].double()

    @property
    def _shifts(self) -> Shifts | None:
        """Weighted rules have points in the wells by themselves."""
        is_needed = self._jumps or self.rule.name == "samples"
        return self._survey.shifts(self._jumps) if is_needed else None

    def _entries(self, columns: Tensor) -> Tensor:
        """The terms of the entries at each state, on the host."""
        return columns[:, : len(self.value)].cpu()

    def _rule_sums(self, rule: Rule, seed: int, own: range) -> Tensor:
        shifts = self._shifts
        function = partial(shifts.summed, self._evaluated) if shifts else self._evaluated
        found = rule.sums(function, seed, self.level, own, self._call.device)
        return found[..., 1:].roll(1, -1) if shifts else found

    def _sums(self, rule: Rule) -> Tensor:
        call, seed = self._call, stream(self._seed, self.points) if rule.adds_up else self._seed
        self._map.loop.compile_ahead()
        sums = double(call.device).new_zeros(REPLICATES, self.rule.weightings, 1 + self._width)
        with record_function("torchcv/static"), phase(self.activity):
            if own := call.team.share(range(REPLICATES)):
                try:
                    sums[own.start : own.stop] = self._rule_sums(rule, seed, own)
                except BlowUp:
                    # This tells the other processes too.
                    sums[..., 0] = math.nan
        return call.team.total(sums).cpu()

    def _begin_anew(self, rule: Rule, level: float) -> None:
        self.rule, self.level, self.points = rule, level, 0
        self._pooled, self.measured_seconds = double("cpu").new_zeros(()), 0.0

    def _tested_sums(self) -> Tensor:
        """Draws of μ take the place of weighted points whose tails cannot be trusted."""
        call, rule = self._call, self.rule
        if not isinstance(rule, QuasiMonteCarlo):
            return self._sums(rule)
        sums = self._sums(rule.watched(tails := LargestTerms(len(self.value), double(call.device))))
        if not tails.blame_the_weights(
            call.team, float(sums[:, 0, 0].sum()) / rule.positions(self.level)
        ):
            return sums
        self._begin_anew(self._survey.hmc or self._survey.rule("samples"), 0)
        return self._sums(self.rule)

    def _in_unmet_wells(self) -> Tensor:
        """The error from rare wells that no shift reaches, and in which few draws lie or none."""
        if not (basins := self._survey.basins):
            return 0 * self.value
        met = self.points / self.rule.per_draw * basins.masses
        if not (wells := basins.is_rare & ~basins.is_shifted_to & (met < VISITS**3)).any():
            return 0 * self.value
        values = self._evaluated(sent(basins.states_in(wells), self._call.device))
        gaps = (self._entries(values) - self.value).unflatten(0, (int(wells.sum()), -1))
        shares = basins.masses / met.clamp_min(1).sqrt()
        return shares[wells] @ gaps.nan_to_num(0).square().mean(1).sqrt()

    @cached_property
    def _rounding(self) -> Tensor:
        """What float32 does to the mean. Where large terms cancel, it is alike at all points."""
        x = sent(self._survey.structure.states[:SOME], self._call.device)
        fused, eager = map(self._entries, (self._evaluated(x), self._columns(x)))
        gaps = (fused - eager).nan_to_num(0, 0, 0)
        return gaps.mean(0).abs() + gaps.std(0) / math.sqrt(SOME)

    def integrate(self) -> None:
        began, sums = self._call.working_seconds, self._tested_sums()
        for _ in range(_MOST_RETREATS):
            if self.rule.bias_order and sums[..., 0].isnan().any():
                self._begin_anew(self.rule.finer(_MOST_REFINEMENT), self.level)
                sums = self._sums(self.rule)
        earlier, before = self.stderr, self.points
        if self.rule.adds_up:
            self._pooled = sums = self._pooled + sums
        # The first row pools all replicates, and each other row leaves one out: the jackknife.
        pooled = sums.sum(0) - torch.cat([torch.zeros_like(sums[:1]), sums])
        values = self._values(pooled[..., 1:] / pooled[..., :1])
        if not values.isfinite().all():
            raise ValueError(
                f"the result of {self.activity} is not finite: an observable or the control is NaN "
                "or infinite at some states"
            )
        corrections, values = values[:, 0] - values[:, -1], values[:, 0]
        self.value = values[0]
        self.stderr = jackknife(values).hypot(_ROUNDING[self._dtype] * values[0])
        correction = Change(corrections[0], jackknife(corrections))
        self.bias = self.rule.remainder * correction.beyond_noise()
        self._found_bias = self.rule.remainder * correction.beyond_noise(CHANCE)
        self.measured_seconds *= self.rule.adds_up
        self.measured_seconds += self._call.working_seconds - began
        self.points = self.rule.adds_up * self.points + self.rule.size(self.level)
        if self.rule.order < 1:
            expected = earlier * (before / self.points) ** self.rule.usual_order
            self.stderr = _steadied(self.stderr, expected)
        if self.rule.name == "samples":
            self.stderr = self.stderr.hypot(self._in_unmet_wells())
        if self._dtype == torch.float32 and (self.stderr < _SUSPECT * self.value.abs()).any():
            self.stderr = self.stderr.hypot(self._rounding)
        self.backend = self._map.loop.backend

    def take(self, value: Tensor) -> None:
        """In the place of integrating: a `value` that has no noise but its rounding."""
        self.value, self.stderr = value, _ROUNDING[torch.float64] * value.abs()

    def _excess(self, error: Tensor, target: Tensor) -> float:
        least = 2 * _ROUNDING[self._dtype] * self.value.abs().max()
        return min(float((error / target.maximum(least)).nan_to_num(0).max()), 1e30)

    def _refinement(self, target: Tensor) -> float:
        """How many times finer the rule's time step should be."""
        excess = self._excess(self._found_bias, _BIAS_SHARE * target)
        return excess ** (1 / self.rule.bias_order) if excess > 1 else 1

    @property
    def modelled_seconds(self) -> float:
        if not self.points:
            return 0.0
        loop, device = self._map.loop, self._call.device
        evaluating = (
            loop.seconds(0) if loop.program else eager_seconds(_UNFUSED_POINT_SECONDS, device)
        )
        if shifts := self._shifts:
            weighing = eager_seconds(_DENSITY_SECONDS * shifts.rows.numel(), device)
            evaluating = len(shifts.rows) * (evaluating + weighing)
        return (self.rule.point_seconds(device) + evaluating) * self.points

    def seconds_to(self, target: Tensor) -> float:
        """What is left to do for an error of `target`."""
        growth = max(self._excess(self.stderr, target), 1) ** (1 / self.rule.order)
        growth *= self._refinement(target)
        return self.modelled_seconds * growth * (growth > 1)

    @property
    def _least_growth(self) -> float:
        """A first error has no level before it to be checked by, so cheap draws never end there."""
        if not (self.rule.adds_up and 0 < self.points <= self.rule.size(0)):
            return 0
        return min(_CHEAP_LOOK_SECONDS / self.modelled_seconds, _MOST_LOOK)

    def sharpen(self, target: Tensor | Callable[[], Tensor], room: Callable[[], float]) -> None:
        """Refine until the error is below `target`, which may change with what is found.

        `room()` is how many times the work may grow.
        """
        least = _LEAST_GROWTH - 1 if self.rule.adds_up else 2
        while True:
            aim = target() if callable(target) else target
            excess, finer = self._excess(self.stderr, aim), self._refinement(aim)
            excess = max(excess, math.sqrt(self._least_growth))
            if max(excess, finer) <= 1 or (growth := self._call.team.broadcast(room())) < least:
                return
            if finer > 1 and growth >= 2:
                rule = self.rule.finer(min(max(finer, 2), _MOST_REFINEMENT, growth))
                self._begin_anew(rule, math.log2(self.points / rule.size(0)))
            elif excess <= 1:
                return
            elif self.rule.adds_up:
                wanted = max(_LEAST_GROWTH, _OVERSHOOT * excess**2)
                # A stage that is long ends short of the target, by when the variance is surer.
                added = min(
                    wanted - 1 if wanted < 4 else wanted / 2, growth, 2 ** _MOST_LEVELS[False]
                )
                self.level = math.log2(added * self.points / self.rule.size(0))
            else:
                levels = math.ceil(math.log2(min(excess, 1e9)) / self.rule.order)
                most = _MOST_LEVELS[self.rule.order > 0.5]
                self.level += min(levels, math.floor(math.log2(growth)), most)
            self.integrate()
