"""Opening inputs and writing outputs, with errors that name the file."""

import os
import secrets
import stat
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from analyzer.support.errors import InputError

_partial: set[Path] = set()
"""Scratch files and unfinished outputs, which must not outlive the process."""
_LONGEST_STEM = 100
"""Characters of an output's name that its temporary name keeps, since file names are limited."""


def read_head(path: Path, size: int) -> bytes:
    """Return the first `size` bytes of a file. Refuse one that is empty, or not a regular file."""
    try:
        mode = path.stat().st_mode
        if stat.S_ISDIR(mode):
            raise InputError(path, "this is a folder, not a file")
        if not stat.S_ISREG(mode):
            raise InputError(path, "this is a pipe or a device; save its content to a file first")
        with path.open("rb") as file:
            head = file.read(size)
    except FileNotFoundError:
        raise InputError(path, "no such file") from None
    except OSError as error:
        raise InputError(path, f"cannot read it: {reason(error)}") from None
    if not head:
        raise InputError(path, "the file is empty")
    return head


def reason(error: OSError) -> str:
    """Return the cause of the error in lower case, without the file's name."""
    return os.strerror(error.errno).lower() if error.errno else str(error)


def check_output(output: Path, inputs: Iterable[Path]) -> None:
    """Refuse an output that would replace an input or cannot be written. Call it before any long work."""
    if output.exists() and any(path.exists() and output.samefile(path) for path in inputs):
        raise InputError(output, "the output would replace an input; choose another name")
    _target(output)


def _target(path: Path) -> Path:
    """Return the file that writing to `path` would replace, with links resolved."""
    target = Path(os.path.realpath(path))
    if os.path.exists(target) and not os.path.isfile(target):
        raise InputError(path, "cannot write it: it is a folder, a pipe or a device, not a regular file")
    if not os.path.isdir(target.parent):
        raise InputError(path, "cannot write it: its folder does not exist")
    return target


def discard_partial() -> None:
    """Remove scratch files and the outputs that are being written, before the process ends at once."""
    for temporary in list(_partial):
        discard(temporary)


def discard(temporary: Path) -> None:
    with suppress(OSError):
        temporary.unlink()
    _partial.discard(temporary)


@contextmanager
def _scratch_errors(source: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"cannot keep its content in the temporary folder: {reason(error)}; set TMPDIR to another"
        raise InputError(source, cause) from None


def scratch_file(source: object) -> Path:
    """Return a new empty file that only this user can read. The caller must `discard` it."""
    with _scratch_errors(source):
        handle, name = tempfile.mkstemp(prefix="ipa-analyzer-")
    os.close(handle)
    _partial.add(Path(name))
    return Path(name)


def unnamed_scratch(source: object) -> IO[bytes]:
    """Return an unbuffered temporary file, which disappears when it is closed."""
    with _scratch_errors(source):
        return tempfile.TemporaryFile(buffering=0)


def write_scratch(file: IO[bytes], data: bytes | memoryview, source: object) -> None:
    """Write all of `data` to a file that has no buffer."""
    rest = memoryview(data)
    with _scratch_errors(source):
        while rest:
            rest = rest[file.write(rest) :]


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path that becomes `path` if the block succeeds, and is removed if it raises."""
    target = _target(path)
    temporary = target.with_name(f".{target.name[:_LONGEST_STEM]}.{secrets.token_hex(4)}.part")
    _partial.add(temporary)
    try:
        temporary.touch(exist_ok=False)
        yield temporary
        os.replace(temporary, target)
    except OSError as error:
        raise InputError(path, f"cannot write it: {reason(error)}") from None
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()
        _partial.discard(temporary)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace")


def printable(text: str) -> str:
    """Return the text with escapes for control characters, and for a file name's bytes that are not UTF-8."""
    if text.isprintable():
        return text
    return "".join(
        letter if letter.isprintable() else letter.encode("unicode_escape").decode() for letter in text
    )
