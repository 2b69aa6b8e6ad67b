"""The time and memory of `read_table` as a file grows, beside `numpy.loadtxt` on the same columns."""

import argparse
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

import torchcv as cv

# Of the seconds and of the memory per megabyte, from the smallest file to the largest.
MOST_GROWTH = 1.5
COLUMNS = [1, 2, 3]


def write(path: Path, megabytes: int) -> None:
    numbers = np.random.default_rng(0).standard_normal((10_000, 7))
    tails = ["".join(f" {x:.12f}" for x in row) + "\n" for row in numbers]
    with path.open("w") as file:
        file.write("# TimeStep a b c d e f g\n")
        first = 0
        while file.tell() < 1e6 * megabytes:
            file.write("".join(f"{5 * row}{tail}" for row, tail in enumerate(tails, first)))
            first += len(tails)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, nargs="+", default=[100, 1000])
    args, rates = parser.parse_args(), []
    print("| MB | CPU seconds | those of loadtxt | peak MB |")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.txt")
        for size in args.megabytes:
            write(path, size)
            start = time.process_time()
            cv.read_table(path, COLUMNS)
            middle = time.process_time()
            np.loadtxt(path, usecols=[0, *COLUMNS])
            ours, plain = middle - start, time.process_time() - middle
            tracemalloc.start()
            cv.read_table(path, COLUMNS)
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            rates.append(np.array([ours, peak]) / size)
            print(f"| {size} | {ours:.1f} | {plain:.1f} | {peak:.0f} |", flush=True)
    sys.exit(bool((rates[-1] > MOST_GROWTH * rates[0]).any()))


if __name__ == "__main__":
    main()
