"""Indices that depend on the data, against torch."""

import itertools
import math

import pytest
import torch
from cases import device_for
from fusing import compiled_backends, fused, with_forces
from torch.nn import functional

from torchcv.kernels import Loop, Map

GENERATOR = torch.Generator().manual_seed(0)
IMAGE = torch.randn(1, 2, 7, 5, dtype=torch.float64, generator=GENERATOR)
TABLE, KNOTS = IMAGE[0, 1], torch.tensor([-1.5, -1, -0.25, 0, 0.5, 0.5, 2], dtype=torch.float64)


def row(x):
    return (2 * x[:, 0]).floor().long().clamp(-7, 6)


def column(x):
    return (x[:, 1].abs() * 2).long().clamp_max(4)


def held(tensor, x):
    return tensor.to(x)


LOOKUPS = {
    "rows": lambda x: held(TABLE, x)[row(x)] * x[:, :1],
    "columns": lambda x: held(TABLE, x)[1::2, column(x)].T * x[:, :1],
    "entries": lambda x: (held(TABLE, x)[row(x), column(x)] * x[:, 1])[:, None],
    "apart": lambda x: held(IMAGE, x)[0].permute(1, 0, 2)[row(x), :, column(x)] * x,
    "select": lambda x: held(TABLE, x).index_select(1, column(x)).T * x[:, :1],
    "gather": lambda x: held(TABLE, x)[2].expand(len(x), -1).gather(1, column(x)[:, None]) * x,
    "take": lambda x: held(TABLE, x).take(row(x))[:, None] * x,
    "built inside": lambda x: torch.arange(5).to(x).square()[column(x)][:, None] * x,
    "left": lambda x: torch.searchsorted(held(KNOTS, x), (4 * x).round() / 4) * x,
    "right": lambda x: torch.bucketize((4 * x).round() / 4, held(KNOTS, x), right=True) * x,
}


def sampler(mode, padding, corners):
    def sampled(x):
        grid = x.reshape(1, 1, -1, 2)
        return functional.grid_sample(held(IMAGE, x), grid, mode, padding, corners)[0, :, 0].T

    return sampled


MODES = ("bilinear", "nearest", "bicubic"), ("zeros", "border", "reflection"), (True, False)
LOOKUPS |= {str(how): sampler(*how) for how in itertools.product(*MODES)}


@compiled_backends
@pytest.mark.parametrize("name", LOOKUPS)
def test_values_and_gradients(name, backend):
    x = 1.5 * torch.randn(70, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    x, function = x.to(device_for(backend)), LOOKUPS[name]
    both = with_forces(function)
    with torch.no_grad():
        torch.testing.assert_close(fused(both, x, backend), both(x), rtol=1e-11, atol=1e-11)


@compiled_backends
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_no_index_reads_outside_its_table(backend, dtype):
    x = torch.tensor([math.nan, math.inf, -math.inf, 1e30, -1e30, 3, -4, 1], dtype=dtype)
    x = x[:, None].to(device_for(backend))
    table = torch.tensor([[9, 1, 2, 3, 9]]).to(x)
    found = fused(lambda y: table[0, 1:4][y.long()], x, backend)
    assert found.flatten().tolist() == [1, 3, 1, 3, 1, 3, 1, 2]


def test_a_changed_table_needs_no_new_kernel():
    table, x = torch.zeros(3), torch.ones(2, 1)
    kernel = Map(lambda y: [table[y.long()]], 1, x[:0])
    table += 5
    assert kernel.loop.backend == "llvm" and (kernel(x)[0] == 5).all()


def test_a_mask_from_the_data_is_no_lookup():
    loop = Loop([2], torch.empty(0), observe=lambda x: [x * x[x > 0].sum()])
    assert "depends on its data" in loop.obstacle
