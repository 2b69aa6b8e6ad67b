"""What users store. Run with a release on the path, it writes that release's fixtures:

    PYTHONPATH=path/to/release python tests/storing.py tests/stored/COMMIT

Pickles name the functions below, so those must keep their names.
"""

import pickle
import sys
from pathlib import Path

import cases
import numpy as np
import torch
from cases import TAU, first, half_square, identity, momentum
from torch import nn

import torchcv as cv

FIXED = {"time": 8, "dt": 0.05, "replicas": 64, "seed": 0, "device": "cpu"}
STEPS = 7


def own_features(x):
    return torch.stack([x[..., 0].sin(), x[..., 0].cos(), x[..., 1]], -1)


def own_module():
    return nn.Sequential(nn.Linear(1, 4), nn.SiLU(), nn.Linear(4, 1))


def ripple(q):
    return -q.cos().sum(-1) / 2


def widening(x):
    return (1 + x * x / 2).sqrt()


def thermal(n):
    return torch.randn(n, 1) / 2**0.5


def systems():
    return {
        "langevin": cv.Langevin(ripple, 2, beta=2, friction=[1, 3], mass=0.5, period=TAU),
        "overdamped": cv.Overdamped(half_square, 1, beta=2, sampler=thermal),
        "sde": cv.SDE(torch.neg, widening, 1),
        "constant-noise": cv.SDE(torch.neg, [[1, 0, 0.5], [0.3, 1, 0]], 2),
    }


def controls():
    """One of each kind, with the size of its states."""
    small = {"hidden": 4, "steps": 3, "seed": 0, "device": "cpu"}
    torch.manual_seed(0)
    return {
        "reflected": (cv.train(cases.cosine(), momentum, **small), 2),
        "same": (cv.train(cases.ou(), first, activation="gelu", **small), 1),
        "two-networks": (cv.train(cases.rotating(2)[0], identity, **small), 2),
        "forward-only": (cv.train(systems()["sde"], first, dtype=torch.float64, **small), 1),
        "all-slow-states": (cv.train(cases.multiscale(1), **small), 5),
        "own-features": (cv.train(cases.cosine(), momentum, features=own_features, **small), 2),
        "own-code": (cv.Control(own_module(), first), 1),
    }


def outputs(control, size):
    x = torch.linspace(-1, 1, 3 * size).view(3, size)
    return [side(x).detach() for side in (control.psi, control.psi_adjoint) if side is not None]


def fields(estimate):
    """All that a user can read from a result, as tensors and plain values."""
    names = "value stderr bias static variance converged time replicas settings backend".split()
    found = {name: getattr(estimate, name) for name in names}
    found |= {"history": list(estimate.history), "interval": list(estimate.interval(0.9))}
    if hasattr(estimate, "correlation_time"):
        found["mixing"] = [estimate.correlation_time, estimate.effective_sample_size]
    if estimate.control is not None:
        found["control"] = outputs(estimate.control, 2)
    return found


def store_lattice(folder):
    """A sum over sites, which the first release did not have."""
    control = cv.train(cases.copies(6), cases.drifting, hidden=4, steps=2, seed=0, device="cpu")
    control.save(folder / "sites.safetensors")
    (folder / "sites.pickle").write_bytes(pickle.dumps((control, outputs(control, 12))))


def store(folder):
    expected = {}

    def pickled(name, thing):
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))

    trained = controls()
    for name, (control, size) in trained.items():
        control.save(folder / f"{name}.safetensors")
        pickled(name, control)
        expected[name] = {"size": size, "outputs": outputs(control, size), "losses": control.losses}
    if hasattr(cv, "average"):
        store_lattice(folder)
    for name, system in systems().items():
        pickled(name, system)
        simulation = cv.Simulation(system, 5, 0.05, seed=3, device="cpu")
        simulation.advance(3)
        torch.save(simulation.state_dict(), folder / f"{name}.pt")
        expected[name] = simulation.advance(STEPS)
    results = {
        "mobility": cv.mobility(cases.cosine(), rtol=1e-3, seed=0, device="cpu"),
        "fixed": cv.green_kubo(
            cases.cosine(), momentum, control=trained["own-features"][0], **FIXED
        ),
        "series": cv.from_series(np.random.default_rng(0).standard_normal((500, 4))),
    }
    for name, result in results.items():
        pickled(name, result)
        expected[name] = fields(result)
    homogenized = cv.homogenize(cases.multiscale(1), [0.5, 1, 0], **FIXED)
    pickled("homogenized", homogenized)
    expected["homogenized"] = [fields(part) for part in homogenized]
    torch.save(expected, folder / "expected.pt")


if __name__ == "__main__":
    # Through the module, so that pickles do not name `__main__`.
    import storing

    storing.store(Path(sys.argv[1]))
