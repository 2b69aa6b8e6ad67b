"""How often the 95% interval of `estimate` holds the truth, and whether it is padded.

The studies are of ten known systems, a sharp diffusivity, two systems in many dimensions, random systems
in one, and random models with forces, walls, general friction and boundaries.
"""

import argparse
import math
import sys
import warnings
from types import ModuleType
from typing import NamedTuple

import random_models
import random_systems
import torch
from measuring import PAPER_MOBILITY, cosine, machine, momentum, paper, rotating, verdict
from research import ROWS
from research.dimensions import copies_problem, wells_problem
from research.row import first
from scipy.integrate import quad
from scipy.special import i0

import torchcv as cv

RANDOM_TOLERANCES = (3e-2, 1e-2, 3e-3)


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


class Outcome(NamedTuple):
    """`score` is the error over stderr + bias."""

    held: bool
    score: float

    @classmethod
    def of(cls, result: cv.Estimate, truth: float) -> "Outcome":
        low, high = result.interval(0.95)
        score = (result.value - truth) / (result.stderr + result.bias)
        return cls(bool(low <= truth <= high), float(score))


def summary(outcomes: list[Outcome]) -> tuple[float, float, float]:
    """The share that held, and the root mean square and the largest of the scores."""
    held, scores = torch.tensor(outcomes, dtype=torch.float64).T
    return float(held.mean()), float(scores.square().mean().sqrt()), float(scores.abs().max())


def known(given: argparse.Namespace) -> list[bool]:
    everything: list[Outcome] = []
    for name, (system, f, truth, tight) in problems().items():
        for rtol in (0.03, tight):
            seeds = range(len(everything), len(everything) + given.runs)
            results = [cv.estimate(system, f, rtol=rtol, seed=seed) for seed in seeds]
            everything += [Outcome.of(result, truth) for result in results]
            held, size, _ = summary(everything[-given.runs :])
            variate = results[-1].settings["variate"] or "plain"
            print(
                f"{name:26}rtol={rtol:<7g}{variate:10}held {held:4.0%}, rms {size:.2f}", flush=True
            )
    held, size, _ = summary(everything)
    return [
        verdict(f"share of {len(everything)} intervals that hold the truth", held, least=0.92),
        verdict("root mean square of error/(stderr + bias)", size, least=0.4),
    ]


def sharp(given: argparse.Namespace) -> list[bool]:
    row, met = ROWS["sharp-diffusivity"], []
    for rtol in (1e-2, 3e-4):
        results = [row.solve(rtol=rtol, seed=seed) for seed in range(20)]
        held = sum(r.converged and Outcome.of(r, row.truth).held for r in results)
        met += [
            verdict(f"sharp diffusivity, rtol={rtol:g}: of 20, converged and held", held, least=18)
        ]
    return met


def dimensions(given: argparse.Namespace) -> list[bool]:
    """At tolerances that need a control, which each run takes over from the one before."""
    everything: list[Outcome] = []
    for name, (system, f), rtol in (
        ("rotated-wells", wells_problem(), 3e-3),
        ("copies-16", copies_problem(16), 1e-3),
    ):
        control = None
        for seed in range(given.runs):
            result = cv.estimate(system, f, rtol=rtol, control=control, seed=seed)
            everything = [*everything, Outcome.of(result, ROWS[name].truth)]
            control = result.control
        held, size, _ = summary(everything[-given.runs :])
        print(f"{name:26}rtol={rtol:<7g}held {held:4.0%}, rms {size:.2f}", flush=True)
    held, _, worst = summary(everything)
    return [
        verdict(f"share of {len(everything)} intervals that hold the truth", held, least=0.85),
        verdict("their largest error over stderr + bias", worst, most=4),
    ]


def _drawn_from(family: ModuleType, given: argparse.Namespace) -> list[bool]:
    converged: dict[str, list[Outcome]] = {kind: [] for kind in family.KINDS}
    others: list[Outcome] = []
    for number in range(given.first, given.first + given.systems):
        drawn = family.draw(number)
        rtol = RANDOM_TOLERANCES[number // len(family.KINDS) % len(RANDOM_TOLERANCES)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = drawn.solve(rtol=rtol, max_seconds=60, seed=number)
        outcome = Outcome.of(result, drawn.truth)
        (converged[drawn.kind] if result.converged else others).append(outcome)
        if not (result.converged and outcome.held):
            state = "converged" if result.converged else "warned"
            print(f"  {number}, rtol={rtol:g}: {state}, {outcome}; {drawn.description}", flush=True)
    for kind, outcomes in converged.items():
        held, size, _ = summary(outcomes) if outcomes else (0, 0, 0)
        print(f"{kind:26}{len(outcomes):4} converged, held {held:4.0%}, rms {size:.2f}")
    print(f"of {len(others)} that warned, {sum(outcome.held for outcome in others)} held")
    everything = [outcome for outcomes in converged.values() for outcome in outcomes]
    held, _, worst = summary(everything)
    share = len(everything) / given.systems
    return [
        verdict(f"share of {given.systems} random systems that converge", share, least=0.9),
        verdict("share of those whose interval holds the truth", held, least=0.93),
        verdict("their largest error over stderr + bias", worst, most=5),
    ]


def random(given: argparse.Namespace) -> list[bool]:
    return _drawn_from(random_systems, given)


def models(given: argparse.Namespace) -> list[bool]:
    return _drawn_from(random_models, given)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (known, sharp, dimensions, random, models)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--study", choices=studies, action="append", help="by default all")
    parser.add_argument("--runs", type=int, default=12, help="for each known system and tolerance")
    parser.add_argument(
        "--systems", type=int, default=300, help="how many random ones in each study"
    )
    parser.add_argument("--first", type=int, default=1200, help="the number of the first of them")
    given = parser.parse_args()
    print(machine())
    verdicts = [met for name in given.study or studies for met in studies[name](given)]
    sys.exit(not all(verdicts))
