"""Functions of many coordinates as people write them, each from states (K, SIZE) to (K, n)."""

import math

import torch
from torch import nn
from torch.nn import functional

from torchcv.kernels import jet

PARTICLES, BOX = 12, 2.5
SIZE = 3 * PARTICLES
GENERATOR = torch.Generator().manual_seed(0)


def normals(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=GENERATOR)


FIRST, SECOND = torch.triu_indices(PARTICLES, PARTICLES, 1)
SPECIES, DEPTHS, RADII = torch.arange(PARTICLES) % 3, normals(3, 3).exp(), normals(PARTICLES).abs()
ANGLES = torch.stack([torch.randperm(PARTICLES, generator=GENERATOR)[:3] for _ in range(15)])
DATA, LABELS = normals(70, SIZE) / 3, (normals(70) > 0).double()
KNOTS = torch.linspace(0, 9, 19, dtype=torch.float64)
TABLE, IMAGE, SHIFTS = KNOTS.sin(), normals(1, 1, 5, 6), normals(70, 6)
FILTERS = normals(9, 2, 2, 3)
torch.manual_seed(0)
SITE = nn.Sequential(nn.Linear(3, 9), nn.Tanh(), nn.Linear(9, 9), nn.Tanh(), nn.Linear(9, 1))
WIDE = nn.Sequential(nn.Linear(SIZE, 70), nn.Tanh(), nn.Linear(70, 2))
SITE, WIDE = SITE.double().requires_grad_(False), WIDE.double().requires_grad_(False)


def places(x):
    return x.unflatten(-1, (PARTICLES, 3))


def nearest(gap):
    return gap - BOX * torch.round(gap / BOX)


def soft(square):
    return torch.where(square < 2, (square + 0.3) ** -3 - 2.3**-3, 0)


def listed(x):
    return nearest(places(x)[..., FIRST, :] - places(x)[..., SECOND, :])


def broadcast(x):
    return nearest(places(x)[..., :, None, :] - places(x)[..., None, :, :])


def diagonal(x):
    return torch.eye(PARTICLES, dtype=torch.bool, device=x.device)


def stress(x):
    gap = listed(x)
    weight = soft(gap.square().sum(-1))
    return torch.einsum("kp,kpa,kpb->kab", weight, gap, gap).flatten(1)


def assigned(x):
    square = broadcast(x).square().sum(-1)
    square[:, diagonal(x)] = 9
    energy = 1 / (square + 0.1)
    energy[square > 2] = 0
    return energy.sum((1, 2))


def mixture(x):
    depth, size = DEPTHS[SPECIES[FIRST], SPECIES[SECOND]], (RADII[FIRST] + RADII[SECOND]) / 2
    return (depth * torch.exp(-listed(x).norm(dim=-1) / (1 + size))).sum(-1)


def embedded(x):
    """The force needs two passes over the pairs."""
    density = torch.exp(-broadcast(x).square().sum(-1)).masked_fill(diagonal(x), 0).sum(-1)
    return (1 + density).sqrt().sum(-1)


def bonded(x):
    a, b, c = places(x)[:, ANGLES].unbind(2)
    cosine = functional.cosine_similarity(a - b, c - b, dim=-1)
    return (cosine.square() + torch.linalg.cross(a - b, c - b).square().sum(-1)).sum(-1)


def tabulated(x):
    r = listed(x).norm(dim=-1)
    place = (torch.searchsorted(KNOTS, r.detach()) - 1).clamp(0, 17)
    return torch.lerp(TABLE[place], TABLE[place + 1], 2 * (r - KNOTS[place])).sum(-1)


def on_a_surface(x):
    grid = x.view(1, len(x), -1, 2) / 2
    return functional.grid_sample(IMAGE, grid, align_corners=True)[0, 0].sum(-1)


def chain(x):
    r = functional.pad(x, (1, 1)).diff()
    return (r**2 / 2 + r**4 / 4).sum(-1)


def lattice(x):
    q = x.view(-1, 6, 6)
    return ((q - q.roll(1, 1)).cos() + (q - q.roll(1, 2)).cos()).sum((1, 2))


def convolved(x):
    line = functional.conv1d(
        x[:, None], FILTERS[:, :1, 0], SHIFTS[:9, 0], padding="same", dilation=2
    )
    plane = functional.conv2d(x.view(-1, 2, 3, 6), FILTERS, stride=(1, 2), padding=1)
    return line.tanh().sum((1, 2)) + plane.sin().sum((1, 2, 3))


def logistic(w):
    logits = DATA @ w
    return functional.binary_cross_entropy_with_logits(logits, LABELS, reduction="sum")


def windows(x):
    return torch.stack([x.roll(shift, 1) for shift in (1, 0, -1)], -1).flatten(0, 1)


def local(x):
    return SITE(windows(x).sin()).view(len(x), -1).sum(1)


def local_generator(x):
    """b·∇ + ½∇² of `local`, for the drift cos x."""
    directions = torch.eye(3, dtype=x.dtype, device=x.device)
    terms = jet(lambda y: SITE(y.sin()), windows(x), directions, windows(x.cos()))[2]
    return terms.view(len(x), -1).sum(1, keepdim=True)


WRITTEN = {
    "triu_indices": lambda x: soft(listed(x).square().sum(-1)).sum(-1),
    "stress": stress,
    "masked": lambda x: soft(broadcast(x).square().sum(-1))[:, ~diagonal(x)].sum(-1),
    "triu": lambda x: soft(broadcast(x).square().sum(-1)).triu(1).sum((1, 2)),
    "shifted diagonal": lambda x: (broadcast(x).square().sum(-1) + 9 * diagonal(x)).rsqrt().sum(1),
    "assigned": assigned,
    "cdist": lambda x: torch.exp(-torch.cdist(places(x), places(x))).mean((1, 2)),
    "pdist": lambda x: torch.stack([soft(torch.pdist(places(one))).sum() for one in x]),
    "species": mixture,
    "embedded": embedded,
    "bonded": bonded,
    "tabulated": tabulated,
    "surface": on_a_surface,
    "chain": chain,
    "lattice": lattice,
    "convolved": convolved,
    "probit": lambda x: torch.special.log_ndtr((2 * LABELS - 1) * (x @ DATA.T)).sum(-1),
    "partial sums": lambda x: (x.cumsum(1) * x).sin().sum(1) + x.var(1),
    "extremes": lambda x: x.logsumexp(1) + (x.softmax(1) * x.sin()).amin(1),
    "regression": lambda x: (functional.softplus(x @ DATA.T) - LABELS * (x @ DATA.T)).sum(-1),
    "one state": lambda x: torch.vmap(logistic)(x),
    "products by hand": lambda x: (DATA[:, :9] * x[:, None, :9]).sum(-1).tanh().sum(-1),
    "classes": lambda x: (DATA[:, :12] @ x.view(-1, 12, 3)).log_softmax(-1)[..., 0].sum(-1),
    "components": lambda x: (-(SHIFTS - x[:, None, :6]).square()).logsumexp(-1).sum(-1) / math.pi,
    "wide network": WIDE,
    "local network": local,
}
LARGE = {name: lambda x, f=f: f(x).reshape(len(x), -1) for name, f in WRITTEN.items()}
