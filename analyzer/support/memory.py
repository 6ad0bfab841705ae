"""The cap that a shell or a scheduler has put on this process's memory."""

import sys
from typing import NamedTuple

_MEBIBYTE = 2**20


class Cap(NamedTuple):
    flag: str
    """Of `ulimit`."""
    size: int
    least: int
    """With less, the libraries end the process as they load, and nothing can say why."""

    def __str__(self) -> str:
        return f"memory is capped at {self.size // _MEBIBYTE:,} MiB (ulimit {self.flag})"


def memory_cap() -> Cap | None:
    """The tightest."""
    if sys.platform == "win32":
        return None
    import resource

    kinds = (("-v", resource.RLIMIT_AS, 1), ("-d", resource.RLIMIT_DATA, 1))
    caps = [Cap(flag, resource.getrlimit(kind)[0], least * _MEBIBYTE) for flag, kind, least in kinds]
    caps = [cap for cap in caps if cap.size != resource.RLIM_INFINITY]
    return min(caps, key=lambda cap: cap.size / cap.least, default=None)
