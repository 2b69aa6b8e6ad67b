"""Indexing, scaling and shifting a result."""

import math
import pickle

import cases
import numpy as np
import pytest
import torch
from cases import identity, made
from torch.testing import assert_close

import torchcv as cv
from torchcv._results.evidence import total_bias, total_noise
from torchcv._results.record import ENTRYWISE, evidence_of

SETTINGS = {"time": 8, "dt": 0.05, "replicas": 200}


@pytest.fixture(scope="module")
def matrix():
    return cv.estimate(cases.rotating(1)[0], identity, rtol=0.1, seed=0, device="cpu")


@pytest.mark.parametrize(
    "index",
    [(0, 1), -1, (slice(None), 0), (..., None), ([0, 1], [0, 1]), torch.eye(2, dtype=torch.bool)],
    ids=str,
)
def test_indexing_is_a_tensors(matrix, index):
    part = matrix[index]
    for name in ENTRYWISE:
        assert torch.equal(getattr(part, name), getattr(matrix, name)[index])
    assert torch.equal(part.interval()[0], matrix.interval()[0][index])
    assert torch.equal(part.history.value[3], matrix.history.value[3][index])
    curve, whole = (evidence_of(each).correlation for each in (part, matrix))
    assert torch.equal(curve.value[5], whole.value[5][index])


def test_rows_unpack_and_a_number_does_not(matrix):
    (a, b), _ = matrix
    assert [float(a), float(b)] == matrix.value[0].tolist()
    assert np.array([a, b], dtype=float).tolist() == matrix.value[0].tolist()
    with pytest.raises(IndexError):
        matrix[2]
    with pytest.raises(TypeError, match="one number"):
        list(a)


@pytest.mark.parametrize(
    ("change", "slope"),
    [
        (lambda r: r * 6 / 1.5, 4),
        (lambda r: 1 - r, -1),
        (lambda r: -r + 2 - 0.5, -1),
        (lambda r: 2 + np.float64(-3) * r, -3),
        (lambda r: torch.tensor([2.0, -4.0]) * r, [2, -4]),
        (lambda r: torch.ones(3, 1, 1) - r, -torch.ones(3, 1, 1)),
    ],
)
def test_errors_and_curves_follow(matrix, change, slope):
    found, slope = change(matrix), torch.as_tensor(slope).double()
    assert_close(found.value, change(matrix.value))
    assert_close(found.value - found.static, slope * (matrix.value - matrix.static))
    assert_close(found.variance, slope**2 * matrix.variance)
    ends = torch.stack([change(end) for end in matrix.interval()]).sort(0).values
    assert_close(torch.stack(found.interval()), ends)
    assert_close(found.history.value[2], change(matrix.history.value[2]))
    new, old = evidence_of(found), evidence_of(matrix)
    assert_close(new.integral.value[9], change(old.integral.value[9]))
    assert_close(new.correlation.value[9], slope * old.correlation.value[9])
    assert_close(new.tolerance, slope.abs() * old.tolerance)
    assert_close(total_bias(new.errors), found.bias)
    assert_close(total_noise(new.errors), found.stderr)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_numbers_make_a_tensor(matrix):
    numbers = [matrix[0, 0], pickle.loads(pickle.dumps(matrix))[1][1], made(3, 1)]
    found = torch.tensor(numbers, dtype=torch.float64)
    assert found.tolist() == [*matrix.value.diagonal().tolist(), 3]
    assert type(numbers[1]) is cv.Estimate and isinstance(matrix, cv.Estimate)


def test_an_inverse_holds_the_inverted_interval(matrix):
    found = 6 / made([-2, 2, 0.1], 0.1, 0.05)
    assert_close(found.value, 6 / torch.tensor([-2, 2, 0.1], dtype=torch.float64))
    assert found.stderr[:2].tolist() == pytest.approx([0.15, 0.15])
    assert (2 * found.stderr + found.bias).tolist() == pytest.approx(
        [6 / 1.75 - 3, 6 / 1.75 - 3, math.inf]
    )
    inverse = 1 / matrix
    assert_close(total_bias(evidence_of(inverse).errors), inverse.bias)
    assert inverse.plot().axes
    value = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    (1 / made(value, 0.1)).value.backward()
    assert value.grad == -0.25


def test_arrays_on_the_left_and_unbounded_biases():
    found = np.array([0.0, -2.0]) * made(3, 0.1, math.inf, converged=False)
    assert found.value.tolist() == [0, -6] and found.bias.tolist() == [0, math.inf]
    assert not found.converged


def test_gradients_reach_the_system_and_the_constant():
    stiffness, kt = (torch.tensor(2.0, requires_grad=True) for _ in range(2))
    system = cv.Overdamped(lambda x: stiffness * cases.half_square(x), 2)
    exact = cv.Control(lambda x: x / 2, lambda x: x / 2)
    result = cv.green_kubo(system, identity, control=exact, seed=0, **SETTINGS)
    # ρ = 1/stiffness² on the diagonal.
    found = 1 - result[0, 0] * 3 / kt
    found.value.backward()
    assert stiffness.grad.item() == pytest.approx(3 / 8, rel=0.01)
    assert kt.grad.item() == pytest.approx(3 / 16, rel=0.01)
    assert not found.stderr.requires_grad and found.plot().axes


def test_what_has_no_known_error_is_refused(matrix):
    for change, error, message in (
        (lambda: matrix[0, 0] + matrix[1, 1], TypeError, "correlated"),
        (lambda: matrix * "2", TypeError, "found str"),
        (lambda: matrix / matrix, TypeError, "correlated"),
        (lambda: 1 / made(0, 1), ZeroDivisionError, "zero"),
        (lambda: matrix / 0, ZeroDivisionError, "zero"),
        (lambda: matrix * math.nan, ValueError, "finite"),
        (lambda: matrix + torch.ones(3), ValueError, r"\(2, 2\), found \(3,\)"),
    ):
        with pytest.raises(error, match=message):
            change()


def test_merging_and_scaling_commute():
    a, b = (cv.green_kubo(cases.ou(2), identity, seed=seed, **SETTINGS) for seed in (0, 1))
    one, other = (2 * a[0]).merge(2 * b[0]), 2 * a.merge(b)[0]
    assert_close(one.interval(), other.interval())
    assert_close(evidence_of(one).correlation, evidence_of(other).correlation)
    with pytest.raises(ValueError, match="repeated seed"):
        a[0, 0].merge(a[1, 1])


def test_a_series_keeps_the_correlation_time_of_its_row():
    result = cv.from_series(np.random.default_rng(0).standard_normal((2000, 2, 3)))
    assert (5 * result[2, 0]).correlation_time == result.correlation_time[2]
    assert result[1][2].effective_sample_size == result.effective_sample_size[1]
    assert torch.equal(result[1:].correlation_time, result.correlation_time[1:])
