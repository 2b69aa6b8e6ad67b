"""What the names in a user's function stood for when it was called."""

from __future__ import annotations

import contextlib
import functools
import types
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from torch import Tensor

_PACKAGE = __name__.partition(".")[0]
# A function may capture a whole data set. What is not reached is still noticed if it changes.
_MOST_PLACES = 20_000
_MISSING = object()


class _Slot(NamedTuple):
    """A closure's cell, or an entry of a list or a dictionary."""

    holder: Any
    key: Any = None

    def read(self) -> Any:
        try:
            is_cell = isinstance(self.holder, types.CellType)
            return self.holder.cell_contents if is_cell else self.holder[self.key]
        except (LookupError, ValueError):
            return _MISSING

    def write(self, value: Any) -> None:
        if isinstance(self.holder, types.CellType):
            self.holder.cell_contents = value
        else:
            self.holder[self.key] = value


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return set(code.co_names).union(*inner)


def _within(thing: Any) -> tuple[Iterable[_Slot], Iterable[Any]]:
    """The places in it that can be bound anew, and the other things that it leads to."""
    if isinstance(thing, types.FunctionType):
        is_library = (thing.__module__ or "").partition(".")[0] in (_PACKAGE, "torch")
        names = () if is_library else sorted(_names(thing.__code__) & thing.__globals__.keys())
        cells = map(_Slot, thing.__closure__ or ())
        return [
            *cells,
            *(_Slot(thing.__globals__, name) for name in names),
        ], thing.__defaults__ or ()
    if isinstance(thing, types.MethodType):
        return (), (thing.__self__, thing.__func__)
    if isinstance(thing, functools.partial):
        return (), (thing.func, thing.args, thing.keywords)
    if isinstance(thing, list | dict):
        keys = range(len(thing)) if isinstance(thing, list) else thing
        return (_Slot(thing, key) for key in keys), ()
    if isinstance(thing, tuple):
        return (), thing
    if isinstance(thing, Tensor | type | types.ModuleType):
        return (), ()
    if type(thing).__module__.partition(".")[0] == _PACKAGE:
        return (), filter(callable, getattr(thing, "__dict__", {}).values())
    return (), [getattr(thing, "__dict__", None)]


class Bindings:
    """A gradient calls the functions later, when a loop may have given their variables other values."""

    def __init__(self, functions: Iterable[Any]) -> None:
        self._bound: list[tuple[_Slot, Any]] = []
        pending, seen = deque(functions), dict[int, Any]()
        while pending and len(self._bound) < _MOST_PLACES:
            if id(thing := pending.popleft()) not in seen:
                seen[id(thing)] = thing
                places, others = _within(thing)
                pending.extend(others)
                for place, _ in zip(places, range(_MOST_PLACES // 10), strict=False):
                    self._bound.append((place, value := place.read()))
                    pending.append(value)

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        with contextlib.ExitStack() as undo:
            for place, old in self._bound:
                if (now := place.read()) is not old and now is not _MISSING and old is not _MISSING:
                    place.write(old)
                    undo.callback(place.write, now)
            yield
