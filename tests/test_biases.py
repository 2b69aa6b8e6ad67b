"""Biases from the changes of known errors, without simulating."""

import math

import pytest
import torch

from torchcv._errors.biases import extrapolated, measured_bias, stride_bias
from torchcv._estimators.tally import Change


def found(error, highest, noise=1e-6):
    """For an `error` that is a function of the step, at a step of 1."""
    changes = [
        Change(*torch.tensor([[error(2 * h) - error(h)], [noise]], dtype=torch.float64))
        for h in (1, 2)
    ]
    return measured_bias(*changes, highest, highest)


@pytest.mark.parametrize(
    ("error", "highest"),
    [
        (lambda h: h, 1),
        (lambda h: -(h**2), 2),
        (lambda h: h**0.5, 1),
        (lambda h: h**0.35, 1),
        (lambda h: h + 0.3 * h**2, 2),
        (lambda h: h**0.5 + h, 1),
        # The first doubling changes nothing.
        (lambda h: 3 * h - h**2, 1),
    ],
)
def test_the_bias_covers_the_error_and_is_not_padded(error, highest):
    bias = found(error, highest)
    assert abs(error(1)) <= bias.size <= 2.5 * abs(error(1))


def test_an_error_that_does_not_fall_is_open():
    assert found(lambda h: h**0.05, 1).is_open and not found(lambda h: h**0.5, 1).is_open


def test_noise_alone_gives_a_small_bias_that_is_not_certain():
    bias = found(lambda h: 0.1 * h**0.5, 1, noise=1)
    assert bias.size < 1 and bias.certain == 0 and not bias.is_open


def test_a_bias_that_noise_hides_counts_as_that_noise():
    changes = [Change(*torch.tensor([[0], [1]], dtype=torch.float64))] * 2
    # At order ½ the bias is 2.4 times the first change, which the two levels know to 0.58.
    assert measured_bias(*changes, 0.5, 1).size >= 1.39


@pytest.mark.parametrize("fast", [0, 0.5, 0.8, 1])
def test_what_the_corrected_stride_leaves_is_covered(fast):
    """One read forgets that share of the correlation, and the rest decays at the rate 0.2."""
    rule = lambda h: fast * h / 2 + (1 - fast) * h / 2 / math.tanh(0.1 * h)
    first, second = (Change(torch.tensor([rule(2 * h) - rule(h)]), torch.zeros(1)) for h in (1, 2))
    error = abs(rule(1) - float(first.mean) / 3 - (1 - fast) / 0.2)
    assert error <= stride_bias(first, second, torch.tensor([0.5])).size <= 20 * error


@pytest.mark.parametrize(
    ("error", "gain"),
    [
        (lambda h: h**2, 2),
        (lambda h: h**2 + 0.02 * h**4, 1.5),
        (lambda h: h, 1),
        (lambda h: h**3, 1),
    ],
)
def test_an_error_is_taken_off_only_if_its_order_is_two(error, gain):
    changes = [
        Change(*torch.tensor([[error(2 * h) - error(h)], [1e-3]], dtype=torch.float64))
        for h in (1, 2)
    ]
    before = measured_bias(*changes, 2, 2)
    taken, after = extrapolated(*changes, before)
    assert abs(error(1) - taken) <= after.size <= before.size / gain and bool(taken) == (gain > 1)
