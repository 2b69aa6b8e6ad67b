"""The coefficient of a combination of the positions."""

import math

import numpy as np
import pytest
import torch
from cases import agrees
from scipy.special import i0, i1

import torchcv as cv

TAU, GOAL = 2 * math.pi, {"rtol": 0.02, "seed": 0}
WEIGHTS = np.array([[1.0, 2], [3, -1]])


def washboard(depth=1.0, beta=1):
    return cv.Overdamped(
        lambda x: -depth / beta * x[..., 0].cos(), 2, beta=beta, period=[TAU, None]
    )


@pytest.mark.parametrize("control", [False, None])
def test_it_is_the_matrix_between_the_weights(control):
    truth = WEIGHTS @ np.diag([i0(1) ** -2, 1]) @ WEIGHTS.T
    agrees(cv.mobility(washboard(beta=2), of=WEIGHTS, control=control, **GOAL), truth)


def test_one_row_gives_one_number_with_its_gradient():
    depth = torch.tensor(1.0, requires_grad=True)
    result = cv.effective_diffusion(washboard(depth), of=[3, -1], **GOAL)
    assert result.value.shape == ()
    agrees(result, 9 / i0(1) ** 2 + 1)
    agrees(cv.gradient(result, [depth])[0], -18 * i1(1) / i0(1) ** 3)


def test_inner_forces_cancel_in_the_centre_of_mass():
    ring = cv.Overdamped(lambda q: -(q - q.roll(1, -1)).cos().sum(-1), 3, period=TAU)
    result = cv.effective_diffusion(ring, of=[1 / 3] * 3, **GOAL)
    assert float(result) == pytest.approx(1 / 3, rel=1e-6)


def test_at_a_frequency():
    spring = cv.Overdamped(lambda x: x[..., 0] ** 2 / 2, 2)
    result = cv.mobility(spring, of=[2, 1], frequencies=[0, 1], control=False, **GOAL)
    agrees(result.real, [1, 3])
    agrees(result.imag, [0, -2])


def test_what_is_refused():
    with pytest.raises(ValueError, match=r"of must have shape \(2,\) or \(m, 2\), found \(3,\)"):
        cv.effective_diffusion(washboard(), of=[1, 2, 3])
    with pytest.raises(ValueError, match="of must not require a gradient"):
        cv.mobility(washboard(), of=torch.ones(2, requires_grad=True))
