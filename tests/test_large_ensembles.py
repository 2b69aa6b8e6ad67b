"""Stationary starts of fluids, chains and lattices, against exact averages."""

import math

import pytest
import torch
from cases import assert_mean, half_square, meets
from scipy import special
from torch.nn.functional import pad, softplus

import torchcv as cv
from torchcv._controls.ansatz.quadratic import Quadratic
from torchcv._systems.system import model_of
from torchcv.kernels import jet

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
    assert not survey.warnings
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


def test_a_glass_is_not_taken_for_settled(monkeypatch):
    """No crystal of so many fits a cube, so each walker freezes in its own way."""
    monkeypatch.setattr("torchcv._sampling.settling._MOST_STEPS", 4096)
    with pytest.warns(UserWarning, match="had not settled.*glassy"):
        particles(38, 1.5, wca)[0].sample(4, seed=0)


def test_a_second_phase_is_not_missed(monkeypatch):
    """A magnet below its Curie point, in a field too weak to choose, and too large for jumps."""
    monkeypatch.setattr("torchcv._sampling.settling._MOST_STEPS", 1024)

    def potential(q):
        return (q**4 / 4 + 1e-3 * q).sum(-1) - 2 * q.sum(-1) ** 2 / 300

    with pytest.warns(UserWarning, match="had not settled.*several phases"):
        cv.Overdamped(potential, 300).sample(4, seed=0)


def test_particles_that_cannot_pass_each_other_need_not():
    system = particles(16, 0.5, wca, space=1)[0]
    q = system.sample(1024, seed=0, dtype=torch.float64)[:, :16]
    assert_mean(((q[:, 1] - q[:, 0]) % 32 < (q[:, 2] - q[:, 0]) % 32).double(), 0.5)
    assert_mean((q[:, 0] * math.pi / 16).cos(), 0)


def test_a_chain_between_two_baths_carries_its_heat():
    """The closed form of Rieder, Lebowitz and Lieb."""
    friction, beta = [1, *[0] * 14, 1], [1 / 1.5, *[1] * 14, 2]
    system = cv.Langevin(
        lambda q: half_square(pad(q, (1, 1)).diff()), 16, friction=friction, beta=beta
    )
    current = lambda x: -((x[..., 16:-1] + x[..., 17:]) * x[..., :16].diff()).mean(-1) / 2
    meets(cv.average(system, current, rtol=0.03, seed=0), 0.190983, 0.03)


def test_a_polymers_stress_gets_a_quadratic_control(tmp_path):
    """For a Rouse chain of N beads with a fixed end, the sum of 1/(2λ) is N(N + 1)/4."""
    bonds = lambda q: pad(q.unflatten(-1, (-1, 2)), (0, 0, 1, 0)).diff(dim=-2)
    system = cv.Overdamped(lambda q: bonds(q).square().sum((-1, -2)) / 2, 24)
    stress = lambda q: bonds(q).prod(-1).sum(-1)
    result = cv.estimate(system, stress, rtol=0.01, seed=0)
    meets(result, 39, 0.01)
    assert "quadratic" in repr(result.control)
    result.control.save(tmp_path / "control")
    restored, x = cv.Control.load(tmp_path / "control"), system.sample(5, seed=0)
    assert torch.equal(restored.psi(x), result.control.psi(x))


@pytest.mark.parametrize("friction", [[1, 2, 3], [[2, 1, 0], [1, 2, 0], [0, 0, 1]]])
def test_a_quadratic_form_knows_its_own_generator(friction):
    normals = torch.randn(6, 12, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    centre, modes, linear, first, second = normals.split([1, 3, 2, 3, 3], 1)
    psi = Quadratic(
        centre[:, 0], modes, linear, torch.cat([a.T @ a for a in (first, second)], 1), (2,)
    )
    system, x = cv.Langevin(lambda q: q.pow(4).sum(-1), 3, friction=friction), normals.T
    dynamics = model_of(system).dynamics
    found = psi.tangents(dynamics, x, dynamics.drift(x))
    torch.testing.assert_close(found, jet(psi, x, dynamics.noise(x), dynamics.drift(x)))


def test_one_deep_barrier_among_many_sites_is_weighed():
    def potential(q):
        return 15 * (q[..., 0] ** 2 - 1) ** 2 + q[..., 0] / 2 + q[..., 1:].square().sum(-1) / 2

    x = torch.linspace(-2, 2, 4001, dtype=torch.float64)
    truth = (-potential(x[:, None])).softmax(0)[x > 0].sum()
    assert_mean((cv.Overdamped(potential, 16).sample(4096, seed=0)[:, 0] > 0).double(), truth)


def test_what_cannot_be_sampled_in_many_dimensions_is_refused(monkeypatch):
    with pytest.raises(ValueError, match="does not confine"):
        cv.Overdamped(lambda q: -q.square().sum(-1), 300).sample(1)
    monkeypatch.setattr("torchcv.kernels.tracing.tape.MOST_TERMS", 99)
    rows = torch.linspace(0, 1, 100)
    with pytest.raises(
        ValueError, match=r"must be fused.* 100 numbers from one state, more than 99"
    ):
        cv.Overdamped(lambda q: (q - rows).square().sum(-1), 1).sample(1)


def test_no_size_needs_a_density():
    assert_mean(cv.SDE(lambda x: -x, 1, 300).sample(64, seed=0).square().mean(1), 0.5)


def test_a_posterior_with_nearly_equal_features():
    generator = torch.Generator().manual_seed(0)
    data = torch.randn(300, 15, dtype=torch.float64, generator=generator)
    data = data[:, :1] + 0.05 * data[:, 1:]
    system = cv.Overdamped(lambda w: softplus(w @ data.T).sum(-1) + w.square().sum(-1) / 2, 14)
    assert model_of(system).survey().rule().name == "qmc"
    w = system.sample(2048, seed=0, dtype=torch.float64)
    assert_mean(-(w * model_of(system).dynamics.force(w)).sum(1), 14)
