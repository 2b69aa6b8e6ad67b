"""Neighbour lists are found however a cutoff is written, and change no result."""

import math
from unittest import mock

import pytest
import torch
from fusing import compiled_backends

from torchcv._foundation.functions import gradient
from torchcv.kernels import Loop, Noise, loop, neighbours
from torchcv.kernels.evaluator import Evaluator
from torchcv.kernels.llvm import sweeps as on_a_cpu
from torchcv.kernels.sweeps import Sweep, changes, planned
from torchcv.kernels.triton import neighbours as listing
from torchcv.kernels.triton import sweeps as on_a_gpu

pytestmark = pytest.mark.slow

COUNT, BOX, REACH = 40, 9.0, 1.25
FIRST, SECOND = torch.triu_indices(COUNT, COUNT, 1)
SIDES, CUTOFF = torch.tensor([BOX, 8.0, 10.0]).double(), torch.tensor(REACH).double()
RADII = torch.linspace(0.3, REACH / 2, COUNT).double()

IMAGES = {
    "round": lambda d: d - BOX * (d / BOX).round(),
    "floor": lambda d: d - BOX * (d / BOX + 0.5).floor(),
    "remainder": lambda d: (d + BOX / 2) % BOX - BOX / 2,
    "minimum": lambda d: torch.minimum(d % BOX, BOX - d % BOX),
    "sizes": lambda d: torch.minimum(d.abs(), BOX - d.abs()),
    "where": lambda d: torch.where(d > BOX / 2, d - BOX, torch.where(d < -BOX / 2, d + BOX, d)),
    "fractions": lambda d: BOX * (d / BOX - (d / BOX).round()),
    "tensor": lambda d: d - SIDES * (d / SIDES).round(),
    "none": lambda d: d,
}


def well(square):
    return (REACH**2 - square) ** 3


def own(r):
    return RADII[FIRST] + RADII[SECOND] - r


PAIRS = {
    "square": lambda s: torch.where(s < REACH**2, well(s), 0),
    "root": lambda s: torch.where(s.sqrt() > REACH, 0, well(s)),
    "mask": lambda s: well(s) * (s <= REACH**2),
    "relu": lambda s: (1 - s / REACH**2).relu() ** 3,
    "clamp": lambda s: (REACH - s.sqrt()).clamp(min=0) ** 2,
    "capped": lambda s: well(s.clamp(max=REACH**2)),
    "softened": lambda s: torch.where(s + 1 < REACH**2 + 1, well(s), 0),
    "inverse": lambda s: torch.where(1 / s > REACH**-2, well(s), 0),
    "band": lambda s: torch.where((s > 0) & (s < REACH**2), well(s), 0),
    "tensor": lambda s: torch.where(s < CUTOFF**2, well(s), 0),
    "radii": lambda s: own(s.sqrt()).relu() ** 2,
    "two": lambda s: torch.where(s < REACH**2, well(s), 0) + (0.5 - s).relu() ** 2,
}


def energy_of(image="round", pair="square"):
    image, pair = IMAGES.get(image, image), PAIRS.get(pair, pair)

    def energy(x):
        q = x.view(-1, COUNT, 3)
        return pair(image(q[:, FIRST] - q[:, SECOND]).square().sum(-1)).sum(-1, keepdim=True)

    return energy


def flight(energy, backend="llvm"):
    """Particles that fly fast, and sum their energy and forces, so that no missed pair is lost."""
    return Loop(
        [1, 3 * COUNT, 3 * COUNT, 3 * COUNT],
        torch.empty(0, dtype=torch.float64),
        advance=lambda e, f, x, v, z: [e, f + gradient(energy, x), x + v + 0.01 * z, v],
        observe=lambda e, f, x, v: [e + energy(x), f, x, v],
        noise=Noise(3 * COUNT),
        backend=backend,
    )


def reach_of(energy):
    made = flight(energy)
    steps = planned(list(changes(made.program.advance).values())).steps
    found = [neighbours.neighbourhood_of(step) for step in steps if isinstance(step, Sweep)]
    if not any(found):
        return None
    (near,) = filter(None, found)
    return float(Evaluator([near.reach])(made.like.new_zeros(1, 1), made._captured))


def flown(made, steps=40, replicas=3, spread=BOX, speed=0.03):
    generator = torch.Generator().manual_seed(0)
    x, v = torch.rand(2, replicas, 3 * COUNT, dtype=torch.float64, generator=generator)
    carry = made.carry({2: spread * x, 3: speed * (2 * v - 1)})
    made.run(carry, stride=2, reads=steps // 2)
    return carry


def without_lists(energy, backend):
    with (
        mock.patch.object(on_a_cpu, "neighbourhood_of", lambda _: None),
        mock.patch.object(on_a_gpu, "neighbourhood_of", lambda _: None),
        mock.patch.object(loop, "_compiled", loop._compiled.__wrapped__),
        mock.patch("torchcv.kernels.llvm.machine._compiler_version", lambda: "without lists"),
    ):
        return flight(energy, backend)


WAYS = [*((image, "square") for image in IMAGES), *(("round", pair) for pair in list(PAIRS)[1:])]


@pytest.mark.parametrize(("image", "pair"), WAYS)
def test_the_reach_is_found_and_no_pair_is_missed(image, pair):
    energy = energy_of(image, pair)
    longest = float(RADII[-2:].sum()) if pair == "radii" else REACH
    assert reach_of(energy) == pytest.approx(longest)
    found, expected = (flown(flight(energy, backend)) for backend in ("llvm", "torch"))
    assert expected[0].all()
    torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("image", "pair"),
    [
        ("round", lambda s: torch.where(s > 2, (s - 2) ** 2, 0)),
        ("round", lambda s: PAIRS["square"](s) + 1 / s),
        ("round", lambda s: torch.where(s.sin() < 0, s, 0)),
        (lambda d: d + 1, "square"),
        (lambda d: d % BOX - BOX / 2, "square"),
        (lambda d: d.sin(), "square"),
        (lambda d: d.clamp(-0.1, 0.1), "square"),
    ],
)
def test_what_is_no_cutoff_on_a_distance_gets_no_list(image, pair):
    assert reach_of(energy_of(image, pair)) is None


def test_a_captured_factor_of_the_wrong_sign_lists_every_pair():
    gain = torch.tensor(1.0).double()
    energy = energy_of(pair=lambda s: torch.where(gain * s < 2, s, 0))
    assert reach_of(energy) == pytest.approx(2**0.5)
    gain.neg_()
    assert reach_of(energy) == torch.inf
    torch.testing.assert_close(*(flown(flight(energy, name)) for name in ("llvm", "torch")))


@compiled_backends
def test_lists_change_no_bit(backend):
    """Each replica is another case: dilute, overflowing, and far from the origin."""
    energy, spread = energy_of(pair="radii"), torch.tensor([[BOX], [1.0], [1e6]])
    for speed, steps in ((0.04, 10), (3.0, 4)):
        found, expected = (
            flown(made, steps, spread=spread, speed=speed)
            for made in (flight(energy, backend), without_lists(energy, backend))
        )
        assert found[0].any() and torch.equal(found, expected)


@compiled_backends
def test_a_list_that_is_kept_too_long_would_be_noticed(backend, monkeypatch):
    """So lists are in use, and do leave pairs out."""
    monkeypatch.setattr(neighbours.Upkeep, "is_due", lambda own, farthest: own.listed < 0)
    monkeypatch.setattr(loop, "_compiled", loop._compiled.__wrapped__)
    monkeypatch.setattr("torchcv.kernels.llvm.machine._compiler_version", lambda: "never due")
    monkeypatch.setattr(loop, "_LAUNCH_SECONDS", 1e9)
    motion = {"steps": 4, "replicas": 1, "speed": 1.0}
    found, expected = (flown(flight(energy_of(), name), **motion) for name in (backend, "torch"))
    assert not torch.allclose(found, expected)


@pytest.mark.parametrize("backend", ["triton"], indirect=True)
def test_a_full_list_goes_on_with_every_later_pair(backend, monkeypatch):
    expected = flown(flight(energy_of(), "torch"), 4, spread=4.0)
    monkeypatch.setattr(listing, "_ROOM", 1)
    monkeypatch.setattr(loop, "_compiled", loop._compiled.__wrapped__)
    torch.testing.assert_close(flown(flight(energy_of(), backend), 4, spread=4.0), expected)


@pytest.mark.parametrize("longest", [0.5, 0], ids=["by columns", "and within a stride"])
def test_splitting_a_run_changes_no_bit(monkeypatch, longest):
    made, launches = flight(energy_of()), []
    expected = flown(made, 6, 200)
    monkeypatch.setattr(loop, "_LAUNCH_SECONDS", 1e-9)
    monkeypatch.setattr(loop, "_LONGEST_LAUNCH", longest)
    monkeypatch.setattr(loop.launch_queue, "keep_short", lambda *_: launches.append(None))
    assert torch.equal(flown(made, 6, 200), expected)
    assert len(launches) == 3 * math.ceil(200 / (32 * torch.get_num_threads())) * (
        2 - bool(longest)
    )
