"""Compiled kernels on disk, in the folder that numba picks."""

import hashlib
import pickle
import sys
from typing import Any

import numba
from numba.core import caching
from numba.core.runtime import rtsys

from analyzer.support.compiling import workers


class _Entries(caching.IndexDataCacheFile):
    """One file for each mix of types, which says itself what it holds.

    numba writes an index and then a numbered file. Another process, or an end between the two, can leave the
    index pointing at the code for other types or for an older source.
    """

    def _path(self, key: Any) -> str:
        digest = hashlib.sha1(repr((numba.__version__, sys.implementation.cache_tag, key[:2])).encode())
        return str(self._data_path(f"{self._index_name.rpartition('-')[0]}.{digest.hexdigest()[:16]}.nbc"))

    def save(self, key: Any, data: Any) -> None:
        with self._open_for_write(self._path(key)) as file:
            file.write(self._dump((self._source_stamp, key)) + self._dump(data))

    def load(self, key: Any) -> Any:
        with open(self._path(key), "rb") as file:
            return pickle.load(file) if pickle.load(file) == (self._source_stamp, key) else None


class Cache(caching.FunctionCache):
    """Its failures (a full disk, a damaged entry) cost a compilation and nothing more."""

    also_depends_on = b""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _Entries

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return (*super()._index_key(signature, codegen), self.also_depends_on)

    def load_overload(self, signature: Any, context: Any) -> Any:
        name = f"{self._py_func.__module__}.{self._py_func.__qualname__}"
        workers.note_call(name)
        found = self._load(signature, context)
        if found is None and self._enabled and workers.wait_for(name):
            return self._load(signature, context)
        return found

    def _load(self, signature: Any, context: Any) -> Any:
        try:
            if not hasattr(self, "_load_overload"):
                return super().load_overload(signature, context)
            # numba would first import its whole compiler, for 0.2 s. Compiled code needs only the runtime.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:
            return None

    def save_overload(self, *args: Any) -> None:
        try:
            super().save_overload(*args)
        except Exception:
            self.disable()
