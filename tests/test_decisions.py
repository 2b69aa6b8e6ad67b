"""The planner's decisions, from plain numbers and without simulating."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchcv._estimators.settings import Settings
from torchcv._planning.decisions import advice, budget, decay, resolution, stages, training
from torchcv._planning.decisions.resolution import Excess
from torchcv._planning.decisions.training import Cost, Progress

SETTINGS = Settings(dt=0.01, interval=0.2, window=8)
EXCESSES = st.floats(0, 1e6)


@given(EXCESSES, EXCESSES, EXCESSES, st.sampled_from([0.5, 1, 2]))
def test_refining_brings_each_bias_within_its_share(window, stride, step, order):
    new = resolution.refined(SETTINGS, Excess(window, stride, step, 2, order), 2)
    assert step * (new.dt / SETTINGS.dt) ** order <= 1 + 1e-9
    assert stride * (new.spacing / SETTINGS.spacing) ** 2 <= 1 + 1e-9
    assert (new.window > SETTINGS.time) == (window > 1)


def test_biases_within_their_shares_change_nothing():
    assert resolution.refined(SETTINGS, Excess(0.9, 0, 1, 2, 1), 2) == pytest.approx(SETTINGS)


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_first_settings_follow_the_unit_of_time(unit):
    def first(unit):
        return resolution.first_settings(0.1 * unit, 3 / unit, 5 * unit)[:3]

    assert [time / unit for time in first(unit)] == pytest.approx(first(1))


def test_the_window_outlasts_an_exponential_tail():
    assert math.exp(-resolution.past_the_tail(SETTINGS, 2, 1e4).window / 2) == pytest.approx(1e-4)
    assert resolution.past_the_tail(SETTINGS, 2, 0) == SETTINGS


def test_a_window_is_cut_only_when_time_is_short():
    assert resolution.affordable(SETTINGS, SETTINGS, False, 1e-6, 1) == SETTINGS
    plain, controlled = (
        resolution.affordable(SETTINGS, SETTINGS, c, 1e-3, 1) for c in (False, True)
    )
    assert controlled.window < plain.window < SETTINGS.window and plain.dt == SETTINGS.dt


def test_paths_are_halved_before_the_window_is_cut():
    step_seconds = 1e-9
    while (found := resolution.affordable(SETTINGS, SETTINGS, False, step_seconds, 1)) == SETTINGS:
        step_seconds *= 1.5
    assert found == SETTINGS._replace(blocks=SETTINGS.blocks // 2)


def test_the_step_is_given_up_before_the_window():
    fine = Settings(dt=1e-5, interval=0.01, window=20)
    found = resolution.affordable(fine, SETTINGS, False, 1e-6, 1)
    assert fine.dt < found.dt < SETTINGS.dt and found.window == fine.window
    assert resolution.cut_tail(found, 1, 1) == 0
    assert resolution.cut_tail(found, 10, 10) > 10 * math.exp(-2)


def test_known_tails_and_rare_states_set_the_window_and_the_replicas():
    found = resolution.long_enough(SETTINGS, lambda window: 100 * math.exp(-window / 10))
    assert 46 < found.window < 46 * 1.3
    assert stages.enough_visits(10, lambda count: 0.5) == 10
    assert 1e6 <= stages.enough_visits(10, lambda count: 1e6 / count) < 4e6


def test_advice_claims_only_what_was_measured():
    assert "metastable" in advice.undecayed(100, 50, 20, may_be_trapped=True)
    assert "metastable" not in advice.undecayed(100, 50, 20, may_be_trapped=False)
    assert "allow more time" in advice.undecayed(0.1, 50, 20, may_be_trapped=True)
    assert advice.may_be_zero(1, 1e-3)
    assert not advice.may_be_zero(1, 2) and not advice.may_be_zero(10, 1e-3)


def test_stages():
    assert stages.first_stage(10, 1e-3, False, 256) == 256
    assert stages.first_stage(1e9, 1e-4, False, 256) == 10_000
    assert 1000 <= stages.next_stage(1000, 1e-4, 2, 0.3, 60) < 1300
    assert stages.next_stage(1000, 1e-4, 500, 0.3, 60) == 3000
    # Replicas cannot lower a floor, nor reach a hopeless goal.
    assert stages.next_stage(1000, 1e-4, 0.5, 2, 60) == 0
    assert stages.next_stage(100_000, 1e-4, 1e6, 0.3, 60) == 0


def test_a_pilot_replaces_only_a_result_that_is_far_worse():
    assert stages.prefers_pilot(20, 3)
    assert not stages.prefers_pilot(20, 15) and not stages.prefers_pilot(0.9, 0.1)


def test_training_goes_on_while_it_pays():
    progress = Progress(expected=1e4).after_round(1, 0.1)
    assert not progress.needs_pilot and progress.expected == pytest.approx(100)
    progress = progress.after_round(1, 0.1)
    assert progress.needs_pilot
    best = Cost(1e4, 0)
    assert not progress.after_pilot(Cost(30, 0.1)).has_paid(Cost(30, 0.1), best)
    assert progress.after_pilot(Cost(1, 0.1)).has_paid(Cost(1, 0.1), best)


def test_training_never_risks_much_more_than_the_plain_plan():
    plain = Cost(10, 0)
    assert Progress(10).may_spend(2, plain, plain) and not Progress(10).may_spend(3, plain, plain)
    assert Progress(10, spent=3).may_spend(5, Cost(6, 0), Cost(20, 0))
    assert not Progress(10).may_spend(5, Cost(2, 0), Cost(1000, 0))


def test_the_dearer_term_gets_more_of_the_tolerance():
    assert budget.static_share(0.5, 1, 100, 0.1) < 0.4
    assert 0.8 < budget.static_share(0.5, 100, 1, 0.1) < 0.9


def test_a_stall_is_a_round_in_which_neither_loss_nor_cost_falls():
    stalled = Progress(100, measured=100).after_round(1, 0.9)
    assert stalled.after_pilot(Cost(20, 0)).gaining and not stalled.after_pilot(Cost(90, 0)).gaining
    assert not stalled.after_stall().is_stuck and stalled.after_stall().after_stall().is_stuck


def test_widths():
    assert [training.wider([w, w], 4, 1, 2400) for w in (15, 22, 32, 44)] == [24, 32, 44, None]
    assert training.wider([32, 32], 60, 2, 2400) is training.wider([15] * 3, 7, 2, 2400) is None


@pytest.mark.parametrize("time", [2, 5, 10])
def test_an_exponential_decay_is_read_off(time):
    found = decay.read_decay([math.exp(-lag / time) for lag in range(48)], 384)
    assert found.complete and found.time == pytest.approx(time, abs=0.5)


def test_a_slow_decay_asks_for_a_longer_run():
    found = decay.read_decay([0.9] * 48, 384)
    assert not found.complete and found.growth > 1


def test_a_dear_pilot_is_put_off_and_counts_against_another_round():
    cheap, dear = (Progress(30, pilot=pilot).after_round(0.1, 0.1) for pilot in (0, 0.15))
    assert cheap.needs_pilot and not dear.needs_pilot
    left = Cost(0.2, 0)
    assert dear.has_paid(left, left) and not cheap.has_paid(left, left)


def test_reads_are_halved_only_if_they_are_dear_and_matter_little():
    fine = Settings(1e-3, 2e-3, 1)
    assert resolution.sparser(fine, 2, 0.1, 32).pairs == 2
    assert resolution.sparser(fine, 0.5, 0.1, 32) == resolution.sparser(fine, 2, 1, 32) == fine
    few = fine._replace(window=0.05)
    assert resolution.sparser(few, 2, 0.1, 32) == few


def test_the_next_call_reads_as_sparsely_as_the_last_one_could_have():
    first, later = Settings(0.1, 0.25, 10), Settings(0.11, 0.24, 10)
    used = resolution.fitted(first)
    thinned = resolution.sparser(used, 60, 0.1, resolution.READS_IN_A_LOOP)
    assert resolution.shape_of(first, first, used, used).applied(later).pairs == 1
    assert resolution.shape_of(first, first, used, thinned).applied(later).pairs == 2
    # It stays so, and does not creep on.
    assert resolution.shape_of(first, thinned, thinned, thinned).applied(later).pairs == 2
