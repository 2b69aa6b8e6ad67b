"""The user's functions, found out once and then called in one way: from (K, d) to (K, n)."""

from __future__ import annotations

import contextlib
import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..kernels import Tape, UsingKeptCopies, beat, kept_copies, record, through_a_kernel
from . import arguments
from .branches import for_each_state
from .modes import Refusals, Tolerant
from .precision import EPSILON
from .trial_states import trial_states
from .warning import quietly

Function = Callable[[Tensor], Tensor]
# A larger batch goes in pieces, each of a tenth of a second or so, with a heartbeat between them.
_NUMBERS_AT_ONCE = 2**25
# From so many numbers for a state, and for a batch, a kernel repays its tracing. Surveys have
# such batches, on the host and in float64.
_LARGE_FUNCTION, _LARGE_BATCH = 2**11, 2**23
# Those sizes hold up to so many operations. More take longer to trace, and those of a matrix's
# factor also write far more numbers than torch's own routine does.
_USUAL_OPERATIONS = 64
# A coordinate for when any will do. It lies inside the usual domains, such as the unit interval.
_STAND_IN = 0.75
# A function that changes with each call is given so many to repeat its values.
_MOST_CALLS = 256
_HOW_TO_WRITE = (
    "Write it with torch operations for a batch of states of shape (..., d): x[..., 0] for a "
    "coordinate, x.sum(-1) for a sum, torch.cos for np.cos or math.cos, torch.stack([a, b], -1) "
    "for a vector, torch.tensor around a NumPy array, and torch.where for a branch"
)


def gradient(function: Function, x: Tensor) -> Tensor:
    """∇ of a function from (K, d) to one number for each state, by autograd."""
    keep = torch.is_grad_enabled()
    with torch.enable_grad():
        y = x if keep and x.requires_grad else x.detach().requires_grad_()
        total = function(y).sum()
        if not total.requires_grad:
            return torch.zeros_like(x)
        return torch.autograd.grad(total, y, create_graph=keep, materialize_grads=True)[0]


class _Misbehaves(ValueError):
    """The function ran, but is not one of each state."""


class UserFunction:
    """`function`, once `adapted` has found how to call it. `shape` is that of one state's value.

    Outside a kernel, `function` never sees a state that is not finite. The value is NaN there, and
    at states that it refuses by raising, as a distribution does outside its support.
    """

    # Until the function has been recorded.
    leaves_torch, _most_states, _numbers, _large_batch = False, 2**62, 0, _LARGE_BATCH
    _has_run = False
    # A state that it has accepted. Systems that were pickled by a release may lack it.
    _example: Tensor | None = None
    # Why it cannot be fused, if its own operations show that.
    obstacle: str | None = None
    is_too_large = False

    # What it was seen to capture, so that what lies on a GPU can come to the host in one copy.
    _captured: Sequence[Tensor] | None = None

    def __init__(self, name: str, function: Any) -> None:
        self.name, self.function = name, function
        # Whether it always needs `Tolerant`, and the kinds of state for which it has needed it.
        self._tolerant = False
        self._failed_on: set[tuple[torch.dtype, torch.device]] = set()
        self._batched: Callable[[Tensor], Any] = function

    @classmethod
    def adapted(cls, name: str, function: Any, states: Tensor) -> UserFunction:
        """Tries it on `states`, which are float64."""
        arguments.function(name, function)
        adapted = cls(name, function)
        adapted._try_on(states)
        return adapted

    def _try_on(self, states: Tensor) -> None:
        if isinstance(function := self.function, torch.nn.Module):
            kept_copies([*function.parameters(), *function.buffers()])
        states = _not_square(states)
        # What torch and NumPy say of a calling convention that is only being tried is noise.
        with quietly():
            self.shape, states = self._accepted(states)
            self._has_run, self._example = True, states[:1].detach().clone()
            tape = record(self, states[:1])
            if not self._is_ours and any(tensor.is_floating_point() for tensor in tape.outside):
                self._tolerant = self._slopes_need_casts()
        if tape.uses_numpy:
            raise TypeError(f"{self.name} passes its argument to NumPy. {_HOW_TO_WRITE}")
        self._tolerant |= any(tensor.is_inference() for tensor in tape.outside) or any(
            view.dtype in (torch.float32, torch.float16, torch.bfloat16)
            for entry in tape.entries
            for view in entry.results
            if not isinstance(entry.op, str)
        )
        self._captured = [t for t in tape.outside if t.is_leaf and t.layout == torch.strided]
        self.size = math.prod(self.shape)
        self.obstacle, self.operations = tape.obstacle, tape.operations
        self.leaves_torch, self.is_too_large = tape.obstacle is not None, tape.is_too_large
        self._numbers = tape.numbers
        self._large_batch = _LARGE_BATCH * max(1, len(tape.entries) // _USUAL_OPERATIONS) ** 2
        self._most_states = max(1, _NUMBERS_AT_ONCE // max(self._numbers, 1))

    @property
    def _is_ours(self) -> bool:
        """The package's own networks need no trials."""
        return getattr(self.function, "acts_on_each_state", False)

    def _accepted(self, states: Tensor) -> tuple[tuple[int, ...], Tensor]:
        """The shape of a value, from these states or from others that it does not refuse."""
        try:
            return self._choose_convention(states), states
        except ValueError as error:
            if isinstance(error.__cause__, _Misbehaves):
                raise
            for others in map(_not_square, trial_states(states)):
                with contextlib.suppress(ValueError, TypeError):
                    return self._choose_convention(others), others
            raise

    def _slopes_need_casts(self) -> bool:
        """Some operations mix precisions in their value, and refuse to in their derivative."""

        def has_slopes() -> bool:
            assert self._example is not None
            try:
                for dtype in (torch.float32, torch.float64):
                    gradient(self._at_once, self._example.to(dtype))
            except Exception:  # It is the user's code, and may raise anything.
                return False
            return True

        if has_slopes():
            return False
        self._tolerant = True
        return has_slopes()

    def _choose_convention(self, states: Tensor) -> tuple[int, ...]:
        function, problems = self.function, []
        conventions: list[Callable[[Tensor], Any]] = [
            function,
            lambda x: _quietly_for_each(function, x),
            lambda x: _quietly_for_each(lambda state: function(state[None])[0], x),
        ]
        for self._batched in conventions:
            self._failed_on.clear()
            try:
                together = self._settled(states)
                if together.shape[:1] != (len(states),):
                    raise _Misbehaves(
                        f"states of shape {tuple(states.shape)} gave shape {tuple(together.shape)}"
                    )
                if not self._is_ours:
                    alone = torch.cat([self(state[None]) for state in states])
                    if not _close(together.reshape(alone.shape), alone):
                        raise _Misbehaves(
                            "its value for one state depends on the others, or on chance"
                        )
                return tuple(together.shape[1:])
            except Exception as error:  # It is the user's code, and may raise anything.
                problems.append(error)
        kind = TypeError if isinstance(problems[0], TypeError) else ValueError
        cause = "" if isinstance(problems[0], _Misbehaves) else f"{type(problems[0]).__name__}: "
        raise kind(
            f"{self.name} must be a function of states of size {states.shape[1]}, but "
            f"{cause}{problems[0]}. {_HOW_TO_WRITE}"
        ) from problems[0]

    def _settled(self, states: Tensor) -> Tensor:
        """Its values once they repeat: spectral normalisation sharpens its estimate at each call."""
        values = self._values(states)
        for _ in range(0 if self._is_ours else _MOST_CALLS):
            earlier, values = values, self._values(states)
            if torch.allclose(values, earlier, EPSILON, 0, equal_nan=True):
                break
        return values

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_captured": None}

    def copy(self) -> UserFunction:
        """The same under a new identity."""
        other = copy.copy(self)
        other._captured = self._captured
        return other

    def _is_refusal(self, error: Exception, x: Tensor) -> bool:
        """Whether the values of `x` are to blame: with others in their place, it does not fail."""
        if not self._has_run or isinstance(error, MemoryError | Warning):
            return False
        if self._example is None:
            return type(error) in (ValueError, torch.linalg.LinAlgError)
        try:
            self._at_once(self._with_example(x))
        except Exception:  # It is the user's code, and may raise anything.
            return False
        return True

    def _with_example(self, x: Tensor) -> Tensor:
        """A copy of `x` with the example in each row. Neither autograd nor a tape sees the change."""
        assert self._example is not None
        x = x.clone()
        with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():
            x.detach().copy_(self._example)
        return x

    def _values(self, x: Tensor) -> Tensor:
        try:
            return self._at_once(x)
        except Exception as error:
            if Tape.current() is not None and self._example is not None:
                # A tape records operations, whatever their values.
                return self._at_once(self._with_example(x))
            if Tape.current() is not None or not self._is_refusal(error, x):
                raise
        beat()
        if len(x) == 1:
            return x.new_full((1, *self.shape), math.nan)
        with Refusals(len(x)) as refusals, contextlib.suppress(Exception):
            self._at_once(x)
        if (valid := refusals.valid) is None:
            return torch.cat([self._values(half) for half in x.chunk(2)])
        values = x.new_full((len(x), *self.shape), math.nan)
        return values.index_put((valid,), self._values(x[valid])) if valid.any() else values

    def _at_once(self, x: Tensor) -> Tensor:
        if not (x.is_cpu and torch.cuda.is_initialized()):
            return self._evaluated(x)
        if self._captured is not None and all(tensor.is_cpu for tensor in self._captured):
            return self._evaluated(x)
        kept_copies(self._captured or ())
        # A tape uses the kept copies by itself, and has to see the tensors that they stand for.
        with contextlib.nullcontext() if Tape.current() else UsingKeptCopies():
            return self._evaluated(x)

    def _evaluated(self, x: Tensor) -> Tensor:
        value = None
        if not self._tolerant and (x.dtype, x.device) not in self._failed_on:
            try:
                # The copy protects the state from a function that writes to its argument.
                value = self._batched(x.clone())
            except (RuntimeError, TypeError):
                value = None
        if value is None:
            keep = torch.is_grad_enabled()
            with torch.enable_grad(), Tolerant(x):
                value = self._batched(x.clone())
            value = value.detach() if isinstance(value, Tensor) and not keep else value
            self._failed_on.add((x.dtype, x.device))
        if isinstance(value, int | float):
            return x.new_full((len(x),), value)
        if not isinstance(value, Tensor) or value.is_complex():
            raise TypeError(
                f"it returned {getattr(value, 'dtype', type(value).__name__)}, not a real tensor"
            )
        return value.to(x)

    def __call__(self, x: Tensor) -> Tensor:
        if self.is_large(x) and (fused := through_a_kernel(self._eagerly, x)) is not None:
            return fused.where(x.isfinite().all(1, keepdim=True), math.nan)
        return self._eagerly(x)

    def is_large(self, x: Tensor) -> bool:
        """Whether a kernel would repay its tracing in one call."""
        if self._numbers < _LARGE_FUNCTION or self._numbers * len(x) < self._large_batch:
            return False
        return x.is_cpu and x.dtype == torch.float64 and not (self.leaves_torch or Tape.current())

    def _eagerly(self, x: Tensor) -> Tensor:
        beat()
        if Tape.current() is not None and not self.leaves_torch:
            return self._values(x).reshape(len(x), -1)
        if x.is_cpu and len(x) > self._most_states:
            return torch.cat([self._eagerly(piece) for piece in x.split(self._most_states)])
        if x.is_cpu and Tape.current() is None and math.isfinite(x.detach().sum()):
            return self._values(x).reshape(len(x), -1)
        # Some of torch's own operations index with their input, and crash the process on NaN.
        finite = x.isfinite().all(1, keepdim=True)
        return self._values(x.where(finite, _STAND_IN)).reshape(len(x), -1).where(finite, math.nan)

    def require_shape(self, shapes: Sequence[tuple[int, ...]], expected: str) -> None:
        if self.shape not in shapes:
            found = ", ".join(["...", *map(str, self.shape)])
            raise ValueError(f"{self.name} must return shape {expected}, found ({found})")

    def require_gradient(self, states: Tensor) -> None:
        """A value that passed through a Python number is silently missing from the gradient."""
        if not self.leaves_torch or self.is_too_large:
            return
        # Long enough to show through float32, which a tensor made from Python numbers has.
        step = 1e-3 * states * torch.linspace(1, 2, states.shape[1], dtype=states.dtype)
        expected, finer = (
            (self(states + h * step) - self(states - h * step)).sum(1) / (2 * h) for h in (1, 0.3)
        )
        with quietly():
            found = (gradient(self, states) * step).sum(1)
        # At a scale that is not the function's own, the differences do not agree with each other.
        telling = torch.isclose(expected, finer, 3e-3, 0) & expected.isfinite() & (expected != 0)
        if (telling & ~torch.isclose(found, expected, 3e-2, 0)).sum() > 1:
            raise TypeError(f"autograd cannot follow {self.name}. {_HOW_TO_WRITE}")


def vector_shapes(size: int) -> list[tuple[int, ...]]:
    """For `require_shape`: a vector of one entry may come without its axis."""
    return [(1,), ()] if size == 1 else [(size,)]


def _not_square(states: Tensor) -> Tensor:
    """With as many states as coordinates, x[0] would pass for x[..., 0]."""
    return states[:-1] if len(states) == states.shape[1] else states


def _quietly_for_each(function: Callable[[Tensor], Any], x: Tensor) -> Tensor:
    """The user did not ask for vmap, and a kernel does not take the slow ways that it warns of."""
    with quietly("There is a performance drop"):
        return for_each_state(function, x)


def _close(a: Tensor, b: Tensor) -> bool:
    typical = b.abs().nan_to_num(0, 0, 0).amax(1, keepdim=True)
    typical = typical + typical.median()
    return bool(
        (torch.isclose(a, b, 1e-5, 0, equal_nan=True) | ((a - b).abs() <= 1e-6 * typical)).all()
    )


def fingerprint(function: Callable[[Tensor], Sequence[Tensor]], states: Tensor) -> tuple[Any, Tape]:
    """A value that changes whenever `function` does, even through a captured Python number."""
    tape = record(function, states.new_full((1, states.shape[1]), _STAND_IN))
    if tape.obstacle is None:
        return tape.fingerprint, tape
    values = [value.cpu().numpy().tobytes() for value in function(states[:64])]
    return (tape.fingerprint, values), tape
