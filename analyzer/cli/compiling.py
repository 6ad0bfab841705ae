"""Speeds up the first run on a capture: a second process compiles the kernels that are needed last.

numba compiles under one lock, so a thread would not do. The kernels are handed over through the cache. If the
second process fails or is late, the first compiles them itself.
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
_started: list[subprocess.Popen[bytes]] = []
"""Holds the second process's standard input open. It exits when that closes."""


def compile_ahead(path: Path) -> None:
    """Start the second process, if the file is a capture and its kernels are not in the cache."""
    from analyzer.importers.capture import is_capture_file

    with suppress(InputError, OSError):  # The ordinary reading will report it.
        if cores() < 2 or not path.is_file() or not is_capture_file(path):
            return
        if (folder := kernel_cache.folder()) and not any(folder.glob(f"{_LARGEST_KERNEL}-*")):
            command = [sys.executable, "-P", "-m", __name__]
            quiet = subprocess.DEVNULL
            _started.append(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet))


def rehearse() -> None:
    """Call the TCP tracker and the audit on tiny inputs, which compiles their kernels."""
    import numpy as np

    from analyzer.common.model import Setup
    from analyzer.importers.capture import records
    from analyzer.importers.capture.tracker import track
    from analyzer.tcp.answers import TcpModel
    from analyzer.trace.rows import Event, make_rows
    from analyzer.trace.trace import Trace

    dtypes = records.SEGMENT, records.SENDER, records.ORIGINAL, records.RESEND, records.ROW, records.TALLY
    track(*(np.zeros(1 if dtype is records.TALLY else 0, dtype) for dtype in dtypes))
    rows = make_rows(np.arange(2), np.array([Event.TX, Event.ACK]), node=np.zeros(2), seq=np.zeros(2))
    TcpModel(Trace("", ("a",), False, 2, lambda: iter([rows]), {"protocol": "tcp"}), Setup())


def _end_with_the_command() -> None:
    os.read(0, 1)
    files.discard_partial()
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=_end_with_the_command, daemon=True).start()
    rehearse()
