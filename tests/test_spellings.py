"""One system, written in many ordinary ways, has one answer."""

import functools
import math

import numpy as np
import pytest
import torch
from cases import meets
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch import nn

import torchcv as cv

# V = ½·yᵀHy for y = x − origin, so ρ(y₀, y₀) = (H⁻²)₀₀/β without momenta, and with them at a
# friction of 1 too.
STIFF, SOFT, COUPLING, BETA = 2.0, 1.0, 0.5, 2.0
H = np.array([[STIFF, COUPLING], [COUPLING, SOFT]])
RHO = np.linalg.matrix_power(H, -2)[0, 0] / BETA

NUMBERS = {
    "python": lambda value: value,
    "numpy": np.float64,
    "float32": lambda value: torch.tensor(value, dtype=torch.float32),
    "float64": lambda value: torch.tensor(value, dtype=torch.float64),
    "parameter": lambda value: nn.Parameter(torch.tensor(value)),
}


class Well(nn.Module):
    def __init__(self, number, origin):
        super().__init__()
        self.origin, self.layer = origin, nn.Linear(2, 2, bias=False)
        self.layer.weight.data = torch.tensor(np.linalg.cholesky(H).T / math.sqrt(2)).float()

    def forward(self, x):
        return self.layer(x - self.origin).square().sum(-1)


def by_entries(entry):
    def written(number, origin):
        a, b, c = map(number, (STIFF / 2, SOFT / 2, COUPLING))

        def potential(x):
            u, v = entry(x, 0) - origin, entry(x, 1) - origin
            return u * u * a + v**2 * b + u * v * c

        return potential

    return written


def one_state_with_a_matrix(number, origin):
    matrix = torch.tensor(H).to(torch.as_tensor(number(1.0)).dtype)
    return lambda x: (x - origin) @ matrix @ (x - origin) / 2


def one_state_with_a_branch(number, origin):
    inner = by_entries(lambda x, i: x[i])(number, origin)
    return lambda x: inner(x) if x[0] > origin else 1.0 * inner(x) + 0


POTENTIALS = {
    "batch": by_entries(lambda x, i: x[..., i]),
    "rows": by_entries(lambda x, i: x[:, i]),
    "one state": by_entries(lambda x, i: x[i]),
    "matrix": one_state_with_a_matrix,
    "branch": one_state_with_a_branch,
    "module": Well,
}


def as_an_sde(potential, beta, origin, known):
    matrix = torch.tensor(H, dtype=torch.float32)
    density = {"log_density": lambda x: -BETA * potential(x)} if known else {}
    return cv.SDE(lambda x: (origin - x) @ matrix, (2 / beta) ** 0.5, 2, **density)


SYSTEMS = {
    "overdamped": lambda potential, beta, origin: cv.Overdamped(potential, 2, beta=beta),
    "langevin": lambda potential, beta, origin: cv.Langevin(
        potential, 2, beta=beta, friction=[beta / BETA, 1]
    ),
    "sde": functools.partial(as_an_sde, known=True),
    "sde without a density": functools.partial(as_an_sde, known=False),
}


@pytest.mark.parametrize("system", SYSTEMS)
@settings(max_examples=4)
@example("one state", "python", 0.0, torch.float32, True)
@given(
    st.sampled_from(list(POTENTIALS)),
    st.sampled_from(list(NUMBERS)),
    st.sampled_from([0.0, -7.0, 1000.0, -65536.0]),
    st.sampled_from([torch.float32, torch.float64]),
    st.booleans(),
)
def test_one_answer(system, potential, numbers, origin, default_dtype, of_one_state):
    number, earlier = NUMBERS[numbers], torch.get_default_dtype()
    f = (lambda x: x[0] - 1) if of_one_state else (lambda x: x[..., 0])
    torch.set_default_dtype(default_dtype)
    try:
        made = SYSTEMS[system](POTENTIALS[potential](number, origin), number(BETA), origin)
        with torch.no_grad():
            result = cv.estimate(made, f, rtol=2e-2, control=False, max_seconds=20, seed=0)
    finally:
        torch.set_default_dtype(earlier)
    meets(result, RHO, 2e-2)
