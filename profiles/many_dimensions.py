"""How often the 95% interval holds the truth, on hidden products of 2 to 24 dimensions."""

import argparse
import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import hidden
import torch
from calibration import Outcome, summary
from measuring import machine, verdict


class Run(NamedTuple):
    kind: str
    converged: bool
    outcome: Outcome
    words: str


def _on_one_core() -> None:
    """Deadlines count the process's own time, so that other work does not decide what converges."""
    torch.set_num_threads(1)
    time.perf_counter = time.process_time


def run(number: int, seconds: float, draw: Callable) -> Run:
    drawn = draw(number)
    began = time.perf_counter()
    words = f"{number:6} rtol={drawn.rtol:.1e} {drawn.description}"
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            result = drawn.solve(max_seconds=seconds, seed=number)
    except (TimeoutError, ValueError) as error:
        return Run(drawn.kind, False, Outcome(True, 0), f"{words}\n         {error!r}")
    taken, outcome = time.perf_counter() - began, Outcome.of(result, drawn.truth)
    words += f": {outcome.score:+.1f} errors off in {taken:.1f} s"
    words += "".join(f"\n         {str(each.message)[:200]}" for each in caught)
    return Run(drawn.kind, result.converged, outcome, words)


def verdicts(runs: list[Run]) -> list[bool]:
    by_family = []
    for kind in dict.fromkeys(each.kind for each in runs):
        own = [each for each in runs if each.kind == kind]
        outcomes = [each.outcome for each in own if each.converged]
        held, size, _ = summary(outcomes) if outcomes else (0, 0, 0)
        print(
            f"{kind:18}{len(outcomes):4} of {len(own)} converged, held {held:4.0%}, rms {size:.2f}"
        )
        by_family.append(held)
    warned = [each.outcome.held for each in runs if not each.converged]
    print(f"of {len(warned)} that warned or raised, {sum(warned)} held or gave no number")
    held, size, worst = summary([each.outcome for each in runs if each.converged])
    return [
        verdict(f"share of {len(runs)} that converge", 1 - len(warned) / len(runs), least=0.85),
        verdict("share of those whose interval holds the truth", held, least=0.93),
        verdict("the same in the worst family", min(by_family), least=0.88),
        verdict("their largest error over stderr + bias", worst, most=5),
        verdict("the root mean square of that ratio", size, least=0.5),
    ]


def gradient_verdicts(runs: list[Run]) -> list[bool]:
    """A wide error bar is a fair answer here, so those that warned count too."""
    bounded = [each.outcome for each in runs if each.outcome.score]
    held, _, worst = summary(bounded)
    return [
        verdict(f"share of all {len(bounded)} finite intervals that hold", held, least=0.92),
        verdict("their largest error over stderr + bias", worst, most=5),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "numbers", nargs="*", type=int, help="of single systems, all of which print"
    )
    parser.add_argument("--systems", type=int, default=300)
    parser.add_argument("--first", type=int, default=10_000, help="the number of the first")
    parser.add_argument("--seconds", type=float, default=30, help="for each call, on one core")
    parser.add_argument("--harder", action="store_true", help="families meant to break the guards")
    parser.add_argument("--gradients", action="store_true", help="derivatives in place of values")
    parser.add_argument("--verbose", action="store_true", help="print those that hold too")
    given, runs = parser.parse_args(), []
    print(machine())
    numbers = given.numbers or range(given.first, given.first + given.systems)
    draw = hidden.draw_harder if given.harder else hidden.draw
    draw = hidden.draw_slope if given.gradients else draw
    context = multiprocessing.get_context("spawn")
    with context.Pool(torch.get_num_threads(), _on_one_core) as pool:
        for each in pool.imap_unordered(partial(run, seconds=given.seconds, draw=draw), numbers):
            runs.append(each)
            if given.verbose or given.numbers or not (each.converged and each.outcome.held):
                print(each.words, flush=True)
    met = verdicts(runs)
    return int(not all(gradient_verdicts(runs) if given.gradients else met))


if __name__ == "__main__":
    sys.exit(main())
