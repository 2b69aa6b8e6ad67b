"""An optimizer's step costs what it invalidates, and what is kept changes no result."""

import pytest
import torch
from cases import first

import torchcv as cv
from torchcv._systems.system import model_of
from torchcv.kernels import loop
from torchcv.kernels.tracing import lowering


def oscillator(stiffness, friction):
    return cv.Langevin(lambda q: stiffness * q[..., 0] ** 4, 1, friction=friction)


@pytest.mark.parametrize(("changed", "keeps_ensemble"), [(0, False), (1, True)])
def test_a_step_keeps_all_that_it_does_not_change(changed, keeps_ensemble, monkeypatch):
    parameters = torch.tensor(1.1), torch.tensor(0.9)
    system, solve = oscillator(*parameters), lambda s: cv.estimate(s, first, rtol=0.05, seed=0)
    before, ensemble = solve(system), model_of(system).survey().ensemble
    parameters[changed].add_(0.05)
    monkeypatch.setattr(lowering, "_lower", lambda *_: pytest.fail("a graph was lowered again"))
    compiled = loop._compiled.cache_info().misses
    after = solve(system)
    assert loop._compiled.cache_info().misses == compiled
    assert (model_of(system).survey().ensemble is ensemble) == keeps_ensemble
    assert before.value != after.value == solve(oscillator(*parameters)).value


def test_a_step_can_change_the_structure():
    depth = torch.tensor(0.0)
    system = cv.Overdamped(lambda x: depth * x[..., 0] ** 2, 1)
    assert not system.sample(8, seed=0).any()
    depth += 1
    assert system.sample(8, seed=0).all()
