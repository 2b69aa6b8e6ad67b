"""Records the ATen operations that a function runs on one example.

Tensors are named by their place in a storage, so views need no rules and writes through a view
land where they should. Recording is cheap enough to repeat at every call, which is how a changed
Python number or a replaced tensor can never meet a stale kernel. `make_fx` would add seconds of
imports to the first call.
"""

from __future__ import annotations

import enum
import threading
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from ..transfers import fetched, kept_copies, run_on_kept_copy
from . import rules

_LARGEST_CONSTANT = 2**16
_active = threading.local()


class View(NamedTuple):
    storage: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int
    dtype: torch.dtype


class Entry(NamedTuple):
    op: Any  # an ATen overload, or one of "input", "constant", "captured", "cut" and "jet"
    args: tuple[Any, ...]
    kwargs: tuple[tuple[str, Any], ...]
    results: tuple[View, ...]


class _Kind(enum.IntEnum):
    CONSTANT = 0  # known from the code alone, and written into the kernel
    CAPTURED = 1  # passed to the kernel at run time
    UNIFORM = 2  # computed in the kernel from the two above
    STATE = 3


def _tensors(values: Any) -> list[Tensor]:
    if isinstance(values, Tensor):
        return [values]
    if isinstance(values, list | tuple):
        return [tensor for value in values for tensor in _tensors(value)]
    return []


def _bytes(tensor: Tensor) -> bytes:
    return tensor.detach().to("cpu", torch.float64).numpy().tobytes()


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

    def __init__(self) -> None:
        super().__init__()
        self.entries: list[Entry] = []
        self.outputs: tuple[View, ...] = ()
        self.captured: list[Tensor] = []
        self.obstacle: str | None = None
        # The tensors that came from outside, and the values that left torch for Python.
        self.outside: list[Tensor] = []
        self.escaped: list[Tensor] = []
        self.uses_numpy = False
        self._storages: dict[int, int] = {}
        self._kinds: dict[int, _Kind] = {}
        self._foreign: set[int] = set()
        # The constants on a GPU, by their entry. They come to the host together, at the end.
        self._unread: dict[int, Tensor] = {}
        # Holding every tensor keeps its id and its storage's address from being reused.
        self._seen: dict[int, tuple[Tensor, View]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Skipping would import Dynamo, which takes seconds.
        return False

    @staticmethod
    def current() -> Tape | None:
        return getattr(_active, "tape", None)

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

    def mark(self, op: str, args: Sequence[Tensor], results: Sequence[Tensor]) -> None:
        """Note a step that is not an ATen operation, and whose results depend on the state."""
        self.entries.append(Entry(op, self._frozen(args), (), self._written(results, _Kind.STATE)))

    def block(self, reason: str) -> None:
        self.obstacle = self.obstacle or reason

    def leaves_torch(self, tensor: Tensor, how: str) -> None:
        # Tensors inside torch.func have no storage, and are treated as state.
        wrapped = torch._C._functorch.is_functorch_wrapped_tensor(tensor)
        kind = _Kind.STATE if wrapped else self._kinds.get(self._storage(tensor))
        if kind is _Kind.STATE:
            self.uses_numpy |= how in ("numpy", "__array__")
            self.block(f"it branches on its data or turns it into Python numbers ({how})")
        elif kind is not _Kind.CONSTANT:
            self.escaped.append(tensor)

    def _storage(self, tensor: Tensor) -> int:
        if seen := self._seen.get(id(tensor)):
            return seen[1].storage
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
        return views

    def _keep(self, tensor: Tensor, kind: _Kind) -> None:
        """Enter a value that does not depend on the state. Indices and masks are constants."""
        if kind is _Kind.CONSTANT or not tensor.is_floating_point():
            if tensor.numel() > _LARGEST_CONSTANT or tensor.is_complex():
                self.block(f"it uses a {tensor.dtype} constant of {tensor.numel()} entries")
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

    def read_constants(self) -> None:
        for place, value in zip(self._unread, fetched(self._unread.values()), strict=True):
            self.entries[place] = self.entries[place]._replace(args=(_bytes(value),))
        self._unread.clear()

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
        return tuple(map(self._frozen, value)) if isinstance(value, list | tuple) else value

    def _before_write(self, tensor: Tensor) -> None:
        storage = self._storage(tensor)
        for place, held in self._unread.items():
            if self._storage(held) == storage:
                self._unread[place] = held.clone()
        if storage in self._foreign:
            self.block("it writes to a tensor that it captures")
        else:
            self.captured = [
                held.clone() if self._storage(held) == storage else held for held in self.captured
            ]

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = rules.name_of(op)
        inputs = _tensors((*args, *kwargs.values()))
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
        if name == "_local_scalar_dense":
            self.leaves_torch(args[0], "item")
            return op(*args, **kwargs)
        if op.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in op.tags:
            result = op(*args, **kwargs)
            if any(self._view(view).dtype != args[0].dtype for view in _tensors(result)):
                self.block("it reinterprets a tensor's bits")
            return result
        if name in rules.SHAPE_ONLY:
            kind = _Kind.CONSTANT
        if torch.Tag.nondeterministic_seeded in op.tags:
            self.block(f"it draws random numbers ({name})")
        if op._schema.is_mutable:
            self._before_write(kwargs.get("out", inputs[0]))
        elif kind is _Kind.STATE and name not in rules.RULES and op in _decompositions():
            with self:
                result = _decompositions()[op](*args, **kwargs)
            if result is not NotImplemented:
                return result
        result = run_on_kept_copy(op, args, kwargs)
        self._enter(op, args, kwargs, _tensors(result), kind)
        return result

    def _enter(self, op: Any, args: Any, kwargs: Any, results: list[Tensor], kind: _Kind) -> None:
        name = rules.name_of(op)
        in_kernel = (
            kind is _Kind.STATE
            # Moving entries around in the kernel keeps known zeros known.
            or (kind is _Kind.UNIFORM and name in rules.RULES)
            or (kind is _Kind.CAPTURED and (name in rules.MOVES or op._schema.is_mutable))
        )
        if not in_kernel:
            for tensor in results:
                if "empty" in name:
                    tensor.zero_()
                self._keep(tensor, min(kind, _Kind.CAPTURED))
            if not results and kind is not _Kind.CONSTANT:
                self.escaped += _tensors(args)
            return
        if name not in rules.RULES or any(tensor.is_complex() for tensor in results):
            self.block(f"it uses the operation {name}, which has no kernel")
        named = tuple((key, self._frozen(value)) for key, value in kwargs.items() if key != "out")
        written = self._written(results, max(kind, _Kind.UNIFORM))
        self.entries.append(Entry(op, self._frozen(args), named, written))


class _ExitGuard(TorchFunctionMode):
    """Sees the ways out of torch that bypass the dispatcher."""

    _EXITS = frozenset("numpy __array__ __dlpack__ tolist item __float__ __int__ __bool__".split())
    _BUILDERS = frozenset({"tensor", "as_tensor", "asarray", "new_tensor"})

    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self._tape = tape

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in self._EXITS:
            self._tape.leaves_torch(args[0], name)
        elif name in self._BUILDERS:
            for tensor in _tensors([arg for arg in args if isinstance(arg, list | tuple)]):
                self._tape.leaves_torch(tensor, f"torch.{name} of a list")
        return func(*args, **(kwargs or {}))


def record(function: Callable[..., Any], *examples: Tensor) -> Tape:
    """Run `function`, which returns one tensor or a sequence of them, on copies of `examples`."""
    tape, outer = Tape(), Tape.current()
    inputs = [example.detach().clone(memory_format=torch.contiguous_format) for example in examples]
    tape.mark("input", (), inputs)
    _active.tape = tape
    try:
        with _ExitGuard(tape), tape:
            outputs = function(*inputs)
    finally:
        _active.tape = outer
    tape.outputs = tape._frozen(_tensors(outputs))
    tape.read_constants()
    return tape
