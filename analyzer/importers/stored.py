"""Finds the files that hold the data behind what the user names: standard input, an archive or a folder."""

import lzma
import os
import re
import sys
import weakref
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO

from analyzer.importers.compression import CutShortError, check_expansion, codec_of, read_chunks
from analyzer.support import limits, progress
from analyzer.support.errors import InputError, quoted
from analyzer.support.files import discard, read_head, reason, scratch_file, write_scratch

_ZIP_MAGIC = b"PK\x03\x04"
_PARQUET_MAGIC = b"PAR1"
_STREAMS = re.compile(r"-|/dev/stdin|/(dev|proc/self)/fd/\d+")
_PART_NAME = re.compile(r"part-(?:[mr]-)?\d{5}\b")
"""How Spark and Hive name the files of a table."""
_NOT_DATA = re.compile(r"(^|/)(__MACOSX/|\.[^./]|_SUCCESS$)")
_COPY_BYTES = 2**20
_ENCRYPTED = 1
"""A flag of a zip archive's member."""


class _TemporaryCopy(type(Path())):  # type: ignore[misc]
    """A path that prints as the name the user knows, but opens a temporary file, which it owns."""

    temporary: str | None = None

    def __fspath__(self) -> str:
        return self.temporary or str(self)


def is_stream(path: Path) -> bool:
    return bool(_STREAMS.fullmatch(str(path))) and not path.is_file()


def unpack(path: Path, join: bool) -> list[Path]:
    """Return the parts of the one trace that `path` holds. Each can be opened, and read more than once."""
    if is_stream(path):
        path = _saved_stream(str(path))
    if os.path.isdir(path) and (parts := dataset_parts(path)):
        return parts
    if read_head(path, len(_ZIP_MAGIC)) == _ZIP_MAGIC and not is_workbook(path):
        return [_seekable(member) for member in _unpack_zip(path, join)]
    return [_seekable(path)]


def has_content(path: Path) -> bool:
    """Return False for a file that log rotation has just begun, or has compressed while it was empty."""
    if is_stream(path) or not path.is_file():
        return True
    try:
        return path.stat().st_size > 0 and bool(next(read_chunks(path, 1), b""))
    except CutShortError:
        return True


def refuse_repeats(paths: Sequence[Path]) -> None:
    seen = set()
    for path in paths:
        if (real := os.path.realpath(path)) in seen:
            raise InputError(path, "it is given twice, which would count everything in it twice")
        seen.add(real)


def dataset_parts(folder: Path) -> list[Path]:
    """Return the files of a table that Spark, Hive or DuckDB wrote as a folder, and none for any other."""
    if (folder / "_delta_log").exists():  # It keeps files that are no longer part of the table.
        return []
    found = (path for path in folder.rglob("*") if _is_data(path.relative_to(folder).parts))
    files = sorted(filter(Path.is_file, found))
    filled = [path for path in files if path.stat().st_size]

    def belongs(path: Path) -> bool:
        *folders, name = path.relative_to(folder).parts
        if not all("=" in partition for partition in folders):
            return False
        return bool(_PART_NAME.match(name)) or (
            bool(folders) and read_head(path, len(_PARQUET_MAGIC)) == _PARQUET_MAGIC
        )

    return filled if all(map(belongs, filled)) else []


def _is_data(parts: Sequence[str]) -> bool:
    return not any(part.startswith((".", "_")) for part in parts)


def is_workbook(path: Path) -> bool:
    if read_head(path, len(_ZIP_MAGIC)) != _ZIP_MAGIC:
        return False
    with open_zip(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


@contextmanager
def open_zip(path: Path) -> Iterator[zipfile.ZipFile]:
    """Open an archive that is within the limits. A member is never read past the size that it declares."""
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            members = archive.infolist()
            if len(members) > limits.ARCHIVE_MEMBERS:
                raise InputError(path, f"it holds more files than the limit of {limits.ARCHIVE_MEMBERS:,}")
            if any(member.flag_bits & _ENCRYPTED for member in members):
                raise InputError(path, "the zip archive has a password; unpack it first")
            check_expansion(path, sum(member.file_size for member in members), path.stat().st_size)
            yield archive
    except InputError:
        raise
    except NotImplementedError:
        raise InputError(path, "the zip archive is packed in a way that is not read; unpack it") from None
    except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, ValueError):
        raise InputError(path, "the zip archive is cut short or damaged") from None


def _unpack_zip(path: Path, join: bool) -> list[Path]:
    with open_zip(path) as archive:
        members = [
            entry for entry in archive.infolist() if entry.file_size and not _NOT_DATA.search(entry.filename)
        ]
        names = [member.filename for member in members]
        if not members:
            raise InputError(path, "the zip archive holds no file with any content")
        if "mimetype" in names or "[Content_Types].xml" in names:
            raise InputError(path, "this is an office document, and no xlsx workbook; save it as xlsx or CSV")
        is_dataset = all(_PART_NAME.match(PurePosixPath(name).name) for name in names)
        if len(members) > 1 and not join and not is_dataset:
            cause = f"the zip archive holds {len(members):,} files, {quoted(names, 120)}"
            raise InputError(path, f"{cause}; unpack it, or pass --join if they are parts of one trace")
        copies = []
        for member in members:
            with archive.open(member) as content:
                label = f"{path}/{member.filename}" if len(members) > 1 else str(path)
                copies.append(_save_copy(label, _pieces(content)))
        return copies


def _seekable(path: Path) -> Path:
    """Return the path, or an unpacked copy of a compressed Parquet file, which is read from its end."""
    try:
        if codec_of(path) and next(read_chunks(path, 64), b"").startswith(_PARQUET_MAGIC):
            return _save_copy(str(path), read_chunks(path, _COPY_BYTES))
    except CutShortError as error:
        raise InputError(path, error.cause) from None
    return path


def _saved_stream(name: str) -> Path:
    """Return a copy of a stream, which can itself be read only once."""
    try:
        if name != "-":
            with open(name, "rb") as stream:
                return _save_copy(name, _pieces(stream))
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("standard input", "nothing is piped into it")
        return _save_copy("standard input", _pieces(sys.stdin.buffer))
    except OSError as error:
        raise InputError(name, f"cannot read it: {reason(error)}") from None


def _pieces(stream: IO[bytes]) -> Iterator[bytes]:
    return iter(lambda: stream.read(_COPY_BYTES), b"")


def _save_copy(label: str, pieces: Iterable[bytes]) -> Path:
    copy = _TemporaryCopy(label)
    temporary = scratch_file(label)
    copy.temporary = str(temporary)
    weakref.finalize(copy, discard, temporary)
    with temporary.open("wb", buffering=0) as file, progress.task("Unpacking", None) as advance:
        for piece in pieces:
            write_scratch(file, piece, label)
            advance(len(piece))
    return copy
