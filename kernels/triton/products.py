"""A captured matrix times a vector for each trajectory of a block, as for rows of data."""

from __future__ import annotations

from ..graph import Matrix
from .layout import padded
from .text import BARRIER, HIDDEN_ZERO, Text

# A tile has a result for each thread of a block. More inputs would cost registers, and so blocks.
_INPUTS, _OUTPUTS = 16, 32


def write_product(text: Text, matrix: Matrix, first: str, last: str, trajectories: str) -> None:
    """`first` and `last` are the places of the vector and of the result, in the block's cells.

    Each weight is loaded once for the whole block, by lanes that read side by side.
    """
    inputs, outputs = _INPUTS, min(padded(matrix.outputs), _OUTPUTS)
    hidden = f"{HIDDEN_ZERO}.to(tl.int32)"
    # Lanes run along a tile's last axis, which has to be the one that lies together in memory.
    is_turned = matrix.output_stride < matrix.input_stride
    down, across = ("[:, None]", "[None, :]")[:: -1 if is_turned else 1]
    own = text.value(f"tl.arange(0, {trajectories}){across}")
    shape = ", ".join([str(outputs), trajectories][:: -1 if is_turned else 1])
    with text.repeat(f"{matrix.outputs} + {hidden}", "tl.int32", outputs) as done:
        output = text.value(f"({done} + tl.arange(0, {outputs})){down}")
        rows = f"tl.minimum({output}, {matrix.outputs - 1}) * {matrix.output_stride}"
        rows = text.value(f"captured{matrix.slot} + {matrix.offset} + {rows}")
        total = text.value(f"tl.full([{shape}], 0, {text.real})")
        with text.repeat(f"{matrix.inputs} + {hidden}", "tl.int32", inputs) as taken:
            wanted = text.value(f"{taken} + tl.arange(0, {inputs})")
            source = text.value(f"tl.minimum({wanted}, {matrix.inputs - 1})")
            weights = text.value(f"load({rows} + {source}{across} * {matrix.input_stride})")
            terms = f"load(corner + ({first} + {source}{down}) * {trajectories} + {own})"
            terms = text.value(f"tl.where({wanted}{down} < {matrix.inputs}, {terms}, 0.0)")
            factors = ", ".join([weights, terms][:: -1 if is_turned else 1])
            text.line(f'{total} = tl.dot({factors}, {total}, "ieee", out_dtype={text.real})')
        cell = f"corner + ({last} + {output}) * {trajectories} + {own}"
        text.line(f"tl.store({cell}, {total}, {output} < {matrix.outputs})")
    text.line(BARRIER)
