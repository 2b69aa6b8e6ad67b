"""Sums over pairs of particles."""

import cases
import pytest
import torch
from cases import agrees
from fusing import compiled_backends

import torchcv as cv
from torchcv._call import calling
from torchcv._controls.ansatz.backflow import Backflow
from torchcv._controls.ansatz.pair_sum import PairSum, PairTerm
from torchcv._controls.ansatz.radial import Radial
from torchcv._controls.ansatz.reflected import Reflected
from torchcv._controls.equation import poisson_equations
from torchcv._controls.pairs import pair_control
from torchcv._foundation.functions import gradient
from torchcv._structure.particles import find_particles, pair_kinds
from torchcv._systems.system import model_of
from torchcv.kernels import Loop, jet
from torchcv.kernels.neighbours import listed_shares


def random_sum(count, box, kinds):
    """Of two outputs, in a plane."""
    generator = torch.Generator().manual_seed(0)
    normals = lambda *shape: torch.randn(shape, generator=generator, dtype=torch.float64)
    ends = torch.arange(2 * count).view(-1, 2)[torch.triu_indices(count, count, 1)].mT
    outputs = torch.arange(2)[:, None].expand(2, ends.shape[2])
    radial = Radial(0.8, 1.2 * any(box), 0.1, 0.9)
    terms = [
        PairTerm(
            radial, monomials, ends, normals(2, len(monomials), ends.shape[2]), outputs, normals(4)
        )
        for monomials in kinds
    ]
    some = torch.triu_indices(count, count, 1)[:, ::2]
    tensors = torch.arange(2 * count).view(-1, 2), some, normals(3, some.shape[1]), normals(4)
    return PairSum(terms, box, (2,), Backflow(radial, [[1], [0, 1]], *tensors)), 2 * normals(
        3, 2 * count
    )


@pytest.mark.parametrize("box", [(3, 2.5), (0, 0)], ids=["periodic", "open"])
@pytest.mark.parametrize(
    "noise", [lambda x: 1.2 + x.sin(), torch.eye(8) + 0.2], ids=["own", "coupled"]
)
def test_the_generator_is_exact(box, noise):
    psi, x = random_sum(4, box, [[[0], [1]], [[], [0, 1], [1, 1]]])
    dynamics, drift = model_of(cv.SDE(torch.neg, noise, 8)).dynamics, x.cos()
    for each in (psi, Reflected(psi, torch.tensor([1.0, -1]).repeat(4), torch.tensor([1.0, -1]))):
        whole = jet(each, x / 4, dynamics.noise(x / 4), drift)
        assert whole[2].abs().min() > 0
        torch.testing.assert_close(each.tangents(dynamics, x / 4, drift), whole)


@pytest.mark.slow
@compiled_backends
@pytest.mark.parametrize("is_listed", [True, False], ids=["a neighbour list", "backflow"])
def test_it_fuses_with(is_listed, backend):
    (psi, x), device = random_sum(18, (5, 5), [[[0], [1]]]), cases.device_for(backend)
    dynamics = model_of(cv.SDE(torch.neg, 1, 36)).dynamics
    psi.backflow = None if is_listed else psi.backflow
    psi, x = psi.to(device), x.to(device)
    read = lambda total, y: [total + psi.tangents(dynamics, y, y.cos())[2], y]
    step = lambda total, y, _: [total, y + 0.02 * y.sin()]
    carries = []
    for each in (backend, "torch"):
        loop = Loop([2, 36], x[:0, 0], advance=step, observe=read, backend=each)
        assert loop.backend == each
        assert each == "torch" or not is_listed or listed_shares(loop.program.observe)
        carries.append(loop.carry([0 * x[:, :2], x]))
        loop.run(carries[-1], seed=0, reads=3)
    torch.testing.assert_close(*carries)


def fitted(system, f, with_backflow=False):
    with calling({"seed": 0}) as call:
        return pair_control(
            *poisson_equations(model_of(system).survey(), f, None, call), with_backflow
        )


@pytest.mark.slow
def test_a_polymer_s_stress_is_solved():
    """For any springs ψ = Σxᵢyᵢ/2 about the centre, so ρ = (N² − 1)·E[rₓ²]/12, and here E[rₓ²] = 2/3."""
    bonds = lambda q: q.unflatten(-1, (4, 3)).diff(dim=-2)
    slack = lambda q: 1 - bonds(q).square().sum(-1) / 10
    system = cv.Overdamped(lambda q: -5 * slack(q).log().sum(-1), 12)
    stress = lambda q: (bonds(q)[..., :2].prod(-1) / slack(q)).sum(-1)
    control, loss = fitted(system, stress)
    assert loss < 1e-8
    result = cv.green_kubo(system, stress, control=control, time=1, dt=0.01, replicas=64, seed=0)
    assert result.stderr < 0.03
    agrees(result, 15 / 18)


def soft(strengths):
    """Six particles in a square of side 3."""
    i, j = torch.triu_indices(6, 6, 1)

    def potential(q):
        gap = q.unflatten(-1, (6, 2))[..., i, :] - q.unflatten(-1, (6, 2))[..., j, :]
        square = (gap - 3 * (gap / 3).round()).square().sum(-1)
        return (strengths[i] * strengths[j] * (1 - square / 2).relu() ** 3).sum(-1)

    return potential


@pytest.mark.slow
def test_a_mixture_s_current_keeps_its_value_with_less_noise(tmp_path):
    potential = soft(torch.tensor([1.5, 2.5]).repeat(3))
    system = cv.Overdamped(potential, 12, period=3)
    current = lambda q: gradient(potential, q)[..., ::4].sum(-1)
    fitted(system, current)[0].save(tmp_path / "control")
    control = cv.Control.load(tmp_path / "control")
    assert [term.ends.shape[2] for term in control.psi.terms] == [9]
    settings = {"time": 1, "dt": 0.005, "scheme": "weak-2", "replicas": 8000, "seed": 0}
    plain, helped = (cv.green_kubo(system, current, control=c, **settings) for c in (None, control))
    agrees(helped, plain.value, 4 * plain.stderr)
    # Its step costs at most three plain ones.
    assert 3 * helped.variance < plain.variance
    fitted(system, current, with_backflow=True)[0].save(tmp_path / "control")
    control = cv.Control.load(tmp_path / "control")
    better = cv.green_kubo(system, current, control=control, **settings)
    agrees(better, helped.value, 4 * helped.stderr)
    assert "backflow" in repr(control) and better.variance < helped.variance


@pytest.mark.filterwarnings("ignore:the sampler's states")
def test_particles_that_all_differ_are_found():
    potential, uniform = soft(torch.linspace(1, 2, 6)), lambda n: 3 * torch.rand(n, 12)
    structure = model_of(cv.Overdamped(potential, 12, period=3, sampler=uniform)).survey().structure
    assert not structure.alike and structure.is_fluid
    particles = find_particles(structure)
    assert torch.equal(particles.sort().values, torch.arange(12).view(6, 2))
    assert sum(pairs.shape[1] for pairs in pair_kinds(structure, particles)) == 15
