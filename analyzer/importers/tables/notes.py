"""The warnings and the counts of skipped rows that reading a file gives rise to."""

from collections import Counter
from typing import NamedTuple

import polars as pl


class Occurrences(NamedTuple):
    """Where a warning first applies, and to how many cells in all. A total of 0 is not shown."""

    first: str = ""
    total: int = 0


_NOWHERE = Occurrences()


class ReadingNotes:
    """Collects warnings and skipped rows. A warning is given once, at the first cell that it applies to."""

    def __init__(self) -> None:
        self.skipped: Counter[str] = Counter()
        self._warnings: dict[tuple[str, str], Occurrences] = {}

    def warn(self, text: str, where: Occurrences = _NOWHERE, role: str = "") -> None:
        """Add a warning. The same text about columns of two roles makes two warnings."""
        earlier = self._warnings.get((role, text), Occurrences(where.first))
        self._warnings[role, text] = Occurrences(earlier.first, earlier.total + where.total)

    def skip(self, reason: str, count: int = 1) -> None:
        if count:
            self.skipped[reason] += int(count)

    def skip_unreadable(self, lines: pl.Series | list[int], noun: str = "line") -> None:
        if len(lines):
            self.skip(f"{noun}s that cannot be read", len(lines))
            where = Occurrences(f"{noun} {lines[0]:,}", len(lines))
            self.warn("cannot be read as a request or an event, and is left out", where)

    def merge(self, other: "ReadingNotes", prefix: str = "") -> None:
        """Add the notes of `other`, with `prefix` before each place that they name."""
        self.skipped += other.skipped
        for (role, text), (first, total) in other._warnings.items():
            self.warn(text, Occurrences(first and prefix + first, total), role)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(
            f"{first}{f' (and {total - 1:,} more)' if total > 1 else ''} {text}".lstrip()
            for (_, text), (first, total) in self._warnings.items()
        )
