"""Reference values for the chains of research/hydrodynamics.py, by a method that uses no torchcv.

The diffusion of a chain is Kirkwood's formula, E[cᵀMc] for the weights c of any centre, less the
integral of the autocorrelation of that centre's drift. With the centre that makes the first least,
the second is about 1% of it, so a plain simulation gives many digits. The chain is Gaussian at rest.
"""

import argparse

import torch
from research.hydrodynamics import rotne_prager
from torch.nn.functional import pad


def chains(count: int, beads: int) -> torch.Tensor:
    return torch.randn(count, beads, 3, dtype=torch.float64).cumsum(1).flatten(1)


def diffusion(beads: int, replicas: int, dt: float) -> tuple[float, float]:
    """With its standard error."""
    means = torch.stack([rotne_prager(chains(2000, beads)).mean(0) for _ in range(100)])
    means = means.view(-1, beads, 3, beads, 3).diagonal(0, 2, 4).mean(-1)
    weights = means.mean(0).inverse().sum(0)
    weights = weights / weights.sum()
    kirkwood, centre = weights @ means @ weights, torch.kron(weights, torch.eye(3))
    # Two of Zimm's longest relaxation times, by which the drift has long forgotten.
    steps, q, drifts = round(2 * (1 + beads**1.5 / 4) / dt), chains(replicas, beads), []
    for _ in range(3 * steps):
        bonds, mobility = q.unflatten(1, (-1, 3)).diff(dim=1), rotne_prager(q)
        drift = (mobility @ pad(bonds, (0, 0, 1, 1)).diff(dim=1).view(replicas, -1, 1))[..., 0]
        drifts.append(drift @ centre.T)
        noise = torch.linalg.cholesky(2 * dt * mobility) @ torch.randn_like(q)[..., None]
        q = q + dt * drift + noise[..., 0]
    series = torch.stack(drifts)
    sums = series.cumsum(0) - series / 2
    corrections = dt * (series[:-steps] * (sums[steps:] - sums[:-steps])).mean((0, 2))
    variance = kirkwood.var() / len(kirkwood) + corrections.var() / replicas
    return float(kirkwood.mean() - corrections.mean()), float(variance.sqrt())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("beads", type=int, nargs="*", default=[2, 3, 5, 16])
    parser.add_argument("--replicas", type=int, default=400)
    parser.add_argument("--dt", type=float, default=0.02)
    given = parser.parse_args()
    torch.manual_seed(0)
    for each in given.beads:
        print("{} beads: {:.5f} ± {:.5f}".format(each, *diffusion(each, given.replicas, given.dt)))
