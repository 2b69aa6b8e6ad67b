"""The diagonal of a stored series' matrix, and its mean."""

import numpy as np
import pytest
import torch
from cases import agrees
from scipy.signal import lfilter

import torchcv as cv


def chains(shape, seed=0, shared=0.0):
    """AR(1) with ρ = 2. `shared` is the correlation between components."""
    random = np.random.default_rng(seed)
    own, common = (random.standard_normal((shape[0] + 30, shape[1], m)) for m in (shape[2], 1))
    return lfilter([1], [1, -0.5], own * (1 - shared) ** 0.5 + common * shared**0.5, axis=0)[30:]


def test_the_diagonal_is_each_component_alone():
    f = chains((1500, 2, 3)) * [1, 10, 0.1] + [0, 5, -3]
    for g in (None, np.roll(f, 3, 0)):
        found = cv.from_series(f, g, entries="diagonal")
        alone = cv.from_series(f[..., 1], None if g is None else g[..., 1])
        torch.testing.assert_close(found[1].interval(1e-9), alone.interval(1e-9))
        assert found.stderr[1] == pytest.approx(alone.stderr) and found.value.shape == (3,)
        assert found[1].correlation_time == pytest.approx(alone.correlation_time)
    assert "±" in str(found) and found.plot().axes


@pytest.mark.parametrize("shared", [0, 0.9])
def test_the_mean_has_a_true_error_however_its_components_depend(shared):
    scales, scores = np.linspace(1, 2, 12), []
    for seed in range(30):
        f = chains((1000, 2, 12), seed, shared) * scales + 9 * scales
        result = cv.from_series(f, entries="mean-diagonal")
        scores.append(float((result.value - 2 * np.mean(scales**2)) / result.stderr))
    assert abs(np.mean(scores)) < 4 / 30**0.5 and abs(np.std(scores) - 1) < 4 / 60**0.5


def test_many_components_cost_no_matrix():
    f = torch.tensor(chains((1000, 1, 1000)), requires_grad=True)
    result = cv.from_series(f, entries="mean-diagonal")
    agrees(result, 2)
    assert result.stderr < 0.02 and result.replicas == 1 and result.correlation_time.shape == ()
    result.value.backward()
    assert float((f.grad * f.detach()).sum()) == pytest.approx(2 * float(result))


def test_faults_name_their_component():
    f = chains((1500, 4, 3))
    f[:, 1, 2] = 0
    for entries in ("diagonal", "mean-diagonal"):
        with pytest.warns(UserWarning, match=r"f\[..., 2\] is stuck in replica 1"):
            assert not cv.from_series(f, entries=entries).converged
    with pytest.raises(ValueError, match="square matrix"):
        cv.from_series(f, f[..., :2], entries="diagonal")
