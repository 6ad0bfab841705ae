"""Identifies this copy of the package by its source, since two installs from git may share a version."""

import hashlib
from pathlib import Path

from analyzer.version import __version__


def _digest() -> str:
    files = sorted(Path(__file__).parent.parent.rglob("*.py"), key=Path.as_posix)
    return hashlib.sha1(b"".join(file.read_bytes().replace(b"\r", b"") for file in files)).hexdigest()[:8]


BUILD = f"{__version__} (build {_digest()})"
