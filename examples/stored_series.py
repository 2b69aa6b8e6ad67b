"""A diffusion coefficient from a text table of velocities, as an MD code would write it.

One column is the time, and --columns names the components of the velocity. Without a table,
one is written first for a Brownian particle in a magnetic field, where D is known.
"""

import argparse
from pathlib import Path

import numpy as np

import torchcv as cv

FRICTION, FIELD = 1.0, 2.0


def write_demonstration(path: Path, rows: int, dt: float = 0.05) -> None:
    """Exact steps of dv = −(γ − iB) v dt + √(2γ) dW, with v = vx + i vy."""
    noise = np.random.default_rng(0).standard_normal((rows, 2)) @ [1, 1j]
    decay = np.exp(-(FRICTION - 1j * FIELD) * dt)
    velocity = noise * np.sqrt(1 - abs(decay) ** 2)
    velocity[0] = noise[0]
    for row in range(1, rows):
        velocity[row] += decay * velocity[row - 1]
    columns = [dt * np.arange(rows), velocity.real, velocity.imag]
    np.savetxt(path, np.column_stack(columns), fmt="%.10g", header="time vx vy")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", type=Path, help="with a column of times")
    parser.add_argument("--columns", nargs="+", default=["vx", "vy"], metavar="NAME")
    parser.add_argument("--quick", action="store_true", help="write a small demonstration table")
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)

    path = args.table or args.output / "velocities.txt"
    if args.table is None:
        write_demonstration(path, rows=20_000 if args.quick else 500_000)
        exact = np.array([[FRICTION, FIELD], [-FIELD, FRICTION]]) / (FRICTION**2 + FIELD**2)
        print(f"exact D:\n{exact}")

    table = cv.read_table(path, args.columns)
    if table.spacing is None:
        parser.error(f"{path} must have a column of times")
    diffusion = cv.from_series(table.values, dt=table.spacing)
    print(f"estimated D:\n{diffusion}")
    diffusion.plot(args.output / "stored_series.png")
    print(f"saved {args.output / 'stored_series.png'}")


if __name__ == "__main__":
    main()
