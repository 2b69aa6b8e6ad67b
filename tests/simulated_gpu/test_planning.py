"""How `estimate` plans for a GPU. profiles/gpu_budget.py has the figures that are times."""

import time

import cases
import pytest
import torch

import torchcv as cv
from simulated_gpu import cards


def test_a_pilot_on_the_device_does_not_take_compiling_for_stepping(gpu):
    # No other test has compiled this drift.
    system = cv.FastSlow(lambda x, y: 1.2345 * x.cos() * y, cases.ou(), 1)
    gpu.compile_seconds = 100.0
    cold, warm = (
        cv.simulate_homogenized(system, [0.5], time=0.1, dt=0.1, replicas=8, seed=0)
        for _ in range(2)
    )
    assert gpu.counts.held_by_compiler > 100 and torch.equal(cold, warm)


def test_the_plan_depends_on_the_cards_float64(gpu, monkeypatch):
    """On one processor of each, since the host has to do all that is planned."""
    # A basis would solve this on either card.
    monkeypatch.setattr("torchcv._controls.basis.BasisFit.first", lambda *_: None)
    trained = {}
    for card in (cards.A100, cards.RTX_3090):
        gpu.card = card._replace(multi_processor_count=1)
        result = cv.mobility(cases.cosine(), rtol=3e-3, seed=0, dtype=torch.float64)
        cases.agrees(result, cases.COSINE_MOBILITY[1])
        trained[card] = result.control is not None
    assert trained == {cards.A100: False, cards.RTX_3090: True}


def test_a_deadline_follows_the_device(gpu):
    """The tolerance is out of reach, but not so far that the call gives up."""
    system, began = cases.ou(41), time.perf_counter()
    with pytest.warns(UserWarning, match="max_seconds"):
        result = cv.estimate(system, cases.first, rtol=2e-3, max_seconds=2, control=False, seed=0)
    torch.cuda.synchronize()
    assert 2 < time.perf_counter() - began < 1.2 * 2 + 5
    assert gpu.counts.deepest_queue < 0.5, gpu.counts
    cases.agrees(result, 1)
