import cases
import pytest
import torch
from cases import agrees, assert_mean

import torchcv as cv
from torchcv.kernels.loop import _compiled

pytestmark = pytest.mark.slow

ALPHA, X = 0.5, [-0.0057, 1.73, -1.04]


@pytest.fixture(scope="module")
def trained():
    system = cases.multiscale(ALPHA)
    return system, cv.train(system, steps=40, seed=0)


def test_one_control_for_all_x(trained):
    system, control = trained
    points = torch.tensor([X, [3, -2, 0], [9, 1, 1]])
    cv.homogenize(system, points[0], control=control, rtol=0.05, dtype=torch.float64, seed=0)
    compilations = _compiled.cache_info().misses
    result = cv.homogenize(system, points, control=control, rtol=0.05, dtype=torch.float64, seed=0)
    assert _compiled.cache_info().misses == compilations
    drifts, diffusions = zip(
        *(map(torch.tensor, cases.homogenized(ALPHA, x)) for x in points.tolist()), strict=True
    )
    agrees(result.drift, torch.stack(drifts))
    agrees(result.diffusion, torch.stack(diffusions))
    assert result.diffusion.stderr[0].max() < 1e-3


def test_networks_for_one_x(trained):
    result = cv.homogenize(trained[0], X, rtol=1e-3, seed=0)
    assert result.drift.converged and result.drift.settings["variate"] == "combined"
    for estimate, truth in zip(result, cases.homogenized(ALPHA, X), strict=True):
        agrees(estimate, truth)
        assert (estimate.stderr + estimate.bias).max() <= 1e-3 * estimate.value.abs().max()


def test_a_slow_drift_that_is_not_linear_in_x():
    system = cv.FastSlow(lambda x, y: x.sin() * y, cases.ou(), 1)
    drift, diffusion = cv.homogenize(system, 0.4, rtol=0.02, seed=0)
    agrees(drift, 0.3586780)  # sin x cos x
    agrees(diffusion, 0.1516466)  # sin² x


@pytest.mark.parametrize("entries", ["diagonal", "mean-diagonal"])
def test_entries_and_scheme(trained, entries):
    settings = {"time": 8, "dt": 0.05, "replicas": 500, "scheme": "weak-2", "seed": 0}
    whole, part = (cv.homogenize(trained[0], X, entries=e, **settings) for e in ("all", entries))
    diagonal = whole.diffusion.value.diagonal()
    expected = diagonal if entries == "diagonal" else diagonal.mean()
    torch.testing.assert_close(part.diffusion.value, expected)
    torch.testing.assert_close(part.drift.value, whole.drift.value)
    assert part.drift.settings["scheme"] == "weak-2"
    with pytest.raises(ValueError, match="time, dt and replicas"):
        cv.homogenize(trained[0], X, scheme="weak-2")


def test_a_slow_drift_must_be_centred():
    system = cv.FastSlow(lambda x, y: y + 0.01 * x, cases.ou(), 1, bounds=(1, 2))
    for call in (lambda: cv.homogenize(system, [1.0]), lambda: cv.train(system)):
        with pytest.raises(ValueError, match="slow_drift must be centred"):
            call()


@pytest.mark.parametrize("controlled", [False, True])
def test_homogenized_paths(trained, controlled):
    system, control = trained
    count, time = 1500, 1.0
    paths = cv.simulate_homogenized(
        system,
        torch.zeros(count, 3),
        time=time,
        dt=0.25,
        control=control if controlled else None,
        replicas=8 if controlled else 100,
        fast_dt=0.02,
        seed=0,
    )
    assert paths.shape == (5, count, 3)
    for values, truth in (
        (paths[-1, :, 2], ALPHA / (1 + ALPHA**2)),
        (paths[-1, :, 0] ** 2, 1 / (1 + ALPHA**2)),
    ):
        assert_mean(values, truth * time)


def test_bad_arguments(trained):
    with pytest.raises(ValueError, match=r"x must have shape \(..., 3\)"):
        cv.homogenize(trained[0], [1, 2])
    with pytest.raises(ValueError, match="time, dt and replicas"):
        cv.homogenize(trained[0], X, time=5)
    with pytest.raises(ValueError, match="bounds"):
        cv.train(cv.FastSlow(lambda x, y: y, cases.ou(), 1))
    with pytest.raises(ValueError, match="low < high"):
        cv.FastSlow(lambda x, y: y, cases.ou(), 1, bounds=(1, 0))


def test_paths_are_checked_only_where_the_drift_is_defined():
    """F = 1/2 and A⁰ = x, so a step adds dt/2 to the mean."""
    system = cv.FastSlow(lambda x, y: x.sqrt() * y, cases.ou(), 1)
    paths = cv.simulate_homogenized(system, torch.full((400, 1), 0.9), time=0.02, dt=0.02, seed=0)
    cases.assert_mean(paths[-1], 0.91)
    with pytest.raises(ValueError, match="x must hold at least one start"):
        cv.simulate_homogenized(system, torch.empty(0, 1), time=0.1, dt=0.1)
