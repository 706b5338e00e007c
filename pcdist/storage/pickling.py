"""Keeps what one process has cached, such as a client or a reader, from travelling to another."""

from functools import cached_property
from typing import Any


class CachesLocally:
    """A base class whose objects are pickled without the values of their cached properties."""

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }
