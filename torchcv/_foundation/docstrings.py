"""Arguments that many calls share, described once and shown by `help` for each."""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])
_WIDTH = 88

_ARGUMENTS = {
    "system": "a `Langevin`, `Overdamped` or `SDE`, whose states have d coordinates.",
    "f": "an observable, from states (..., d) to (...) or (..., m). It is centred for you.",
    "g": "the later observable, to (...) or (..., n); by default f.",
    "potential": "V, from positions (..., dim) to (...).",
    "dim": "the number of positions.",
    "beta": "the inverse temperature, or that of each coordinate's own bath, (dim,).",
    "start": "one state or several, or their positions, from which the stationary law is reached. "
    "It need not be typical. By default, states of all sizes are tried.",
    "force": "F, as a number, a vector (dim,) or a function from positions (..., dim) to "
    "(..., dim). It need not be a gradient, and may drive the system round a period.",
    "period": "one for all positions, or one each, with None where there is none; or a matrix "
    "(k, dim) whose rows are the shifts that leave the system as it is.",
    "time_period": "that of a drive. The functions, observables and controls may then take (x, t), "
    "with t of shape (...), and results are averages over a cycle.",
    "walls": "(low, high) for all positions, or a list with such a pair or None for each. Either "
    "end may be None. They reflect.",
    "rtol": "the call ends when stderr + bias ≤ atol + rtol·max|value| in every entry.",
    "atol": "see rtol. A value that may be zero needs it.",
    "max_seconds": "180 by default. Past it, the best result comes with a warning, or a "
    "TimeoutError if there is none. The call ends within 1.2·max_seconds + 5 s.",
    "control": "a `Control` to use, or to go on training a copy of; None trains one where that "
    "pays, and False uses none. The result's `.control` is the one that was used.",
    "neighbours": "an integer table (sites, k): for each equivalent site of a lattice, the "
    "positions that its share of ψ depends on. By default the interaction graph tells.",
    "entries": '"all", or of a square matrix (m, m) only its "diagonal" (m,) or its '
    '"mean-diagonal" (), which cost no matrix.',
    "time": "T, which is rounded to the nearest multiple of dt·stride.",
    "dt": "the time step.",
    "replicas": "the number of independent trajectories.",
    "variate": '"forward", "adjoint" or "combined"; by default all that `control` holds.',
    "stride": "the observables are read every so many steps.",
    "static": 'the rule for the static term: "quadrature", "qmc", "samples" or "auto".',
    "scheme": '"euler", the default without momenta, or "weak-2", which for `Langevin` is BAOAB '
    "and the default.",
}
_OPTIONS = {
    "seed": "fixes every draw; by default it is drawn from torch's generator.",
    "device": "by default a GPU, if there is one and Triton can run.",
    "dtype": "of the trajectories; by default torch's, or float64 where the scales need it.",
    "backend": '"auto", "triton", "llvm", or "torch" to run the functions as written.',
    "derivatives": 'how Lψ is computed, "finite-difference" or "exact".',
    "previous": "for a call with a tolerance, an earlier result of a similar problem to start from. "
    "It saves time, and never changes what is promised.",
    "log_dir": "a folder or a `SummaryWriter`, with which TensorBoard follows the call.",
    "log_step": "the step of your own loop. The log then gets only the value, its error, the "
    "gradient's error and the seconds in each phase, at this step.",
    "progress": "whether a line of progress is shown; by default on a terminal, after a second.",
    "distributed": "True shares the work among the processes of torchrun.",
    "grad_rtol": "the goal for a gradient's error over its norm, in `gradient` and in `backward`; "
    "0.05 by default.",
}


def _entry(name: str, words: str) -> str:
    indents: dict[str, Any] = {"initial_indent": " " * 4, "subsequent_indent": " " * 8}
    return textwrap.fill(f"{name}: {words}", _WIDTH, break_on_hyphens=False, **indents) + "\n"


def with_shared_arguments(function: F) -> F:
    """Completes the docstring's "Args:", in the order of the signature. Its own entries win."""
    if function.__doc__ is None:  # Under python -OO.
        return function
    text = inspect.cleandoc(function.__doc__) + "\n"
    opening = re.search(r"^Args:\n((?: {4}.*\n)+)\n?|(?=^(?:Returns|Example):)", text, re.MULTILINE)
    assert opening is not None
    own = {
        name: entry
        for entry, name in re.findall(r"( {4}(\w+):.*\n(?: {8}.*\n)*)", opening[1] or "")
    }
    names = inspect.signature(function).parameters
    described = {name: _entry(name, words) for name, words in _ARGUMENTS.items()} | own
    section = "Args:\n" + "".join(described.get(name, "") for name in names)
    if "options" in names:
        section += "\nOptions:\n" + "".join(_entry(*option) for option in _OPTIONS.items())
    function.__doc__ = f"{text[: opening.start()]}{section}\n{text[opening.end() :]}".rstrip()
    return function
