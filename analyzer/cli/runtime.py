"""Process-wide settings. Only the command line makes them, since a library must not."""

import ctypes
import gc
import os
import sys
from contextlib import suppress

from analyzer.support.memory import memory_cap
from analyzer.support.threads import cores

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
"""Options of glibc's `mallopt`."""


def configure() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Our matrices are tiny, and its threads spin.
    gc.set_threshold(500_000)  # Imports make half as many objects, and no garbage.
    sys.setswitchinterval(0.0005)  # The reading thread needs the GIL often, and briefly.
    # The allocators reserve gigabytes that they never use, and a cap counts those.
    is_capped = memory_cap() is not None
    if is_capped:
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            # Each batch frees arrays that the next one allocates again. Keep their pages.
            set_option = ctypes.CDLL(None).mallopt
            set_option(_M_MMAP_THRESHOLD, 16 * 2**20)
            set_option(_M_TRIM_THRESHOLD, 64 * 2**20)
            set_option(_M_ARENA_MAX, 1 if is_capped else cores())  # Each arena keeps pages of its own.
