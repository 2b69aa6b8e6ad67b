"""Switches off each error term and guard in turn, and sees its test fail."""

import inspect
import math
from functools import partial

import cases
import pytest
import test_averages as averages
import test_error_terms as terms
import test_gradients as gradients
import test_harmonics as harmonics
import test_hidden_modes as modes
import test_honesty as honesty
import torch

from torchcv._errors.biases import Bias
from torchcv._results.evidence import ErrorTerm

RARE = "_errors.rare_states.RareStates."


def nothing(*_):
    return torch.zeros(1, dtype=torch.float64)


def no_bias(*_):
    return Bias.falling("window", nothing())


def same(first, *_):
    return first


def second(_, other, *rest):
    return other


# What is replaced, by what, and the test that must notice.
SWITCHES = [
    ("_errors.richardson.RichardsonLevels._window_bias", no_bias, terms.test_the_window),
    (
        "_planning.decisions.resolution.cut_tail",
        lambda *_: 0,
        terms.test_a_window_that_the_deadline_cut_short,
    ),
    ("_errors.richardson.stride_bias", no_bias, terms.test_the_stride),
    ("_errors.richardson.measured_bias", no_bias, terms.test_the_time_step),
    (RARE + "beyond", nothing, terms.test_jumps_beyond_the_window),
    (RARE + "in_wells", nothing, terms.test_a_well_that_is_not_entered),
    (RARE + "unseen_noise", nothing, terms.test_a_well_that_is_entered_a_few_times),
    (RARE + "in_tails", nothing, terms.test_a_heavy_tail_across_the_axes),
    (RARE + "uncrossed", nothing, terms.test_turns_that_no_trajectory_made),
    (RARE + "unmet", nothing, terms.test_where_a_control_fails),
    (RARE + "outlying", nothing, terms.test_the_outliers_that_a_run_lacks),
    ("_quadrature.paths._ROUGH_REMAINDER", 0, terms.test_the_step_of_a_rule_without_a_density),
    (
        "_estimators.mean._CHEAP_LOOK_SECONDS",
        0,
        modes.test_weights_with_a_heavy_tail_give_way_to_chains,
    ),
    (
        "_gradients.static_slopes._SUM_ROUNDING",
        0,
        lambda: gradients.test_a_zero_is_not_chased(False, 0),
    ),
    ("_estimators.mean._SUSPECT", 0, terms.test_rounding_where_large_terms_cancel),
    (
        "_estimators.mean._steadied",
        same,
        terms.test_an_error_that_is_small_by_chance_does_not_end_the_work,
    ),
    (
        "_estimators.windowed.WindowedRun._with_dependence",
        second,
        terms.test_replicas_that_share_a_walker,
    ),
    ("_estimators.average.Average.cover_tails", nothing, averages.test_a_mean_that_does_not_exist),
    (
        "_planning.assessment.unbounded",
        lambda _: ErrorTerm("unbounded", nothing()),
        honesty.test_wells_that_are_never_left_have_no_bound,
    ),
    (
        "_planning.correlation_time.with_slow_modes",
        same,
        modes.test_a_weak_slow_mode_sets_the_window,
    ),
    (
        "_sampling.convergence.with_slow_modes",
        same,
        modes.test_a_weak_slow_mode_has_settled_in_the_starts,
    ),
    ("_planning.correlation_time.gradient", second, modes.test_a_weak_slow_mode_that_bends),
    (
        "_quadrature.well_jumps._measured_rates",
        lambda _, __, links, ___: torch.tensor([[0], [math.inf]]).double().repeat(1, len(links)),
        modes.test_a_rare_well_with_momenta_is_timed_by_trajectories,
    ),
    (
        "_structure.basins._flowed",
        lambda _, centre, __: centre[None][:0],
        modes.test_a_narrow_far_well_is_found_among_many_oblique_coordinates,
    ),
    (
        "_quadrature.tails._MOST_INDEX",
        math.inf,
        modes.test_weights_with_a_heavy_tail_give_way_to_chains,
    ),
    (
        "_systems.survey.Survey.shifts",
        lambda *_: None,
        modes.test_draws_are_copied_into_a_rare_well,
    ),
    (
        "_estimators.mean.Mean._in_unmet_wells",
        nothing,
        modes.test_a_rare_well_of_another_shape_counts_as_error,
    ),
    (
        "_controls.between_nodes.Misfits.share",
        0,
        partial(harmonics.test_a_spike_between_the_nodes_is_left_to_trajectories, "potential"),
    ),
    (
        "_controls.between_nodes.Misfits.sizes",
        property(lambda found: 0 * torch.cat(found.sources, 1)[0]),
        partial(harmonics.test_a_spike_between_the_nodes_is_left_to_trajectories, "observable"),
    ),
    (
        "_gradients.harmonic_slopes._Level.missed",
        lambda level: (0, 0 * level.slopes),
        harmonics.test_a_spike_that_a_parameter_would_wake_is_left_to_paths,
    ),
]


@pytest.mark.parametrize(("name", "stand_in", "test"), SWITCHES, ids=[row[0] for row in SWITCHES])
def test_it_is_missed(name, stand_in, test, monkeypatch):
    monkeypatch.setattr(f"torchcv.{name}", stand_in)
    monkeypatch.setattr("torchcv._controls.basis.BasisFit.first", lambda *_: None)
    with cases.unshared(), pytest.raises((AssertionError, pytest.fail.Exception)):
        test(*[monkeypatch] * len(inspect.signature(test).parameters))
