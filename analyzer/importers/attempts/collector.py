"""Collects the attempts of one log, chunk by chunk and file by file, and notes what they show as a whole."""

import re
from dataclasses import replace

import numpy as np
import polars as pl

from analyzer.importers.attempts.counted_retries import split_counted_retries
from analyzer.importers.attempts.endpoints import EndpointNamer
from analyzer.importers.attempts.late_replies import TimeoutEnds
from analyzer.importers.attempts.reclassifying import Reclassifier
from analyzer.importers.attempts.sampling import SamplingDetector
from analyzer.importers.attempts.sorter import ExternalSorter
from analyzer.importers.options import ReadOptions
from analyzer.importers.tables.categorical import categories_of
from analyzer.importers.tables.chunk import Chunk, InputFile, without_columns
from analyzer.importers.tables.notes import Occurrences, ReadingNotes
from analyzer.support import limits
from analyzer.support.errors import InputError, quoted
from analyzer.support.units import show_duration

_FILE_SHIFT = 40
"""The bits of `line` from this one up number the files."""


class AttemptCollector:
    def __init__(self, name: str, options: ReadOptions, several_files: bool = False) -> None:
        self.name = name
        self.options = options
        self.notes = ReadingNotes()
        self.files: list[InputFile] = []
        self.sorter = ExternalSorter(name)
        self.timeout_ends = TimeoutEnds()
        self.reclassifier = Reclassifier()
        self.sampling = SamplingDetector()
        self.endpoints = EndpointNamer(options.routes, wanted=[*options.only, *options.exclude])
        self.clients: dict[str, int] = {}
        self.servers: dict[str, int] = {}
        self.count = 0
        self.total_weight = 0.0
        self.time_type: pl.DataType | None = None
        self.linking_columns: set[str] = set()
        """Those of `request_id`, `attempt` and `cancelled` that any chunk had."""
        self.first_attempt_number = 1
        self.timeouts_with_end: Occurrences | None = None
        self.rows_with_retries: list[pl.DataFrame] = []
        """The rows that stand for several attempts each."""
        self._several_files = several_files
        self._median_sizes: list[float] = []
        self._has_bytes = False

    @property
    def usual_size(self) -> float | None:
        """The size for attempts that have none. None if no attempt has any bytes."""
        return float(np.median(self._median_sizes)) if self._has_bytes else None

    def add(self, chunk: Chunk, attempts: pl.DataFrame, end_role: str) -> None:
        """Take an attempt for each of the chunk's rows. `end_role` is that of the column with their ends."""
        if chunk.is_first or not self.files:
            self.files.append(replace(chunk, cells=pl.DataFrame()))
        self.merge_notes(chunk)
        if attempts.is_empty():
            return
        if self.time_type is None:
            self.time_type = attempts["start"].dtype
            self.end_role = end_role
            self.first_file = self.files[-1]
        elif self.time_type != attempts["start"].dtype:
            cause = "its times are not written as the earlier ones are: as numbers, or with a zone or without"
            raise InputError(chunk.name, cause)
        self._observe(chunk, attempts, end_role)
        attempts = self._with_numbered_names(attempts).with_columns(
            pl.col("start").to_physical(), pl.col("line") + ((len(self.files) - 1) << _FILE_SHIFT)
        )
        if (
            "tries" in attempts
            and (retried := (attempts["tries"] > 1) & attempts["latency"].is_not_null()).any()
        ):
            self.rows_with_retries.append(attempts.filter(retried))
            attempts = attempts.filter(~retried)
        attempts = without_columns(attempts, "tries", "before_last_try", "same_server")
        self.reclassifier.observe(attempts)
        self._keep(attempts)

    def merge_notes(self, chunk: Chunk) -> None:
        self.notes.merge(chunk.notes, self._prefix(chunk))

    def finish(self) -> None:
        """Split the rows that count several attempts, which takes what the whole log shows of its timers."""
        if not self.rows_with_retries:
            return
        rows = pl.concat(self.rows_with_retries, how="diagonal")
        attempts, timers = split_counted_retries(rows, self.reclassifier, self.first_file.layout.backoff)
        self.linking_columns |= {"request_id", "attempt"}
        self._keep(attempts)
        lengths = " or ".join(dict.fromkeys(map(show_duration, timers)))
        rule = f"an earlier try timed out if there is room for {lengths}, and else it failed"
        rule = rule if timers else "nothing shows a timer, so the earlier tries failed"
        text = f"counts several attempts but does not time each, so their times are estimated: {rule}"
        self.notes.warn(text, Occurrences(self.place(rows["line"][0]), len(rows)))

    def place(self, line: int, role: str = "") -> str:
        """Return how a message names an attempt's `line`, and the column that has `role`."""
        file = self.files[line >> _FILE_SHIFT]
        column = f", column {quoted(file.layout.columns[role].header)}" if file.has(role) else ""
        return f"{self._prefix(file)}{file.noun} {line % 2**_FILE_SHIFT:,}{column}"

    def _prefix(self, file: InputFile) -> str:
        return f"{file.name}: " if self._several_files else ""

    def _keep(self, attempts: pl.DataFrame) -> None:
        if len(attempts):
            self.timeout_ends.observe(attempts)
            self.sorter.add(attempts)
            self.total_weight += float(
                attempts["weight"].fill_null(1).sum() if "weight" in attempts else len(attempts)
            )
            self.count += len(attempts)

    def _observe(self, chunk: Chunk, attempts: pl.DataFrame, end_role: str) -> None:
        has_end = attempts["timed_out"] & attempts["latency"].is_not_null()
        if earlier := self.timeouts_with_end:
            self.timeouts_with_end = Occurrences(earlier.first, earlier.total + int(has_end.sum()))
        elif found := chunk.locate(has_end, end_role):
            self.timeouts_with_end = Occurrences(self._prefix(chunk) + found.first, found.total)
        self.linking_columns |= {"request_id", "attempt", "cancelled"}.intersection(attempts.columns)
        if "attempt" in attempts:
            counts_retries = re.search("(?i)retr|resend", chunk.layout.columns["attempt"].header)
            if attempts["attempt"].min() == 0 or (counts_retries and attempts["attempt"].has_nulls()):
                self.first_attempt_number = 0
        if not self.count and chunk.has("request_id"):
            self.sampling.observe_ids(chunk.cells["request_id"], attempts["start"])
        if "size" in attempts and len(sizes := attempts["size"].drop_nulls().to_numpy()):
            self._median_sizes.append(float(np.median(sizes)))
            self._has_bytes |= bool(sizes.any())

    def _with_numbered_names(self, attempts: pl.DataFrame) -> pl.DataFrame:
        """Return the attempts with a number for each client, server and endpoint. No endpoint is -1."""
        numbers: dict[str, pl.Series | pl.Expr] = {"endpoint": pl.lit(-1, pl.Int32)}
        if "endpoint" in attempts or "method" in attempts:
            blank = pl.repeat(None, len(attempts), dtype=pl.String, eager=True)
            targets, methods = (attempts.get_column(name, default=blank) for name in ("endpoint", "method"))
            numbers["endpoint"] = self.endpoints.number(targets, methods)
        for role, known in (("client", self.clients), ("server", self.servers)):
            if role in attempts:
                by_category = [known.setdefault(name, len(known)) for name in categories_of(attempts[role])]
                if len(known) > limits.NODES:
                    raise InputError(self.name, f"more {role}s than the limit of {limits.NODES:,}")
                numbers[role] = pl.Series(by_category, dtype=pl.Int32).gather(attempts[role].to_physical())
        return without_columns(attempts, "method").with_columns(**numbers)
