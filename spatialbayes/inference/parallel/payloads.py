"""What many tasks share, in a form that travels to other processes."""

import io
import pickle
import uuid
from typing import Any

from spatialbayes.models.base import Specification, rebuilt

# A process pool sends the payload with every task, so the last common one is kept.
_LAST: dict[str, Any] = {}


class Payload[T]:
    """Packed at most once, and only if it leaves the process; unpacked on first use.

    A specification inside travels as what its factory was given, and is read again on arrival.
    """

    def __init__(self, content: T) -> None:
        self.token = uuid.uuid4().hex
        self._content: T | None = content
        self._packed: bytes | None = None

    def open(self, keep: bool = True) -> T:
        if self._content is None:
            assert self._packed is not None
            if not keep:
                return pickle.loads(self._packed)
            if self.token not in _LAST:
                _LAST.clear()
                _LAST[self.token] = pickle.loads(self._packed)
            self._content = _LAST[self.token]
        assert self._content is not None
        return self._content

    def __getstate__(self) -> dict[str, Any]:
        if self._packed is None:
            _Pickler(buffer := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(self._content)
            self._packed = buffer.getvalue()
        return {"token": self.token, "_content": None, "_packed": self._packed}

    def __dask_tokenize__(self) -> str:
        return self.token


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Specification):
            return rebuilt, (type(value), value.data, value.given, value.arguments, value.axes)
        return NotImplemented
