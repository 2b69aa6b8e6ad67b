"""Whatever leaves torch or goes behind its back is fused rightly, or not at all."""

import copy
import re

import numpy as np
import pytest
import torch
from fusing import fused, with_forces
from torch import nn

from torchcv.kernels import Map

STATES = 3 * torch.randn(200, 2, generator=torch.Generator().manual_seed(0))
HELD = np.ones(2, np.float32)
BORROWED = torch.from_numpy(HELD)


def replaced_data(x):
    x = x.clone()
    x.data = x.data.clamp(-0.5, 0.5)
    return -x


def replaced_data_of_a_constant(x):
    gain = torch.ones(2)
    gain.data = x[0].sin()
    return gain * x


def written_through_numpy(x):
    gain = torch.ones(2)
    gain.numpy()[0] = 3
    return gain * x


def written_to_the_array_behind(x):
    array = np.ones(2, np.float32)
    gain = torch.from_numpy(array)
    array[0] = 3
    return gain * x


def written_between_two_uses(x):
    HELD[0] = 3
    first = BORROWED * x
    HELD[0] = 1
    return first + BORROWED * x


def read_through_an_earlier_array(x):
    held = torch.zeros(1, 2)
    array = held.numpy()
    held.copy_(x)
    return x * float(array[0, 0] > 1)


def whole(x):
    return x.floor().long()


def test_a_table_that_is_only_read_through_numpy_is_fused():
    function = lambda x: x * BORROWED * float(BORROWED.numpy().sum())
    torch.testing.assert_close(fused(function, STATES, "llvm"), 2 * STATES)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: x if torch.equal(x[:, 0], x[:, 1]) else -x, "equal"),
        (lambda x: x if torch.allclose(x[:, 0], x[:, 1]) else -x, "allclose"),
        (lambda x: x * x.unique().shape[0], "shape of its result"),
        (lambda x: x * len(whole(x).abs()[0].bincount()), "shape of its result"),
        (lambda x: x * [1, 2][(x[0, 0] > 1).long()], "Python numbers"),
        (lambda x: x.clone().apply_(abs), "apply_"),
        (lambda x: torch.from_dlpack(x.clone()) * 2, "dlpack"),
        (written_through_numpy, "outside torch"),
        (written_to_the_array_behind, "outside torch"),
        (written_between_two_uses, "outside torch"),
        (read_through_an_earlier_array, "shares its memory"),
        (lambda x: x * 2 ** whole(x), "pow may not fit"),
        (lambda x: x * ((x > 0).to(torch.uint8) * 200 + 100), "may not fit torch.uint8"),
        (lambda x: x * ((x > 0).to(torch.uint8) - 1), "may not fit torch.uint8"),
        (lambda x: x * (100 * x).to(torch.int8), "may not fit torch.int8"),
        (lambda x: x * (whole(x).int() * 1_000_003_001), "may not fit torch.int32"),
        (lambda x: x * (whole(x) * 73_856_093 % 7), "too long for torch.float32"),
        (lambda x: x * copy.deepcopy(x), ""),
    ],
)
def test_what_runs_unfused(function, cause):
    loop = Map(lambda x: [function(x)], 2, STATES[:0], "llvm").loop
    assert loop.backend == "torch" and cause in loop.obstacle


@pytest.mark.parametrize(
    "function",
    [
        replaced_data,
        replaced_data_of_a_constant,
        lambda x: x * (-1) ** whole(x),
        lambda x: x * 2 ** whole(x).clamp(0, 9),
        lambda x: x * ((3 * whole(x) + 1) % 5),
        lambda x: x * ((x > 0).to(torch.uint8) * 200 + 55),
        lambda x: x * (x > 0).sum(-1, keepdim=True),
    ],
)
def test_what_is_fused(function):
    expected = torch.cat([function(state[None]) for state in STATES])
    torch.testing.assert_close(fused(function, STATES, "llvm"), expected)


@pytest.mark.parametrize("affine", [True, False])
def test_batch_normalisation_in_evaluation_mode_is_fused(affine):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(2, 5), nn.BatchNorm1d(5, affine=affine), nn.Tanh())
    network(STATES)
    both = with_forces(network.eval())
    with torch.no_grad():
        torch.testing.assert_close(fused(both, STATES, "llvm"), both(STATES))


@pytest.mark.parametrize(
    ("dropout", "cause"), [(0.0, "attention.* has no kernel"), (0.1, "random")]
)
def test_a_transformer_is_blamed_for_random_numbers_only_if_it_draws_them(dropout, cause):
    layer = nn.TransformerEncoderLayer(4, 2, 8, dropout, batch_first=True)
    both = with_forces(lambda x: layer(x[:, :, None] * torch.arange(4.0)).flatten(1).sin())
    assert re.search(cause, Map(lambda x: [both(x)], 2, STATES[:0], "llvm").loop.obstacle)
