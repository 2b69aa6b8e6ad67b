"""Families that are meant to break the guards, by combining what each was built for."""

import random
from dataclasses import replace

import torch

from .factors import Factors, factors
from .systems import KINDS, Hidden, draw


def _like(kind: str, number: int) -> Hidden:
    """An `estimate` of the usual family, with a density and a linear change of variables."""
    candidates = (draw(len(KINDS) * (50 * number + i) + KINDS.index(kind)) for i in range(10**3))
    return next(
        replace(each, has_density=True, control=None, rtol=2e-2)
        for each in candidates
        if each.call == "estimate" and each.bend is None and each.dim <= 8 and not each.is_squared
    )


def _with_momenta(kind: str, number: int) -> Hidden:
    base = _like(kind, number)
    # The spectral solution resolves barriers up to about this height.
    base.groups[0].numbers[0].clamp_(max=7)
    return replace(base, friction=random.Random(number).choice([0.5, 2]))


def _heavier(number: int) -> Hidden:
    base = _like("heavy tails", number)
    base.groups[0].numbers[0] = base.groups[0].numbers[0] / 2 + 1.5
    return base


def _led_by(base: Hidden, leading: Factors, weight: float) -> Hidden:
    weights = base.weights.where(torch.arange(base.dim) >= len(leading), weight)
    return replace(base, groups=[leading, *base.groups[1:]], weights=weights)


def _irreversible(number: int) -> Hidden:
    base = _like("non-reversible", number)
    return _led_by(base, factors("rare well", len(base.groups[0]), random.Random(number)), 0.2)


def _in_a_row(number: int) -> Hidden:
    base = _like("barriers", number)
    value = lambda z, h, tilt: h * (2 * z).cos() / 3 + z * z / 12 + tilt * z
    slope = lambda z, h, tilt: -2 * h * (2 * z).sin() / 3 + z / 6 + tilt
    return _led_by(base, replace(base.groups[0], name="wells", value=value, slope=slope), 0.05)


_FAMILIES = {
    "inertia, rare": lambda number: _with_momenta("rare wells", number),
    "inertia, barriers": lambda number: _with_momenta("barriers", number),
    "heavier tails": _heavier,
    "irreversible, rare": _irreversible,
    "wells in a row": _in_a_row,
}


def draw_harder(number: int) -> Hidden:
    kind = list(_FAMILIES)[number % len(_FAMILIES)]
    return replace(_FAMILIES[kind](number), kind=kind)
