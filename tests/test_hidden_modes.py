"""Tails, wells and slow modes that no single coordinate shows."""

import math

import pytest
import torch
from cases import agrees, assert_mean, first, half_square, meets, overdamped_on_a_line, warnings_of

import torchcv as cv
from torchcv._structure.slow_modes import with_slow_modes
from torchcv._systems.survey import Survey
from torchcv._systems.system import model_of

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_a_basis")]


def mixing(dim):
    """A shear and a rotation."""
    normals = torch.randn(2, dim, dim, generator=torch.Generator().manual_seed(0)).double()
    return (torch.eye(dim) + normals[0].triu(1) / dim**0.5) @ torch.linalg.qr(normals[1]).Q


def hidden(potential, dim):
    """The overdamped dynamics of z in the coordinates z·mixing + 5, and the way back."""
    at = lambda x: (x - 5) @ inverse
    inverse, slope = mixing(dim).inverse(), torch.func.grad(lambda z: potential(z).sum())
    matrix, log_density = mixing(dim), lambda x: -potential(at(x))
    drift = lambda x: -slope(at(x)) @ matrix
    return cv.SDE(drift, 2**0.5 * matrix.T, dim, log_density=log_density), at


def rotated(potential, dim):
    turn = torch.linalg.qr(mixing(dim)).Q
    return cv.Overdamped(lambda x: potential(x @ turn), dim), lambda x: x @ turn


def rare_well(z, depth=10, place=10, width=1):
    return -torch.logaddexp(-(first(z) ** 2) / 2, -depth - ((first(z) - place) / width) ** 2 / 2)


def test_slow_modes_are_the_same_in_any_linear_coordinates():
    steps = torch.randn(40, 200, 5, generator=torch.Generator().manual_seed(0)).double()
    series = torch.cat([steps[:1, :, :1].expand(40, -1, -1) * 1e-2, steps[..., 1:]], 2)
    slowest = [with_slow_modes(x, 4)[..., 0] for x in (series, series @ mixing(5) + 3)]
    torch.testing.assert_close(slowest[0].abs(), slowest[1].abs())
    assert (slowest[0].std(0) < 0.2 * slowest[0].std()).all()


def test_chance_makes_no_mode_look_slow():
    noise = torch.randn(12, 40, 150, generator=torch.Generator().manual_seed(0)).double()
    mode = with_slow_modes(noise, 2)[..., 0]
    assert_mean((mode[2:] * mode[:-2]).flatten(), 0)


def weak_mode(start=None):
    drift = lambda x: torch.stack([-first(x), -first(x) - 0.01 * (x[..., 1] - first(x))], -1)
    return cv.SDE(drift, [[2**0.5, 0], [2**0.5, 2e-5**0.5]], 2, start=start)


def test_a_weak_slow_mode_sets_the_window():
    result = cv.estimate(weak_mode(), lambda x: x[..., 1], rtol=1e-2, control=False, seed=0)
    meets(result, 1.1, 1e-2)


def test_a_weak_slow_mode_has_settled_in_the_starts():
    x = weak_mode([0, 0]).sample(4096, seed=0, dtype=torch.float64)
    assert_mean(x.diff()[:, 0] ** 2, 1e-3)


def test_a_weak_slow_mode_that_bends():
    """y = sin(2x)/3 + z, and z has the variance 1e-3 and the time 20."""
    gap = lambda s: s[..., 1] - (2 * first(s)).sin() / 3

    def drift(s):
        x = first(s)
        bent = -2 * x * (2 * x).cos() / 3 - 4 * (2 * x).sin() / 3
        return torch.stack([-x, bent - gap(s) / 20], -1)

    def noise(s):
        one = torch.ones_like(first(s))
        rows = [[one, 0 * one], [2 * (2 * first(s)).cos() / 3, 5e-5**0.5 * one]]
        return 2**0.5 * torch.stack([torch.stack(row, -1) for row in rows], -2)

    log_density = lambda s: -(first(s) ** 2) / 2 - gap(s) ** 2 / 2e-3
    system = cv.SDE(drift, noise, 2, log_density=log_density)
    result = cv.estimate(system, lambda s: s[..., 1], rtol=0.2, control=False, seed=0)
    assert result.time > 2 * 20


@pytest.mark.parametrize("hide", [rotated, hidden])
def test_a_rare_far_well_becomes_a_control(hide):
    system, at = hide(lambda z: rare_well(z) + half_square(z[..., 1:]), 5)
    result = cv.estimate(system, lambda x: 0.2 * first(at(x)) + at(x)[..., 1], rtol=1e-2, seed=0)
    meets(result, 1 + 0.04 * overdamped_on_a_line(rare_well, first, -9, 19)[1], 1e-2)


def test_a_rotated_barrier_becomes_a_control():
    barrier = lambda z: 9 * (first(z) ** 2 - 1) ** 2
    system, at = rotated(lambda z: barrier(z) + half_square(z[..., 1:]), 4)
    result = cv.estimate(system, lambda x: 0.03 * first(at(x)) + at(x)[..., 1], rtol=1e-2, seed=0)
    meets(result, 1 + 9e-4 * overdamped_on_a_line(barrier, first, -3, 3)[1], 1e-2)


@torch.no_grad()
def test_a_rare_well_with_momenta_is_timed_by_trajectories():
    """At this friction a particle takes far longer to leave than without inertia."""
    potential = lambda z: rare_well(z, 12, 9) + half_square(z[..., 1:])
    survey = model_of(cv.Langevin(potential, 3, friction=0.01)).survey()
    # Its energy diffuses up a barrier of 4.3 kT, in about Ei(4.3)/friction = 2400. A bound may be slower.
    assert 2000 < survey.well_jumps(1.0).times[0] < 10_000


@torch.no_grad()
def test_a_narrow_far_well_is_found_among_many_oblique_coordinates():
    potential = lambda z: rare_well(z, 7, 9, 0.7) + (z**4 - z**2)[..., 1:].sum(-1) / 4
    system, at = hidden(potential, 12)
    basins = model_of(system).survey().basins
    assert basins and first(at(basins.middles)).tolist() == pytest.approx([0, 9], abs=0.5)
    assert float(basins.masses[1]) == pytest.approx(0.7 * math.exp(-7), rel=0.3)


@pytest.mark.parametrize(("count", "space", "box"), [(8, 3, 2.8), (6, 2, 3.2), (4, 1, 6.0)])
def test_a_small_fluid_s_jams_are_no_rare_wells(count, space, box):
    i, j = torch.triu_indices(count, count, 1)

    def potential(q):
        places = q.unflatten(-1, (count, space))
        gaps = places[..., i, :] - places[..., j, :]
        s = (gaps - box * (gaps / box).round()).square().sum(-1) ** -3
        return torch.where(s > 0.5, 4 * s * (s - 1) + 1, 0).sum(-1)

    system = cv.Langevin(potential, count * space, period=box)
    # The forces cancel in the total momentum, which the friction alone damps.
    total = lambda x: system.velocity(x)[..., ::space].sum(-1)
    meets(cv.estimate(system, total, rtol=0.05, control=False, seed=0), count, 0.05)
    assert model_of(system).survey().basins is None


def skewed(x):
    return (x.exp() - x).sum(-1)


def test_weights_with_a_heavy_tail_give_way_to_chains():
    def funnel(q):
        v = first(q)
        return v * v / 2 + 2.5 * v + half_square(q[..., 1:]) * (-v).exp()

    system, f = cv.Overdamped(funnel, 6), lambda q: q[..., 1] ** 2
    for seed in range(4):
        result = cv.average(system, f, rtol=3e-2, control=False, seed=seed)
        meets(result, math.sqrt(math.e), 3e-2)
        assert result.settings["static"] == "samples"


def test_weights_with_a_light_tail_are_kept():
    result = cv.average(cv.Overdamped(half_square, 8), half_square, seed=0)
    meets(result, 4, 1e-3)
    assert result.settings["static"] == "qmc"


def with_chains_alone(monkeypatch):
    monkeypatch.setattr(Survey, "rule", lambda survey, *_: survey.hmc)


def test_draws_are_copied_into_a_rare_well(monkeypatch):
    with_chains_alone(monkeypatch)
    system = cv.Overdamped(lambda z: rare_well(z, 14, 12) + skewed(z[..., 1:]), 9)
    f = lambda z: z[..., 1:].square().sum(-1) + 1e7 * (first(z) > 8)
    result = cv.average(system, f, rtol=1e-2, control=False, seed=0)
    meets(result, 15.8249 + 1e7 * math.exp(-14), 1e-2)


def test_a_rare_well_of_another_shape_counts_as_error(monkeypatch):
    with_chains_alone(monkeypatch)

    def potential(z):
        far = -14 - (first(z) - 12) ** 2 / 2 - 8 - half_square(z[..., 1:] / 0.2) + 8 * math.log(5)
        return -torch.logaddexp(-(first(z) ** 2) / 2 - skewed(z[..., 1:]), far)

    f = lambda z: z[..., 1:].square().sum(-1) + 1e7 * (first(z) > 8)
    goal = {"rtol": 1e-2, "control": False, "max_seconds": 6, "seed": 0}
    result = warnings_of(lambda: cv.average(cv.Overdamped(potential, 9), f, **goal))[0]
    agrees(result, 15.8249 + 1e7 * math.exp(-22) * (2 * math.pi) ** 4)
