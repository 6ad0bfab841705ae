"""The cap that a shell or a scheduler has put on this process's memory."""

import sys


def memory_cap() -> str | None:
    """Return a description of the tightest cap, or None if there is no cap."""
    if sys.platform == "win32":
        return None
    import resource

    kinds = {"-v": resource.RLIMIT_AS, "-d": resource.RLIMIT_DATA}
    limits = {flag: resource.getrlimit(kind)[0] for flag, kind in kinds.items()}
    caps = {flag: size for flag, size in limits.items() if size != resource.RLIM_INFINITY}
    if not caps:
        return None
    flag = min(caps, key=caps.__getitem__)
    return f"memory is capped at {caps[flag] >> 20:,} MiB (ulimit {flag})"
