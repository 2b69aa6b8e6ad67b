import math

import numpy as np
import pytest
import torch
from cases import device_for
from fusing import compiled_backends, fused, kernel_of, with_forces
from torch import nn
from torch.nn import functional

from torchcv.kernels import Loop, Map, derivatives, jet

torch.manual_seed(0)
MATRIX, VECTOR = torch.randn(4, 4).double(), torch.randn(4).double()
PAIRS = torch.triu_indices(4, 4, 1)


def mlp(activation, width=9):
    return nn.Sequential(
        nn.Linear(4, width), activation, nn.Linear(width, width), activation, nn.Linear(width, 2)
    ).double()


def filled(x):
    out = torch.zeros_like(x)
    out[:, 0] = x[:, 1] ** 2
    out[:, 2:] += x[:, :2].sin()
    return out.mul_(x)


FUNCTIONS = {
    "indexing": lambda x: x[..., [2, 0, 0]] * x[:, 1:] + x[:, None, 3],
    "pairs": lambda x: 1 / (1 + (x[:, PAIRS[0]] - x[:, PAIRS[1]]) ** 2),
    "mask": lambda x: (x[:, :, None] * x[:, None])[:, ~torch.eye(4, dtype=torch.bool)],
    "stack": lambda x: torch.stack(x.unbind(-1)[::-1], -1) * torch.cat([x[:, 2:], x[:, :2]], -1),
    "roll": lambda x: (
        (x.roll(1, -1) - x.flip(-1)).cos() + functional.pad(x.diff(), (1, 0), value=2)
    ),
    "sums": lambda x: (
        x.sum(-1, keepdim=True) * x.cumsum(-1) + x.mean(-1, True) * x.var(-1, keepdim=True)
    ),
    "product": lambda x: x[:, :1] * x[:, 1:].amax(-1, True) + x.logsumexp(-1, True) + x.softmax(-1),
    "norms": lambda x: torch.stack(
        [x.norm(dim=-1), torch.linalg.vector_norm(x, 1, -1), x.norm(3, -1)], -1
    ),
    "matrices": lambda x: x @ MATRIX.to(x).T * (x @ VECTOR.to(x))[:, None],
    "einsum": lambda x: torch.einsum("ki,ij,kj->k", x, MATRIX.to(x), x)[:, None],
    "cross": lambda x: torch.linalg.cross(x[:, :3], x[:, 1:]),
    "captured only": lambda x: x @ torch.linalg.inv(MATRIX.to(x)) + VECTOR.to(x).exp(),
    "powers": lambda x: x**3 + (1 + x * x) ** -6 + x.abs() ** 1.5 + 2**x + (2 + x.sin()) ** x,
    "trigonometry": lambda x: (
        (x / 9).tan() + x.atan() + torch.atan2(x, x.roll(1, -1)) + (x / 9).asin() + (x / 9).acos()
    ),
    "double angle": lambda x: (2 * x).sin() + (2 * x).cos() + x.sin() * x.cos(),
    "exponentials": lambda x: (
        x.exp() + (1 + x * x).log() + (x * x).log1p() + x.expm1() + x.sinh() * x.cosh()
    ),
    "sigmoids": lambda x: (
        x.tanh() + x.erf() + x.sigmoid() + (1 + x * x).sqrt() + (2 + x * x).rsqrt()
    ),
    "selection": lambda x: (
        torch.where((x > 0) & (x < 1), x * x, -x.abs())
        + x.clamp(-0.5, 0.7) ** 2
        + torch.maximum(x, -x / 2)
    ),
    "remainder": lambda x: (
        (x % 0.7) ** 2 + torch.fmod(x, 0.3) + (x - 1.5 * torch.round(x / 1.5)) ** 2 + x.floor()
    ),
    "constants": lambda x: x * torch.tensor([1.0, 2, 3, 4]).to(x) + torch.arange(4).to(x) * math.pi,
    "in place": filled,
    "gamma": lambda x: (3 * x).lgamma() + (12 + x).lgamma(),
    "tanh network": mlp(nn.Tanh()),
    "gelu network": mlp(nn.GELU(), 17),
    "silu network": mlp(nn.SiLU(), 5),
    "softplus network": mlp(nn.Softplus()),
    "normed network": mlp(nn.Sequential(nn.LayerNorm(9), nn.Tanh())),
}


def states(backend, count=19):
    return torch.randn(
        count, 4, generator=torch.Generator().manual_seed(1), dtype=torch.float64
    ).to(device_for(backend))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_forces(backend, name):
    x, function = states(backend), FUNCTIONS[name]
    function = function.to(x.device) if isinstance(function, nn.Module) else function
    both = with_forces(function)
    with torch.no_grad():
        torch.testing.assert_close(fused(both, x, backend), both(x), rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_exact_generator_matches_autograd(backend, name):
    x, function = states(backend, 3), FUNCTIONS[name]
    function = function.to(x.device) if isinstance(function, nn.Module) else function
    noise = MATRIX[:2].to(x)
    found = fused(lambda y: jet(function, y, noise, y.sin())[2], x, backend)
    for state, row in zip(x, found, strict=True):
        for output, value in enumerate(row[:2]):
            scalar = lambda y, i=output: function(y[None])[0, i]
            slope = torch.autograd.functional.jacobian(scalar, state)
            hessian = torch.autograd.functional.hessian(scalar, state)
            expected = slope @ state.sin() + (noise.T @ noise * hessian).sum() / 2
            torch.testing.assert_close(value, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_derivatives_without_a_graph_are_the_same(monkeypatch, name):
    """A GPU takes this way outside kernels."""
    x, function = states("llvm", 3), FUNCTIONS[name]
    function = function.cpu() if isinstance(function, nn.Module) else function
    with torch.no_grad():
        with monkeypatch.context() as patch:
            patch.setattr(derivatives, "_by_autograd", None)
            expected = jet(function, x, MATRIX[:2].to(x), x.sin())
        monkeypatch.setattr(derivatives, "_by_graph", lambda *_: None)
        found = jet(function, x, MATRIX[:2].to(x), x.sin())
    torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: x.i0(), "operation i0"),
        (lambda x: x * x[x > 0.5].sum(), "use torch.where"),
        (lambda x: x * 2 if x.sum() > 0 else x, "branches"),
        (lambda x: x * x.sum().item(), "Python numbers"),
        (lambda x: torch.from_numpy(np.cos(x.numpy())), "numpy"),
        (lambda x: x * torch.tensor([x[0, 0], 1, 1, 1]), "list"),
        (lambda x: x + torch.rand_like(x), "random"),
        (lambda x: x.gather(1, x.max(1, keepdim=True).indices).expand(-1, 4), "position"),
        (lambda x: (x[:, :, None] * torch.ones(600_000)).sin().sum(-1), "2400000 numbers"),
    ],
)
def test_what_cannot_be_fused_is_named_with_its_line(function, cause):
    loop = Loop([4], torch.empty(0), observe=lambda x: [function(x)], backend="llvm")
    assert loop.backend == "torch" and cause in loop.obstacle
    assert f"{__file__}, line {function.__code__.co_firstlineno}: `(lambda x" in loop.obstacle


def test_kernels_read_weights_from_their_own_storage(backend):
    x = states(backend)
    network = mlp(nn.Tanh()).to(x.device)
    kernel = kernel_of(network, x, backend)
    kernel(x)
    with torch.no_grad():
        network[2].weight.mul_(-2)
        torch.testing.assert_close(kernel(x)[0], network(x))


@compiled_backends
def test_names_never_reach_generated_code(backend):
    hostile = "x\nimport os; evil = 1 #"
    module = nn.Module()
    module.register_parameter(hostile, nn.Parameter(torch.ones(4)))
    function = lambda x: [x * getattr(module, hostile)]
    function.__name__ = function.__qualname__ = hostile
    loop = Map(function, 4, torch.empty(0), backend).loop
    assert loop.backend == backend and "evil" not in loop.source


@pytest.mark.parametrize(
    ("function", "slope"),
    [
        (lambda w, y: (3 * w).mul_(2) * y * y + w * y, 19),
        (lambda w, y: w.detach() * y * y + w * y, 1),
        (lambda w, y: w.data * y * y + w * y, 1),
    ],
    ids=["in place", "detach", "data"],
)
def test_derivatives_pass_a_parameter_the_gradient_that_autograd_would(function, slope):
    """At y = 1, with unit noise and drift, the generator takes y² to 3 and y to 1."""
    w, one = torch.ones(1, requires_grad=True), torch.ones(1, 1)
    jet(lambda y: function(w, y), one, one, one)[2].sum().backward()
    assert w.grad.item() == pytest.approx(slope)
