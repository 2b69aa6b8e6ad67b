"""Exact spectra and correlation functions, from linear algebra that shares no code with torchcv."""

from typing import NamedTuple

import numpy as np


class Modes(NamedTuple):
    """The correlation Σ weights·exp(rates·t)."""

    rates: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, generator, left, right):
        """Of left·exp(t·generator)·right."""
        rates, vectors = np.linalg.eig(generator)
        return cls(rates, (left @ vectors) * np.linalg.solve(vectors, right))

    def correlation(self, lags):
        return (np.exp(np.outer(lags, self.rates)) @ self.weights).real

    def spectrum(self, frequencies):
        kept = abs(self.weights) > 1e-14 * abs(self.weights).max()
        return (
            -1 / np.add.outer(1j * np.asarray(frequencies), self.rates[kept]) @ self.weights[kept]
        )


def _circle(count):
    modes = np.fft.fftfreq(count, 1 / count)[:, None]
    slope = np.fft.ifft(1j * modes * np.fft.fft(np.eye(count), axis=0), axis=0).real
    return 2 * np.pi * np.arange(count) / count, slope


def on_a_circle(drift, diffusivity, f, g, count=65):
    """Of f and g under dX = drift dt + √(2·diffusivity) dW."""
    x, slope = _circle(count)
    generator = drift(x)[:, None] * slope + (diffusivity(x) + 0 * x)[:, None] * slope @ slope
    mean = np.linalg.solve(generator.T - 1, -np.ones(count))
    # Constants decay too under this one, and the centred functions have none.
    return Modes.of(generator - mean, mean * (f(x) - mean @ f(x)), g(x) - mean @ g(x))


def mobility(potential, friction, frequencies, count=41, degrees=120):
    """Of a Langevin particle with m = β = 1 on a circle, by Risken's continued fraction."""
    q, slope = _circle(count)
    pull, root = np.diag(slope @ potential(q) / 2), np.exp(-potential(q) / 2)
    turns, inverse = 1j * np.asarray(frequencies)[:, None, None], np.zeros((count, count))
    for degree in range(degrees, 0, -1):
        later = (degree + 1) * (slope - pull) @ inverse @ (slope + pull)
        own = (degree * friction - turns) * np.eye(count) - later
        inverse = np.linalg.inv(own)
    # The last stage leads to the functions of q alone. A tiny rate stands in for ω = 0.
    ways, sizes, _ = np.linalg.svd(slope + pull)
    held = ways.T @ own @ ways + np.diag(np.r_[sizes[:-1] ** 2, 0]) / (1e-30 - turns)
    return root @ ways @ np.linalg.inv(held) @ ways.T @ root / (root @ root)


def momentum(potential, dim, friction, axis=0, count=21, degrees=24, steps=300):
    """Of one momentum of a Langevin particle with m = β = 1 on a torus.

    In Fourier modes times √μ and Hermite polynomials, reduced by Arnoldi's method.
    """
    q, slope = _circle(count)
    energy = potential(*np.meshgrid(*[q] * dim, indexing="ij"))
    along = lambda matrix, u, i: np.moveaxis(np.tensordot(matrix, u, (1, i)), 0, i)
    pulls = [along(slope, energy, i)[(..., *[None] * dim)] / 2 for i in range(dim)]
    lower = np.diag(np.sqrt(np.arange(1, degrees)), 1)
    damping = friction * np.indices([degrees] * dim).sum(0)

    def generated(u):
        moved = (
            along(lower + lower.T, along(slope, u, i), dim + i)
            + along(lower.T - lower, pulls[i] * u, dim + i)
            for i in range(dim)
        )
        return sum(moved) - damping * u

    start = np.zeros([count] * dim + [degrees] * dim)
    start[(..., *np.eye(dim, dtype=int)[axis])] = np.exp(-energy / 2)
    basis, reduced = np.zeros((steps + 1, start.size)), np.zeros((steps + 1, steps))
    basis[0] = start.ravel() / np.linalg.norm(start)
    for k in range(steps):
        u = generated(basis[k].reshape(start.shape)).ravel()
        for _ in range(2):
            shares = basis[: k + 1] @ u
            u, reduced[: k + 1, k] = u - shares @ basis[: k + 1], reduced[: k + 1, k] + shares
        reduced[k + 1, k] = np.linalg.norm(u)
        basis[k + 1] = u / reduced[k + 1, k]
    return Modes.of(reduced[:steps], *[np.eye(steps)[0]] * 2)
