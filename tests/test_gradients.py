import math
import re

import cases
import pytest
import torch
from cases import agrees, first, half_square, meets, momentum

import torchcv as cv

SETTINGS = {"time": 8, "dt": 0.05, "replicas": 100, "seed": 0}
LOOSE = {"rtol": 0.03, "seed": 0}
NO_CONTROL = {"control": False, "grad_rtol": 0.15, **LOOSE}


def parameter(value):
    return torch.as_tensor(value).requires_grad_()


def test_a_spectral_derivative():
    depth = parameter(0.5)
    cv.mobility(cases.cosine(depth), rtol=0.01, seed=0).value[0, 0].backward()
    assert depth.grad.item() == pytest.approx(-0.63660, rel=0.03)


def test_friction_mass_and_temperature():
    friction, mass, beta = parameter(2.0), parameter(3.0), parameter(0.5)
    system = cases.free(friction=friction, mass=mass, beta=beta)
    cv.estimate(system, system.velocity, rtol=0.01, seed=0).value.sum().backward()
    # ρ = 1/(βγ) = 1
    assert [friction.grad.item(), beta.grad.item(), mass.grad.item()] == pytest.approx(
        [-0.5, -2, 0], abs=0.01
    )


def test_a_parameter_that_moves_the_law_and_the_observables_mean():
    raw, centre, gain = parameter(0.0), parameter(0.7), parameter(1.0)
    stiffness = 2 * raw.exp()
    system = cv.Overdamped(lambda x: stiffness * half_square(x - centre), 1)
    cv.estimate(system, lambda x: gain * x[..., 0] ** 2, rtol=0.01, seed=0).value.backward()
    # ρ = gain² (1/k³ + 4c²/k²)
    expected = [-3 / 8 - 2 * 0.49, 2 * 0.7, 2 * (1 / 8 + 0.49)]
    assert [raw.grad.item(), centre.grad.item(), gain.grad.item()] == pytest.approx(
        expected, rel=0.03
    )


def test_drift_and_noise_of_an_sde():
    kappa, a = parameter(2.0), parameter(0.5)
    system, truth = cases.multiplicative(kappa, a)
    control = cv.train(system, first, steps=20, seed=0)
    value = cv.green_kubo(system, first, control=control, **SETTINGS | {"dt": 0.01}).value
    torch.testing.assert_close(
        *(torch.autograd.grad(rho, [kappa, a]) for rho in (value, truth)), rtol=0.03, atol=0
    )
    assert all(weight.grad is None for weight in control.parameters())


def test_homogenized_coefficients_with_respect_to_x():
    x = parameter([0.4])
    result = cv.homogenize(
        cv.FastSlow(lambda x, y: x.sin() * y, cases.ou(), 1), x, rtol=0.01, seed=0
    )
    (result.drift.value.sum() + 2 * result.diffusion.value.sum()).backward()
    assert x.grad.item() == pytest.approx(0.6967067 + 2 * 0.7173561, rel=0.03)  # cos 2x + 2 sin 2x


def slopes(result, *parameters):
    found = cv.gradient(result, parameters)
    return found if len(found) > 1 else found[0]


def square(x):
    return first(x) ** 2


def test_a_result_has_the_same_value_with_and_without_a_graph():
    solve = lambda: cv.estimate(cv.Overdamped(lambda x: k * half_square(x), 3), first, **LOOSE)
    k = parameter(2.0)
    with torch.no_grad():
        plain = solve()
    result = 3 * solve()
    assert torch.equal(result.value.detach(), 3 * plain.value)
    meets(found := slopes(result, k), -0.75, 0.05)
    result.value.backward()
    assert k.grad.item() == pytest.approx(found.value.item(), rel=1e-6)


@pytest.mark.slow
def test_tensors_that_are_computed_from_each_other():
    """A preconditioner and a rotation, neither of which changes the density."""
    L, A = parameter([[1.0, 0, 0], [0.5, 1, 0], [0, 0.3, 1.2]]), parameter(torch.eye(3).roll(1, 0))
    M = L @ L.T
    B = M + A - A.T
    system = cv.SDE(lambda x: -x @ B.T, 2**0.5 * L, 3, log_density=lambda x: -half_square(x))
    result = cv.asymptotic_variance(system, lambda x: first(x) * L[0, 0], grad_rtol=0.1, **LOOSE)
    truths = torch.autograd.grad(2 * B.inverse()[0, 0] * L[0, 0] ** 2, [L, A], retain_graph=True)
    for found, truth in zip(slopes(result, L, A), truths, strict=True):
        agrees(found, truth)
        assert found.converged


def three_wells(depth=1.0, **options):
    return cv.Overdamped(lambda x: -depth * x.cos().sum(-1), 3, period=cases.TAU, **options)


@pytest.mark.slow
def test_a_response_to_a_force_is_the_mobility():
    force = parameter(0.0)
    result = cv.average(three_wells(force=force), lambda x: force - x.sin(), atol=0.01, seed=0)
    meets(slopes(result[0], force), 0.623860, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("control", [None, False])
def test_a_diffusion_by_depth_and_temperature(control):
    depth, beta = parameter(1.0), parameter(1.0)
    options = {"entries": "mean-diagonal", "control": control, "grad_rtol": 0.15, **LOOSE}
    # The mobility is 1/I₀(βa)².
    for found in slopes(cv.mobility(three_wells(depth, beta=beta), **options), depth, beta):
        agrees(found, -0.556972)
        assert found.converged


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "turning"), [(1, 0), (100, 0), (1, 1)])
def test_equal_rates_of_friction_along_paths(scale, turning):
    friction, mass = parameter(scale * torch.eye(2)), parameter(scale * torch.eye(2))
    given = friction if turning else (friction + friction.T) / 2
    system = cv.Langevin(half_square, 2, friction=given, mass=mass)
    result = cv.estimate(system, first, lambda x: x[..., 1], atol=0.05 * scale, **NO_CONTROL)
    by_friction, by_mass = slopes(result, friction, mass)
    # ρ(q, q) is the friction's transpose.
    agrees(by_friction, [[0, (1 - turning) / 2], [(1 + turning) / 2, 0]])
    agrees(by_mass, 0)
    assert by_friction.converged


@pytest.mark.slow
def test_an_indicator_and_a_wall_that_turns_momenta():
    force = parameter(-1.0)
    system = cv.Langevin(cases.flat, 1, force=lambda q: force + 0 * q, walls=(0, None))
    result = cv.average(system, lambda x: (first(x) > 1).double(), **NO_CONTROL)
    meets(slopes(result, force), math.exp(-1), 0.15)


@pytest.mark.slow
def test_a_stratonovich_noise_as_a_module_of_torchsde():
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.size = torch.nn.Parameter(torch.tensor(0.4))

        def f(self, t, y):
            return -y

        def g(self, t, y):
            return (1 + (self.size * y).square()).sqrt()

    model, t = Model(), torch.zeros(())
    system = cv.SDE(lambda y: model.f(t, y), lambda y: model.g(t, y), 1, calculus="stratonovich")
    # E[y²] = 1/(2 − 2s²)
    meets(slopes(cv.average(system, square, **NO_CONTROL), model.size), 0.4 / 0.84**2, 0.15)


def test_variables_of_a_loop_keep_their_values():
    k, loss = parameter(2.0), 0
    system = cv.Overdamped(lambda x: k * half_square(x), 1)
    for gain in (1, 3):
        loss = loss + cv.average(system, lambda x: gain * square(x), seed=0).value  # noqa: B023
    loss.backward()
    assert k.grad.item() == pytest.approx(-1, rel=1e-4) and gain == 3


@pytest.mark.parametrize("changed", ["leaf", "behind", "buffer"])
def test_a_change_before_the_gradient_raises(changed):
    tensors = {"leaf": parameter(2.0), "behind": parameter(0.0), "buffer": torch.ones(())}
    k, gain, shift = tensors["leaf"], tensors["behind"].exp(), tensors["buffer"]
    system = cv.Overdamped(lambda x: k * gain * half_square(x - shift), 1)
    result = cv.average(system, square, seed=0)
    with torch.no_grad():
        tensors[changed] += 1
    with pytest.raises(RuntimeError, match="has been modified"):
        result.value.backward()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_odd", [False, True])
def test_a_zero_is_not_chased(is_odd, seed):
    shift, stiffness = parameter(0.0), parameter(1.0)
    system = cv.Overdamped(lambda x: stiffness * half_square(x - shift), 1)
    result = cv.average(system, first if is_odd else square, atol=1e-3, seed=seed)
    with pytest.warns(UserWarning) as caught:
        agrees(found := slopes(result, stiffness if is_odd else shift), 0)
    (warning,) = caught
    assert re.search("grad_rtol=0.05.*by rounding. It may be zero", str(warning.message))
    assert not found.converged


def test_a_jump_that_a_parameter_moves_is_not_vouched_for():
    edge = parameter(0.5)
    result = cv.average(cases.ou(), lambda x: edge * (first(x) > edge), rtol=0.02, seed=0)
    with pytest.warns(UserWarning, match="moves a jump"):
        assert slopes(result, edge).bias.isinf()


def test_a_gradient_is_never_partial():
    k = parameter(1.0)
    system = cv.Overdamped(lambda x: k * k.item() * half_square(x), 1)
    loss = cv.average(system, square, seed=0).value + k
    with pytest.raises(RuntimeError, match="Python number"):
        loss.backward()


def test_bad_arguments():
    k = parameter(1.0)
    result = cv.average(cases.ou(), lambda x: k * x.square().expand(-1, 2), seed=0)
    for given, message in (
        ((result, [k]), r"one real entry, found shape \(2,\)"),
        ((result.value, [k]), "must be an Estimate"),
        ((result[0], k), "sequence of tensors"),
        ((result[0], [k, torch.ones(1)]), r"parameters\[1\] must be a tensor that requires grad"),
        ((cv.average(cases.ou(), square, seed=0), [k]), "must depend on the parameters"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            cv.gradient(*given)
    with pytest.raises(ValueError, match="grad_rtol"):
        cv.average(cases.ou(), square, grad_rtol=0)


def test_no_graph_without_a_reason():
    with torch.no_grad():
        assert not cv.green_kubo(
            cases.cosine(parameter(0.5)), momentum, **SETTINGS
        ).value.requires_grad
    control = cv.train(cases.cosine(), momentum, steps=1, seed=0)
    assert not cv.green_kubo(
        cases.cosine(), momentum, control=control, **SETTINGS
    ).value.requires_grad


def test_a_driven_system_on_a_basis():
    t = parameter(1.0)
    drift = lambda x: 0.9 - t * x.cos() - (2 * x).cos() / 2
    system = cv.SDE(drift, lambda x: (1 + 0.3 * t * x.sin()).sqrt(), 1, period=cases.TAU)
    f, g = lambda x: (t * first(x).sin()).cos(), lambda x: (first(x) + t).sin()
    found = slopes(cv.estimate(system, f, g, rtol=0.1, grad_rtol=1e-4, seed=0), t)
    agrees(found, 0.0295302, 1e-7)
    assert found.converged


def test_high_friction_hides_no_dependence():
    depth = parameter(1.0)
    system = cv.Langevin(lambda q: -depth * first(q).cos(), 1, friction=50, period=cases.TAU)
    agrees(slopes(cv.mobility(system, **LOOSE), depth), -0.0111414, 1e-7)


def test_a_parameter_that_wakes_an_idle_angle():
    a = parameter(0.0)
    potential = lambda x: -first(x).cos() * (1 + a * x[..., 1].cos())
    result = cv.effective_diffusion(
        cv.Overdamped(potential, 2, period=cases.TAU), max_seconds=2, **LOOSE
    )
    with pytest.warns(UserWarning, match="may be zero"):
        agrees(slopes(result[0, 0], a), 0)
