import cases
import pytest
import torch
from cases import first, half_square, momentum

import torchcv as cv

SETTINGS = {"time": 8, "dt": 0.05, "replicas": 100, "seed": 0}


def parameter(value):
    return torch.tensor(value, requires_grad=True)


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


@pytest.mark.parametrize(
    ("build", "control", "message"),
    [
        (lambda k: cv.Overdamped(lambda x: k * half_square(x), 1), None, "combined control"),
        (lambda k: cv.SDE(lambda x: -k * x, 2**0.5, 1), cv.Control(first), "log_density"),
        (
            lambda k: cv.SDE(lambda x: -k * x, 2**0.5, 1, log_density=lambda x: -half_square(x)),
            cv.Control(first, first),
            "same tensors",
        ),
        (
            lambda k: cv.Overdamped(lambda x: k * k.item() * half_square(x), 1),
            cv.Control(first, first),
            "Python number",
        ),
    ],
)
def test_a_gradient_is_never_partial(build, control, message):
    k = parameter(1.0)
    loss = cv.green_kubo(build(k), first, control=control, **SETTINGS).value + k
    with pytest.raises(RuntimeError, match=message):
        loss.backward()


def test_a_poor_control_gives_a_warning():
    system = cases.cosine(parameter(0.5))
    value = cv.green_kubo(
        system, momentum, control=cv.Control(momentum, momentum), **SETTINGS
    ).value
    with pytest.warns(UserWarning, match="gradient may be off"):
        value.backward()


def test_no_graph_without_a_reason():
    with torch.no_grad():
        assert not cv.green_kubo(
            cases.cosine(parameter(0.5)), momentum, **SETTINGS
        ).value.requires_grad
    control = cv.train(cases.cosine(), momentum, steps=1, seed=0)
    assert not cv.green_kubo(
        cases.cosine(), momentum, control=control, **SETTINGS
    ).value.requires_grad
