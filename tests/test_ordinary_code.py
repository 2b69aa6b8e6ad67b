"""Ordinary torch code gives the right value, or is refused in words."""

import copy
import math
import pickle
import threading
import warnings

import cases
import pytest
import torch
from cases import agrees, first, half_square, meets, warnings_of
from scipy import special
from torch import nn
from torch.autograd import forward_ad
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

import torchcv as cv

QUICK = {"rtol": 3e-2, "seed": 0}


def second_moment(system, rtol=1e-3):
    return cv.average(system, lambda x: first(x) ** 2, rtol=rtol, seed=0)


@pytest.mark.parametrize(
    "potential",
    [
        lambda q: (q * q).sum() / 2,
        lambda q: 0.5 * q.dot(q),
        lambda q: q[0] ** 2 / 2 + q[1] ** 2 / 2 + 1,
        lambda q: q.square().mean() - 3.0,
        lambda q: torch.where(q[0] > 0, 0.5, 0.5) * q.norm() ** 2,
    ],
)
def test_a_function_of_one_state_may_hold_python_numbers(potential):
    meets(second_moment(cv.Overdamped(potential, 2)), 1, 1e-3)


@pytest.mark.slow
def test_a_branch_that_equal_coordinates_take_is_not_frozen():
    """tests/kernels/test_exits.py has the other ways to write it."""

    def potential(q):
        a, b = q.unbind(-1)
        return half_square(q) + (0 if torch.equal(a, b) else (a - b) ** 2 / 2)

    with pytest.warns(UserWarning, match="not fused"):
        result = cv.estimate(cv.Overdamped(potential, 2), first, control=False, **QUICK)
    meets(result, 5 / 9, 3e-2)


@pytest.mark.parametrize("size", [2, 13])
def test_a_factor_of_a_matrix_that_is_singular_where_particles_coincide(size):
    def gap(x):
        """|x₀ − x₁|, by a matrix that is small enough to be fused or not."""
        square = (x[..., 0] - x[..., 1]) ** 2
        return torch.linalg.cholesky(square[..., None, None] * torch.eye(size).to(x))[..., 0, 0]

    system = cv.Overdamped(
        lambda x: half_square(x) + gap(x).detach() * 0, 2, sampler=lambda n: torch.randn(n, 2)
    )
    result, _ = warnings_of(lambda: cv.average(system, gap, control=False, **QUICK))
    agrees(result, 2 / math.sqrt(math.pi))


@pytest.mark.parametrize("error", [AssertionError, IndexError, RuntimeError])
def test_a_function_may_raise_beyond_the_walls(error):
    def potential(q):
        if ((q < 1000) | (q > 1001)).any():
            raise error("out of range")
        return q[..., 0] - 1000

    system = cv.Overdamped(potential, 1, walls=(1000, 1001))
    result, _ = warnings_of(lambda: cv.average(system, lambda x: first(x) - 1000, seed=0))
    agrees(result, 1 - 1 / (math.e - 1))


def test_a_table_need_not_reach_the_origin():
    heights = torch.tensor([0.0, 1.0, 2.0, 3.0], dtype=torch.float64)
    system = cv.Overdamped(cases.flat, 1, walls=(100, 103))
    simulation = cv.Simulation(
        cv.SDE(lambda x: heights[(x - 100).long()] * 0, 1, 1, walls=(100, 103)),
        4000,
        0.01,
        start=system.sample(4000, seed=0),
        seed=0,
    )
    cases.assert_mean(first(simulation.advance(100)), 101.5)


@pytest.mark.parametrize("origin", [1e3, -1e5])
@pytest.mark.parametrize("free", [0, 1])
def test_a_steep_term_far_from_the_origin_hides_no_gentle_one(origin, free):
    def potential(x):
        a, b = x[..., 0] - origin, x[..., 1] - origin
        return ((a + b) / math.sqrt(2)) ** 4 + (a - b) ** 2 / 4

    def moments(x):
        a, b = x[..., 0] - origin, x[..., 1] - origin
        return torch.stack([a + b, (a - b) ** 2], -1)

    meets(cv.average(cv.Overdamped(potential, 2 + free), moments, seed=0), [0, 2], 1e-3)


def test_nor_does_it_pass_for_a_conserved_quantity():
    def drift(x):
        a, b = x[..., 0] - 300, x[..., 1] - 300
        return torch.stack([-(a**3) - (a - b), -(a**3) + (a - b) + a], -1)

    sample = lambda origin: cv.SDE(lambda x: drift(x + 300 - origin), [[1.0], [1.0]], 2).sample(
        2000, seed=0
    )
    near, far = sample(0), sample(300) - 300
    cases.assert_mean(
        (near[:, 0] - near[:, 1]) ** 2 - (far.flip(0) @ torch.tensor([1, -1.0]).to(far)) ** 2, 0
    )


@pytest.mark.parametrize(
    "known", [{}, {"log_density": lambda x: -x[..., 0]}], ids=["no", "density"]
)
def test_a_formula_that_is_finite_again_beyond_a_gap(known):
    def drift(x):
        h = x[..., 0]
        return torch.stack([1 / (1 + h) ** 2 - h / (1 + h), 0 * h], -1)

    def noise(x):
        h = x[..., 0]
        return torch.stack([2 * h / (1 + h), 2 - 9 / (8 * (1 + h))], -1).sqrt()

    result = cv.effective_diffusion(cv.SDE(drift, noise, 2, **known), rtol=1e-2, seed=0)
    # 1 − (9/16)·E[1/(1 + h)], where h is exponential.
    meets(result, [[0, 0], [0, 1 - 9 / 16 * math.e * special.exp1(1)]], 1e-2)


def leaf(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("stored", [lambda x: x, copy.deepcopy], ids=["as made", "copied"])
def test_a_list_of_tensors_is_followed(stored):
    frictions = [leaf(1.0), leaf(2.0)]
    system, frictions = stored((cv.Langevin(half_square, 2, friction=frictions), frictions))
    for friction in (1, 3):
        with torch.no_grad():
            frictions[0].fill_(friction)
        result = cv.estimate(system, first, rtol=1e-2, grad_rtol=5e-3, seed=0)
        meets(result, friction, 1e-2)
        assert torch.autograd.grad(result.value, frictions[0])[0] == pytest.approx(1, abs=0.02)


def test_so_are_whole_numbers_and_masses():
    masses, state = [torch.tensor(1), torch.tensor(2.0)], torch.ones(4)
    system = cv.Langevin(half_square, 2, mass=masses)
    masses[0] += 3
    assert system.velocity(state).tolist() == [0.25, 0.5]


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("walls", lambda w: cv.Overdamped(cases.flat, 1, walls=(w[0], w[1]))),
        ("walls", lambda w: cv.Langevin(cases.flat, 1, walls=w)),
        ("period", lambda w: cv.SDE(lambda x: 0 * x, 1, 1, period=w[1])),
        ("beta", lambda w: cv.Overdamped(half_square, 1, beta=w.requires_grad_().exp()[0])),
    ],
)
def test_a_tensor_that_cannot_be_followed_is_reported(name, build):
    given = torch.tensor([0.0, 1.0])
    system = build(given)
    system.sample(2, seed=0)
    with torch.no_grad():
        given *= 2
    with pytest.raises(ValueError, match=f"{name} must .* Make the system anew"):
        system.sample(2, seed=0)


def test_so_are_the_bounds_of_a_slow_variable():
    high = torch.tensor(1.0)
    system = cv.FastSlow(lambda x, y: x * y, cases.ou(), 1, bounds=(0, high))
    high += 1
    with pytest.raises(ValueError, match="bounds must stay"):
        cv.train(system, steps=1)


def test_a_system_with_lists_can_be_pickled():
    system = pickle.loads(pickle.dumps(cv.Overdamped(half_square, 1, beta=[leaf(4.0)])))
    meets(second_moment(system), 0.25, 1e-3)


def fene(q):
    bonds = q.unflatten(-1, (16, 3)).diff(dim=-2)
    return -5 * torch.log(1 - bonds.square().sum(-1) / 10).sum(-1)


@pytest.mark.parametrize("steps", [1, 100])
@pytest.mark.parametrize("scheme", ["euler", "weak-2"])
def test_replicas_that_are_refused_every_step_are_reported_once(scheme, steps):
    start = torch.zeros(8, 16, 3)
    start[:, :, 1] = torch.arange(16)
    start[:3, 0, 1] = 1 - math.sqrt(9.999)
    simulation = cv.Simulation(
        cv.Overdamped(fene, 48), 8, 0.005, start=start.flatten(1), scheme=scheme, seed=0
    )
    _, messages = warnings_of(lambda: [simulation.advance(steps) for _ in range(200 // steps)])
    assert len(messages) == 1 and "3 of 8 replicas stand still" in messages[0]


def test_so_are_those_of_an_estimator():
    spring = cv.Overdamped(lambda q: -5 * torch.log(1 - q.square().sum(-1) / 10), 3)
    result, messages = warnings_of(
        lambda: cv.half_einstein(spring, first, time=2000, dt=0.03, replicas=200, seed=0)
    )
    assert not result.converged and any("stand still" in each for each in messages)


def test_and_those_whose_steps_are_rounded_away():
    start = torch.full((4, 1), 1e8)
    simulation = cv.Simulation(cv.SDE(lambda x: 0 * x, 1, 1), 4, 0.01, start=start, seed=0)
    with pytest.warns(UserWarning, match="4 of 4 replicas stand still"):
        simulation.advance(100)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_loss_against_data_of_either_precision(dtype):
    data = torch.zeros(1, dtype=dtype)
    huber = lambda q: functional.huber_loss(q, data.expand_as(q), reduction="none").sum(-1)
    plain = lambda q: torch.where(q.abs() < 1, q * q / 2, q.abs() - 0.5).sum(-1)
    truth = cases.overdamped_on_a_line(plain, first, -40, 40)[1]
    meets(cv.estimate(cv.Overdamped(huber, 1), first, **QUICK), truth, 3e-2)


@pytest.mark.parametrize(
    "normed", [nn.utils.spectral_norm, nn.utils.parametrizations.spectral_norm]
)
def test_spectral_normalisation_in_training_mode(normed):
    torch.manual_seed(0)
    layer = nn.Linear(2, 2, bias=False)
    layer.weight.data = torch.tensor([[3.0, 0.0], [0.0, 2.0]])
    layer = normed(layer)
    with torch.no_grad():
        result, _ = warnings_of(
            lambda: second_moment(cv.Overdamped(lambda q: half_square(layer(q)), 2))
        )
    meets(result, 1, 1e-3)
    assert {each.dtype for each in layer.buffers()} == {torch.float32}


def variance(stiffness):
    """Its value is 1/stiffness."""
    return second_moment(cv.Overdamped(lambda q: stiffness * half_square(q), 1)).value


def correlation_integral(stiffness):
    """Its value is 1/stiffness²."""
    system = cv.Overdamped(lambda q: stiffness * half_square(q), 1)
    return cv.estimate(system, first, rtol=1e-2, seed=0).value


@pytest.mark.parametrize(
    "inside",
    [
        lambda f, k: torch.compile(lambda k: 1 * f(1 * k), backend="eager")(k),
        lambda f, k: checkpoint(lambda k: f(k).square().sqrt(), k, use_reentrant=False),
        lambda f, k: checkpoint(f, k, use_reentrant=True),
    ],
    ids=["compile", "checkpoint", "reentrant"],
)
# Dynamo hides this warning of its own by other means than a filter.
@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")
def test_a_call_inside(inside):
    stiffness = leaf(2.0)
    value = inside(correlation_integral, stiffness)
    value.backward()
    assert [value.item(), stiffness.grad.item()] == pytest.approx([0.25, -0.25], rel=1e-2)


def test_a_system_that_was_built_in_inference_mode_is_trained():
    with torch.inference_mode():
        system = cv.Langevin(half_square, 1, beta=torch.tensor(2.0), friction=[0.5])
    control = cv.train(system, first, seed=0)
    meets(cv.estimate(system, first, control=control, **QUICK), 0.25, 3e-2)


def with_a_tangent(function, x):
    with forward_ad.dual_level():
        return function(forward_ad.make_dual(x, torch.ones_like(x)))


@pytest.mark.parametrize(
    "transformed",
    [
        lambda f, k: torch.vmap(f)(k[None]),
        lambda f, k: torch.func.grad(f)(k),
        lambda f, k: torch.func.jvp(f, (k,), (k,)),
        with_a_tangent,
    ],
)
def test_transforms_are_refused_in_words(transformed):
    system = cases.ou()
    for function in (variance, lambda k: cv.estimate(system, lambda x: k * first(x)).value):
        with pytest.raises(RuntimeError, match=r"cannot run under torch\.vmap.*plain loop"):
            transformed(function, torch.tensor(2.0))


@pytest.mark.parametrize(("function", "slope"), [(variance, -0.25), (correlation_integral, -0.25)])
def test_a_second_derivative_is_refused(function, slope):
    stiffness, weight = leaf(2.0), leaf(1.0)
    (found,) = torch.autograd.grad(weight * function(stiffness), stiffness, create_graph=True)
    (mixed,) = torch.autograd.grad(found, weight, retain_graph=True)
    assert [found.item(), mixed.item()] == pytest.approx([slope, slope], rel=1e-2)
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.grad(found, stiffness)


def test_years_of_steps_are_refused():
    with pytest.raises(ValueError, match="steps must be at most"):
        cv.Simulation(cases.ou(), 2, 0.1).advance(2**41)


def test_threads_leave_the_warning_filters_alone():
    def work():
        system = cv.Overdamped(lambda q: (q * q).sum() / 2, 1)
        results.append(cv.estimate(system, first, control=False, **QUICK))

    results = []
    work()
    before, threads = list(warnings.filters), [threading.Thread(target=work) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert warnings.filters == before and len(results) == 5
    for result in results:
        meets(result, 1, 3e-2)


def test_a_thread_that_tries_a_function_hides_no_other_threads_warning():
    def potential(q):
        if not threads:
            threads.append(threading.Thread(target=warnings.warn, args=("from elsewhere",)))
            threads[0].start()
            threads[0].join()
        return half_square(q)

    threads = []
    assert warnings_of(lambda: cv.Overdamped(potential, 1))[1] == ["from elsewhere"]


def test_an_inherited_precision_is_switched_off_and_stays_inherited(request):
    seen, switch = set(), torch.backends.cuda.matmul
    noting = lambda x: seen.add(switch.fp32_precision) or first(x)
    request.addfinalizer(lambda: setattr(torch.backends, "fp32_precision", "none"))
    switch.fp32_precision, torch.backends.fp32_precision = "none", "tf32"
    cv.average(cases.ou(), noting, atol=0.1, seed=0)
    assert seen == {"ieee"} and switch.fp32_precision == "tf32"
    torch.backends.fp32_precision = "ieee"
    assert switch.fp32_precision == "ieee"
