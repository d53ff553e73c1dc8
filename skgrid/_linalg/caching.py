"""Results that are computed once, however many threads ask for them."""

from __future__ import annotations

import functools
import threading
from typing import Any, TypeVar

Result = TypeVar("Result")


class cached_property(functools.cached_property[Result]):
    """Has a lock for each object, so that threads wait for a result and do not compute it again.

    Python's own has one lock for all objects before 3.12, and none since.
    """

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        known = vars(instance)
        with _locks.setdefault((id(instance), self.attrname), threading.RLock()):
            try:
                if self.attrname not in known:
                    known[self.attrname] = self.func(instance)
            finally:
                _locks.pop((id(instance), self.attrname), None)
        return known[self.attrname]


_locks: dict[tuple[int, str | None], Any] = {}
"""They are kept out of the objects, which have to stay picklable."""
