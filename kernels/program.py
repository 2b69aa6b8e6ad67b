"""What a back end is given: the graphs of a time loop, and the arguments of one launch."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .elementary import Elementary
from .graph import Node, node, ordered, rewrite
from .neighbours import listed_shares
from .noise import Noise
from .rewrites import (
    drop_thresholds,
    fuse_multiply_adds,
    gather_factors,
    set_apart,
    share_angles,
    spread_inputs,
)
from .sweeps import changes


class Launch(NamedTuple):
    """The loop that every back end runs:

    for each of the snapshots:
        for each of the reads:
            advance `stride` times, with the noise of the next step
            observe
        copy the first rows of the carry to `record`
    """

    carry: Tensor  # (rows, K), contiguous and updated in place
    record: Tensor  # (snapshots, recorded rows, K), contiguous
    seed: int
    replica: int  # the number of the first column
    step: int  # the number of the first step
    stride: int
    reads: int  # at least one, like the snapshots


class Kernel(Protocol):
    @property
    def source(self) -> str: ...

    def __call__(self, launch: Launch, captured: Sequence[Tensor]) -> None: ...


class Sections(NamedTuple):
    """Graphs in one back end's operations. The updates map a row of the carry to its new value."""

    hoisted: list[Node]
    draws: list[Node]
    advance: dict[int, Node]
    observe: dict[int, Node]


@dataclass(frozen=True)
class Program:
    """`input` nodes number the rows of the carry first, and then the step's draws.

    An update has a root for each row, or one `span` for a run of them.
    """

    rows: int
    recorded: int
    noise: Noise
    dtype: torch.dtype
    advance: tuple[Node, ...]
    observe: tuple[Node, ...]
    # `observe` numbers its captured tensors from 0; in a launch they follow this many others.
    advance_slots: int
    slots: int

    @cached_property
    def widest_row(self) -> int:
        return max((n.width for n in ordered(self.advance + self.observe)), default=0)

    @cached_property
    def has_loops(self) -> bool:
        return is_indexed(self.advance + self.observe)

    @cached_property
    def work(self) -> tuple[float, float]:
        """Roughly the arithmetic instructions of one step and of one observation."""

        def cost(current: Node) -> float:
            terms = max(current.count, 1)
            if current.op in ("dense", "product"):
                return current.detail.inputs * max(current.width, 1) * terms
            if current.op == "scatter":
                return current.detail.terms * (1 if current.detail.only_moves else 3)
            if current.uniform or current.op in ("input", "pick", "params", "constants"):
                return 0
            return terms * max(current.width, 1) * (16 if hasattr(Elementary, current.op) else 1)

        def total(roots: tuple[Node, ...]) -> float:
            shares = listed_shares(roots) if self.advance else {}
            terms = lambda n: len(n.detail.tables[0]) if n.op == "scatter" else n.count
            return sum(cost(n) * shares.get(terms(n), 1) for n in ordered(roots))

        step, read = total(self.advance), total(self.observe)
        return step + (15 if self.noise.matched else 50) * self.noise.draws + 1, read + 1

    @property
    def stepping(self) -> Program:
        """The same steps, without reads or a record."""
        return replace(self, recorded=0, observe=(), slots=self.advance_slots)

    @property
    def description(self) -> str:
        """Equal in any process for equal programs, and far cheaper to make than their source."""
        order = ordered(self.advance + self.observe)
        number = {current: place for place, current in enumerate(order)}
        nodes = [(n.op, n.detail, [number[arg] for arg in n.args]) for n in order]
        roots = [[number[root] for root in part] for part in (self.advance, self.observe)]
        return repr(
            (
                self.rows,
                self.recorded,
                self.noise,
                self.dtype,
                self.advance_slots,
                self.slots,
                nodes,
                roots,
            )
        )

    @cached_property
    def updates(self) -> tuple[list[Node], list[Node]]:
        """`advance` and `observe`, with the captured tensors numbered as in a launch."""

        def renumbered(current: Node) -> Node:
            detail = current.detail
            if current.op == "lookup":
                return node("lookup", *current.args, detail=detail + self.advance_slots)
            if current.op in ("param", "params"):
                return node(current.op, detail=(detail[0] + self.advance_slots, detail[1]))
            if current.op in ("dense", "product"):
                moved = detail._replace(slot=detail.slot + self.advance_slots)
                return node(current.op, *current.args, detail=moved)
            return current

        return list(self.advance), rewrite(self.observe, renumbered)

    def sections(self, missing: Collection[str]) -> Sections:
        """The graphs for a back end that lacks the `missing` elementary functions."""
        elementary = Elementary(self.dtype)
        draws = lowered(self.noise.formulas(self.dtype), elementary, missing)
        advance, observe = (changes(lowered(roots, elementary, missing)) for roots in self.updates)
        hoisted = invariants([*draws, *advance.values(), *observe.values()])
        return Sections(hoisted, draws, advance, observe)


def lowered(roots: Sequence[Node], elementary: Elementary, missing: Collection[str]) -> list[Node]:
    """After all rewrites, and with the `missing` functions expanded."""
    roots = gather_factors(share_angles(spread_inputs(roots)))
    if elementary.single:
        roots = drop_thresholds(roots, elementary.limits.eps)
    return fuse_multiply_adds(elementary.expand(set_apart(roots, missing), missing))


def is_indexed(roots: Iterable[Node]) -> bool:
    return any(current.count for current in ordered(roots))


def invariants(roots: Sequence[Node]) -> list[Node]:
    """The uniform nodes that the rest of the graph reads."""
    used = [*roots, *(arg for n in ordered(roots) if not n.uniform for arg in n.args)]
    return list(dict.fromkeys(n for n in used if n.uniform))
