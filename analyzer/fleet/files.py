"""The traces that the names, folders and globs of a command stand for."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path

from analyzer.importers.stored import dataset_parts
from analyzer.support import progress
from analyzer.support.errors import InputError
from analyzer.support.files import read_head

_NOT_TRACES = {".toml", ".md", ".html", ".png", ".svg", ".py", ".sh", ".part"}
_REPORT = re.compile(rb'\s*\{\s*"format": ?\d+,\s*"file":')


def find_files(patterns: Sequence[str]) -> list[Path]:
    """Files, all that lies under folders, and what globs match, each once. What matches nothing is kept, so
    that it is reported in its turn."""
    files: list[Path] = []
    for pattern in patterns:
        matches = [] if os.path.lexists(pattern) else sorted(glob.glob(pattern, recursive=True))
        for path in map(Path, matches or [pattern]):
            files += (_under(path) if os.path.isdir(path) else []) or [path]
    return list({os.path.abspath(file): file for file in files}.values())


def _under(folder: Path) -> list[Path]:
    """A folder that holds the parts of one table stands for itself."""
    if dataset_parts(folder):
        return [folder]
    found = sorted(path for path in folder.rglob("*") if not os.path.isdir(path))
    tables = {
        path for path in {file.parent for file in found if file.name == "_SUCCESS"} if dataset_parts(path)
    }
    found = sorted(tables | {path for path in found if tables.isdisjoint(path.parents)})
    visible = [
        path for path in found if not any(part.startswith(".") for part in path.relative_to(folder).parts)
    ]
    kept = [path for path in visible if _may_be_trace(path)]
    if len(kept) < len(found):
        progress.notice(
            f"{folder}: passed over {len(found) - len(kept):,} hidden files, reports, documents or scripts."
        )
    return kept


def _may_be_trace(path: Path) -> bool:
    if path.suffix.lower() in _NOT_TRACES:
        return False
    try:
        head = read_head(path, 512)
    except InputError:
        return True
    return b"<testResults" in head if path.suffix.lower() == ".xml" else not _REPORT.match(head)
