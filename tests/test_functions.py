"""The many ways in which users write their functions."""

import math

import cases
import numpy as np
import pytest
import torch
from cases import TAU, device_for, first, half_square
from torch import nn

import torchcv as cv

pytestmark = pytest.mark.filterwarnings("ignore:the correlation has not decayed")


def short(system, f, backend="auto", **arguments):
    settings = {"time": 0.2, "dt": 0.05, "replicas": 2, "seed": 0, "dtype": torch.float64}
    return cv.green_kubo(
        system, f, backend=backend, device=device_for(backend), **settings | arguments
    ).value.cpu()


def torus(potential):
    return cv.Langevin(potential, 2, period=TAU)


def branching(q):
    if q[0].sin() > 0:
        return q[0].sin().sqrt() ** 6 + q[1].cos()
    return q[1].cos()


def overwriting(q):
    q *= 2
    return q[..., 0].sin()


@pytest.mark.parametrize(
    ("written", "batched"),
    [
        (lambda q: q[0].cos() * q[1].sin(), lambda q: q[..., 0].cos() * q[..., 1].sin()),
        (lambda q: q.cos().sum(), lambda q: q.cos().sum(-1)),
        (lambda q: q[:, :1].cos(), lambda q: q[..., 0].cos()),
        (lambda q: q.cos() @ q.sin(), lambda q: (q.cos() * q.sin()).sum(-1)),
        (lambda q: q.float().cos().sum(-1), lambda q: q.cos().sum(-1)),
        (lambda q: q.cos() @ torch.ones(2), lambda q: q.cos().sum(-1)),
        (lambda q: 0.0, lambda q: 0 * q.sum(-1)),
        (branching, lambda q: q[..., 0].sin().clamp_min(0) ** 3 + q[..., 1].cos()),
        (overwriting, lambda q: (2 * q[..., 0]).sin()),
    ],
)
def test_other_spellings_give_the_same_answer(backend, written, batched):
    """With as many replicas as dimensions, where a mix-up would have the right shape."""
    torch.testing.assert_close(
        short(torus(written), lambda x: x[2], backend),
        short(torus(batched), lambda x: x[..., 2], backend),
    )


def test_a_reduction_over_the_batch_never_mixes_replicas():
    system = cases.ou(2)
    torch.testing.assert_close(
        short(system, lambda x: x - x.mean()), short(system, lambda x: x - x.mean(-1, keepdim=True))
    )


@pytest.mark.parametrize(
    "potential",
    [
        lambda q: np.cos(q).sum(-1),
        lambda q: math.cos(q[0]),
        lambda q: q.cos() @ np.ones(2),
        lambda q: math.cos(q[0]) + q[1].cos(),
        lambda q: torch.from_numpy(np.cos(q.detach().numpy())).sum(-1),
        lambda q: torch.tensor([math.cos(row[0]) for row in q]) + q[:, 1].cos(),
    ],
)
def test_numpy_and_math_are_told_how_to_write_it(potential):
    with pytest.raises((TypeError, ValueError), match=r"potential.*torch\.cos for np\.cos"):
        torus(potential)


def test_a_branch_on_the_batch_runs_unfused_with_one_warning():
    def clipped(x):
        return x[..., 0].clamp(-1, 1) if (x.abs() > 1).any() else x[..., 0]

    with pytest.warns(UserWarning) as caught:
        found = short(cases.ou(), clipped, replicas=40)
    assert [
        str(w.message)
        for w in caught
        if "not fused" in str(w.message) and "branches" in str(w.message)
    ] == [str(caught[0].message)]
    torch.testing.assert_close(
        found, short(cases.ou(), lambda x: x[..., 0].clamp(-1, 1), replicas=40)
    )


def test_changed_python_numbers_and_tensors_are_seen(backend):
    held = {"depth": 0.5, "gain": torch.ones(())}
    system = cv.Langevin(lambda q: -held["depth"] * q[..., 0].cos(), 1, period=TAU)
    f = lambda x: held["gain"] * x[..., 1]
    before = short(system, f, backend, replicas=20)
    held.update(depth=1.5, gain=torch.full((), 3.0))
    after = short(system, f, backend, replicas=20)
    torch.testing.assert_close(
        after, 9 * short(cases.cosine(1.5), cases.momentum, backend, replicas=20)
    )
    assert abs(after / 9 - before) > 1e-4


def test_a_drift_that_calls_autograd():
    def drift(x):
        x = x.requires_grad_()
        return -torch.autograd.grad(half_square(x).sum(), x)[0]

    drifts = (drift, torch.func.grad(lambda x: -half_square(x).sum()), torch.neg)
    values = [
        short(cv.SDE(b, 2**0.5, 1, sampler=lambda n: torch.randn(n, 1)), first) for b in drifts
    ]
    torch.testing.assert_close(values[:2], values[2:] * 2)


def test_a_float32_module_as_the_potential(backend):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))
    system = torus(lambda q: network(q.cos()))
    torch.testing.assert_close(
        short(system, system.velocity, backend), short(system, system.velocity, "torch")
    )


def test_integer_and_numpy_arguments():
    system = cv.Langevin(
        lambda q: q.cos().sum(-1),
        np.int64(2),
        beta=np.float32(1),
        mass=np.array([1, 1]),
        friction=torch.tensor(1),
        period=np.full(2, TAU),
    )
    found = short(
        system, system.velocity, time=1, dt=torch.tensor(0.125), replicas=1e1, seed=np.uint8(0)
    )
    plain = torus(lambda q: q.cos().sum(-1))
    torch.testing.assert_close(found, short(plain, plain.velocity, time=1.0, dt=0.125, replicas=10))


def test_a_boolean_observable():
    torch.testing.assert_close(
        short(cases.ou(), lambda x: x[..., 0] > 0, replicas=30),
        short(cases.ou(), lambda x: x[..., 0].sign(), replicas=30) / 4,
    )


def test_64_lennard_jones_particles_are_fused():
    count, box = 64, 5.0
    pairs = torch.triu_indices(count, count, 1)

    def potential(q):
        x = q.unflatten(-1, (count, 3))
        gaps = x[..., pairs[0], :] - x[..., pairs[1], :]
        inverse = (gaps - box * (gaps / box).round()).square().sum(-1) ** -3
        return 4 * (inverse * inverse - inverse).sum(-1)

    lattice = torch.cartesian_prod(*[torch.arange(4) * box / 4] * 3).flatten()
    system = cv.Langevin(
        potential,
        3 * count,
        period=box,
        sampler=lambda n: lattice + 0.05 * torch.randn(n, 3 * count),
    )
    with pytest.warns(UserWarning, match="not stationary"):
        result = cv.green_kubo(system, cases.momentum, time=0.02, dt=0.002, replicas=64, seed=0)
    assert result.backend != "torch"
    # Over so short a time the momentum hardly changes.
    cases.agrees(result, 0.02, 0.002)
