"""Exact values for systems on a circle or a torus, from linear algebra that shares no code with torchcv."""

import numpy as np
from scipy.integrate import quad


def _grid(count):
    """Points on the circle, and the matrix that differentiates there. `count` is odd."""
    modes = np.fft.fftfreq(count, 1 / count)[:, None]
    slope = np.fft.ifft(1j * modes * np.fft.fft(np.eye(count), axis=0), axis=0).real
    return 2 * np.pi * np.arange(count) / count, slope


def _stationary(generator, one):
    """The row that takes means, and a solver of −Lχ = h − E[h]."""
    inverse = np.linalg.inv(np.outer(one, one) - generator)
    mean = one @ inverse
    return mean / (mean @ one), lambda h: inverse @ (h - one * (mean @ h) / (mean @ one))


def on_a_circle(drift, diffusivity, count=129):
    """The mean velocity and D of dX = drift dt + √(2·diffusivity) dW."""
    x, slope = _grid(count)
    b, a = drift(x), diffusivity(x) + 0 * x
    mean, solve = _stationary(b[:, None] * slope + a[:, None] * slope @ slope, np.ones(count))
    return mean @ b, mean @ (a * (1 + slope @ solve(b)) ** 2)


def on_a_torus(drift, diffusivity, count=25):
    """D in two dimensions, for a constant diffusivity."""
    x, slope = _grid(count)
    slopes = np.kron(slope, np.eye(count)), np.kron(np.eye(count), slope)
    b = drift(*(axis.ravel() for axis in np.meshgrid(x, x, indexing="ij")))
    generator = sum(u[:, None] * s + diffusivity * s @ s for u, s in zip(b, slopes, strict=True))
    mean, solve = _stationary(generator, np.ones(count**2))
    rows = np.eye(2)[..., None] + [[s @ solve(u) for s in slopes] for u in b]
    return diffusivity * np.einsum("ikp,jkp,p->ij", rows, rows, mean)


def with_a_mobility(potential, mobility, frequency=0, count=21):
    """E[M] − R(b, b) of two positions at β = 1, from L = ∇·μM∇/μ. It takes no divergence of M."""
    x, slope = _grid(count)
    slopes = np.stack([np.kron(slope, np.eye(count)), np.kron(np.eye(count), slope)])
    points = np.stack(np.meshgrid(x, x, indexing="ij"), -1).reshape(-1, 2)
    mu = np.exp(-potential(points)) / np.exp(-potential(points)).sum()
    flows = mu[:, None, None] * mobility(points)
    stiffness = sum(slopes[i].T * flows[:, i, j] @ slopes[j] for i in (0, 1) for j in (0, 1))
    loads = np.einsum("ipq,pij->qj", slopes, flows)
    shifted = stiffness - 1j * frequency * np.diag(mu) + np.outer(mu, mu)
    return flows.sum(0) - loads.T @ np.linalg.solve(shifted, loads)


def in_a_field(force, friction, field, count=9, degrees=10):
    """The mobility in a plane with m = β = 1, if the force and the magnetic field vary along x alone."""
    x, slope = _grid(count)
    lower, same = np.diag(np.sqrt(np.arange(1, degrees)), 1), np.eye(degrees)
    a, b = np.kron(lower, same), np.kron(same, lower)
    generator = (
        np.kron(a + a.T, slope)
        + np.kron(a, np.diag(force(x)))
        - friction * np.kron(a.T @ a + b.T @ b, np.eye(count))
        + np.kron(b.T @ a - a.T @ b, np.diag(field(x)))
    )
    one = np.kron(np.eye(degrees**2)[0], np.ones(count))
    mean, solve = _stationary(generator, one)
    momenta = [np.kron(each + each.T, np.eye(count)) for each in (a, b)]
    return np.array([[mean @ early @ solve(late @ one) for early in momenta] for late in momenta])


def with_inertia(force, friction, count=21, degrees=40):
    """The mean velocity and D of a Langevin particle with m = β = 1, in Hermite polynomials of p."""
    q, slope = _grid(count)
    lower = np.diag(np.sqrt(np.arange(1, degrees)), 1)
    times_p, gamma = lower + lower.T, np.diag(friction(q) + 0 * q)
    generator = (
        np.kron(times_p, slope)
        + np.kron(lower, np.diag(force(q)))
        - np.kron(lower.T @ lower, gamma)
    )
    one, p = (np.kron(np.eye(degrees)[degree], np.ones(count)) for degree in (0, 1))
    mean, solve = _stationary(generator, one)
    chi, velocity = solve(p), mean @ p
    return velocity, mean @ np.kron(times_p, np.eye(count)) @ chi - velocity * (mean @ chi)


def bouncing(friction):
    """ρ(q, q) of a free Langevin particle between walls at 0 and 1: a folded one without walls."""

    def mode(k):
        spread = lambda t: (friction * t + np.expm1(-friction * t)) / friction**2
        return 8 / k**4 * quad(lambda t: np.exp(-k * k * spread(t)), 0, np.inf)[0]

    return sum(mode(np.pi * n) for n in range(1, 60, 2))
