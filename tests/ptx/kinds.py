"""Every kind of kernel, each with a short launch and what the torch back end makes of it."""

import math
import warnings
from typing import NamedTuple
from unittest import mock

import cases
import large
import torch
from torch import Tensor, nn

import torchcv as cv
from torchcv._foundation.functions import gradient
from torchcv.kernels import Loop, Map, Noise
from torchcv.kernels.program import Launch, Program

# More than one block, and a last one that is not full.
TRAJECTORIES, LOOPED_TRAJECTORIES = 75, 6
SHORT = {"time": 0.1, "dt": 0.02, "replicas": TRAJECTORIES, "seed": 0, "device": "cpu"}


class Trial(NamedTuple):
    program: Program
    widths: list[int]
    start: Tensor
    captured: list[Tensor]
    # By the torch back end, and again from starts that differ by rounding.
    expected: Launch
    nudged: Launch


def after(kernel, program, start, captured):
    """Every loop turns more than once, and the counters of the noise overflow their low words."""
    record = start.new_full((2, program.recorded, start.shape[1]), math.nan)
    launch = Launch(start.clone(), record, 2**50 + 7, 2**32 - 9, 2**34 - 5, stride=3, reads=2)
    kernel(launch, captured)
    return launch


def last(x):
    return x[..., -1]


def plain(system):
    cv.green_kubo(system, last, **SHORT)
    cv.half_einstein(system, last, weight="parzen", dtype=torch.float64, **SHORT)
    cv.estimate(system, last, rtol=0.3, seed=0, device="cpu")


def controlled(system, activation, derivatives):
    control = cv.train(system, last, activation=activation, steps=1, seed=0, device="cpu")
    options = {"control": control, "variate": "forward", "derivatives": derivatives}
    cv.half_einstein(system, last, **options, **SHORT)


def paper_with_control():
    """The paper's two estimators with its network, and the README's."""
    system, f = cases.paper(), lambda x: x[..., 2]
    control = cv.train(system, f, steps=1, seed=0, device="cpu")
    for estimator in (cv.green_kubo, cv.half_einstein):
        estimator(system, f, control=control, variate="combined", **SHORT)
    control = cv.train(system, system.velocity, steps=1, seed=0, device="cpu")
    cv.estimate(system, system.velocity, control=control, rtol=0.3, seed=0, device="cpu")


def own_networks():
    """In the step, in several stages, with many inputs and outputs, and at the greatest width."""
    torch.manual_seed(0)
    normed = nn.Sequential(nn.Linear(3, 9), nn.LayerNorm(9), nn.SiLU(), nn.Linear(9, 3))
    first, second = nn.Linear(12, 50), nn.Linear(50, 12)

    def advance(x, y, z):
        return [x + 0.1 * normed(x + z), y]

    def observe(x, y):
        hidden = first(y + x[:, :1])
        return [x, second(torch.where(x[:, 1:2] > 0, hidden.sin(), hidden * x[:, 2:]))]

    loop = Loop(
        [3, 12], torch.empty(0), advance=advance, observe=observe, noise=Noise(3), recorded=2
    )
    loop.run(torch.randn(15, TRAJECTORIES))


IMAGE = torch.arange(35.0).sin().view(1, 1, 5, 7)
FUNCTIONS = (torch.exp, torch.expm1, torch.log, torch.log1p, torch.sqrt, torch.tanh, torch.erf)
FUNCTIONS += (torch.atan, torch.floor, torch.round, torch.reciprocal, lambda x: x.fmod(0.7))


def sines(x):
    """Alone and together, since each has its own code."""
    return [x[:, :1].sin(), x[:, 1:2].cos(), x[:, 2:].sin(), x[:, 2:].cos()]


TABLE = torch.linspace(0, 5, 40).cos()


def looked_up(x):
    return [TABLE.to(x)[(4 * x).long()]]


def mapped(function, width):
    for dtype in (torch.float32, torch.float64):
        x = torch.linspace(0.1, 9, width * TRAJECTORIES, dtype=dtype).view(-1, width)
        Map(function, width, x[:0])(x)


def tables(x):
    grid = x.reshape(1, 1, -1, 2) / 4 - 1
    return [nn.functional.grid_sample(IMAGE.to(x), grid, align_corners=True).view(-1, 1)]


def matched_noise():
    noise = Noise(3, matched=True)
    loop = Loop([3], torch.empty(0), advance=lambda x, z: [x / 2 + z], noise=noise, recorded=1)
    loop.run(torch.zeros(3, TRAJECTORIES))


def looped(name):
    """Steps along the gradient, with the value summed at each read."""
    function, noise = large.LARGE[name], Noise(large.SIZE, matched=name == "chain")
    loop = Loop(
        [1, large.SIZE],
        torch.empty(0, dtype=torch.float64),
        advance=lambda total, x, z: [total, x + 1e-3 * gradient(function, x) + 0.01 * z],
        observe=lambda total, x: [total + function(x), x],
        noise=noise,
        recorded=1,
    )
    assert loop.program.has_loops
    loop.run(loop.carry({1: large.normals(TRAJECTORIES, large.SIZE)}))


def listed():
    """Forces and an energy with a cutoff, of which some lists overflow."""
    count = 34
    first, second = torch.triu_indices(count, count, 1)

    def energy(x):
        q = x.view(-1, count, 3)
        square = large.nearest(q[:, first] - q[:, second]).square().sum(-1)
        return (0.3 - square).relu().square().sum(-1, keepdim=True)

    loop = Loop(
        [1, 3 * count],
        torch.empty(0),
        advance=lambda total, x, z: [total, x - 0.01 * gradient(energy, x) + 0.01 * z],
        observe=lambda total, x: [total + energy(x), x],
        noise=Noise(3 * count),
        recorded=1,
    )
    spreads = torch.logspace(-1, 0, LOOPED_TRAJECTORIES)[:, None]
    loop.run(loop.carry({1: spreads * large.normals(LOOPED_TRAJECTORIES, 3 * count)}))


def local_generator():
    x = large.normals(TRAJECTORIES, large.SIZE)
    Map(lambda y: [large.local_generator(y)], large.SIZE, x[:0])(x)


KINDS = {
    "pairs": lambda: looped("species"),
    "neighbour lists": listed,
    "rows of data": lambda: looped("regression"),
    "sites": lambda: looped("chain"),
    "local network": local_generator,
    "matched noise": matched_noise,
    "baoab": lambda: plain(cases.cosine()),
    "euler-maruyama": lambda: plain(cases.multiplicative()[0]),
    "differences": lambda: controlled(cases.cosine(), "tanh", None),
    "exact": lambda: controlled(cases.multiplicative()[0], "gelu", "exact"),
    "paper": paper_with_control,
    "own networks": own_networks,
    "functions": lambda: mapped(lambda x: [function(x) for function in FUNCTIONS], 1),
    "look-ups": lambda: mapped(looked_up, 2),
    "sines": lambda: mapped(sines, 3),
    "tables": lambda: mapped(tables, 2),
}


def trials():
    """For each kind, the programs that it is the first to run."""
    seen, found, run = set(), {}, Loop.run

    def watched(loop, carry, **arguments):
        if loop.program is not None and loop.program not in seen and carry.numel():
            seen.add(loop.program)
            count = LOOPED_TRAJECTORIES if loop.program.has_loops else TRAJECTORIES
            start = carry[:, torch.arange(count) % carry.shape[1]].contiguous()
            nudged = start * (1 + 4 * torch.finfo(start.dtype).eps)
            ends = (after(loop._reference, loop.program, x, ()) for x in (start, nudged))
            captured = [tensor.clone() for tensor in loop._arguments()]
            found[kind].append(Trial(loop.program, loop.widths, start, captured, *ends))
        return run(loop, carry, **arguments)

    with mock.patch.object(Loop, "run", watched), warnings.catch_warnings(), cases.unshared():
        # The runs are far too short for their estimates to mean anything.
        warnings.simplefilter("ignore")
        for kind, make in KINDS.items():
            found[kind] = []
            make()
    return found
