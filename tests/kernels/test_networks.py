"""How the Triton back end splits an update into scalars and loops over networks."""

import itertools

import pytest
import torch
from fusing import kernel_of
from torch import nn

from torchcv._foundation.functions import gradient
from torchcv.kernels import jet

pytest.importorskip("triton")


def network(*widths):
    layers = [nn.Linear(*pair) for pair in itertools.pairwise(widths)]
    return nn.Sequential(*(part for layer in layers for part in (nn.Tanh(), layer)))[1:].double()


torch.manual_seed(0)
A, B, WIDE, LAYER = network(3, 9, 3), network(3, 9, 3), network(12, 40, 12), network(3, 12)
SHIFT = torch.randn(24, dtype=torch.float64)
# A function, and the evaluations in each of its loops.
CASES = {
    "at several points": (lambda x: A(x) + A(2 * x) * A(x.flip(1)), [3]),
    "with other weights": (lambda x: A(x) + B(x.sin()) * A(x.cos()) - B(x), [4]),
    "one after the other": (lambda x: A(A(x) + B(x)), [2, 1]),
    "of different shapes": (lambda x: A(x) * LAYER(x)[:, :3] + B(x), [2, 1]),
    "with derivatives": (lambda x: sum(jet(A, y, x.new_ones(2, 3), y)[2] for y in (x, -x)), [2]),
    "backwards": (lambda x: gradient(A, x) * gradient(A, 2 * x), [2]),
    "with many inputs": (lambda x: WIDE(x.repeat(1, 4).cumsum(1)), [1]),
    "a row needed again": (lambda x: (LAYER(x) * LAYER(x).sum(1, keepdim=True)).tanh(), [1, 1]),
    "under a condition": (lambda x: torch.where(x[:, :1] > 0, LAYER(x), LAYER(x).cos()), [1]),
    "beside scattered parameters": (lambda x: LAYER(x) * SHIFT[::2] + SHIFT[5:17], [1]),
}


@pytest.mark.parametrize("case", CASES)
def test_alike_evaluations_share_a_loop(case):
    function, loops = CASES[case]
    x = torch.linspace(-2, 3, 3 * 21, dtype=torch.float64).sin().view(-1, 3)
    kernel = kernel_of(function, x, "triton")
    torch.testing.assert_close(kernel(x)[0], function(x).detach(), rtol=1e-12, atol=1e-12)
    counts = [len(each.evaluations) for each in kernel.loop._kernel.networks]
    assert sorted(counts) == sorted(loops)
