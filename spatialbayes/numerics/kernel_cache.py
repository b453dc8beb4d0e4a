"""numba's disk cache, made so that damage or a race between processes costs only time."""

import pickle
import zlib
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys


class _CheckedFiles(IndexDataCacheFile):
    """Processes that compile at once can give two signatures one file, so each names its own."""

    def save(self, key: Any, data: Any) -> None:
        content = self._dump(data)
        super().save(key, (key, zlib.crc32(content), content))

    def load(self, key: Any) -> Any:
        if (found := super().load(key)) is None:
            return None
        own, checksum, content = found
        return pickle.loads(content) if (own, checksum) == (key, zlib.crc32(content)) else None


class KernelCache(FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _CheckedFiles

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # numba would first load its whole compiler, when only its runtime is needed.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # unpickling damaged bytes can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, data)
