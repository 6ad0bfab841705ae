"""Where compiled kernels are kept.

numba notices an edit only to the file that defines a kernel, and not to the steps and constants that it takes
from other files. So each state of the whole package has a folder of its own.
"""

import hashlib
import os
import shutil
from contextlib import suppress
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent
_PREFIX = "ipa-analyzer-"
_KEPT = 4
"""Folders of other versions stay up to this number, since several installs may share a cache."""


@cache
def folder() -> Path | None:
    """Return the cache's folder for today's source, or None if no place can be written."""
    name = _PREFIX + _source_digest()
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for base in filter(None, (os.environ.get("NUMBA_CACHE_DIR"), str(_PACKAGE / "__pycache__"), user_cache)):
        candidate = Path(base, name)
        with suppress(OSError):
            if not candidate.is_dir():
                _remove_oldest(candidate.parent)
                candidate.mkdir(parents=True, exist_ok=True)
            if os.access(candidate, os.W_OK):
                return candidate
    return None


def _source_digest() -> str:
    digest = hashlib.sha256()
    for parent, folders, names in os.walk(_PACKAGE):  # Every run does this, and pathlib is slower.
        folders[:] = sorted(set(folders) - {"__pycache__"})
        for name in sorted(name for name in names if name.endswith(".py")):
            # An editor's lock file may be a broken link.
            with suppress(OSError), open(f"{parent}/{name}", "rb") as file:
                digest.update(file.read())
    return digest.hexdigest()[:16]


def _remove_oldest(base: Path) -> None:
    for old in sorted(base.glob(_PREFIX + "[0-9a-f]" * 16), key=os.path.getmtime)[:-_KEPT]:
        shutil.rmtree(old, ignore_errors=True)
