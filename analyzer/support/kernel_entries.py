"""An entry of the cache: one kernel, compiled for one mix of types.

Left to itself, numba trusts a damaged file, fails on a full disk, and lets two processes mix up their
entries. So it only ever sees a private temporary folder. Its files travel between that and the cache as one
zip archive, which has checksums and is replaced atomically.
"""

import hashlib
import sys
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba

from analyzer.support import kernel_cache
from analyzer.support.errors import InputError
from analyzer.support.files import atomic


def compile_cached(function: Callable[..., Any], signature: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Return the function compiled for `signature`, from the cache if it is there.

    It is not thread-safe. Any trouble with the cache only costs a compilation.
    """
    compiled = None
    if folder := kernel_cache.folder():
        # numba rejects another version's code by itself. With versions in the name, each keeps its entry.
        digest = hashlib.sha256(repr((signature, numba.__version__, sys.version)).encode()).hexdigest()[:16]
        entry = folder / f"{function.__module__}.{function.__name__}-{digest}.zip"
        with suppress(OSError, InputError), tempfile.TemporaryDirectory(dir=folder) as private:
            compiled = _caching_in(private, function, options)
            files = Path(compiled.stats.cache_path)
            _unpack(entry, files)
            compiled.compile(signature)
            if compiled.stats.cache_misses:
                _pack(files, entry)
    if compiled is None or not compiled.signatures:
        compiled = numba.njit(function, **options)
        compiled.compile(signature)
    compiled.disable_compile()
    return compiled


def _caching_in(folder: str, function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Return numba's dispatcher for the function, with its cache in `folder`."""
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = folder
    try:  # numba reads the setting as it makes the kernel, and never again.
        return numba.njit(function, cache=True, **options)
    finally:
        numba.config.CACHE_DIR = previous


def _unpack(entry: Path, folder: Path) -> None:
    try:
        with zipfile.ZipFile(entry) as archive:
            contents = {Path(name).name: archive.read(name) for name in archive.namelist()}
    except Exception:  # It is absent or damaged, and zipfile has no single error for that.
        return
    for name, content in contents.items():
        (folder / name).write_bytes(content)


def _pack(folder: Path, entry: Path) -> None:
    with atomic(entry) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for file in folder.iterdir():
            archive.writestr(file.name, file.read_bytes())
