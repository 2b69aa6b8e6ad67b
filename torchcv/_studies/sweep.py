"""One call at many values of a parameter, each starting from the one before."""

from __future__ import annotations

import contextlib
import inspect
import traceback
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from torch import Tensor

from .._call import Call, Earlier, Options, Point
from .._foundation import arguments
from .._foundation.docstrings import with_shared_arguments
from .._foundation.entry import entry_point
from .._foundation.warning import warn
from .._results.combining import along, missing, moved
from .._results.digits import told_apart
from .._results.result import Estimate

# These are the sweep's own, and its calls get the others.
_OWN_OPTIONS = "previous", "log_dir", "log_step", "progress", "distributed"
_NOT_REACHED = "the sweep was interrupted before this point"


def _name_of_argument(make: Callable[[Tensor], Any]) -> str:
    with contextlib.suppress(TypeError, ValueError, StopIteration):
        first = next(iter(inspect.signature(make).parameters.values()))
        if first.kind is not first.VAR_POSITIONAL:
            return first.name
    return "value"


def _checked_values(values: Any) -> Tensor:
    if isinstance(values, Iterable) and not hasattr(values, "shape"):
        values = list(values)
    values = arguments.real_tensor("values", values)
    if not values.ndim or not len(values):
        raise ValueError(
            f"values must hold at least one value along a first axis, found shape {tuple(values.shape)}"
        )
    return values


class _SweptPoints:
    """`outcomes` has a result, or else the reason that there is none, for each point that was tried."""

    def __init__(
        self,
        call: Callable[..., Estimate],
        make: Callable[[Tensor], Any],
        values: Tensor,
        options: dict[str, Any],
    ) -> None:
        self._call, self._make, self._values, self._options = call, make, values, options
        self.name, self._previous = _name_of_argument(make), options.get("previous")
        self.labels = [f"at {self.name} = {text}: " for text in told_apart(values.tolist())]
        self.outcomes: dict[int, Estimate | str] = {}
        self.errors: list[BaseException] = []
        self._latest: Estimate | None = None
        self._is_interrupted = False

    def _start(self, number: int) -> Earlier | None:
        """An earlier sweep over as many values has a closer point than the last one."""
        previous = self._previous
        if (
            isinstance(previous, Estimate)
            and previous.axes
            and len(previous.value) == len(self._values)
        ):
            return Earlier.of(previous[number])
        return Earlier.of(previous if self._latest is None else self._latest)

    def _result(self, whole: Call, number: int, together: bool) -> Any:
        options = {k: v for k, v in self._options.items() if k not in _OWN_OPTIONS}
        if options.get("seed") is not None:
            options["seed"] = whole.part(number).seed
        if together:
            options["distributed"] = True
        point = Point(self.labels[number], whole.report, whole.device, self._start(number))
        # A view's place in its tensor would be part of each trace.
        made = self._make(self._values[number].clone())
        with point.current():
            result = self._call(*(made if isinstance(made, tuple) else [made]), **options)
        self._is_interrupted = any(each.interrupted for each in point.notices)
        return result

    def run(self, whole: Call, numbers: range, together: bool) -> None:
        """The processes work on each point `together`, or else each on points of its own."""
        for number in numbers:
            if self._is_interrupted:
                return
            whole.report.part(number, len(self._values) if together else numbers.stop)
            try:
                result = self._result(whole, number, together)
            except KeyboardInterrupt as error:
                if together:
                    raise
                self._is_interrupted = True
                self.errors.insert(0, error)
                return
            except Warning:
                raise
            except Exception as error:  # It is the user's code, and may raise anything.
                traceback.clear_frames(error.__traceback__)
                self.errors.append(error)
                self.outcomes[number] = f"there is no result, since {type(error).__name__}: {error}"
                continue
            if not isinstance(result, Estimate):
                raise TypeError(
                    f"call must return an Estimate, found {type(result).__name__}. Wrap it in a "
                    "function that picks one"
                )
            self.outcomes[number] = self._latest = result


def _joined(sweep: _SweptPoints, whole: Call, values: Tensor) -> Estimate:
    found = {n: each for n, each in sorted(sweep.outcomes.items()) if isinstance(each, Estimate)}
    if not found:
        raise sweep.errors[0] if sweep.errors else RuntimeError(sweep.outcomes[0])
    like, parts, warnings = next(iter(found.values())), [], []
    for number, label in enumerate(sweep.labels):
        each = sweep.outcomes.get(number, _NOT_REACHED)
        if isinstance(each, Estimate):
            own, first = ((tuple(r.value.shape), r.value.dtype) for r in (each, like))
            if own == first:
                parts.append(moved(each, like.value.device))
                continue
            each = f"the result must be like the first, which is {first}, found {own}"
        parts.append(missing(like, label + each))
        if each is not _NOT_REACHED:
            warnings.append(label + each)
    if left := len(values) - len(sweep.outcomes):
        warnings.append(f"interrupted: {left} of {len(values)} points have no result")
    whole.report.make_room()
    for message in warnings:
        warn(message)
    return along(parts, sweep.name, values)


@entry_point
@with_shared_arguments
def sweep(
    call: Callable[..., Estimate], make: Callable[[Tensor], Any], values: Any, **options: Any
) -> Estimate:
    """`call(*make(value), **options)` for each value, as one result with a new first axis.

    Each point meets its own tolerance within its own `max_seconds`, has a seed of its own, and starts
    from the one before. One that fails, or that Ctrl-C keeps from being reached, is NaN and comes with
    a warning. With `distributed=True` each process takes its share of the points, unless they have
    gradients: then all share the work on each.

    Args:
        call: such as `mobility`, or any function that returns an `Estimate`.
        make: from a value to a system, or to a tuple of the call's positional arguments. The value
            is a tensor, and as long as it stays one, nothing is compiled again. The name of this
            argument labels the axis.
        values: numbers, or a tensor whose rows are the values. It may require a gradient.

    Returns:
        An `Estimate` that prints as a table and plots as a curve. `result[i]` is point i.

    Example:
        >>> import math, torchcv as cv
        >>> def particle(friction):
        ...     return cv.Langevin(lambda q: -q[..., 0].cos(), 1, friction=friction, period=math.tau)
        >>> curve = cv.sweep(cv.mobility, particle, [1, 2], rtol=1e-3, seed=0)
        >>> print(f"{curve.value[0, 0, 0]:.2f}", curve.axes[0].name)
        0.48 friction
    """
    arguments.function("call", call)
    arguments.function("make", make)
    values = _checked_values(values)
    shared = {name: options[name] for name in Options.__annotations__ if name in options}
    # Without a seed the calls draw their own, and the sweep needs none.
    whole = Call.of(
        {**shared, "seed": 0 if shared.get("seed") is None else shared["seed"]}, "exact"
    )
    points, team = _SweptPoints(call, make, values, options), whole.team
    with contextlib.closing(whole.report), whole.report.showing():
        done, together = 0, team.size > 1
        # The first result says whether there are gradients, which cannot pass between processes.
        while together and done < len(values):
            points.run(whole, range(done, done + 1), together)
            latest, done = points.outcomes[done], done + 1
            together = not isinstance(latest, Estimate) or latest.value.requires_grad
        own = team.share(range(done, len(values)))
        points.run(whole, own, together=False)
        for theirs in team.gather({n: points.outcomes[n] for n in own if n in points.outcomes}):
            points.outcomes = theirs | points.outcomes
        result = _joined(points, whole, values)
        seconds = team.broadcast(whole.seconds)
        result = replace(result, settings={**result.settings, "seconds": seconds})
        whole.report.picture("sweep", result)
    return result
