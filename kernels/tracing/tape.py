"""Records the ATen operations that a function runs on one example.

Tensors are named by their place in a storage, so views need no rules and writes through a view
land where they should. Recording is cheap enough to repeat at every call, which is how a changed
Python number or a replaced tensor can never meet a stale kernel. `make_fx` would add seconds of
imports to the first call.
"""

from __future__ import annotations

import contextlib
import enum
import math
import threading
from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from ..transfers import fetched, kept_copies, run_on_kept_copy
from . import origins, rules
from .loops import MOST_TERMS
from .shared_memory import SharedMemory, is_shared

# The position of the argument that may be a mask.
_SELECTING = {"index": 1, "index_put": 1, "_index_put_impl": 1, "masked_select": 1, "nonzero": 0}
_active = threading.local()


class View(NamedTuple):
    storage: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int
    dtype: torch.dtype


class Entry(NamedTuple):
    op: Any  # an ATen overload, or "input", "constant", "captured", "cut", "jet" or "partials"
    args: tuple[Any, ...]
    kwargs: tuple[tuple[str, Any], ...]
    results: tuple[View, ...]


class _Kind(enum.IntEnum):
    CONSTANT = 0  # known from the code alone, and written into the kernel
    CAPTURED = 1  # passed to the kernel at run time
    UNIFORM = 2  # computed in the kernel from the two above
    STATE = 3


def tensors_in(values: Any) -> list[Tensor]:
    if isinstance(values, Tensor):
        return [values]
    if isinstance(values, list | tuple):
        return [tensor for value in values for tensor in tensors_in(value)]
    return []


def views_in(value: Any) -> list[View]:
    if isinstance(value, View):
        return [value]
    return [view for item in value for view in views_in(item)] if isinstance(value, tuple) else []


def _bytes(tensor: Tensor) -> bytes:
    """In float64, and only one of them if all are the same."""
    data = tensor.detach().to("cpu", torch.float64, copy=True).numpy().tobytes()
    return data[:8] if data[8:] == data[:-8] else data


def _draws(op: Any, args: Any, kwargs: dict[str, Any]) -> bool:
    """Attention and recurrent layers count as random even when their dropout is zero."""
    if torch.Tag.nondeterministic_seeded not in op.tags:
        return False
    given = {each.name: each.default_value for each in op._schema.arguments}
    given |= dict(zip(given, args, strict=False)) | kwargs
    return given.get("dropout_p", given.get("dropout")) != 0


@cache
def _decompositions() -> Any:
    from torch._decomp import core_aten_decompositions

    return core_aten_decompositions()


@cache
def _is_composite(op: Any) -> bool:
    key = torch._C.DispatchKey.CompositeImplicitAutograd
    return rules.name_of(op) not in rules.RULES and op.has_kernel_for_dispatch_key(key)


class Tape(TorchDispatchMode):
    """What a function did. `obstacle` says why it cannot be fused, if it cannot."""

    def __init__(self, lines: origins.Origins) -> None:
        super().__init__()
        self.entries: list[Entry] = []
        self.outputs: tuple[View, ...] = ()
        self.captured: list[Tensor] = []
        self.obstacle: str | None = None
        # Whether the obstacle is a tensor with too many numbers for each state.
        self.is_too_large = False
        # The tensors that came from outside, and the values that left torch for Python.
        self.outside: list[Tensor] = []
        self.escaped: list[Tensor] = []
        self.uses_numpy = False
        # Whether autograd would treat a parameter otherwise than the captured tensors show.
        self.alters_gradients = False
        # What torch.distributions would have required to be true.
        self.checks: list[Tensor] = []
        # By entry: the user's line, and why it has no kernel, which counts only if it is needed.
        self._origins: dict[int, origins.Origin | None] = {}
        self._flaws: dict[int, str] = {}
        self._lines = lines
        self._storages: dict[int, int] = {}
        self._kinds: dict[int, _Kind] = {}
        self._foreign: set[int] = set()
        self._zeros: set[int] = set()
        # The constants on a GPU, by their entry. They come to the host together, at the end.
        self._unread: dict[int, Tensor] = {}
        # Holding every tensor keeps its id and its storage's address from being reused.
        self._seen: dict[int, tuple[Tensor, View]] = {}
        self._abandoned: list[torch.UntypedStorage] = []
        self._shared = SharedMemory()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Skipping would import Dynamo, which takes seconds.
        return False

    @staticmethod
    def current() -> Tape | None:
        return getattr(_active, "tape", None)

    @contextlib.contextmanager
    def as_current(self) -> Iterator[None]:
        outer, _active.tape = Tape.current(), self
        try:
            yield
        finally:
            _active.tape = outer

    @property
    def key(self) -> tuple[Any, ...]:
        """Equal for two tapes that make the same kernel."""
        return tuple(self.entries), self.outputs

    @property
    def fingerprint(self) -> tuple[Any, ...]:
        """Equal for two tapes that also captured the same tensors, with the same values."""
        values = kept_copies(self.captured + self.escaped)
        return self.key, tuple(map(id, self.outside)), *map(_bytes, values)

    @property
    def operations(self) -> set[str]:
        return {rules.name_of(entry.op) for entry in self.entries if not isinstance(entry.op, str)}

    @property
    def numbers(self) -> int:
        """How many its operations wrote."""
        operations = (entry for entry in self.entries if not isinstance(entry.op, str))
        return sum(math.prod(view.shape) for entry in operations for view in entry.results)

    @cached_property
    def needed(self) -> list[tuple[int, Entry]]:
        """The entries that the outputs depend on, with their positions. Checks are not among them."""
        storages, needed = {view.storage for view in self.outputs}, []
        for position, entry in reversed(list(enumerate(self.entries))):
            if any(view.storage in storages for view in entry.results):
                needed.append((position, entry))
                storages.update(view.storage for view in views_in((entry.args, entry.kwargs)))
        return needed[::-1]

    def located(self, reason: str, position: int) -> str:
        return origins.located(reason, self._origins.get(position))

    def finish(self, outputs: Any) -> None:
        self.outputs = self._frozen(tensors_in(outputs))
        self._require_unchanged(tensors_in(outputs) + self.captured)
        for place, value in zip(self._unread, fetched(self._unread.values()), strict=True):
            self.entries[place] = self.entries[place]._replace(args=(_bytes(value),))
        self._unread.clear()
        for position, _ in self.needed if self._flaws else ():
            if position in self._flaws and not self.obstacle:
                self.obstacle = self.located(self._flaws[position], position)
                sizes = (math.prod(view.shape) for view in self.entries[position].results)
                self.is_too_large = max(sizes, default=0) > MOST_TERMS

    def _flaw(self, reason: str) -> None:
        """Notes why the entry that comes next has no kernel."""
        self._flaws.setdefault(len(self.entries), reason)
        self._origins[len(self.entries)] = self._lines.current()

    def mark(self, op: str, args: Sequence[Tensor], results: Sequence[Tensor]) -> None:
        """Note a step that is not an ATen operation, and whose results depend on the state."""
        self.entries.append(Entry(op, self._frozen(args), (), self._written(results, _Kind.STATE)))

    def block(self, reason: str) -> None:
        self.obstacle = self.obstacle or origins.located(reason, self._lines.current())

    def _known_kind(self, tensor: Tensor) -> _Kind | None:
        # Tensors inside torch.func have no storage, and are treated as state.
        wrapped = torch._C._functorch.is_functorch_wrapped_tensor(tensor)
        return _Kind.STATE if wrapped else self._kinds.get(self._storage(tensor))

    def varies(self, value: Any) -> bool:
        """Whether it is a tensor that depends on the state."""
        is_plain = isinstance(value, Tensor) and value.layout == torch.strided
        return is_plain and self._known_kind(value) is _Kind.STATE

    def breaks_history(self, tensor: Tensor) -> None:
        """Notes that it is detached or written to, which matters if it comes from a parameter."""
        self.alters_gradients |= tensor.requires_grad and not self.varies(tensor)

    def leaves_torch(self, tensor: Tensor, how: str) -> None:
        kind = self._known_kind(tensor)
        if kind is _Kind.STATE:
            self.block(f"it branches on its data or turns it into Python numbers ({how})")
        elif kind is not _Kind.CONSTANT:
            self.escaped.append(tensor)

    def lends(self, tensor: Tensor, how: str) -> None:
        """Notes that foreign code gets at its memory."""
        self.leaves_torch(tensor, how)
        if self.varies(tensor):
            self.uses_numpy |= how in ("numpy", "__array__")
        else:
            self._shared.watch(self._storage(tensor), tensor)

    def loses_its_storage(self, tensor: Tensor) -> None:
        """Notes that its `.data` is about to be replaced, which the dispatcher does not see."""
        if torch._C._functorch.is_functorch_wrapped_tensor(tensor):
            return
        self._kind(tensor)
        self._before_write(tensor)
        self._abandoned.append(tensor.untyped_storage())
        self._seen.pop(id(tensor), None)

    def _require_unchanged(self, tensors: Sequence[Tensor]) -> None:
        if any(self._shared.has_changed(self._storage(tensor)) for tensor in tensors):
            self.block("it changes a tensor outside torch, as through NumPy")

    def _storage(self, tensor: Tensor) -> int:
        if seen := self._seen.get(id(tensor)):
            return seen[1].storage
        with torch._C.DisableTorchFunction():
            return self._storages.setdefault(tensor.untyped_storage()._cdata, len(self._storages))

    def _view(self, tensor: Tensor) -> View:
        offset = int(tensor.storage_offset())
        view = View(self._storage(tensor), tensor.shape, tensor.stride(), offset, tensor.dtype)
        self._seen[id(tensor)] = tensor, view
        return view

    def _written(self, tensors: Sequence[Tensor], kind: _Kind) -> tuple[View, ...]:
        views = tuple(map(self._view, tensors))
        for view in views:
            self._kinds[view.storage] = max(kind, self._kinds.get(view.storage, kind))
            if view.storage in self._shared:
                self._shared.accept(view.storage)
                if kind > _Kind.CAPTURED:
                    self.block("it writes to a tensor that shares its memory, as with NumPy")
        return views

    def _keep(self, tensor: Tensor, kind: _Kind) -> None:
        """Enter a value that does not depend on the state. Indices and masks are constants."""
        if is_shared(tensor):
            self._shared.watch(self._storage(tensor), tensor)
        if kind is _Kind.CONSTANT or not tensor.is_floating_point():
            if tensor.numel() > MOST_TERMS or tensor.is_complex():
                self._flaw(f"it uses a {tensor.dtype} constant of {tensor.numel()} entries")
            data = _bytes(tensor) if tensor.is_cpu and not tensor.is_complex() else b""
            if not (tensor.is_cpu or tensor.is_complex()):
                self._unread[len(self.entries)] = tensor
            self.entries.append(
                Entry("constant", (data,), (), self._written([tensor], _Kind.CONSTANT))
            )
        else:
            slot = len(self.captured)
            self.entries.append(Entry("captured", (slot,), (), self._written([tensor], kind)))
            self.captured.append(tensor)

    def _kind(self, tensor: Tensor) -> _Kind:
        storage = self._storage(tensor)
        if storage not in self._kinds or (
            storage in self._foreign and id(tensor) not in self._seen
        ):
            self._foreign.add(storage)
            self.outside.append(tensor)
            self._keep(tensor, _Kind.CAPTURED)
        return self._kinds[storage]

    def _frozen(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            if id(value) not in self._seen:
                self._kind(value)
                self._view(value)
            return self._seen[id(value)][1]
        if isinstance(value, float) and math.isnan(value):
            # Only as one object is it equal to itself in a key.
            return math.nan
        return tuple(map(self._frozen, value)) if isinstance(value, list | tuple) else value

    def _before_write(self, tensor: Tensor) -> None:
        storage = self._storage(tensor)
        for place, held in self._unread.items():
            if self._storage(held) == storage:
                self._unread[place] = held.clone()
        if storage in self._foreign:
            self.block("it writes to a tensor that it captures")
        else:
            self.breaks_history(tensor)
            self.captured = [
                held.clone() if self._storage(held) == storage else held for held in self.captured
            ]

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = rules.name_of(op)
        inputs = tensors_in((*args, *kwargs.values()))
        if any(tensor.layout != torch.strided or tensor._is_zerotensor() for tensor in inputs):
            self.block("it uses sparse tensors or forward-mode differentiation")
            self.outside += inputs
            return op(*args, **kwargs)
        if _is_composite(op):
            # Autograd takes these apart before they come here, except for inference tensors.
            with self:
                return op.decompose(*args, **kwargs)
        if name == "lift_fresh" and self._storage(args[0]) not in self._kinds:
            self._keep(args[0], _Kind.CONSTANT)
        kind = max(map(self._kind, inputs), default=_Kind.CONSTANT)
        if name == "_linalg_check_errors" and kind is _Kind.STATE:
            # The example is no real state, and a kernel gives NaN where this would raise.
            return None
        if op.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in op.tags:
            result = op(*args, **kwargs)
            if any(self._view(view).dtype != args[0].dtype for view in tensors_in(result)):
                self.block("it reinterprets a tensor's bits")
            return result
        if name in rules.SHAPE_ONLY:
            kind = _Kind.CONSTANT
        self._require_unchanged(inputs)
        if _draws(op, args, kwargs):
            self.block(f"it draws random numbers ({name})")
        if op._schema.is_mutable:
            self._before_write(kwargs.get("out", inputs[0]))
        elif kind is _Kind.STATE and name not in rules.RULES and op in _decompositions():
            with self:
                result = _decompositions()[op](*args, **kwargs)
            if result is not NotImplemented:
                return result
        result = run_on_kept_copy(op, args, kwargs)
        if isinstance(result, int | float | complex):
            for tensor in inputs:
                self.leaves_torch(tensor, "item" if name == "_local_scalar_dense" else name)
        else:
            self._enter(op, args, kwargs, tensors_in(result), kind)
        return result

    def _is_zeros(self, value: Any) -> bool:
        return isinstance(value, Tensor) and self._storage(value) in self._zeros

    def _enter(self, op: Any, args: Any, kwargs: Any, results: list[Tensor], kind: _Kind) -> None:
        name = rules.name_of(op)
        in_kernel = (
            kind is _Kind.STATE
            # Moving entries around in the kernel keeps known zeros known.
            or (kind is _Kind.UNIFORM and name in rules.RULES)
            or (kind is _Kind.CAPTURED and (name in rules.MOVES or op._schema.is_mutable))
            # So it does with the zero slope of a rounding, as over the sides of a box.
            or (kind is _Kind.CAPTURED and name in ("mul", "div") and self._is_zeros(args[0]))
        )
        if name == "zeros_like":
            self._zeros.add(self._storage(results[0]))
        if not in_kernel:
            for tensor in results:
                if "empty" in name:
                    tensor.zero_()
                self._keep(tensor, min(kind, _Kind.CAPTURED))
            if not results and kind is not _Kind.CONSTANT:
                self.escaped += tensors_in(args)
            return
        named = tuple((key, self._frozen(value)) for key, value in kwargs.items() if key != "out")
        entry = Entry(
            op, self._frozen(args), named, self._written(results, max(kind, _Kind.UNIFORM))
        )
        if name in _SELECTING and any(
            mask.dtype == torch.bool and self.varies(mask)
            for mask in tensors_in(args[_SELECTING[name]])
        ):
            self.block("it selects entries by a mask that depends on its data; use torch.where")
        elif name not in rules.RULES and torch.Tag.dynamic_output_shape in op.tags:
            # Python can read the shape, so it counts even if the entries are never used.
            self.block(f"the shape of its result of {name.strip('_')} depends on its data")
        elif name not in rules.RULES or any(tensor.is_complex() for tensor in results):
            self._flaw(f"it uses the operation {name.strip('_')}, which has no kernel")
        elif (size := max(map(Tensor.numel, results), default=0)) > MOST_TERMS:
            self._flaw(f"it makes {size} numbers from one state, more than {MOST_TERMS}")
        self._origins[len(self.entries)] = self._lines.current()
        self.entries.append(entry)
