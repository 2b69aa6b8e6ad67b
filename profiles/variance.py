"""How far the paper's network cuts the variance of the two estimators."""

import statistics

from measuring import machine, momentum, paper, verdict

import torchcv as cv


def variance() -> None:
    """Over several seeds, since one training can end ten times better than another."""
    system = paper()
    controls = [cv.train(system, momentum, hidden=(15, 15), seed=seed) for seed in range(8)]
    print(f"\n{len(controls)} networks of 15×15, trained by Gauss–Newton")
    for estimator, time, target in ((cv.green_kubo, 5, 2e6), (cv.half_einstein, 10, 1e7)):
        plain, *combined = (
            estimator(system, momentum, time=time, dt=0.01, replicas=20_000, control=c, seed=1)
            for c in (None, *controls)
        )
        gains = [float(plain.variance / each.variance) for each in combined]
        label = f"  median variance reduction of {estimator.__name__}, T = {time}"
        verdict(label, statistics.median(gains), least=target)
        print(f"    from {min(gains):.2g} to {max(gains):.2g}")


if __name__ == "__main__":
    print(machine())
    variance()
