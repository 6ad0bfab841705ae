"""Makes the trace of the attempts that were gathered, and says what was odd about them."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from analyzer.importers.attempts import hidden
from analyzer.importers.attempts.endpoints import POOLED
from analyzer.importers.attempts.gathered import Gathered
from analyzer.importers.attempts.repeats import find_repeats
from analyzer.importers.attempts.retries import FIRST, Linker
from analyzer.importers.attempts.rows import Stored, for_storing, row_count
from analyzer.importers.attempts.timers import UNKNOWN, Split, Timers
from analyzer.importers.options import LOOKS_SAMPLED
from analyzer.importers.tables.layout import OUTCOMES
from analyzer.importers.tables.sheet import Spot
from analyzer.support import limits, progress
from analyzer.support.errors import InputError, quoted
from analyzer.support.spool import Columns, Spool
from analyzer.support.threads import prefetch
from analyzer.support.units import plural, show_duration
from analyzer.trace.clocks import epoch_unit
from analyzer.trace.metadata import Metadata
from analyzer.trace.trace import Trace, order_nodes, renumbering

_NAME_THE_TIMER = (
    "add a column for the timer's length, such as timeout_ms, or name it with --column timeout=NAME"
)
_ODD = {"attempt": "retries with no earlier attempt", "request_id": "requests that repeat an id"}


class AttemptLog(Gathered):
    def trace(self) -> Trace:
        if self._retried:
            self._rebuild_retries()
        if not self._count:
            left_out = " and ".join(self.notes.skipped)
            raise InputError(self._name, f"it has only {left_out}" if left_out else "it holds no request")
        self._choose_ending()
        columns = self._layout.layout.columns
        linker = Linker("request_id" in columns and columns["request_id"].vague and not self._retried)
        timers = Timers()
        origin = self._sorter.earliest if self._clock != pl.Float64 else None
        dated = origin is None and epoch_unit(self._sorter.earliest) == "s"
        endpoints, asked = self._name_endpoints()
        windows, rows, guessed, seq = Spool(self._name), 0, 0, 0
        with progress.task("Linking retries", self._count) as advance:
            for window in prefetch(
                self._prepared(each, origin, asked) for each in self._sorter.windows(self._order)
            ):
                window = linker.link(window.with_columns(seq=np.arange(seq, seq + len(window))))
                if (twins := window["cancelled"] & window["timed_out"]).any():
                    window = window.with_columns(
                        timed_out=window["timed_out"] & ~twins,
                        own_timer=window["own_timer"].set(twins, np.nan),
                    )
                self._signs.see_requests(window)
                timers.observe(window.filter(pl.col("retry_of") == FIRST, pl.col("own_timer").is_not_nan()))
                windows.append(kept := for_storing(window, self._endings.late, origin is not None))
                rows += row_count(kept)
                guessed += int(window["guessed"].sum())
                seq += len(window)
                advance(len(window))
        del self._sorter
        self._report(linker, guessed)
        clients, places = list(self._names["client"]), list(self._names["server"])
        splits = timers.splits(clients, self._endings.slowest())
        split_names = [name for split in splits.values() for name in split.names]
        nodes = order_nodes([*clients, *split_names], self._name)
        servers = order_nodes(places, self._name)
        stored = Stored(
            windows,
            renumbering(clients, nodes),
            {client: (each, renumbering(each.names, nodes)) for client, each in splits.items()},
            renumbering(places, servers),
            float(np.median(self._sizes)) if self._any_bytes else None,
        )
        metadata = self._metadata(linker) | self._about_timers(timers, splits, clients, endpoints)
        skipped, warnings = dict(self.notes.skipped), self.notes.warnings
        return Trace(
            self._name,
            nodes,
            False,
            rows,
            stored,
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
        for template in self._endpoints.unused.values():
            known = f"its endpoints are {quoted(sorted(set(names)), 300)}" if names else "it has no paths"
            raise InputError(self._name, f"no request's path fits {quoted(template)}; {known}", "--route")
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

    def _prepared(self, columns: Columns, origin: float | None, endpoints: np.ndarray) -> pl.DataFrame:
        """With what the `Linker` needs."""
        layout = self._layout.layout
        ids = layout.columns.get("request_id")
        ids_differ = ids is not None and not ids.vague and not layout.ids_repeat
        if len(repeats := find_repeats(columns, ids_differ)):
            self.notes.skipped["rows that repeat others"] += len(lines := np.unique(columns["line"][repeats]))
            text = "repeats an earlier row, as where two parts of a log overlap, and counts once"
            self.notes.add(text, Spot(self._place(int(lines[0]), ""), len(lines)))
            columns = {name: np.delete(column, repeats) for name, column in columns.items()}
        self._signs.see_starts(columns["start"])
        if origin is not None:
            columns["start"] = (columns["start"] - origin) / 1e9
        count = len(columns["start"])
        columns.setdefault("endpoint", np.full(count, -1, np.int32))
        columns.setdefault("cancelled", np.zeros(count, bool))
        if "request_id" in self._marks:
            columns.setdefault("request_id", np.zeros(count, np.uint64))
        if "attempt" in self._marks:
            numbers = columns.get("attempt", np.zeros(count, np.int16))
            columns["attempt"] = np.maximum(numbers - self._first_number, 0)
        window = pl.DataFrame(columns, nan_to_null=True)
        window = hidden.name_servers(window if self._endings.late else self._lengths.correct(window))
        window = self._endings.resolve(window.with_columns(endpoint=endpoints.take(columns["endpoint"])))
        if window["guessed"].any() and len(lacking := window.filter("guessed", pl.col("fired").is_null())):
            cause = f"it does not show when the timer fired; {_NAME_THE_TIMER}"
            raise InputError(self._name, cause, self._place(lacking["line"][0], self._role))
        unknown = pl.col("guessed") & (not self._endings.bracketed())
        own = pl.when(unknown).then(UNKNOWN).when(~pl.col("guessed")).then("fired")
        return window.with_columns(
            until=pl.col("start") + pl.coalesce("fired", "latency", 0.0),
            own_timer=pl.coalesce(*["timer"] * ("timer" in columns), own, np.nan),
        )

    def _report(self, linker: Linker, guessed: int) -> None:
        """An attempt that could not be linked is kept, as a request of its own."""
        for role, (line, count) in linker.odd.items():
            if role == "attempt" or not self._layout.layout.ids_repeat:
                text = f"is among the {_ODD[role]}, which are kept as new requests"
                self.notes.add(text, Spot(f"{self._place(line, role)}: this", count))
        for timer, count in (+self._lengths.timers).items():
            self.notes.add(
                f"{plural(count, 'failure')} with no reply ended after about {show_duration(timer)}. "
                "Only a timer does that, so they are read as timeouts"
            )
        if count := self._lengths.passed_on:
            self.notes.add(
                f"{count:,} of its 504s came sooner than some answers, so they "
                "are read as failures that the proxy passed on"
            )
        for status in self._options.answered:
            if not any(f"has {status}" in file.settled for file in self._files):
                self.notes.add(f"no request has the status {quoted(status)} that --answered names")
        if guessed:
            where = "just after the client's slowest reply in time"
            if self._ended and not self._endings.late:
                where = "where the client's other timeouts are"
            cause = (
                f"{plural(guessed, 'timeout')} of unknown timer: the log does not show when the timer fired"
            )
            self.notes.add(f"{cause}, so it is put {where}; {_NAME_THE_TIMER}")

    def _metadata(self, linker: Linker) -> Metadata:
        metadata = {key: value for file in reversed(self._files) for key, value in file.metadata.items()}
        metadata |= {"traffic": "requests", "retries": linker.method}
        if metadata.setdefault("utc_offset", None if self._clock == pl.Datetime("ns") else 0) == 0:
            del metadata["utc_offset"]
        if self._weight > self._count:
            metadata["sample_rate"] = self._count / self._weight
        elif (sign := self._signs.found(linker)) and "sample_rate" not in self._layout.layout.columns:
            metadata["looks_sampled"] = True
            self.notes.add(
                f"{LOOKS_SAMPLED}: {sign}. The true load would be higher than the answers assume. "
                "Pass --sample-rate, which is 1 for a whole log, or give each row a sample_rate"
            )
        if not self._any_bytes:
            metadata["sized"] = False
        if not any(file.layout.tool or file.settled.get("outcomes") for file in self._files):
            metadata["timeouts_shown"] = False
            columns = self._layout.layout.columns
            empty = [quoted(columns[role].header) for role in OUTCOMES if role in columns]
            cause = f"the column {empty[0]} is empty" if empty else "no column says which requests timed out"
            step = "if a column says so, name it with --column timed_out=NAME"
            self.notes.add(f"{cause}, so the log cannot show whether any timer fired; {step}")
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
            shown = (
                "an unknown time" if timer == UNKNOWN else show_duration(timer) for timer in split.timers
            )
            lengths = " and ".join(shown)
            others = f", and {plural(len(splits) - 1, 'more client')} likewise" if len(splits) > 1 else ""
            self.notes.add(
                f"{quoted(clients[client])} has several timers, of {lengths}{others}. Each timer is shown as "
                "a client of its own, and requests that show no timer stay under the plain name"
            )
        unknown = sorted(splits[at].names[0] if at in splits else clients[at] for at in timers.unknown())
        return {key: value for key, value in (("nodes", nodes), ("unknown_timers", unknown)) if value}
