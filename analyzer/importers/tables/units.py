"""The units that a header or a cell may name, in lower case, each with its value in seconds or bytes."""

from analyzer.support.units import SECONDS_PER_UNIT

_SPELLINGS = {
    "ns": "nsec nsecs nanos nanosecond nanoseconds",
    "us": "usec usecs μsec micros microsecond microseconds",
    "ms": "msec msecs millis millisec millisecs millisecond milliseconds",
    "s": "sec secs second seconds",
    "min": "mins minute minutes",
    "h": "hr hour hours",
}
TIME = {
    **SECONDS_PER_UNIT,
    **{word: SECONDS_PER_UNIT[unit] for unit, words in _SPELLINGS.items() for word in words.split()},
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}
SIZE = {
    **dict.fromkeys(("b", "byte", "bytes", "octets"), 1.0),
    **dict.fromkeys(("bit", "bits"), 1 / 8),
    **{f"{prefix}b": 1e3**power for power, prefix in enumerate("kmg", 1)},
    **{f"{prefix}ib": 1024.0**power for power, prefix in enumerate("kmg", 1)},
}
RATE = {
    **dict.fromkeys(("b/s", "bytes/s"), 1.0),
    **{
        prefix + bits: 1e3**power / 8
        for power, prefix in enumerate(("", "k", "m", "g"))
        for bits in ("bit/s", "bits/s")
    },
}
"""MB/s and Mb/s are left out, since they differ only in the case of a letter."""

BY_ROLE = {
    **dict.fromkeys(("time", "start", "end", "latency", "timeout"), TIME),
    "size": SIZE,
    "value": TIME | RATE,
}
