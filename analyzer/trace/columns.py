"""Turns Arrow columns into valid `Rows`. Every table-like input comes through here."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain

import numpy as np
import pyarrow as pa

from analyzer.support import limits
from analyzer.support.errors import InputError, quoted
from analyzer.trace import clocks
from analyzer.trace.arrow import dictionary_encoded, fixed_width, is_clock, is_number, to_numpy
from analyzer.trace.causes import Cause
from analyzer.trace.metadata import KEY, Metadata, parse_metadata
from analyzer.trace.rows import (
    ABSENT,
    NEED_SEQ,
    NEED_VALUE,
    NO_NODE,
    NO_SEQ,
    Event,
    Rows,
    is_absent,
    make_rows,
)
from analyzer.trace.trace import BATCH_ROWS, Trace, order_nodes

REQUIRED = ("time", "event", "node")
COLUMNS = Rows._fields
NAME_COLUMNS = ("node", "server", "endpoint")
OF_VERSION_3 = ("endpoint", "weight")
"""In a file of an earlier version, columns of these names are somebody else's."""
EVENTS = {event.name.lower(): int(event) for event in Event}
CAUSES = {cause.name.lower(): int(cause) for cause in Cause if cause}
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_UNKNOWN = -2

ReadColumns = Callable[[Sequence[str]], Iterable[pa.RecordBatch]]
Place = Callable[[int], str]
"""Names the row of a given index, from 0, in a message."""


def row_number(index: int) -> str:
    return f"row {index + 1:,}"


def trace_from_table(table: pa.Table, name: str, place: Place = row_number) -> Trace:
    """Return the trace in a table in memory that has the trace format's columns."""
    metadata = parse_metadata((table.schema.metadata or {}).get(KEY), name)
    return trace_from_columns(
        lambda columns: table.select(columns).to_batches(BATCH_ROWS), table.schema, name, metadata, place
    )


def trace_from_columns(
    read: ReadColumns, schema: pa.Schema, name: str, metadata: Metadata, place: Place = row_number
) -> Trace:
    """Return the trace in these columns. Names are read now, and the rest whenever the trace is read."""
    columns = _check_schema(schema, name, metadata.get("format", 1))
    distinct: dict[str, set[str]] = {column: {""} for column in NAME_COLUMNS if column in columns}
    count = 0
    for batch in read(list(distinct)):
        count += batch.num_rows
        for column, words in distinct.items():
            words.update(_new_words(batch[column], words, name))
        if max(map(len, distinct.values())) > limits.NODES + 1:
            break
    if count == 0:
        raise InputError(name, "the trace has no rows")
    nodes, servers, endpoints = names = [
        order_nodes(distinct.get(column, set()) - {""}, name) for column in NAME_COLUMNS
    ]
    index = {
        column: {word: number for number, word in enumerate(words)}
        for column, words in zip(NAME_COLUMNS, names, strict=True)
        if column in columns
    }

    ticks = 0
    origin = 0.0
    dated = False
    clock = schema.field("time").type
    first = next(batch for batch in read(["time"]) if batch.num_rows)["time"]
    if pa.types.is_timestamp(clock):  # Seconds since 1970 would lose nanoseconds.
        ticks = int(to_numpy(first, np.int64(0))[0])
        origin = ticks / _TICKS_PER_SECOND[clock.unit]
    elif is_number(clock):
        dated = clocks.epoch_unit(float(to_numpy(fixed_width(first), np.float64(0))[0])) == "s"
    warnings = _check_clock(read, clock, name)

    def read_rows() -> Iterator[Rows]:
        decoder = _BatchDecoder(name, index, place, ticks)
        return (decoder.decode(batch) for batch in read(columns) if batch.num_rows)

    events = (word for batch in read(["event"]) for word in _new_words(batch["event"], set(), name))
    fluid = all(word.strip().lower() != "tx" for word in events)
    return Trace(
        name=name,
        nodes=nodes,
        fluid=fluid,
        rows=count,
        read=read_rows,
        metadata=metadata,
        warnings=warnings,
        origin=origin,
        servers=servers,
        endpoints=endpoints,
        dated=dated,
    )


def _check_clock(read: ReadColumns, kind: pa.DataType, source: str) -> tuple[str, ...]:
    """Refuse plain numbers that cannot be seconds, and return a warning for those that have lost digits."""
    if not is_number(kind):
        return ()
    batches = (
        np.abs(to_numpy(fixed_width(batch["time"]), np.float64(0))) for batch in read(["time"]) if len(batch)
    )
    first = next(batches)
    if (unit := clocks.epoch_unit(float(first[len(first) // 2]))) not in (None, "s"):
        cause = f"{first[len(first) // 2]:.0f} is too large a time; it looks like {unit} since 1970"
        raise InputError(source, f"{cause}; give its unit, as in --time-unit {unit}", "column 'time'")
    if kind != pa.float32():
        return ()
    step = clocks.float32_step(max(batch.max() for batch in chain([first], batches)))
    if step >= clocks.USELESS_STEP:
        raise InputError(source, f"it is {clocks.too_coarse(step)}", "column 'time'")
    return (f"column 'time' is {clocks.too_coarse(step)}",) if step >= clocks.NOTICED_STEP else ()


def is_text(kind: pa.DataType) -> bool:
    types = pa.types
    tests = (
        types.is_string,
        types.is_large_string,
        types.is_string_view,
        types.is_binary,
        types.is_large_binary,
    )
    return any(test(kind) for test in tests)


def is_uuid(kind: pa.DataType) -> bool:
    return kind in (pa.uuid(), pa.binary(16))


def _check_schema(schema: pa.Schema, source: str, version: int) -> list[str]:
    """Return the names of the trace's columns. Refuse one that is missing, doubled or of the wrong type."""
    if missing := [name for name in REQUIRED if name not in schema.names]:
        distinct = quoted(schema.names, 200)
        raise InputError(source, f"no column {', '.join(map(repr, missing))}; its columns are {distinct}")
    columns = [
        name for name in COLUMNS if name in schema.names and (version >= 3 or name not in OF_VERSION_3)
    ]
    for name in columns:
        if schema.names.count(name) > 1:
            raise InputError(source, "it appears twice", f"column '{name}'")
        kind = schema.field(name).type
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
        if name == "time":
            good = is_number(kind) or is_clock(kind)
            wanted = "seconds, timestamps or durations"
        elif name in NAME_COLUMNS:
            good = is_text(kind) or is_number(kind) or kind == pa.uuid()
            wanted = "strings or integers"
        elif name in ("event", "cause"):
            good = is_text(kind)
            wanted = "strings"
        else:
            good = is_number(kind)
            wanted = "numbers"
        if not good and not pa.types.is_null(kind):
            raise InputError(source, f"it holds {kind}, but must hold {wanted}", f"column '{name}'")
    return columns


def _new_words(array: pa.Array, known: set[str], source: str) -> list[str]:
    """Return the words that the rows use, or none if all are `known`. A dictionary may list unused ones."""
    words, indices = dictionary_encoded(array, source)
    return [] if known.issuperset(words) else [words[index] for index in np.flatnonzero(np.bincount(indices))]


class _BatchDecoder:
    """Decodes the batches of one reading, in order."""

    def __init__(
        self, source: str, names: Mapping[str, Mapping[str, int]], place: Place, origin: int
    ) -> None:
        self.source = source
        self.names = names
        self.place = place
        self.offset = 0
        self.origin = origin

    def decode(self, batch: pa.RecordBatch) -> Rows:
        columns = {}
        for name, known in self.names.items():
            words, indices = dictionary_encoded(batch[name], self.source)
            columns[name] = np.array([known.get(word, NO_NODE) for word in words], np.int32).take(indices)
        for name in ("seq", "size", "value", "retry_of", "cause", "weight"):
            if name in batch.schema.names and batch[name].null_count < batch.num_rows:
                columns[name] = self.optional(name, batch[name])
        rows = make_rows(self.times(batch["time"]), self.codes("event", batch["event"], EVENTS), **columns)
        self.check(rows)
        self.offset += batch.num_rows
        return rows

    def refuse(self, bad: np.ndarray, cause: Callable[[int], str]) -> None:
        """Raise an error for the first `bad` row, if there is one."""
        if bad.any():
            first = int(bad.argmax())
            raise InputError(self.source, cause(first), self.place(self.offset + first))

    def codes(self, name: str, array: pa.Array, known: Mapping[str, int]) -> np.ndarray:
        words, indices = dictionary_encoded(array, self.source)
        codes = np.array([known.get(word.strip().lower(), _UNKNOWN) for word in words], np.int8).take(indices)
        choices = ", ".join(word for word in known if word)
        self.refuse(
            codes == _UNKNOWN, lambda row: f"{name} {quoted(words[indices[row]])} is none of {choices}"
        )
        return codes

    def times(self, array: pa.Array) -> np.ndarray:
        if array.null_count:
            self.refuse(array.is_null().to_numpy(zero_copy_only=False), lambda _: "time is missing")
        array = fixed_width(array)
        if not is_clock(array.type):
            return to_numpy(array, np.float64("nan"))
        ticks = to_numpy(array, np.int64(0))
        return (ticks - self.origin) / _TICKS_PER_SECOND[array.type.unit]

    def optional(self, name: str, array: pa.Array) -> np.ndarray:
        if name == "cause":
            return self.codes(name, array, {**CAUSES, "": Cause.NONE})
        array = fixed_width(array)
        absent = ABSENT[name]
        if absent.dtype != np.int64 or pa.types.is_integer(array.type):
            return to_numpy(array, absent)
        values = to_numpy(array, np.float64("nan"))
        given = ~np.isnan(values)
        whole = (values == np.rint(values)) & (np.abs(values) <= 2**53)
        self.refuse(given & ~whole, lambda row: f"{name} {values[row]} is not an integer")
        return np.where(given, values, NO_SEQ).astype(np.int64)

    def check(self, rows: Rows) -> None:
        event = rows.event
        most = limits.MAGNITUDE

        def named(row: int) -> str:
            return f"this '{Event(event[row]).name.lower()}' row"

        if not -most <= rows.time.min() <= rows.time.max() <= most:
            bad = ~(np.abs(rows.time) <= most)
            self.refuse(bad, lambda row: f"time {rows.time[row]} is not a finite number of at most {most:g}")
        if rows.node.min() == NO_NODE:
            bad = (rows.node == NO_NODE) & ~rows.are((Event.CAPACITY, Event.END))
            self.refuse(bad, lambda row: f"{named(row)} has no node")
        if rows.seq.min() == NO_SEQ:
            cause = "has no seq, so transmissions and ACKs cannot be matched"
            self.refuse((rows.seq == NO_SEQ) & rows.are(NEED_SEQ), lambda row: f"{named(row)} {cause}")
        if not is_absent("size", rows.size) and not 0 <= rows.size.min() <= rows.size.max() <= most:
            bad = rows.are([Event.TX]) & ~((rows.size >= 0) & (rows.size <= most))
            self.refuse(bad, lambda row: f"size {rows.size[row]:g} is negative or not finite")
        if not is_absent("weight", rows.weight) and not 0 < rows.weight.min() <= rows.weight.max() <= most:
            bad = rows.are([Event.TX]) & ~((rows.weight > 0) & (rows.weight <= most))
            self.refuse(bad, lambda row: f"weight {rows.weight[row]:g} is not a finite number above 0")
        needed = rows.are(NEED_VALUE)
        if needed.any() or not is_absent("value", rows.value):
            timed = (event == int(Event.TIMEOUT)) & ~np.isnan(rows.value)
            bad = (needed | timed) & ~((rows.value >= 0) & (rows.value <= most))
            self.refuse(
                bad, lambda row: f"{named(row)} needs a finite value of 0 or more, not {rows.value[row]:g}"
            )
