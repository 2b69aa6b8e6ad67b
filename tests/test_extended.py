"""Stationary starts of fluids, chains and lattices, against exact averages."""

import math

import pytest
import torch
from cases import assert_mean
from scipy import special
from torch.nn.functional import pad, softplus

import torchcv as cv
from torchcv._sampling.extended import ExtendedEnsemble
from torchcv._systems.system import model_of

pytestmark = pytest.mark.slow


def particles(count, density, pair, space=3):
    box, (i, j) = (count / density) ** (1 / space), torch.triu_indices(count, count, 1)

    def squares(q):
        q = q.unflatten(-1, (count, space))
        gap = q[..., i, :] - q[..., j, :]
        return (gap - box * (gap / box).round()).square().sum(-1)

    return cv.Langevin(lambda q: pair(squares(q)).sum(-1), space * count, period=box), squares


def wca(square):
    s = square**-3
    return torch.where(s > 0.5, 4 * s * (s - 1) + 1, 0)


def test_a_dense_fluid_has_the_temperature_of_its_bath():
    """E|∇V|² = E[∇²V], which holds for no other temperature."""
    system, squares = particles(32, 0.7, wca)
    survey = model_of(system).survey()
    assert isinstance(survey.ensemble, ExtendedEnsemble) and not survey.warnings
    q = system.sample(512, seed=0, dtype=torch.float64)[:, :96]
    square = squares(q)
    s = square**-3
    laplacian = torch.where(s > 0.5, 2 * (528 * s - 120) * s / square, 0).sum(1)
    assert_mean(model_of(system).dynamics.force(q).square().sum(1) - laplacian, 0)


def test_a_long_chain_has_its_slowest_mode_and_its_bonds_in_equilibrium():
    """With fixed ends it is a Brownian bridge, which the start is far from."""
    sites, stiffness = 299, 1e4
    bonds = lambda q: pad(q, (1, 1)).diff()
    system = cv.Overdamped(lambda q: stiffness * bonds(q).square().sum(-1) / 2, sites)
    q = system.sample(256, seed=0, dtype=torch.float64) * stiffness**0.5
    assert_mean(bonds(q).square().sum(1), sites)
    assert_mean(q[:, sites // 2].square(), (sites + 1) / 4)


def test_rotors_on_a_ring_and_starts_that_do_not_depend_on_their_number():
    bonds = lambda q: (q.roll(1, -1) - q).cos()
    system = cv.Overdamped(lambda q: -1.5 * bonds(q).sum(-1), 64, period=2 * math.pi)
    q = system.sample(1024, seed=1, dtype=torch.float64)
    assert_mean(bonds(q).mean(1), special.i1(1.5) / special.i0(1.5))
    assert torch.equal(system.sample(5, seed=1, dtype=torch.float64), q[:5])


def test_a_solid_is_not_taken_for_settled(monkeypatch):
    monkeypatch.setattr("torchcv._sampling.extended._MOST_STEPS", 2048)
    with pytest.warns(UserWarning, match="had not settled.*solid"):
        particles(32, 1.3, wca)[0].sample(4, seed=0)


def test_one_deep_barrier_among_many_sites_is_weighed():
    def potential(q):
        return 15 * (q[..., 0] ** 2 - 1) ** 2 + q[..., 0] / 2 + q[..., 1:].square().sum(-1) / 2

    x = torch.linspace(-2, 2, 4001, dtype=torch.float64)
    truth = (-potential(x[:, None])).softmax(0)[x > 0].sum()
    assert_mean((cv.Overdamped(potential, 16).sample(4096, seed=0)[:, 0] > 0).double(), truth)


def test_what_cannot_be_sampled_in_many_dimensions_is_refused(monkeypatch):
    with pytest.raises(ValueError, match="does not confine"):
        cv.Overdamped(lambda q: -q.square().sum(-1), 300).sample(1)
    with pytest.raises(ValueError, match=r"must be fused.*derivative of .*line \d+.*from_series"):
        cv.Overdamped(lambda q: (2 + q.square()).digamma().sum(-1), 300).sample(1)
    with pytest.raises(ValueError, match="dim must be at most 256 without a sampler or a known"):
        cv.SDE(lambda x: -x, 1, 300).sample(1)
    monkeypatch.setattr("torchcv.kernels.tracing.tape.MOST_TERMS", 99)
    rows = torch.linspace(0, 1, 100)
    with pytest.raises(
        ValueError, match=r"must be fused.* 100 numbers from one state, more than 99"
    ):
        cv.Overdamped(lambda q: (q - rows).square().sum(-1), 1).sample(1)


def test_a_posterior_with_nearly_equal_features():
    generator = torch.Generator().manual_seed(0)
    data = torch.randn(300, 15, dtype=torch.float64, generator=generator)
    data = data[:, :1] + 0.05 * data[:, 1:]
    system = cv.Overdamped(lambda w: softplus(w @ data.T).sum(-1) + w.square().sum(-1) / 2, 14)
    assert model_of(system).survey().rule().name == "qmc"
    w = system.sample(2048, seed=0, dtype=torch.float64)
    assert_mean(-(w * model_of(system).dynamics.force(w)).sum(1), 14)
