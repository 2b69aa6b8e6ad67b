"""The disk cache of generated kernels. Any failure here costs a compilation and nothing more."""

from __future__ import annotations

import contextlib
import hashlib
import os
import secrets
from pathlib import Path

import platformdirs


def folder() -> Path:
    return Path(os.environ.get("TORCHCV_CACHE") or platformdirs.user_cache_dir("torchcv"))


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def write_atomically(path: Path, data: bytes, mode: int = 0o600) -> None:
    """Readers and other writers see the old file or the new one, never a part.

    The umask narrows `mode`. Machine code is the default, which nobody else may change.
    """
    temporary = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise


class CacheEntry:
    """`key` must hold all that its payload depends on."""

    def __init__(self, key: str) -> None:
        self._path = folder() / f"{digest(key)}.kernel"

    def _checksum(self, payload: bytes) -> bytes:
        return hashlib.sha256(self._path.name.encode() + payload).digest()

    def read(self) -> bytes | None:
        with contextlib.suppress(OSError):
            stored = self._path.read_bytes()
            if stored[:32] == self._checksum(stored[32:]):
                return stored[32:]
        return None

    def write(self, payload: bytes) -> None:
        with contextlib.suppress(OSError):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(self._path, self._checksum(payload) + payload)
