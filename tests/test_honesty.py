"""Inputs that invite a wrong number with a small error bar: each gets the right one, or its cause."""

import math

import cases
import pytest
import torch
from cases import TAU, agrees, first, half_square, momentum
from torch.nn import functional

import torchcv as cv

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_a_basis")]

FIXED = {"time": 8, "replicas": 2000, "seed": 0}


def pair_distances(q, count):
    i, j = torch.triu_indices(count, count, 1)
    q = q.unflatten(-1, (count, -1))
    gaps = q[..., i, :] - q[..., j, :]
    return (gaps - 6 * (gaps / 6).round()).norm(dim=-1)


def lennard_jones(count, shifted):
    def potential(q):
        r = pair_distances(q, count)
        return torch.where(r < 2.5, 4 * (r**-12 - r**-6) + shifted * 0.016316891136, 0).sum(-1)

    return potential


def lattice(n):
    sites = torch.cartesian_prod(*[torch.tensor([1.0, 3.4])] * 2)
    return sites + 0.3 * torch.randn(n, 4, 2).clamp(-2, 2)


def stepped(q):
    return half_square(q) + (first(q) > 0)


def doubts(call):
    result, messages = cases.warnings_of(call)
    return result, " ".join(messages)


@pytest.mark.parametrize(
    ("system", "size"),
    [
        (cv.Overdamped(stepped, 1), "of 1 kT at"),
        (cv.Langevin(stepped, 3), "of 1 kT at"),
        (cv.Overdamped(lambda x: half_square(x) - 0.2 * (first(x) > 2.7), 1), r"0.2 kT at \[2.7"),
        (cv.Overdamped(lambda x: (first(x) % TAU) / 4, 1, period=TAU), "of 1.57 kT"),
        (cv.Overdamped(lambda x: 2.0 * (first(x).sin() > 0), 1, period=TAU, force=1), "of 2 kT"),
        (cv.Langevin(stepped, 2, force=lambda q: q.flip(-1).sin()), "of 1 kT"),
        (cv.Langevin(lennard_jones(3, shifted=False), 6, period=6), "of 0.0163 kT"),
        (cv.SDE(torch.neg, 2**0.5, 1, log_density=lambda x: -stepped(x)), "of 1 at"),
    ],
)
def test_a_jump_is_named(system, size):
    for call in (cv.estimate, lambda *given: cv.green_kubo(*given, dt=0.01, **FIXED)):
        with pytest.raises(ValueError, match=f"must be continuous, found a jump .*{size}"):
            call(system, lambda x: first(x).sin() if "0.0163" not in size else momentum(x))
    assert system.sample(3).isfinite().all()


@pytest.mark.parametrize(
    "potential",
    [
        lennard_jones(3, shifted=True),
        lambda q: (q * TAU / 6).sin().abs().sum(-1),
    ],
)
def test_kinks_and_shifted_cutoffs_are_no_jumps(potential):
    system = cv.Langevin(potential, 6, period=6)
    assert cv.green_kubo(system, momentum, time=8, dt=0.004, replicas=64, seed=0).converged


def test_a_jump_that_no_trajectory_meets_is_harmless():
    system = cv.Overdamped(lambda x: half_square(x).where(first(x) < 7, math.inf), 1)
    agrees(cv.estimate(system, first, rtol=0.03, seed=0), 1)


def test_a_narrow_step_is_resolved():
    potential = lambda x: half_square(x) + (first(x) / 0.02).sigmoid()
    result = cv.estimate(cv.Overdamped(potential, 1), first, rtol=0.05, seed=0)
    assert result.converged
    agrees(result, cases.overdamped_on_a_line(potential, first, -9, 9)[1])


def test_a_jump_of_the_noise_belongs_to_one_of_the_density():
    variance = lambda x: 1 + 3 * (x.sin() > 0).to(x)
    log_density = lambda x: -variance(first(x)).log()
    system = cv.SDE(
        lambda x: 0 * x, lambda x: (2 * variance(x)).sqrt(), 1, log_density=log_density, period=TAU
    )
    result = cv.estimate(system, lambda x: first(x).cos(), rtol=0.03, seed=0)
    # Dμ = 1/(1.25π) everywhere, and the current is μ sin x less a constant.
    agrees(result, (17 / 32 - (3 / 4 / math.pi) ** 2 * 2) / 1.25)


@pytest.mark.parametrize("rtol", [1e-2, 3e-4])
def test_a_sharp_diffusivity(rtol):
    diffusivity = lambda x: 1 + 0.9 * (10 * x.sin()).tanh()
    slope = lambda x: 9 * x.cos() / (10 * x.sin()).cosh() ** 2
    noise = lambda x: (2 * diffusivity(x)).sqrt()
    system = cv.SDE(slope, noise, 1, log_density=lambda x: 0 * first(x), period=TAU)
    values = diffusivity(torch.arange(4096, dtype=torch.float64) * TAU / 4096)
    truth = values.mean() - 1 / values.reciprocal().mean()
    result = cv.estimate(system, slope, rtol=rtol, seed=0)
    assert result.converged
    agrees(result, truth)


def rotations(e):
    x, y, z = e.unbind(-1)
    rows = [[0 * x, -z, y], [z, 0 * x, -x], [-y, x, 0 * x]]
    return 2**0.5 * torch.stack([torch.stack(row, -1) for row in rows], -2)


def exchange(x):
    return x.flip(-1) - x


def circling(x):
    return torch.stack([-x[..., 1], x[..., 0]], -1)[..., None]


def bent_circle():
    """It wanders along the level sets of x²/2 + √(1 + y²), which is no polynomial."""

    def drift(state):
        x, y = state.unbind(-1)
        return torch.stack([x / (1 + y * y), y], -1) / (-2 * (1 + y * y).sqrt())[..., None]

    def noise(state):
        x, y = state.unbind(-1)
        return torch.stack([-y / (1 + y * y).sqrt(), x], -1)[..., None]

    return cv.SDE(drift, noise, 2)


@pytest.mark.parametrize(
    "system",
    [
        cv.SDE(lambda e: -2 * e, rotations, 3),
        cv.SDE(exchange, [[1], [-1]], 2),
        cv.SDE(lambda x: -x / 2, circling, 2),
    ],
)
def test_a_conserved_quantity_is_named(system):
    with pytest.raises(ValueError, match=r"conserves a quantity.*depends on the start"):
        cv.estimate(system, first, atol=1e-3, seed=0)


def test_a_conserved_quantity_of_any_form_keeps_the_burn_in_from_settling():
    with pytest.warns(UserWarning, match="depends on the start: the SDE conserves a quantity"):
        bent_circle().sample(2, seed=0)


def test_degenerate_noise_alone_conserves_nothing():
    drift = lambda x: torch.stack([x[..., 1], -x[..., 0] - x[..., 1] / 2], -1)
    agrees(cv.estimate(cv.SDE(drift, [0, 1], 2), first, rtol=0.05, seed=0), 0.5)


@pytest.mark.parametrize(
    ("drift", "noise", "dim", "truth"),
    [(lambda e: -2 * e, rotations, 3, 1 / 6), (lambda x: -x / 2, circling, 2, 1)],
)
def test_a_sampler_on_a_sphere(drift, noise, dim, truth):
    sampler = lambda n: functional.normalize(torch.randn(n, dim), dim=1)
    system = cv.SDE(drift, noise, dim, sampler=sampler)
    result = cv.estimate(system, first, atol=6e-3 * truth, rtol=0, seed=0)
    assert result.converged
    agrees(result, truth)


@pytest.mark.parametrize(
    ("system", "f", "settings"),
    [
        (cv.Langevin(half_square, 1), lambda x: momentum(x) ** 2, {"dt": 1}),
        (cases.free(friction=50), momentum, {"dt": 0.1}),
        (cv.Langevin(half_square, 1, friction=50), first, {"dt": 0.1, "time": 200}),
        (cases.free(friction=50), momentum, {"dt": 0.002, "stride": 50}),
        (cases.ou(), lambda x: (12 * first(x)).cos(), {"dt": 0.02}),
        # The reads fall on the same phase of every oscillation.
        (
            cv.Langevin(half_square, 1, friction=0.1),
            first,
            {"dt": TAU / 50, "stride": 50, "time": 99},
        ),
    ],
)
@pytest.mark.parametrize("estimator", [cv.green_kubo, cv.half_einstein])
def test_unresolved_settings_are_named(system, f, settings, estimator):
    result, said = doubts(lambda: estimator(system, f, **FIXED | settings))
    assert not result.converged and "not resolve" in said


def test_a_coarse_step_does_no_harm_beside_an_exact_control():
    result = cv.green_kubo(cases.ou(), first, dt=0.5, control=cv.Control(first, first), **FIXED)
    assert result.converged
    agrees(result, 1)


def test_a_sampler_whose_particles_overlap():
    shuffled = lambda n: lattice(n).mT.flatten(1)
    system = cv.Langevin(lennard_jones(4, shifted=True), 8, period=6, sampler=shuffled)
    with pytest.raises(ValueError, match="sampler must return states of the stationary law"):
        cv.mobility(system, seed=0)


@pytest.mark.parametrize("kind", [cv.Overdamped, cv.Langevin])
@pytest.mark.parametrize("beta", [1, 10])
def test_a_tilt_is_not_periodic(kind, beta):
    system = kind(lambda x: -first(x).cos() - first(x), 1, beta=beta, period=TAU)
    with pytest.raises(ValueError, match="potential must be periodic"):
        cv.estimate(system, lambda x: first(x).sin())


def test_functions_never_see_states_that_are_not_finite():
    def potential(x):
        assert x.isfinite().all()
        return (x**4).sum(-1)

    system = cv.Overdamped(potential, 2)
    with pytest.warns(UserWarning, match="not fused"):
        simulation = cv.Simulation(system, 4, 0.05, seed=0)
        simulation.state = torch.full((4, 2), 50)
        with pytest.raises(ValueError, match="blew up"):
            simulation.advance(20)


def test_a_table_through_grid_sample():
    """Its backward pass crashes the process on NaN."""
    knots = torch.linspace(-3, 3, 61, dtype=torch.float64)
    image = (2 * (knots**2 - 1) ** 2 + 2 * knots[:, None] ** 2)[None, None]

    def potential(q):
        grid = q.reshape(1, 1, -1, 2) / 3
        inside = functional.grid_sample(image, grid, padding_mode="border", align_corners=True)
        return inside.reshape(q.shape[:-1]) + 50 * (q.abs() - 3).relu().square().sum(-1)

    result = cv.asymptotic_variance(cv.Overdamped(potential, 2), first, rtol=1e-2, seed=0)
    assert result.converged
    # By quadrature along the first axis.
    agrees(result, 3.51270, 5e-6)


def test_a_small_well_far_away_counts():
    """Few trajectories start in it or find it, but it holds most of ρ."""
    potential = lambda x: -torch.logaddexp(-half_square(x), -8 - 4 * half_square(x - 7.5))
    system = cv.Overdamped(potential, 1)
    truth = cases.overdamped_on_a_line(potential, first, -9, 13)
    system.sample(1)
    assert truth[1] > 3
    agrees(doubts(lambda: cv.estimate(system, first, rtol=0.1, max_seconds=6, seed=0))[0], truth[1])


def test_a_missed_tolerance_has_an_honest_interval_and_true_advice():
    system = cv.SDE(torch.neg, 2**0.5, 1, sampler=lambda n: torch.randn(n, 1))
    result, said = doubts(lambda: cv.estimate(system, first, rtol=1e-9, max_seconds=4, seed=0))
    assert "tolerance was not met" in said and "metastable" not in said and "zero" not in said
    assert result.bias.isfinite()
    agrees(result, 1)


def test_wells_that_are_never_left_have_no_bound():
    system = cv.Langevin(lambda x: 14 * (first(x) ** 2 - 1) ** 2, 1)
    result, said = doubts(lambda: cv.estimate(system, first, rtol=0.1, max_seconds=4, seed=0))
    assert "metastable" in said and "zero" not in said
    assert result.interval() == (-math.inf, math.inf)
    other = cv.estimate(cases.ou(), first, rtol=0.1, seed=1)
    assert result.merge(other).bias.isfinite()


def test_slow_diffusion_is_not_called_metastable():
    system = cv.Langevin(lambda q: half_square(q * torch.tensor([1, 1e-3])), 2)
    result, said = doubts(lambda: cv.estimate(system, lambda x: x[..., 1], max_seconds=3, seed=0))
    assert not result.converged and "system is slow" in said and "metastable" not in said


def test_a_value_that_is_zero_is_said_to_need_atol():
    oscillator = cv.Langevin(half_square, 1)
    result, said = doubts(lambda: cv.estimate(oscillator, momentum, max_seconds=4, seed=0))
    assert "may be zero" in said
    agrees(result, 0)
