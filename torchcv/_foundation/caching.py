"""Caches that live and die with the value that they were computed for."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])
# Of each function. The least recently used goes first.
KEPT_RESULTS = 24


def cached_by(place: Callable[[Any], tuple[object, Hashable]]) -> Callable[[F], F]:
    """Like `lru_cache`. `place` maps the first argument to the cache's owner, and to a key."""

    def decorated(function: F) -> F:
        @wraps(function)
        def cached(first: Any, *others: Hashable) -> Any:
            owner, key = place(first)
            results = vars(owner).setdefault(function.__qualname__, {})
            key = key, *others
            results[key] = result = results.pop(key) if key in results else function(first, *others)
            if len(results) > KEPT_RESULTS:
                del results[next(iter(results))]
            return result

        return cast(F, cached)

    return decorated


def cached(function: F) -> F:
    """For as long as its first argument lives."""
    return cached_by(lambda first: (first, None))(function)
