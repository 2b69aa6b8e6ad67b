"""Kernels for the tests, which fail if torch takes over."""

import pytest
import torch
from cases import device_for

from torchcv._foundation.functions import gradient
from torchcv.kernels import Map

compiled_backends = pytest.mark.parametrize("backend", ["llvm", "triton"], indirect=True)


def kernel_of(function, x, backend):
    kernel = Map(lambda y: [function(y)], x.shape[1], x[:0], backend)
    assert kernel.loop.backend == backend, kernel.loop.obstacle
    return kernel


def fused(function, x, backend):
    """`function(x)`, computed on the back end's device."""
    there = x.to(device_for(backend))
    return kernel_of(function, there, backend)(there)[0].to(x.device)


def with_forces(function):
    return lambda x: torch.cat([function(x), gradient(function, x)], 1)
