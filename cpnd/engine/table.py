"""A dictionary for integers that come in runs."""

from typing import Any


class Table:
    """It remembers its last look-up, which spares compiled code a Python integer and a hash.

    Only the engine's own turn may call `get`. Anyone may read `by_key`.
    """

    def __init__(self) -> None:
        self.by_key: dict[int, Any] = {}
        self._key = -1
        self._value: Any = None

    def get(self, key: int) -> Any:
        """None if there is no entry. Keys are not negative."""
        if key != self._key:
            self._key, self._value = key, self.by_key.get(key)
        return self._value

    def put(self, key: int, value: Any) -> None:
        self.by_key[key] = value
        self._key, self._value = key, value

    def remove(self, key: int) -> None:
        self.by_key.pop(key, None)
        self._key, self._value = key, None
