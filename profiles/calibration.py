"""How often the 95% interval of `estimate` holds the truth, and whether it is padded."""

import argparse
import math

import torch
from measuring import PAPER_MOBILITY, cosine, machine, momentum, paper, rotating, verdict
from scipy.integrate import quad
from scipy.special import i0
from torch import Tensor

import torchcv as cv


def first(x: Tensor) -> Tensor:
    return x[..., 0]


def wells(x: float) -> float:
    return 3.5 * (x * x - 1) ** 2 + 0.3 * x


def wells_truth() -> float:
    """ρ(x, x) = ∫ (∫ (x − mean) μ)²/μ for an overdamped particle on a line."""

    def moment(power: int, upper: float = 3) -> float:
        return quad(lambda x: x**power * math.exp(-wells(x)), -3, upper)[0]

    mass, mean = moment(0), moment(1) / moment(0)
    return (
        quad(lambda x: (moment(1, x) - mean * moment(0, x)) ** 2 * math.exp(wells(x)), -1.8, 1.8)[0]
        / mass
    )


def logistic_truth() -> float:
    """The same for μ = 1/(2 cosh² x), whose inner integral is known."""

    def inner(x: float) -> float:
        return math.log1p(math.exp(-2 * x)) / 2 + x / (1 + math.exp(2 * x))

    return 4 * quad(lambda x: (inner(x) * math.cosh(x)) ** 2, 0, 30)[0]


def problems() -> dict[str, tuple]:
    """System, observable, ρ, and a tolerance tight enough to need a control."""
    harmonic = lambda x: x.square().sum(-1) / 2
    noisy = cv.SDE(
        lambda x: -2 * x,
        lambda x: (1 + x * x / 2).sqrt(),
        1,
        log_density=lambda x: -5 * harmonic(x).log1p(),
    )
    circle = cv.Overdamped(lambda x: -first(x).cos(), 1, period=2 * math.pi)
    logistic = cv.Overdamped(lambda x: 2 * first(x).cosh().log(), 1)
    return {
        "Ornstein–Uhlenbeck, x²": (cv.Overdamped(harmonic, 1), lambda x: first(x) ** 2, 1, 1e-3),
        "oscillating": (cv.Langevin(harmonic, 1, friction=0.2), first, 0.2, 1e-3),
        "metastable double well": (
            cv.Overdamped(lambda x: wells(first(x)), 1),
            first,
            wells_truth(),
            1e-3,
        ),
        "multiplicative noise": (noisy, first, 1 / 7, 1e-3),
        "non-reversible drift": (rotating(2), first, 0.1, 1e-3),
        "overdamped on a circle": (circle, lambda x: first(x).sin(), 1 - 1 / i0(1) ** 2, 1e-3),
        "cosine, friction 0.1": (cosine(0.1), momentum, 5.0125627, 1e-3),
        "the paper's system": (paper(), momentum, PAPER_MOBILITY[0, 0], 1e-3),
        "burn-in only": (cv.SDE(torch.neg, 1, 1), first, 0.5, 3e-3),
        "exponential tails": (logistic, first, logistic_truth(), 1e-3),
    }


def summary(outcomes: list[tuple[bool, float]]) -> tuple[float, float]:
    held, scores = torch.tensor(outcomes).T
    return float(held.mean()), float(scores.square().mean().sqrt())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=12, help="for each system and tolerance")
    runs, everything = parser.parse_args().runs, []
    print(machine())
    for name, (system, f, truth, tight) in problems().items():
        for rtol in (0.03, tight):
            outcomes = []
            for _ in range(runs):
                result = cv.estimate(system, f, rtol=rtol, seed=len(everything) + len(outcomes))
                low, high = result.interval(0.95)
                outcomes.append(
                    (
                        bool(low <= truth <= high),
                        float((result.value - truth) / (result.stderr + result.bias)),
                    )
                )
            everything += outcomes
            held, size = summary(outcomes)
            print(
                f"{name:26}rtol={rtol:<7g}{result.settings['variate'] or 'plain':10}"
                f"held {held:4.0%}, rms {size:.2f}",
                flush=True,
            )
    held, size = summary(everything)
    verdict(f"share of {len(everything)} intervals that hold the truth", held, least=0.92)
    verdict("root mean square of error/(stderr + bias)", size, least=0.4)
