"""Keeping what was computed from some factors, for as long as they are unchanged."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

from torch import Tensor

Value = TypeVar("Value")


class Cached(Generic[Value]):
    """One value. It knows its tensors by identity and by torch's count of writes, so it cannot go stale."""

    def __init__(self) -> None:
        self._tensors: Sequence[Tensor] = ()
        self._keys: list[tuple[int, int]] | None = None
        self._value: Value | None = None

    def get(self, tensors: Sequence[Tensor], compute: Callable[[], Value]) -> Value:
        keys = [(id(tensor), tensor._version) for tensor in tensors]
        if keys != self._keys or self._value is None:
            self._value = None  # so that the old one and the new are not held at once
            self._value, self._keys, self._tensors = compute(), keys, list(tensors)
        return self._value
