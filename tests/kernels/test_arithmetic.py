"""Elementary functions over their whole range, and random expressions."""

import math

import pytest
import torch
from fusing import compiled_backends, fused
from hypothesis import given, settings
from hypothesis import strategies as st

from torchcv._dynamics.generator import apply_generator

DTYPES = [torch.float32, torch.float64]
SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, 2.0, -3.0, math.inf, -math.inf, math.nan]
ELEMENTARY = (
    "sin cos tan exp expm1 log log1p sqrt tanh erf atan sinh cosh sigmoid floor round trunc"
)


def whole_range(dtype):
    limits = torch.finfo(dtype)
    sizes = torch.logspace(
        math.log10(limits.tiny) - 5, math.log10(limits.max) - 0.01, 4000, dtype=torch.float64
    )
    ordinary = [
        torch.linspace(-reach, reach, 4001, dtype=torch.float64)
        for reach in (1.3, 9.1, 105, 750, 9e3)
    ]
    return torch.cat([sizes, -sizes, *ordinary, torch.tensor(SPECIAL)]).to(dtype)[:, None]


@compiled_backends
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", ELEMENTARY.split())
def test_elementary_functions(backend, dtype, name):
    function, x, limits = getattr(torch, name), whole_range(dtype), torch.finfo(dtype)
    if name in ("sinh", "cosh"):
        # torch's own overflow a little early.
        x = x[~((x.abs() > 709) & (x.abs() < 711))][:, None]
    found, expected = fused(function, x, backend).double(), function(x.double()).to(dtype).double()
    # A reduced angle is rounded, which shows in absolute terms and is amplified by the slope.
    slack = limits.eps * (1 + expected**2) * (x.abs() > 1) if name in ("sin", "cos", "tan") else 0
    error = (found - expected).abs() - 6 * limits.eps * expected.abs() - 2 * slack - limits.tiny
    wrong = ~((error <= 0) | (found == expected) | (found.isnan() & expected.isnan()))
    assert not wrong.any(), (x[wrong][:3], found[wrong][:3], expected[wrong][:3])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", ["erfc", "erfcx", "log_ndtr"])
def test_the_tails_of_a_normal(dtype, name):
    function, x, limits = getattr(torch.special, name), whole_range(dtype), torch.finfo(dtype)
    found, expected = fused(function, x, "llvm").double(), function(x.double()).to(dtype).double()
    # The rounding of x² is amplified by exp.
    share = limits.eps * (30 + 2 * x.double().square().clamp_max(1e3))
    wrong = ~((found - expected).abs() <= share * expected.abs() + limits.tiny)
    wrong &= (found != expected) & ~(found.isnan() & expected.isnan())
    assert not wrong.any(), (x[wrong][:3], found[wrong][:3], expected[wrong][:3])


@compiled_backends
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", ["pow", "fmod", "remainder", "atan2", "maximum", "minimum", "div"])
def test_binary_functions(backend, dtype, name):
    values = torch.tensor([*SPECIAL, 0.3, -7.7, 12345.678, 1e-9], dtype=dtype)
    x = torch.cartesian_prod(values, values)
    if name == "pow":
        # A negative zero is raised to a power as if it were zero.
        x = x[~((x[:, 0] == 0) & x[:, 0].signbit())]
    function = lambda y: getattr(torch, name)(y[:, :1], y[:, 1:])
    # exp(y log x) amplifies rounding by its argument, at most the log of the largest number.
    limits = torch.finfo(dtype)
    rtol = limits.eps * (math.log(limits.max) if name == "pow" else 4)
    torch.testing.assert_close(
        fused(function, x, backend), function(x), rtol=rtol, atol=limits.tiny, equal_nan=True
    )


def test_an_exponential_overflows_before_it_is_added():
    x = torch.tensor([[math.inf, math.inf], [100, math.inf]])
    assert fused(lambda y: y[:, :1].exp() - y[:, 1:], x, "llvm").isnan().all()


SMOOTH = {
    "sin": torch.sin,
    "cos": torch.cos,
    "tanh": torch.tanh,
    "erf": torch.erf,
    "atan": torch.atan,
    "bump": lambda a: (-a * a).exp(),
    "log": lambda a: (1 + a * a).log(),
    "root": lambda a: (1 + a * a).sqrt(),
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "ratio": lambda a, b: a / (1 + b * b),
}
ROUGH = {
    "abs": torch.abs,
    "exp": torch.exp,
    "raw log": torch.log,
    "sqrt": torch.sqrt,
    "clamp": lambda a: a.clamp(-1, 2),
    "div": lambda a, b: a / b,
    "max": lambda a, b: torch.maximum(a, b),
    "where": lambda a, b: torch.where(a > 0.25, a, b),
}
OPERATIONS = SMOOTH | ROUGH


def expressions(table):
    def arity(name):
        return table[name].__code__.co_argcount if hasattr(table[name], "__code__") else 1

    def calls(inner):
        return st.sampled_from(list(table)).flatmap(
            lambda name: st.tuples(st.just(name), *[inner] * arity(name))
        )

    return st.lists(
        calls(st.recursive(st.sampled_from([0, 1, 2, 0.5, -3.0]), calls, max_leaves=5)),
        min_size=4,
        max_size=4,
    )


def evaluate(trees, x, nudge=1.0, overflows=None):
    def value(tree):
        if not isinstance(tree, tuple):
            return x[:, tree] if isinstance(tree, int) else torch.full_like(x[:, 0], tree)
        arguments = [value(branch) for branch in tree[1:]]
        result = OPERATIONS[tree[0]](*arguments) * nudge
        if overflows is not None and tree[0] == "mul":
            overflows.logical_or_(result.isinf() & torch.stack(arguments).isfinite().all(0))
        return result

    return torch.stack([value(tree) for tree in trees], 1)


@compiled_backends
@settings(max_examples=25)
@given(trees=expressions(OPERATIONS), dtype=st.sampled_from(DTYPES))
def test_random_expressions(backend, trees, dtype):
    values = torch.tensor(
        [0.0, 0.7, -1.9, 31.0, -2e5, 1e18, math.inf, -math.inf, math.nan], dtype=dtype
    )
    x, eps = torch.cartesian_prod(values, values, values), torch.finfo(dtype).eps
    overflows = torch.zeros(len(x), dtype=torch.bool)
    found = fused(lambda y: evaluate(trees, y), x, backend)
    expected = evaluate(trees, x, 1, overflows)
    # How far torch's own result moves when every operation is rounded differently.
    moved = sum((evaluate(trees, x, 1 + sign * 4 * eps) - expected).abs() for sign in (1, -1))
    close = (found - expected).abs() <= 8 * moved + 32 * eps * (1 + expected.abs())
    # A product inside a fused multiply-add does not overflow, so ∞ − ∞ need not arise.
    close |= overflows[:, None] & expected.isnan()
    wrong = ~(close | (found == expected) | (found.isnan() & expected.isnan()) | (moved > 0.1))
    assert not wrong.any(), (x[wrong.any(1)][:3], found[wrong][:3], expected[wrong][:3])


@settings(max_examples=10)
@given(trees=expressions(SMOOTH))
@pytest.mark.parametrize("derivatives", ["exact", "finite-difference"])
@pytest.mark.parametrize("backend", ["torch", "llvm", "triton"], indirect=True)
def test_random_generators(backend, derivatives, trees):
    x = torch.randn(8, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    noise = x.new_tensor([[1, 0, 0.5], [0, -2, 1]])
    psi = lambda y: evaluate(trees, y) + 0 * y[:, :1] ** 2

    def along(function, direction):
        return lambda y: torch.autograd.functional.jvp(
            function, y, direction.expand_as(y), create_graph=True
        )[1]

    expected = along(psi, x.cos())(x) + sum(along(along(psi, row), row)(x) for row in noise) / 2
    generated = lambda y: apply_generator(
        psi, y, y.cos(), noise.to(y), torch.ones(3).to(y), derivatives
    )[1]
    # Second differences are good to about √ε times the fourth derivative.
    tolerance = 1e-10 if derivatives == "exact" else 1e-5
    torch.testing.assert_close(
        fused(generated, x, backend), expected.detach(), rtol=tolerance, atol=tolerance
    )


def test_two_steps_in_one_kernel_round_as_they_do_apart():
    step = lambda q: q + (2 * q).sin() + q.sin() * q.cos()
    x = torch.linspace(-9, 9, 999)[:, None]
    apart = fused(step, fused(step, x, "llvm"), "llvm")
    assert torch.equal(fused(lambda q: step(step(q)), x, "llvm"), apart)
