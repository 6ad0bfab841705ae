"""Gathers the attempts of one log, sheet by sheet and file by file, and makes its trace."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from analyzer.importers.attempts.endings import Endings
from analyzer.importers.attempts.endpoints import POOLED, Endpoints
from analyzer.importers.attempts.retries import FIRST, Linker
from analyzer.importers.attempts.rows import Stored, for_storing, row_count
from analyzer.importers.attempts.spool import Columns, Sorter, Spool, as_columns
from analyzer.importers.attempts.timers import UNKNOWN, Split, Timers
from analyzer.importers.tables.sheet import Notes, Sheet, Spot
from analyzer.importers.tables.words import choices_of
from analyzer.support import limits, progress
from analyzer.support.errors import InputError, quoted
from analyzer.support.threads import prefetch
from analyzer.support.units import plural, show_duration
from analyzer.trace.clocks import epoch_unit
from analyzer.trace.metadata import Metadata
from analyzer.trace.trace import Trace, order_nodes, renumbering

_FILE_SHIFT = 40
"""The bits of `line` from this one up number the files."""
_NAME_THE_TIMER = (
    "add a column for the timer's length, such as timeout_ms, or name it with --column timeout=NAME"
)
_TIE_BREAKS = ("start", "client", "attempt", "latency", "timed_out", "timer", "size")
_ODD = {"attempt": "retries with no earlier attempt", "request_id": "requests that repeat an id"}


class AttemptLog:
    def __init__(self, name: str, several_files: bool) -> None:
        self._name, self._several_files = name, several_files
        self.notes = Notes()
        self._files: list[Sheet] = []
        """The first sheet of each, without its cells."""
        self._sorter, self._endings = Sorter(name), Endings()
        self._names: dict[str, dict[str, int]] = {"client": {}, "server": {}}
        self._endpoints = Endpoints()
        self._weight = 0.0
        self._clock: pl.DataType | None = None
        self._count = 0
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
            cause = (
                "its times are not written as those before it are: as numbers, or as dates with a zone or "
                "without"
            )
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
            asked = (attempts.get_column(name, default=blank) for name in ("endpoint", "method"))
            attempts = attempts.drop("method", strict=False).with_columns(
                endpoint=self._endpoints.number(*asked)
            )
        self._weight += float(attempts["weight"].sum()) if "weight" in attempts.columns else len(attempts)
        attempts = attempts.with_columns(
            pl.col("start").to_physical(),
            pl.col("line") + (len(self._files) - 1 << _FILE_SHIFT),
            **{
                name: self._numbered(name, attempts[name]) for name in self._names if name in attempts.columns
            },
        )
        self._endings.observe(attempts)
        self._sorter.add(as_columns(attempts))
        self._count += len(attempts)

    def _observe(self, sheet: Sheet, attempts: pl.DataFrame) -> None:
        self._marks |= {"request_id", "attempt", "cancelled"}.intersection(attempts.columns)
        if "attempt" in attempts.columns:
            numbers = attempts["attempt"]
            counts_retries = re.search("(?i)retr|resend", sheet.layout.columns["attempt"].header)
            if numbers.min() == 0 or (counts_retries and numbers.has_nulls()):
                self._first_number = 0
        if "size" in attempts.columns and len(sizes := attempts["size"].drop_nulls().to_numpy()):
            self._sizes.append(float(np.median(sizes)))
            self._any_bytes |= bool(sizes.any())

    def _numbered(self, role: str, words: pl.Series) -> pl.Series:
        known = self._names[role]
        numbers = [known.setdefault(word, len(known)) for word in choices_of(words)]
        if len(known) > limits.NODES:
            raise InputError(self._name, f"more {role}s than the limit of {limits.NODES:,}")
        return pl.Series(numbers, dtype=pl.Int32).gather(words.to_physical())

    def trace(self) -> Trace:
        if not self._count:
            left_out = " and ".join(self.notes.skipped)
            raise InputError(self._name, f"it has only {left_out}" if left_out else "it holds no request")
        self._choose_ending()
        columns = self._layout.layout.columns
        linker, timers = Linker("request_id" in columns and columns["request_id"].vague), Timers()
        origin = self._sorter.earliest if self._clock != pl.Float64 else None
        dated = origin is None and epoch_unit(self._sorter.earliest) == "s"
        endpoints, asked = self._name_endpoints()
        windows, rows, guessed, seq = Spool(self._name), 0, 0, 0
        with progress.task("Linking retries", self._count) as advance:
            for window in prefetch(
                self._prepared(each, origin, asked) for each in self._sorter.windows(self._order)
            ):
                window = linker.link(window.with_columns(seq=np.arange(seq, seq + len(window))))
                timers.observe(window.filter(pl.col("retry_of") == FIRST, pl.col("own_timer").is_not_nan()))
                windows.append(kept := for_storing(window, self._endings.late, origin is not None))
                rows, guessed, seq = (
                    rows + row_count(kept),
                    guessed + int(window["guessed"].sum()),
                    seq + len(window),
                )
                advance(len(window))
        del self._sorter
        self._report(linker, guessed)
        clients, places = list(self._names["client"]), list(self._names["server"])
        splits = timers.splits(clients, self._endings.slowest())
        nodes = order_nodes(
            [*clients, *(name for each in splits.values() for name in each.names)], self._name
        )
        servers = order_nodes(places, self._name)
        stored = Stored(
            windows,
            renumbering(clients, nodes),
            {client: (each, renumbering(each.names, nodes)) for client, each in splits.items()},
            renumbering(places, servers),
            float(np.median(self._sizes)) if self._any_bytes else None,
        )
        metadata = self._metadata(linker.method) | self._about_timers(timers, splits, clients, endpoints)
        skipped, warnings = dict(self.notes.skipped), self.notes.warnings
        return Trace(
            self._name,
            nodes,
            False,
            rows,
            stored.read,
            metadata,
            skipped,
            warnings,
            (origin or 0) / 10**9,
            servers,
            endpoints,
            dated,
        )

    def _name_endpoints(self) -> tuple[tuple[str, ...], np.ndarray]:
        """Their names, and the place among those of each number that they were given."""
        names, pooled = self._endpoints.names()
        if set(names) == {POOLED}:  # No two rows agree, so the column names no endpoints.
            names = [""] * len(names)
        elif pooled:
            self.notes.add(
                f"it has more endpoints than the limit of {limits.ENDPOINTS}, so the {pooled:,} rarest are "
                f"pooled as {POOLED}; if some differ only in an id, name their route, as in "
                "--route '/users/{id}'"
            )
        endpoints = order_nodes(filter(None, names), self._name)
        return endpoints, renumbering(names, endpoints)

    def _choose_ending(self) -> None:
        sheet = self._layout
        self._endings.late = sheet.layout.ending == "reply"
        doubt = any(each.settled.get("ends may be replies") for each in self._files)
        if sheet.layout.ending is None and self._ended and doubt and "cancelled" not in self._marks:
            if (late := self._endings.ends_are_replies()) is None:
                return
            self._endings.late = late
            gave_up, reply = "the moment the client gave up", "a reply that came after the timeout"
            taken, other, flag = (reply, gave_up, "gave_up") if late else (gave_up, reply, "reply")
            text = f"timed out and is read as {taken}; if it is {other}, pass {sheet.flag(flag, self._role)}"
            self.notes.add(text, self._ended)

    def _order(self, columns: Columns) -> np.ndarray:
        """An attempt's seq is its place in this order, so the table's own order does not matter."""
        order = np.argsort(columns["start"], kind="stable")
        starts = columns["start"].take(order)
        if (equal := starts[1:] == starts[:-1]).any():
            at = np.flatnonzero(np.r_[equal, False] | np.r_[False, equal])
            keys = [key for key in _TIE_BREAKS if key in columns]
            tied = pl.DataFrame({key: columns[key].take(order[at]) for key in keys}, nan_to_null=True)
            ranks = pl.Series(list(self._names["client"])).rank("ordinal")
            tied = tied.with_columns(client=ranks.gather(tied["client"]))
            order[at] = order[at][
                tied.select(pl.arg_sort_by(keys, maintain_order=True)).to_series().to_numpy()
            ]
        return order

    def _prepared(self, columns: Columns, origin: float | None, endpoints: np.ndarray) -> pl.DataFrame:
        """With what the `Linker` needs."""
        if origin is not None:
            columns["start"] = (columns["start"] - origin) / 1e9
        count = len(columns["start"])
        columns["endpoint"] = endpoints.take(columns.get("endpoint", np.full(count, -1)))
        columns.setdefault("cancelled", np.zeros(count, bool))
        if "request_id" in self._marks:
            columns.setdefault("request_id", np.zeros(count, np.uint64))
        if "attempt" in self._marks:
            columns["attempt"] = np.maximum(
                columns.get("attempt", np.zeros(count, np.int16)) - self._first_number, 0
            )
        window = self._endings.resolve(pl.DataFrame(columns, nan_to_null=True))
        if (
            window["guessed"].any()
            and (lacking := window.filter("guessed", pl.col("fired").is_null())).height
        ):
            cause = f"it does not show when the timer fired; {_NAME_THE_TIMER}"
            raise InputError(self._name, cause, self._place(lacking["line"][0], self._role))
        unknown = pl.col("guessed") & (not self._endings.bracketed())
        own = pl.when(unknown).then(UNKNOWN).when(~pl.col("guessed")).then("fired")
        return window.with_columns(
            until=pl.col("start") + pl.coalesce("fired", "latency", 0.0),
            own_timer=pl.coalesce(*["timer"] * ("timer" in columns), own, np.nan),
        )

    def _place(self, line: int, role: str) -> str:
        file = self._files[line >> _FILE_SHIFT]
        column = f", column {quoted(file.layout.columns[role].header)}" if file.has(role) else ""
        return f"{f'{file.name}: ' * self._several_files}{file.noun} {line % 2**_FILE_SHIFT:,}{column}"

    def _report(self, linker: Linker, guessed: int) -> None:
        """An attempt that could not be linked is kept, as a request of its own."""
        for role, (line, count) in linker.odd.items():
            if role == "attempt" or not self._layout.layout.ids_repeat:
                self.notes.skipped[f"{_ODD[role]} (kept)"] += count
                text = f"is among the {_ODD[role]}, which are kept as new requests"
                self.notes.add(text, Spot(f"{self._place(line, role)}: this", count))
        if guessed:
            where = "just after the client's slowest reply in time"
            where = (
                where if self._endings.late or not self._ended else "where the client's other timeouts are"
            )
            self.notes.add(
                f"{plural(guessed, 'timeout')} of unknown timer: the log does not show when the timer "
                f"fired, so it "
                f"is put {where}; {_NAME_THE_TIMER}"
            )

    def _metadata(self, method: str) -> Metadata:
        metadata = {key: value for file in reversed(self._files) for key, value in file.metadata.items()}
        metadata |= {"traffic": "requests", "retries": method}
        if metadata.setdefault("utc_offset", None if self._clock == pl.Datetime("ns") else 0) == 0:
            del metadata["utc_offset"]
        if self._weight > self._count:
            metadata["sample_rate"] = self._count / self._weight
        if not self._any_bytes:
            metadata["sized"] = False
        if not any(file.layout.tool or file.settled.get("outcomes") for file in self._files):
            metadata["timeouts_shown"] = False
            columns = self._layout.layout.columns
            empty = [
                columns[role].header for role in ("timed_out", "status", "error", "ok") if role in columns
            ]
            cause = (
                f"the column {quoted(empty[0])} is empty"
                if empty
                else "no column says which requests timed out"
            )
            self.notes.add(
                f"{cause}, so the log cannot show whether any timer fired; if a column says so, name it with "
                "--column timed_out=NAME"
            )
        return metadata

    def _about_timers(
        self, timers: Timers, splits: dict[int, Split], clients: Sequence[str], endpoints: Sequence[str]
    ) -> Metadata:
        nodes = {name: dict(entry) for name, entry in self._layout.metadata.get("nodes", {}).items()}
        for client, stated in sorted(timers.stated().items()):
            split = splits.get(client, Split(stated[:1] if len(stated) == 1 else [], [clients[client]]))
            for timer, name in zip(split.timers, split.names, strict=False):
                if timer in stated:
                    nodes.setdefault(name, {})["timeout"] = timer
        for client, endpoint, timer in timers.stated_by_endpoint():
            if client not in splits and "timeout" not in nodes.get(clients[client], {}):
                nodes.setdefault(clients[client], {}).setdefault("timeouts", {})[endpoints[endpoint]] = timer
        if splits:
            client, split = next(iter(splits.items()))
            lengths = " and ".join(
                "an unknown time" if each == UNKNOWN else show_duration(each) for each in split.timers
            )
            others = f", and {plural(len(splits) - 1, 'more client')} likewise" if len(splits) > 1 else ""
            self.notes.add(
                f"{quoted(clients[client])} has several timers, of {lengths}{others}. Each timer is "
                f"shown as a client "
                "of its own, and requests that show no timer stay under the plain name"
            )
        unknown = sorted(
            splits[each].names[0] if each in splits else clients[each] for each in timers.unknown()
        )
        return {key: value for key, value in (("nodes", nodes), ("unknown_timers", unknown)) if value}
