"""Large functions on large batches go through a kernel, and behave as if they did not."""

from unittest import mock

import pytest
import torch
from large import DATA, LARGE, SIZE, normals
from torch.distributions import Exponential

from torchcv._foundation import functions
from torchcv._foundation.functions import UserFunction, gradient
from torchcv.kernels import Map, through_a_kernel

STATES = normals(20, SIZE)


def test_two_derivatives_are_those_of_torch():
    function = LARGE["stress"]

    def derivatives(f):
        slope = lambda x: gradient(lambda y: f(y).sin(), x)
        with torch.no_grad():
            return f(STATES), slope(STATES), gradient(lambda x: slope(x).square(), STATES)

    found = derivatives(lambda x: through_a_kernel(function, x))
    torch.testing.assert_close(found, derivatives(function))


def test_a_state_that_a_distribution_refuses_gives_nan():
    function = lambda x: Exponential(DATA[0].exp()).log_prob(x).sum(1, keepdim=True)
    x = torch.cat([STATES.abs(), STATES])
    found = through_a_kernel(function, x)
    torch.testing.assert_close(found[:20], function(x[:20]))
    assert found[20:].isnan().all()


def test_a_changed_number_is_seen():
    for factor in (2, 3):
        found = through_a_kernel(lambda x, factor=factor: factor * x, STATES)
        assert torch.equal(found, factor * STATES)


@pytest.fixture
def kernels_made():
    with (
        mock.patch.multiple(functions, _LARGE_FUNCTION=0, _LARGE_BATCH=0),
        mock.patch(
            "torchcv.kernels.batches._Fused.apply", side_effect=lambda x, k, f: f(x)
        ) as made,
    ):
        yield made


def test_parameters_and_the_torch_back_end_are_left_to_torch(kernels_made):
    weight = torch.ones((), dtype=torch.float64, requires_grad=True)
    function = UserFunction.adapted("f", lambda x: (weight * x).sum(-1), STATES[:5])
    kernels_made.reset_mock()
    assert torch.autograd.grad(function(STATES).sum(), weight)[0] == pytest.approx(STATES.sum())
    Map(lambda x: [function(x)], SIZE, STATES[:0], "torch")(STATES)
    assert not kernels_made.called
    with torch.no_grad():
        function(STATES)
    assert kernels_made.called
