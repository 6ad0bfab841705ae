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
_HEAD_BYTES = 512
_OUR_REPORT = re.compile(rb'\s*\{\s*"format": ?\d+,\s*"file":')


def find_files(patterns: Sequence[str]) -> list[Path]:
    """Return the named files, the traces under named folders, and the matches of globs, each once.

    A pattern that matches nothing is kept, so that its error is reported in its turn.
    """
    files: list[Path] = []
    for pattern in patterns:
        matches = [] if os.path.lexists(pattern) else sorted(glob.glob(pattern, recursive=True))
        for path in map(Path, matches or [pattern]):
            inside = _traces_under(path) if os.path.isdir(path) else []
            files += inside or [path]
    return list({os.path.abspath(file): file for file in files}.values())


def _traces_under(folder: Path) -> list[Path]:
    """Return what may be traces in a folder's tree. A folder with the parts of one table counts as one."""
    if dataset_parts(folder):
        return [folder]
    files = [path for path in folder.rglob("*") if not os.path.isdir(path)]
    datasets = {file.parent for file in files if file.name == "_SUCCESS" and dataset_parts(file.parent)}
    candidates = sorted(datasets | {file for file in files if datasets.isdisjoint(file.parents)})
    traces = [path for path in candidates if not _is_hidden(path.relative_to(folder)) and _may_be_trace(path)]
    if skipped := len(candidates) - len(traces):
        progress.notice(f"{folder}: passed over {skipped:,} hidden files, reports, documents or scripts.")
    return traces


def _is_hidden(path: Path) -> bool:
    return any(part.startswith(".") for part in path.parts)


def _may_be_trace(path: Path) -> bool:
    if path.suffix.lower() in _NOT_TRACES:
        return False
    try:
        head = read_head(path, _HEAD_BYTES)
    except InputError:
        return True  # Its analysis will report the error.
    if path.suffix.lower() == ".xml":
        return b"<testResults" in head  # JMeter's results are the only XML that we read.
    return not _OUR_REPORT.match(head)
