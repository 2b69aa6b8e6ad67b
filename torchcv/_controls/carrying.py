"""Carries a sum over sites from the lattice that it was trained on to another of the same kind."""

from __future__ import annotations

import copy

import torch

from .._dynamics.geometry import with_momenta
from .ansatz.reflected import Reflected, reflection_of
from .ansatz.site_sum import SiteSum
from .control import Control, sized, trained_size
from .equation import Equation
from .lattice import Lattice


def _lattice_for(local: SiteSum, equation: Equation, given: Lattice | None) -> Lattice | None:
    dynamics = equation.dynamics
    if local.size * dynamics.dim != dynamics.size * local.dim:
        return None
    if given is None:
        return local.ring_for(dynamics.size)
    if local.shares is not None:
        raise ValueError(
            "control must have been trained on sites that are all alike to serve other neighbours, "
            "found one whose sites differ"
        )
    if (width := given.table.shape[1]) != (own := local.lattice.table.shape[1]):
        raise ValueError(
            f"neighbours must have the {own} columns that control was trained with, found {width}"
        )
    return given


@torch.no_grad()
def _moved(local: SiteSum, lattice: Lattice, equation: Equation) -> SiteSum:
    """An observable may be a sum or a mean over the sites, so each output's size is fitted anew."""
    dynamics = equation.dynamics
    network = copy.deepcopy(local.network)
    x = equation.structure.states
    moved = SiteSum(network, lattice, dynamics.dim, dynamics.size).to(local.columns.device)
    if len(network.scale) == equation.source.size:
        generated, source = equation.tangents(moved, x)[2], equation.source.values
        factors = -((source - source.mean(0)) * generated).sum(0) / generated.square().sum(0)
        network.rescale(factors.nan_to_num(1, 1, 1))
    return moved


def carried_over(
    control: Control, equations: tuple[Equation, Equation], given: Lattice | None = None
) -> Control:
    """`control` itself, unless it is for another size and can be made to fit."""
    dynamics, own = equations[0].dynamics, control.psi
    if trained_size(control) == dynamics.size or not isinstance(own, SiteSum):
        return control
    if (lattice := _lattice_for(own, equations[0], given)) is None:
        return control
    psi, mirror = _moved(own, lattice, equations[0]), control.psi_adjoint
    adjoint: SiteSum | Reflected | None = None
    if mirror is own:
        adjoint = psi
    elif reflected := reflection_of(own, mirror):
        firsts = with_momenta(torch.zeros(1, dtype=torch.long), own.dim, own.size)
        signs = reflected.signs[firsts.to(reflected.signs.device)].repeat_interleave(dynamics.dim)
        adjoint = Reflected(psi, signs, reflected.parity)
    elif isinstance(mirror, SiteSum):
        adjoint = _moved(mirror, lattice, equations[1])
    elif mirror is not None:
        return control
    return sized(Control(psi, adjoint), dynamics.size, control.losses)
