"""Biases from the changes of known errors, without simulating."""

import math

import pytest
import torch

from torchcv._estimators.biases import Change, measured_bias, unresolved_error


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


@pytest.mark.parametrize("fast", [0.5, 0.8, 1])
def test_a_correlation_that_one_read_forgets_is_all_error(fast):
    """That share of it is forgotten, and the rest decays at the rate 0.2."""
    rule = lambda h: fast * h / 2 + (1 - fast) * h / 2 / math.tanh(0.1 * h)
    change = Change(torch.tensor([rule(2) - rule(1)]), torch.zeros(1))
    error = rule(1) - (1 - fast) / 0.2
    assert error <= unresolved_error(change, torch.tensor([0.5])) + 1e-6 <= 1.2 * error
