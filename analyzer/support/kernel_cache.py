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
    """None if no place can be written."""
    digest = hashlib.sha256()
    for place, folders, names in os.walk(_PACKAGE):  # Every run does this, and pathlib is slower.
        folders[:] = sorted(set(folders) - {"__pycache__"})
        for name in sorted(name for name in names if name.endswith(".py")):
            # An editor's lock may be a link to nothing.
            with suppress(OSError), open(f"{place}/{name}", "rb") as file:
                digest.update(file.read())
    users = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for base in filter(None, (os.environ.get("NUMBA_CACHE_DIR"), str(_PACKAGE / "__pycache__"), users)):
        found = Path(base, _PREFIX + digest.hexdigest()[:16])
        with suppress(OSError):
            if not found.is_dir():
                _remove_oldest(found.parent)
                found.mkdir(parents=True, exist_ok=True)
            if os.access(found, os.W_OK):
                return found
    return None


def _remove_oldest(base: Path) -> None:
    for old in sorted(base.glob(_PREFIX + "[0-9a-f]" * 16), key=os.path.getmtime)[:-_KEPT]:
        shutil.rmtree(old, ignore_errors=True)
