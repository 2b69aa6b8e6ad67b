"""Coverage of stored correlation functions and spectra at each point, on random linear systems."""

import argparse

import numpy as np
import torch
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.signal import lfilter

import torchcv as cv

DT, SIZE = 0.05, (6000, 4, 3)
LAGS, FREQUENCIES = [0, 0.12, 0.5, 1, 3, 10], [0, 0.3, 1, 3, 10, 30]


def draw(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Exact samples of dX = −AX dt + √2 dW, with A and the covariance."""
    damping, turning = rng.standard_normal((2, 3, 3))
    rates = damping @ damping.T / 3 + 0.3 * np.eye(3) + turning - turning.T
    covariance, step = solve_continuous_lyapunov(rates, 2 * np.eye(3)), expm(-rates * DT)
    noise = rng.standard_normal(SIZE)
    noise[0] = noise[0] @ np.linalg.cholesky(covariance).T
    noise[1:] = noise[1:] @ np.linalg.cholesky(covariance - step @ covariance @ step.T).T
    factors, vectors = np.linalg.eig(step)
    kicks = np.moveaxis(noise @ np.linalg.inv(vectors).T, -1, 0)
    modes = [lfilter([1], [1, -a], each, axis=0) for a, each in zip(factors, kicks, strict=True)]
    return (np.stack(modes, -1) @ vectors.T).real, rates, covariance


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=40)
    covered: dict[str, list[torch.Tensor]] = {"lags": [], "real parts": [], "imaginary parts": []}
    for seed in range(parser.parse_args().trials):
        x, rates, covariance = draw(np.random.default_rng(seed))
        curve = cv.correlation(x[..., 0], x[..., :2], lags=LAGS, dt=DT)
        spectrum = cv.from_series(x[..., 0], x[..., :2], frequencies=FREQUENCIES, dt=DT)
        decays = np.array([expm(-rates * t) for t in LAGS])
        responses = np.linalg.inv([rates - 1j * omega * np.eye(3) for omega in FREQUENCIES])
        pairs = (curve, decays), (spectrum.real, responses.real), (spectrum.imag, responses.imag)
        for found, (result, matrices) in zip(covered.values(), pairs, strict=True):
            exact, (low, high) = torch.tensor(matrices @ covariance)[:, :2, 0], result.interval()
            found.append((low - 1e-12 <= exact) & (exact <= high + 1e-12))
    print(f"coverage at the lags {LAGS} and the frequencies {FREQUENCIES}")
    for name, found in covered.items():
        print(
            f"{name:16}", *(f"{share:5.0%}" for share in torch.stack(found).double().mean((0, 2)))
        )


if __name__ == "__main__":
    main()
