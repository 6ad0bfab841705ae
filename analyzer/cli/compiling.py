"""The first run on a capture has the most to compile, so a second process compiles its later half.

numba compiles under one lock, so a thread would not do. The kernels are handed over through the cache. If the
process fails or is late, the first compiles them as it always would.
"""

import os
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

from analyzer.support import files, kernel_cache
from analyzer.support.errors import InputError
from analyzer.support.threads import cores

_LARGEST_KERNEL = "analyzer.importers.capture.tracker.track"
_helpers: list[subprocess.Popen[bytes]] = []


def compile_ahead(path: Path) -> None:
    from analyzer.importers.capture import is_capture_file

    with suppress(InputError, OSError):  # The ordinary reading will report it.
        if cores() < 2 or not path.is_file() or not is_capture_file(path):
            return
        if (folder := kernel_cache.folder()) and not any(folder.glob(f"{_LARGEST_KERNEL}-*")):
            command, quiet = [sys.executable, "-P", "-m", __name__], subprocess.DEVNULL
            _helpers.append(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet))


def rehearse() -> None:
    """Follow no segments, and audit one."""
    import numpy as np

    from analyzer.common.model import Setup
    from analyzer.importers.capture import records
    from analyzer.importers.capture.tracker import track
    from analyzer.tcp.answers import TcpModel
    from analyzer.trace.rows import Event, make_rows
    from analyzer.trace.trace import Trace

    kinds = records.SEGMENT, records.SENDER, records.PIECE, records.RESEND, records.ROW, records.TALLY
    track(*(np.zeros(int(kind is records.TALLY), kind) for kind in kinds))
    rows = make_rows(np.arange(2), np.array([Event.TX, Event.ACK]), node=np.zeros(2), seq=np.zeros(2))
    TcpModel(Trace("", ("a",), False, 2, lambda: iter([rows]), {"protocol": "tcp"}), Setup())


def _end_with_the_command() -> None:
    os.read(0, 1)
    files.discard_partial()
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=_end_with_the_command, daemon=True).start()
    rehearse()
