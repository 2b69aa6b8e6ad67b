"""What the examples share: their command line, and the paper's table of eight estimators."""

import argparse
import io
import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

import torchcv as cv

VARIATES = (None, "forward", "adjoint", "combined")


def options(description: str | None) -> argparse.Namespace:
    """The command line, with `shared` as the options for every call of torchcv."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="run at a small size")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for plots")
    parser.add_argument(
        "--distributed", action="store_true", help="share the work among the ranks of torchrun"
    )
    arguments = parser.parse_args()
    arguments.shared = {"seed": 0, "distributed": arguments.distributed}
    if arguments.distributed and int(os.environ.get("RANK", 0)):
        # Every rank has the same results, so only the first shows and keeps them.
        arguments.discarded = tempfile.TemporaryDirectory()
        arguments.output, sys.stdout = Path(arguments.discarded.name), io.StringIO()
    arguments.output.mkdir(parents=True, exist_ok=True)
    return arguments


def panels(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(4.8 * count, 3.8), layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def draw(axes: Axes, curve: cv.Estimate, **style: Any) -> None:
    """A sweep of one entry, in a figure of our own. `curve.plot()` would make a new one."""
    value, error = (
        x.detach().cpu().flatten() for x in (curve.value, 2 * curve.stderr + curve.bias)
    )
    axes.errorbar(curve.axes[0].values, value, error, capsize=3, **style)


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=110)
    print(f"saved {path}")


def compare_variates(title: str, run: Callable[[str | None], cv.Estimate], axes: Axes) -> None:
    """Print value, runtime, variance and cost for each variate, and plot the variances.

    Of a matrix, the first entry and the sum of the variances are shown.
    """
    print(
        f"\n{title:28}{'value':>10}{'':12}{'runtime':>9}{'variance':>12}{'relative':>10}{'cost':>10}"
    )
    for variate in VARIATES:
        run(variate)  # compiles, which the paper's runtimes leave out
        start = time.perf_counter()
        result = run(variate)
        seconds, variance = time.perf_counter() - start, float(result.variance.sum())
        if variate is None:
            plain_variance, plain_cost = variance, variance * seconds
        print(
            f"  {variate or 'plain':26}{result.value.flatten()[0]:10.6f} ± {result.stderr.flatten()[0]:<9.6f}"
            f"{seconds:8.3f}s{variance:12.3g}"
            f"{variance / plain_variance:10.2g}{variance * seconds / plain_cost:10.2g}"
        )
        history = result.history
        curve = history.variance.reshape(len(history.time), -1).sum(1)
        axes.semilogy(history.time.cpu(), curve.cpu(), label=variate or "plain")
    print(f"  ran on the {result.backend} back end, device {result.value.device}")
    axes.set(title=title, xlabel="T", ylabel="variance of one replica")
    axes.legend()
