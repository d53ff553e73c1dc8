"""Numba's cache on disk, made so that a fault in it costs a compilation and nothing more."""

from __future__ import annotations

import contextlib
import hashlib
import pickle
from collections.abc import Callable
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.serialize import dumps


class ForgivingCache(FunctionCache):
    """Treats an entry that cannot be read as absent, and goes without one that cannot be saved."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        files: Any = vars(self)["_cache_file"]
        self._cache_file: Any = CheckedFiles(files, self._impl.locator.get_source_stamp())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling damaged bytes can raise anything.
            # Saving reads the index first, so a damaged one would never be replaced.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


class CheckedFiles:
    """Numba's files, with a checksum and a label on each entry.

    Damaged machine code may still unpickle, and then crash the process. And Numba writes its index
    before the entry, so a disk that fills in between leaves it pointing at some older entry.
    """

    def __init__(self, files: Any, source_stamp: Any) -> None:
        self.files = files
        self.source_stamp = source_stamp

    def save(self, key: Any, data: Any) -> None:
        payload = dumps((self.source_stamp, key, data))
        self.files.save(key, (hashlib.sha256(payload).digest(), payload))

    def load(self, key: Any) -> Any:
        entry = self.files.load(key)
        if entry is None:
            return None
        checksum, payload = entry
        if checksum != hashlib.sha256(payload).digest():
            return None
        source_stamp, saved_key, data = pickle.loads(payload)
        return data if (source_stamp, saved_key) == (self.source_stamp, key) else None

    def flush(self) -> None:
        self.files.flush()
