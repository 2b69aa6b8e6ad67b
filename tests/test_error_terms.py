"""Each error term, on a run whose settings leave it as the only one that covers the truth.

profiles/studies/test_ablation.py switches each off, and sees its test fail.
"""

import math
from dataclasses import replace
from functools import partial

import cases
import pytest
import torch
from cases import TAU, first, half_square, overdamped_on_a_line

import torchcv as cv
from torchcv._estimators import mean
from torchcv._estimators.diffusion import EffectiveDiffusion
from torchcv._estimators.pairing import Pairing
from torchcv._estimators.problem import Problem
from torchcv._estimators.settings import Settings
from torchcv._estimators.static import Static
from torchcv._planning.assessment import Assessment
from torchcv._planning.goal import working_to
from torchcv._planning.pilots import Pilots
from torchcv._results.evidence import total_bias
from torchcv._systems.system import model_of

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_a_basis")]


@torch.no_grad()
def runs(system, f, settings, replicas, control=None, count=1):
    """With the default scheme. Without `f`, they are for the effective diffusion."""
    with working_to(1e-2, 0, None, {"seed": 0}) as (call, goal):
        survey, found = model_of(system).survey_for(call), []
        problem = (
            Problem.of(survey, f, None, call)
            if f
            else EffectiveDiffusion.of_positions(survey, call, Pairing("all", 0.5))
        ).with_control(control)
        timescales = Pilots.begun(problem, goal).timescales
        problem = timescales.correlation.with_jumps(problem)
        for label in range(count):
            levels = timescales.levels(Static.of(problem), Settings(*settings), label, False)
            levels.extend(replicas, lambda: False)
            found.append(
                Assessment(problem, levels, levels.measured(), goal, timescales.correlation)
            )
        return found


def needs_its_bias(truth, *given, **more):
    (run,) = runs(*given, **more)
    noise, gap = 4 * run.stderr, (run.value - truth).abs()
    assert noise < gap <= noise + total_bias(run.terms), (run.value, truth, run.terms)


def test_the_window():
    """The pilot finds the slow mode, whose tail the shortest of usual windows still cuts off."""
    system = cv.SDE(lambda x: -x * x.new_tensor([1, 0.1]), [2**0.5, 0.02**0.5], 2)
    needs_its_bias(2, system, lambda x: x.sum(-1), (0.05, 0.3, 32), 100_000)


def test_a_window_that_the_deadline_cut_short():
    needs_its_bias(1, cases.ou(), first, (0.005, 0.01, 0.2), 2000)


def test_the_stride():
    needs_its_bias(1, cases.ou(), first, (0.01, 4, 16), 2000)


def test_the_time_step():
    needs_its_bias(1, cases.ou(), lambda x: first(x) ** 2, (0.1, 0.2, 5), 20_000)


def with_three_more(potential):
    return cv.Overdamped(lambda x: potential(x) + half_square(x[..., 1:]), 4)


def test_jumps_beyond_the_window():
    """The barrier is crossed often in all, but seldom within a window."""
    potential = lambda x: 8 * (first(x) ** 2 - 1) ** 2
    truth = overdamped_on_a_line(potential, first, -3, 3)[1]
    needs_its_bias(truth, with_three_more(potential), first, (0.002, 0.05, 6), 1000)


def test_a_well_that_is_not_entered():
    """It is left well within a window."""
    potential = lambda x: -torch.logaddexp(-(first(x) ** 2) / 2, -14 - 2 * (first(x) - 7) ** 2)
    f = lambda x: first(x) / 10 + 200 * (first(x) > 6)
    truth = overdamped_on_a_line(potential, f, -9, 12)[1]
    needs_its_bias(truth, with_three_more(potential), f, (0.01, 0.3, 100, 16), 64)


def test_a_well_that_is_entered_a_few_times():
    """Most such runs lack the long stay that would show both its part and its noise."""
    potential = lambda x: -torch.logaddexp(-(first(x) ** 2) / 2, -5 - 2 * (first(x) - 6) ** 2)
    truth = overdamped_on_a_line(potential, first, -9, 12)[1]
    found = runs(cv.Overdamped(potential, 1), first, (0.1, 0.4, 100, 16), 128, count=32)
    for run in found:
        assert (run.value - truth).abs() <= 3 * run.stderr + total_bias(run.terms)


def test_turns_that_no_trajectory_made():
    pit = lambda x: -12 * (20 * (first(x).cos() - 1)).exp()
    heights = pit(torch.linspace(0, TAU, 4001, dtype=torch.float64)[1:, None])
    truth = 1 / (heights.exp().mean() * (-heights).exp().mean())
    system = cv.Langevin(pit, 1, friction=5, period=TAU)
    # Inertia slows it by less than a factor of 2.
    (run,) = runs(system, None, (0.01, 5, 600, 16), 8)
    assert run.value + 4 * run.stderr < truth / 10
    assert truth / 5 < run.value + total_bias(run.terms)


def test_where_a_control_fails():
    """It is exact but in a tail that the trajectories are too few to reach."""
    psi = lambda x: first(x) - 3 * (4 * (first(x) - 6)).sigmoid()
    needs_its_bias(1, cases.ou(), first, (0.01, 0.1, 5, 16), 16, control=cv.Control(psi, psi))


def student(x, freedom):
    return (freedom + 1) / 2 * (x * x / freedom).log1p()


def student_integral(freedom):
    """ρ(x, x) is E(ν + x²)²/(ν − 1)²."""
    return (
        freedom**2
        * (1 + 2 / (freedom - 2) + 3 / (freedom - 2) / (freedom - 4))
        / (freedom - 1) ** 2
    )


def test_a_heavy_tail_across_the_axes():
    turn = torch.linalg.qr(torch.randn(5, 5, generator=torch.Generator().manual_seed(0)).double()).Q
    potential = lambda z: student(first(z), 4.5) + half_square(z[..., 1:])
    system, f = cv.Overdamped(lambda x: potential(x @ turn), 5), lambda x: first(x @ turn)
    (run,) = runs(system, f, (0.05, 0.5, 2000, 16), 8)
    gap = student_integral(4.5) - run.value
    assert gap < 2 * run.stderr + total_bias(run.terms)
    # Beyond a state that is met once in all, ∫ x⁴μ still holds a quarter of the whole.
    assert 0.15 < run.levels.rare.unvisited(8 * 8000) / student_integral(4.5) < 0.5


def test_the_outliers_that_a_run_lacks():
    """Without a density, a heavy tail is known only from them. Runs that lack them come out low."""
    system = cv.SDE(lambda x: -6 * x / (5 + x * x), 2**0.5, 1)
    found = runs(system, first, (0.03, 0.3, 100, 16), 256, count=40)
    reach = torch.cat([run.value + 2 * run.stderr for run in found])
    biases = torch.cat([run.found.rare_states.size for run in found])
    without, held = ((each > student_integral(5)).sum() for each in (reach, reach + biases))
    assert held >= without + 4


def test_the_step_of_a_rule_without_a_density():
    """Beside a wall, extrapolation leaves some of its error."""
    system = cv.SDE(lambda x: 0 * x - 1, 2**0.5, 1, walls=(0, None))
    result = cv.average(system, lambda x: (-5 * first(x)).exp(), rtol=0.02, control=False, seed=0)
    assert result.bias > 0
    cases.agrees(result, 1 / 6)


def test_rounding_where_large_terms_cancel():
    drift = lambda x: torch.stack([-first(x), -first(x) - 0.01 * (x[..., 1] - first(x))], -1)
    noise = torch.tensor([[2, 0], [2, 2e-5]], dtype=torch.float64).sqrt()
    result = cv.estimate(cv.SDE(drift, noise, 2), lambda x: x[..., 1], seed=0)
    assert result.control is not None
    cases.meets(result, 1.1, 1e-3)


def test_an_error_that_is_small_by_chance_does_not_end_the_work(monkeypatch):
    factors = iter([1, 0.01])
    jackknife = mean.jackknife
    flattered = lambda rows: jackknife(rows) * (next(factors, 1) if rows.any() else 1)
    monkeypatch.setattr(mean, "jackknife", flattered)
    system = cv.Overdamped(half_square, 20, sampler=lambda n: torch.randn(n, 20))
    result = cv.average(system, lambda x: 1 + first(x), rtol=2e-3, control=False, seed=0)
    assert result.stderr > 0.5 / math.sqrt(result.replicas)


def test_replicas_that_share_a_walker(monkeypatch):
    """Here they start from its very state, and their paths are too short to forget it."""
    system = cv.Overdamped(lambda x: (x**4).sum(-1) / 4, 1)
    survey = model_of(system).survey()
    few = replace(survey.ensemble, walkers=survey.ensemble.walkers[-64:])
    monkeypatch.setattr(model_of(system), "_survey", replace(survey, ensemble=few))
    monkeypatch.setattr(type(few), "rounds_within", lambda *_: 0)
    (run,) = runs(system, partial(torch.sum, dim=-1), (1e-4, 2e-4, 2e-3), 6400)
    assert run.stderr > 5 * (run.found.dynamic.variance / 6400).sqrt()
