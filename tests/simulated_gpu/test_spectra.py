"""Spectra, correlation functions and drives, on the simulated GPU."""

import cases
import torch
from cases import agrees, first

import torchcv as cv

GOAL = {"rtol": 0.05, "seed": 0}


def test_a_spectrum(gpu):
    control = cv.train(cases.ou(), first, hidden=[], steps=0, seed=0)
    result = cv.estimate(cases.ou(), first, frequencies=[0, 1], control=control, **GOAL)
    assert result.value.is_cuda and result.backend == "triton"
    agrees(result.real, [1, 0.5])
    agrees(result.imag, [0, 0.5])


def test_a_correlation(gpu):
    result = cv.correlation(cases.ou(), first, lags=torch.tensor([0, 1], device="cuda"), **GOAL)
    assert result.value.is_cuda
    agrees(result, [1, 0.36788])


def test_a_drive(gpu):
    system = cv.SDE(lambda x, t: t.cos() - first(x), 1, 1, time_period=cases.TAU)
    agrees(cv.asymptotic_variance(system, first, **GOAL), 1)
    agrees(cv.green_kubo(system, first, time=7, dt=0.05, replicas=500, seed=0), 0.5)
    assert cv.Simulation(system, 10, 0.1, seed=0).advance(1100).is_cuda
