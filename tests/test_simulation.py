import io

import cases
import large
import pytest
import torch
from cases import device_for

import torchcv as cv


@pytest.mark.parametrize("build", [cases.paper, lambda: cases.multiplicative()[0]])
def test_a_restored_simulation_continues_bit_for_bit(backend, build):
    options = {"backend": backend, "device": device_for(backend)}
    whole, early, late = (
        cv.Simulation(build(), 19, 0.05, seed=seed, **options) for seed in (2**63, 2**63, 1)
    )
    early.advance(3)
    torch.save(early.state_dict(), file := io.BytesIO())
    late.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    late.advance(4)
    assert torch.equal(late.advance(2), whole.advance(9)) and late.time == whole.time


@pytest.mark.filterwarnings("ignore:the sampler's states are not stationary")
@pytest.mark.parametrize("name", ["chain", "embedded", "regression"])
def test_so_does_one_with_loops(name):
    sampler = lambda n: torch.randn(n, large.SIZE) / 2
    system = cv.Langevin(large.LARGE[name], large.SIZE, sampler=sampler)
    test_a_restored_simulation_continues_bit_for_bit("llvm", lambda: system)


def test_a_changed_potential_acts_at_once():
    depth = torch.tensor(0.5)
    moving, fresh = (
        cv.Simulation(system, 5, 0.1, seed=0) for system in (cases.cosine(depth), cases.cosine(2.0))
    )
    moving.advance(2)
    fresh.load_state_dict(moving.state_dict())
    depth.fill_(2)
    torch.testing.assert_close(moving.advance(3), fresh.advance(3))


def test_failures_lose_nothing():
    simulation = cv.Simulation(cv.Overdamped(lambda x: x[..., 0] ** 4, 1), 4, 0.05, seed=0)
    simulation.state = torch.full((4, 1), 50)
    with pytest.raises(ValueError, match="smaller dt"):
        simulation.advance(20)
    for change, message in [
        ({"state": torch.ones(3, 1)}, "shape"),
        ({"dt": 0.1}, "dt"),
        ({"state": torch.ones(4, 1).double()}, "float32"),
    ]:
        with pytest.raises(ValueError, match=message):
            simulation.load_state_dict({**simulation.state_dict(), "steps": 9, **change})
    assert (simulation.state == 50).all() and simulation.time == 0
