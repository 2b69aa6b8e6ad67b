"""Loops over pairs, sites and rows of data, against torch."""

from unittest import mock

import large
import pytest
import torch
from fusing import compiled_backends, kernel_of, with_forces
from hypothesis import given, settings
from hypothesis import strategies as st
from large import LARGE, SIZE

from torchcv._foundation.functions import gradient
from torchcv.kernels import Loop, Map, Noise, cutoffs, derivatives, jet
from torchcv.kernels.graph import ordered
from torchcv.kernels.sweeps import Sweep, planned
from torchcv.kernels.tracing import lowering

pytestmark = pytest.mark.slow

CLOSE = {"rtol": 1e-10, "atol": 1e-10}


def states(count=19, size=SIZE):
    return torch.randn(count, size, dtype=torch.float64, generator=torch.Generator().manual_seed(1))


@pytest.fixture(autouse=True, scope="module")
def loops_at_any_size():
    with (
        mock.patch.object(lowering, "_wants_loops", lambda tape: True),
        mock.patch.object(cutoffs, "_LEAST_TERMS", 0),
    ):
        yield
    lowering._graphs.clear()


def looped(function, x, backend):
    kernel = kernel_of(function, x, backend)
    assert any(root.count for root in kernel.loop.program.observe)
    return kernel(x)[0]


@compiled_backends
@pytest.mark.parametrize("name", LARGE)
@torch.no_grad()
def test_values_and_forces(backend, name):
    both = with_forces(LARGE[name])
    torch.testing.assert_close(looped(both, states(), backend), both(states()), **CLOSE)


@pytest.mark.parametrize("name", [n for n in LARGE if n not in ("cdist", "pdist", "surface")])
@torch.no_grad()
def test_exact_derivatives_through_loops(name, monkeypatch):
    """torch has no second derivatives of the three that are left out."""
    x, directions = states(3), states(2).flip(1)
    with mock.patch.object(derivatives, "_by_autograd", None):
        found = jet(LARGE[name], x, directions, x.sin())
    monkeypatch.setattr(derivatives, "_by_graph", lambda *_: None)
    torch.testing.assert_close(found, jet(LARGE[name], x, directions, x.sin()), **CLOSE)


@compiled_backends
@torch.no_grad()
def test_the_generator_of_a_local_network(backend):
    x = states(3)
    for state, found in zip(x, looped(large.local_generator, x, backend), strict=True):
        psi = lambda y: large.local(y[None])[0]
        slope = torch.autograd.functional.jacobian(psi, state)
        expected = slope @ state.cos() + torch.autograd.functional.hessian(psi, state).trace() / 2
        torch.testing.assert_close(found[0], expected, **CLOSE)


def walk(function, backend, noise):
    def advance(total, x, z):
        return [total, x + 0.01 * gradient(function, x) + 0.1 * z[:, :SIZE]]

    def observe(total, x):
        return [total + function(x), x]

    like = torch.empty(0, dtype=torch.float64)
    loop = Loop(
        [1, SIZE], like, advance=advance, observe=observe, noise=noise, recorded=1, backend=backend
    )
    assert loop.backend == backend, loop.obstacle
    carry = loop.carry({1: states()})
    return loop.run(carry, seed=3, replica=5, step=7, stride=2, reads=2, snapshots=2), carry


@compiled_backends
@pytest.mark.parametrize("noise", [Noise(SIZE + 1), Noise(SIZE, matched=True)], ids=str)
def test_a_time_loop(backend, noise):
    found, expected = (walk(large.LARGE["chain"], each, noise) for each in (backend, "torch"))
    torch.testing.assert_close(found, expected, **CLOSE)


def pair_program(count, form):
    i, j = torch.triu_indices(count, count, 1)

    def energy(x):
        q = x.view(-1, count, 3)
        if form == "listed":
            return large.soft(large.nearest(q[:, i] - q[:, j]).square().sum(-1)).sum(-1)
        square = large.nearest(q[:, :, None] - q[:, None]).square().sum(-1)
        if form == "picked":
            return large.soft(square[:, i, j]).sum(-1)
        return large.soft(square).triu(1).sum((1, 2))

    return Map(lambda x: [gradient(energy, x)], 3 * count, torch.empty(0), "llvm").loop.program


@pytest.mark.parametrize("form", ["listed", "broadcast", "picked"])
def test_the_code_does_not_grow_and_no_pair_is_stored(form):
    small, big = (pair_program(count, form) for count in (20, 90))
    assert len(ordered(small.observe)) == len(ordered(big.observe))
    sweeps = [step for step in planned(big.observe).steps if isinstance(step, Sweep)]
    assert [sweep.count for sweep in sweeps if sweep.count > 270] == [90 * 89 // 2]
    assert max(write.array.count for sweep in sweeps for write in sweep.writes) == 270


def test_a_cutoff_is_found_only_where_nothing_is_added_beyond_it():
    def has_cutoff(pair):
        energy = lambda x: pair(large.listed(x).square().sum(-1)).sum(-1)
        program = Map(lambda x: [gradient(energy, x)], SIZE, torch.empty(0)).loop.program
        steps = planned(program.observe).steps
        return any(cutoffs.cutoff_of(step) for step in steps if isinstance(step, Sweep))

    assert has_cutoff(large.soft)
    assert has_cutoff(lambda square: square**-6 * (square < 1))
    assert has_cutoff(lambda square: torch.where(square > 1, 0, square**-6))
    assert has_cutoff(lambda square: (1 - square).relu() ** 3)
    assert not has_cutoff(lambda square: large.soft(square) + square.rsqrt())


@pytest.mark.parametrize("reach", [0.05, 0.4, 5], ids=["few", "borderline", "all"])
def test_leaving_out_far_pairs_changes_no_bit(reach):
    """The pairs that a lane is spared depend on the other lanes, and on the steps before."""

    def energy(x):
        square = large.listed(x).square().sum(-1)
        return torch.where(square > reach, 0, (square - reach).sin() ** 2).sum(-1)

    def ends(backend, x):
        advance = lambda y, z: [y - 0.01 * gradient(energy, y) + 0.1 * z]
        loop = Loop([SIZE], x[:0], advance=advance, noise=Noise(SIZE), backend=backend)
        assert loop.backend == backend
        carry = loop.carry([x])
        loop.run(carry, stride=150)
        return carry

    found = ends("llvm", states())
    torch.testing.assert_close(found, ends("torch", states()), **CLOSE)
    assert torch.equal(found[:, :1], ends("llvm", states()[:1]))


@st.composite
def index_programs(draw):
    """A few moves, sums and formulas, each on the result before and maybe on an earlier one."""
    generator = torch.Generator().manual_seed(draw(st.integers(0, 2**16)))

    def table(high, count):
        return torch.randint(high, (count,), generator=generator)

    def beyond(x):
        return torch.where(x > 0.9, (x * x).sigmoid(), 0)

    def step(sizes):
        size, other = sizes[-1], draw(st.integers(0, len(sizes) - 1))
        count = draw(st.sampled_from([1, 3, 9, 17, 70]))
        places, targets, mask = table(size, count), table(count, size), table(3, size) > 0
        partner, weights = table(sizes[other], size), table(9, size * count).view(size, -1) / 9
        steps = {
            "take": (count, lambda v: v[-1][:, places].cos()),
            "scatter": (
                count,
                lambda v: v[0].new_ones(len(v[0]), count).index_add(1, targets, v[-1]),
            ),
            "mask": (size, lambda v: torch.where(mask, v[-1].tanh(), v[other][:, partner])),
            "pair": (size, lambda v: v[-1] * v[other][:, partner].sin()),
            "outer": (size, lambda v: (v[-1][:, :, None] - v[other][:, None]).cos().mean(2)),
            "join": (size + sizes[other], lambda v: torch.cat([v[-1], v[other]], 1).roll(2, 1)),
            "centre": (size, lambda v: v[-1] - v[other].square().amax(1, keepdim=True)),
            "cutoff": (
                count,
                lambda v: v[0].new_ones(len(v[0]), count).index_add(1, targets, beyond(v[-1])),
            ),
            "look-up": (size, lambda v: large.TABLE[(9 * v[-1]).long().clamp(0, 18)] + v[-1]),
            "product": (count, lambda v: v[-1] @ weights.double() / size),
        }
        return steps[draw(st.sampled_from(list(steps)))]

    sizes, steps = [SIZE], []
    for _ in range(draw(st.integers(1, 6))):
        size, function = step(sizes)
        sizes.append(size)
        steps.append(function)

    def program(x):
        values = [x.sin()]
        for function in steps:
            values.append(function(values))
        return values[-1]

    return program


@compiled_backends
def test_any_moves_and_sums(backend):
    @settings(max_examples=25 if backend == "llvm" else 6)
    @given(program=index_programs())
    def agrees(program):
        x, both = states(3), with_forces(program)
        with torch.no_grad():
            torch.testing.assert_close(looped(both, x, backend), both(x), **CLOSE)

    agrees()
