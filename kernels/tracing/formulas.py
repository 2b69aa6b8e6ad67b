"""ATen's elementwise operations in terms of the graph's, one row each.

Truth values are the numbers 0 and 1 here; `truth` and `number` convert, and cancel each other.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from ..graph import ONE, ZERO, Node, const, maximum, minimum, node, sign, where
from ..polynomials import erfcx_series, horner

exp, expm1, log, log1p, sqrt, tanh, floor, sigmoid = (
    partial(node, op) for op in "exp expm1 log log1p sqrt tanh floor sigmoid".split()
)

# B₂ to B₁₄. With them, Stirling's series has float64's accuracy from `_STIRLING_START` on.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_STIRLING_START = 9


def number(condition: Node) -> Node:
    return where(condition, 1, 0)


def truth(x: Node) -> Node:
    return x.args[0] if x.op == "where" and x.args[1:] == (ONE, ZERO) else node("ne", x, 0)


def select(condition: Node, yes: Any, no: Any) -> Node:
    if condition.op == "const":
        return const(yes if condition.detail else no)
    return where(truth(condition), yes, no)


def nonzero(x: Node) -> Node:
    return select(x, 1, 0)


def power(x: Any, y: Any) -> Node:
    x, y = const(x), const(y)
    if y.op != "const" or abs(y.detail) > 64 or not (y.detail.is_integer() or abs(y.detail) == 0.5):
        return node("pow", x, y)
    if y.detail < 0:
        return power(1 / x, -y.detail) if y.detail.is_integer() else 1 / sqrt(x)
    if y.detail <= 1:
        return {0: ONE, 0.5: sqrt(x), 1: x}[y.detail]
    half = power(x, y.detail // 2)
    return half * half * power(x, y.detail % 2)


def _clamp(x: Node, min: Any = None, max: Any = None) -> Node:
    x = x if min is None else maximum(x, min)
    return x if max is None else minimum(x, max)


def _remainder(x: Any, y: Any) -> Node:
    rest, y = node("fmod", x, y), const(y)
    return where(((rest < 0) & (y > 0)) | ((rest > 0) & (y < 0)), rest + y, rest)


def _divide(x: Node, y: Any, rounding_mode: str | None = None) -> Node:
    if rounding_mode == "floor":
        return where(node("eq", y, 0), x / y, node("round", (x - _remainder(x, y)) / y))
    if rounding_mode == "trunc":
        return node("trunc", x / y)
    y = const(y)
    if y.op == "const" and abs(math.frexp(y.detail)[0]) == 0.5:
        return x * (1 / y.detail)
    return x / y


def _softplus(x: Node, beta: float = 1, threshold: float = 20) -> Node:
    return where(x * beta > threshold, x, log1p(exp(x * beta)) / beta)


def _gelu_gate(x: Node, approximate: str) -> tuple[Node, Node]:
    """Φ(x) and its derivative, or their approximation by tanh."""
    if approximate == "none":
        density = exp(-0.5 * (x * x)) * (1 / math.sqrt(2 * math.pi))
        return 0.5 + 0.5 * node("erf", x * math.sqrt(0.5)), density
    slope, cubic = math.sqrt(2 / math.pi), 0.044715
    gate = tanh(slope * (x + cubic * x * x * x))
    return 0.5 + 0.5 * gate, 0.5 * (1 - gate * gate) * slope * (1 + 3 * cubic * x * x)


def _gelu_backward(grad: Node, x: Node, approximate: str = "none") -> Node:
    gate, density = _gelu_gate(x, approximate)
    return grad * (gate + x * density)


def _atan2(y: Node, x: Node) -> Node:
    # Dividing by the larger side keeps the derivatives finite on both axes.
    below = (y < 0) | (1 / y < 0)
    ratio = where(node("eq", y, 0) & node("eq", x, 0), y, y / x)
    ratio = where(node("eq", abs(x), math.inf) & node("eq", abs(y), math.inf), sign(x * y), ratio)
    flat = node("atan", ratio) + where((x < 0) | (1 / x < 0), where(below, -math.pi, math.pi), 0)
    steep = where(below, -math.pi / 2, math.pi / 2) - node("atan", x / y)
    return where(abs(y) > abs(x), steep, flat)


def _sinh(x: Node) -> Node:
    return where(abs(x) < 1, 0.5 * (expm1(x) - expm1(-x)), _half_exp(x) - _half_exp(-x))


def _half_exp(x: Node) -> Node:
    root = exp(0.5 * x)
    # A factor of a half might be applied last, after the product has overflowed.
    return root * (root / 2)


def _logaddexp(a: Node, b: Node) -> Node:
    gap = where(a > b, b - a, a - b)
    return where(
        node("eq", a, b) & node("eq", abs(a), math.inf), a, maximum(a, b) + log1p(exp(gap))
    )


def _erfcx_of_size(x: Node) -> Node:
    # Not by abs, whose slope is zero at 0.
    size = where(x < 0, -x, x)
    return horner(erfcx_series(), 1 - 8 / (size + 4)) / (1 + size)


def _erfc(x: Node) -> Node:
    tail = exp(-(x * x)) * _erfcx_of_size(x)
    return where(x < 0, 2 - tail, tail)


def _log_ndtr(x: Node) -> Node:
    y = x * math.sqrt(0.5)
    half = 0.5 * _erfcx_of_size(y)
    return where(y < 0, log(half) - y * y, log1p(-(exp(-(y * y)) * half)))


def _above_the_poles(x: Node) -> tuple[Node, Node, list[Node]]:
    """Whether y is too small for Stirling's series, y moved up if so, and the steps on the way.

    y is x, or its reflection 1 − x if x is negative.
    """
    y = where(x < 0, 1 - x, x)
    near = y < _STIRLING_START
    return near, where(near, y + _STIRLING_START, y), [y + k for k in range(_STIRLING_START)]


def _lgamma(x: Node) -> Node:
    near, z, steps = _above_the_poles(x)
    series = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)]
    value = (z - 0.5) * log(z) - z + math.log(2 * math.pi) / 2 + horner(series, 1 / (z * z)) / z
    value = value - log(where(near, math.prod(steps, start=ONE), 1))
    sine = abs(node("sin", math.pi * (x - node("round", x))))
    return where(x < 0, math.log(math.pi) - log(sine) - value, value)


def _digamma(x: Node) -> Node:
    near, z, steps = _above_the_poles(x)
    series = [0, *(b / (2 * k) for k, b in enumerate(_BERNOULLI, 1))]
    value = log(z) - 0.5 / z - horner(series, 1 / (z * z))
    value = value - where(near, sum((1 / step for step in steps), ZERO), 0)
    angle = math.pi * (x - node("round", x))
    return where(x < 0, value - math.pi * node("cos", angle) / node("sin", angle), value)


def _comparison(op: str, swap: bool = False) -> Callable[..., Node]:
    return lambda a, b: number(node(op, b, a) if swap else node(op, a, b))


_DIRECT = "neg abs sqrt exp expm1 log log1p sin cos tanh erf atan floor trunc fmod"
FORMULAS: dict[str, Callable[..., Node]] = {
    **{op: partial(node, op) for op in _DIRECT.split()},
    **{op: _comparison(op) for op in ("lt", "le", "eq", "ne")},
    "gt": _comparison("lt", swap=True),
    "ge": _comparison("le", swap=True),
    "add": lambda a, b, alpha=1: a + const(b) * alpha,
    "sub": lambda a, b, alpha=1: a - const(b) * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": lambda a, b: a * b,
    "div": _divide,
    "floor_divide": partial(_divide, rounding_mode="floor"),
    "remainder": _remainder,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / sqrt(x),
    "pow": power,
    "addcmul": lambda x, a, b, value=1: x + a * b * value,
    "addcdiv": lambda x, a, b, value=1: x + a / b * value,
    "lerp": lambda a, b, weight: a + (b - a) * weight,
    "hypot": lambda a, b: sqrt(a * a + b * b),
    "exp2": lambda x: node("pow", 2, x),
    "log2": lambda x: log(x) * (1 / math.log(2)),
    "log10": lambda x: log(x) * (1 / math.log(10)),
    "logaddexp": _logaddexp,
    "erfc": _erfc,
    "special_erfcx": lambda x: where(x < 0, 2 * exp(x * x) - _erfcx_of_size(x), _erfcx_of_size(x)),
    "special_log_ndtr": _log_ndtr,
    "lgamma": _lgamma,
    "digamma": _digamma,
    # The cosine of −x is not shared with the sine, and so keeps its relative accuracy.
    "tan": lambda x: node("sin", x) / node("cos", -x),
    "atan2": _atan2,
    "asin": lambda x: node("atan", x / sqrt((1 - x) * (1 + x))),
    "acos": lambda x: 2 * node("atan", sqrt((1 - x) / (1 + x))),
    "sinh": _sinh,
    "cosh": lambda x: _half_exp(x) + _half_exp(-x),
    "atanh": lambda x: 0.5 * (log1p(x) - log1p(-x)),
    "ceil": lambda x: -floor(-x),
    "round": lambda x, decimals=0: node("round", x * 10.0**decimals) / 10.0**decimals,
    "sign": sign,
    "sgn": sign,
    "maximum": maximum,
    "minimum": minimum,
    "clamp": _clamp,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "hardtanh": lambda x, low=-1, high=1: _clamp(x, low, high),
    "where": select,
    "masked_fill": lambda x, mask, value: select(mask, value, x),
    "isnan": lambda x: number(node("ne", x, x)),
    "isinf": lambda x: number(node("eq", abs(x), math.inf)),
    "logical_and": lambda a, b: number(truth(a) & truth(const(b))),
    "logical_or": lambda a, b: number(truth(a) | truth(const(b))),
    "logical_xor": lambda a, b: number(node("ne", number(truth(a)), number(truth(const(b))))),
    "logical_not": lambda x: select(x, 0, 1),
    "relu": lambda x: maximum(x, 0),
    "threshold_backward": lambda grad, x, threshold: where(node("le", x, threshold), 0, grad),
    "leaky_relu": lambda x, slope=0.01: where(x > 0, x, x * slope),
    "sigmoid": sigmoid,
    "sigmoid_backward": lambda grad, y: grad * (1 - y) * y,
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "silu": lambda x: x * sigmoid(x),
    "silu_backward": lambda grad, x: grad * sigmoid(x) * (1 + x * (1 - sigmoid(x))),
    "softplus": _softplus,
    "softplus_backward": lambda grad, x, beta, threshold: (
        grad * where(x * beta > threshold, 1, sigmoid(x * beta))
    ),
    "mish": lambda x: x * tanh(_softplus(x)),
    "elu": lambda x, alpha=1, scale=1, input_scale=1: where(
        x > 0, x * scale, expm1(x * input_scale) * (alpha * scale)
    ),
    "gelu": lambda x, approximate="none": x * _gelu_gate(x, approximate)[0],
    "gelu_backward": _gelu_backward,
    "fill": lambda old, value: const(value),
    "zero": lambda old: ZERO,
}
# On anything but truth values these have no kernel.
BITWISE = {f"bitwise_{op}": FORMULAS[f"logical_{op}"] for op in ("and", "or", "xor", "not")}
FORMULAS |= BITWISE
