"""The attempts of one log, gathered sheet by sheet and file by file, with what they show as a whole."""

import re
from dataclasses import replace

import numpy as np
import polars as pl

from analyzer.importers.attempts import hidden
from analyzer.importers.attempts.endings import Endings
from analyzer.importers.attempts.endpoints import Endpoints
from analyzer.importers.attempts.lengths import Lengths
from analyzer.importers.attempts.sampling import Signs
from analyzer.importers.attempts.spool import Sorter, as_columns
from analyzer.importers.options import ReadOptions
from analyzer.importers.tables.sheet import Notes, Sheet, Spot
from analyzer.importers.tables.words import choices_of
from analyzer.support import limits
from analyzer.support.errors import InputError, quoted
from analyzer.support.spool import Columns
from analyzer.support.units import show_duration

_FILE_SHIFT = 40
"""The bits of `line` from this one up number the files."""
_TIE_BREAKS = "start client attempt latency timed_out timer size endpoint server failed request_id line"


class Gathered:
    def __init__(self, name: str, several_files: bool, options: ReadOptions) -> None:
        self._name, self._several_files, self._options = name, several_files, options
        self.notes = Notes()
        self._files: list[Sheet] = []
        """The first sheet of each, without its cells."""
        self._sorter, self._endings, self._lengths, self._signs = Sorter(name), Endings(), Lengths(), Signs()
        self._names: dict[str, dict[str, int]] = {"client": {}, "server": {}}
        self._endpoints = Endpoints(options.routes, [*options.only, *options.exclude])
        self._retried: list[pl.DataFrame] = []
        """The rows that stand for several attempts."""
        self._clock: pl.DataType | None = None
        self._count, self._weight = 0, 0.0
        self._marks: set[str] = set()
        self._first_number = 1
        self._sizes: list[float] = []
        self._any_bytes = False
        self._ended: Spot | None = None
        """The timed-out attempts that have an end."""
        self._role = ""

    def add(self, sheet: Sheet, attempts: pl.DataFrame, role: str) -> None:
        """`attempts` has a row for each of the sheet's. `role` is that of the column that has their ends."""
        if sheet.first or not self._files:
            self._files.append(replace(sheet, cells=pl.DataFrame()))
        prefix = f"{sheet.name}: " if self._several_files else ""
        self.notes.absorb(sheet.notes, prefix)
        if attempts.is_empty():
            return
        if self._clock not in (None, attempts["start"].dtype):
            cause = "its times are not written as the earlier ones are: as numbers, or with a zone or without"
            raise InputError(sheet.name, cause)
        if not self._role:
            self._clock, self._role, self._layout = attempts["start"].dtype, role, self._files[-1]
        ended = attempts["timed_out"] & attempts["latency"].is_not_null()
        if self._ended:
            self._ended = self._ended._replace(cells=self._ended.cells + int(ended.sum()))
        elif spot := sheet.spot(ended, role):
            self._ended = spot._replace(first=prefix + spot.first)
        self._observe(sheet, attempts)
        if not {"endpoint", "method"}.isdisjoint(attempts.columns):
            blank = pl.repeat(None, len(attempts), dtype=pl.String, eager=True)
            asked = [attempts.get_column(name, default=blank) for name in ("endpoint", "method")]
            attempts = _without(attempts, "method").with_columns(endpoint=self._endpoints.number(*asked))
        names = {name: self._numbered(name, attempts[name]) for name in self._names if name in attempts}
        line = pl.col("line") + (len(self._files) - 1 << _FILE_SHIFT)
        attempts = attempts.with_columns(pl.col("start").to_physical(), line, **names)
        if "tries" in attempts:
            several = (attempts["tries"] > 1) & attempts["latency"].is_not_null()
            self._retried += [attempts.filter(several)] * several.any()
            attempts = attempts.filter(~several)
        attempts = _without(attempts, "tries", "before", "stays")
        self._lengths.observe(attempts)
        self._keep(attempts)

    def _keep(self, attempts: pl.DataFrame) -> None:
        if attempts.is_empty():
            return
        self._endings.observe(attempts)
        self._sorter.add(as_columns(attempts))
        self._weight += float(
            attempts["weight"].fill_null(1).sum() if "weight" in attempts else len(attempts)
        )
        self._count += len(attempts)

    def _observe(self, sheet: Sheet, attempts: pl.DataFrame) -> None:
        self._marks |= {"request_id", "attempt", "cancelled"}.intersection(attempts.columns)
        if "attempt" in attempts.columns:
            numbers = attempts["attempt"]
            counts_retries = re.search("(?i)retr|resend", sheet.layout.columns["attempt"].header)
            if numbers.min() == 0 or (counts_retries and numbers.has_nulls()):
                self._first_number = 0
        if not self._count and sheet.has("request_id") and len(sheet.cells) == len(attempts):
            self._signs.see_ids(sheet.cells["request_id"], attempts["start"])
        if "size" in attempts.columns and len(sizes := attempts["size"].drop_nulls().to_numpy()):
            self._sizes.append(float(np.median(sizes)))
            self._any_bytes |= bool(sizes.any())

    def _numbered(self, role: str, words: pl.Series) -> pl.Series:
        known = self._names[role]
        numbers = [known.setdefault(word, len(known)) for word in choices_of(words)]
        if len(known) > limits.NODES:
            raise InputError(self._name, f"more {role}s than the limit of {limits.NODES:,}")
        return pl.Series(numbers, dtype=pl.Int32).gather(words.to_physical())

    def _rebuild_retries(self) -> None:
        lines = pl.concat(self._retried, how="diagonal")
        attempts, timers = hidden.rebuild(lines, self._lengths, self._layout.layout.backoff)
        self._marks |= {"request_id", "attempt"}
        self._keep(attempts)
        found = " or ".join(dict.fromkeys(map(show_duration, timers)))
        timed = f"an earlier try timed out if there is room for {found}, and else it failed"
        how = timed if timers else "nothing shows a timer, so the earlier tries failed"
        text = f"counts several attempts but does not time each, so their times are estimated: {how}"
        self.notes.add(text, Spot(self._place(lines["line"][0], ""), len(lines)))

    def _order(self, columns: Columns) -> np.ndarray:
        """An attempt's seq is its place in this order, so the table's own order does not matter."""
        order = np.argsort(columns["start"], kind="stable")
        starts = columns["start"].take(order)
        if (equal := starts[1:] == starts[:-1]).any():
            at = np.flatnonzero(np.r_[equal, False] | np.r_[False, equal])
            keys = [key for key in _TIE_BREAKS.split() if key in columns]
            tied = pl.DataFrame({key: columns[key].take(order[at]) for key in keys}, nan_to_null=True)
            ranks = pl.Series(list(self._names["client"])).rank("ordinal")
            tied = tied.with_columns(client=ranks.gather(tied["client"]))
            among_ties = tied.select(pl.arg_sort_by(keys, maintain_order=True)).to_series()
            order[at] = order[at][among_ties.to_numpy()]
        return order

    def _place(self, line: int, role: str) -> str:
        file = self._files[line >> _FILE_SHIFT]
        column = f", column {quoted(file.layout.columns[role].header)}" if file.has(role) else ""
        return f"{f'{file.name}: ' * self._several_files}{file.noun} {line % 2**_FILE_SHIFT:,}{column}"


def _without(frame: pl.DataFrame, *names: str) -> pl.DataFrame:
    """Unlike `drop`, it copies nothing."""
    return pl.DataFrame([column for column in frame if column.name not in names])
