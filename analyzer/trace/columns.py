"""Arrow columns to valid `Rows`. Every table-like input comes through here."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from uuid import UUID

import numpy as np
import pyarrow as pa

from analyzer.support import limits
from analyzer.support.errors import InputError, quoted
from analyzer.trace import clocks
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
    """A trace from a table in memory that has the trace format's columns."""
    metadata = parse_metadata((table.schema.metadata or {}).get(KEY), name)
    return trace_from_columns(
        lambda columns: table.select(columns).to_batches(BATCH_ROWS), table.schema, name, metadata, place
    )


def trace_from_columns(
    read: ReadColumns, schema: pa.Schema, name: str, metadata: Metadata, place: Place = row_number
) -> Trace:
    """Read the node and event names now; the rest is read and checked whenever the trace is."""
    columns = _check_schema(schema, name, metadata.get("format", 1))
    found: dict[str, set[str]] = {column: {""} for column in NAME_COLUMNS if column in columns}
    count = 0
    for batch in read(list(found)):
        count += batch.num_rows
        for column, words in found.items():
            words.update(_new_words(batch[column], words, name))
        if max(map(len, found.values())) > limits.NODES + 1:
            break
    if count == 0:
        raise InputError(name, "the trace has no rows")
    nodes, servers, endpoints = names = [
        order_nodes(found.get(each, set()) - {""}, name) for each in NAME_COLUMNS
    ]
    index = {
        column: {word: number for number, word in enumerate(words)}
        for column, words in zip(NAME_COLUMNS, names, strict=True)
        if column in columns
    }

    ticks, origin, dated = 0, 0.0, False
    clock, first = (
        schema.field("time").type,
        next(batch for batch in read(["time"]) if batch.num_rows)["time"],
    )
    if pa.types.is_timestamp(clock):  # Seconds since 1970 would lose nanoseconds.
        ticks = int(_to_numpy(first, np.int64(0))[0])
        origin = ticks / _TICKS_PER_SECOND[clock.unit]
    elif _is_number(clock):
        dated = clocks.epoch_unit(float(_to_numpy(_plain(first), np.float64(0))[0])) == "s"
    warnings = _check_clock(read, clock, name)

    def read_rows() -> Iterator[Rows]:
        decoder = _Decoder(name, index, place, ticks)
        return (decoder.decode(batch) for batch in read(columns) if batch.num_rows)

    events = (word for batch in read(["event"]) for word in _new_words(batch["event"], set(), name))
    fluid = all(word.strip().lower() != "tx" for word in events)
    return Trace(
        name, nodes, fluid, count, read_rows, metadata, {}, warnings, origin, servers, endpoints, dated
    )


def _check_clock(read: ReadColumns, kind: pa.DataType, source: str) -> tuple[str, ...]:
    """Refuse plain numbers that cannot be seconds, and warn of those that have lost digits."""
    if not _is_number(kind):
        return ()
    batches = (np.abs(_to_numpy(_plain(each["time"]), np.float64(0))) for each in read(["time"]) if len(each))
    first = next(batches)
    if (unit := clocks.epoch_unit(float(first[len(first) // 2]))) not in (None, "s"):
        cause = f"{first[len(first) // 2]:.0f} is too large a time; it looks like {unit} since 1970"
        raise InputError(source, f"{cause}; give its unit, as in --time-unit {unit}", "column 'time'")
    if kind != pa.float32():
        return ()
    step = clocks.float32_step(max(each.max() for each in chain([first], batches)))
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


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def _is_clock(kind: pa.DataType) -> bool:
    return pa.types.is_timestamp(kind) or pa.types.is_duration(kind)


def _check_schema(schema: pa.Schema, source: str, version: int) -> list[str]:
    if missing := [name for name in REQUIRED if name not in schema.names]:
        found = quoted(schema.names, 200)
        raise InputError(source, f"no column {', '.join(map(repr, missing))}; its columns are {found}")
    columns = [
        name for name in COLUMNS if name in schema.names and (version >= 3 or name not in OF_VERSION_3)
    ]
    for name in columns:
        if schema.names.count(name) > 1:
            raise InputError(source, "it appears twice", f"column '{name}'")
        kind = schema.field(name).type
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
        if name == "time":
            good, wanted = _is_number(kind) or _is_clock(kind), "seconds, timestamps or durations"
        elif name in NAME_COLUMNS:
            good, wanted = is_text(kind) or _is_number(kind) or kind == pa.uuid(), "strings or integers"
        elif name in ("event", "cause"):
            good, wanted = is_text(kind), "strings"
        else:
            good, wanted = _is_number(kind), "numbers"
        if not good and not pa.types.is_null(kind):
            raise InputError(source, f"it holds {kind}, but must hold {wanted}", f"column '{name}'")
    return columns


def _to_numpy(array: pa.Array, absent: np.generic) -> np.ndarray:
    """The values of a fixed-width array as `absent`'s type, with `absent` for nulls."""
    bits = array.type.bit_width
    letter = (
        "f" if pa.types.is_floating(array.type) else "u" if pa.types.is_unsigned_integer(array.type) else "i"
    )
    validity, data = array.buffers()
    end = array.offset + len(array)
    values = np.frombuffer(data, f"{letter}{bits // 8}", end)[array.offset :]
    if not array.null_count:
        return values.astype(absent.dtype, copy=False)
    valid = np.unpackbits(np.frombuffer(validity, np.uint8), count=end, bitorder="little")[array.offset :]
    with np.errstate(invalid="ignore"):  # A null's slot may hold anything.
        values = values.astype(absent.dtype, copy=False)
    # `np.where` would mispredict a branch at every other row, so the bits are picked by arithmetic.
    blank = absent.view(f"i{absent.itemsize}")
    picked = values.view(blank.dtype) ^ blank
    picked *= valid.view(bool)
    picked ^= blank
    return np.asarray(picked.view(absent.dtype))


def _encoded(array: pa.Array, source: str) -> tuple[list[str], np.ndarray]:
    """Words, and each row's index into them. A null is the empty word, which comes last."""
    if pa.types.is_null(array.type):
        return [""], np.zeros(len(array), np.int32)
    if array.type == pa.uuid():
        array = array.storage.dictionary_encode()
        words = [str(UUID(bytes=value)) for value in array.dictionary.to_pylist()]
        return [*words, ""], _to_numpy(array.indices, np.int32(len(words)))
    if not pa.types.is_dictionary(array.type):
        array = (
            array.cast(pa.large_string()) if pa.types.is_string_view(array.type) else array
        ).dictionary_encode()
    try:
        words = [_word(value) for value in array.dictionary.to_pylist()]
    except UnicodeDecodeError:
        raise InputError(source, "a node or event name is not UTF-8 text") from None
    return [*words, ""], _to_numpy(array.indices, np.int32(len(words)))


def _word(value: object) -> str:
    if isinstance(value, float):  # pandas stores integers that have nulls among them as floats.
        return "" if value != value else str(value).removesuffix(".0")
    return value.decode() if isinstance(value, bytes) else "" if value is None else str(value)


def _new_words(array: pa.Array, known: set[str], source: str) -> list[str]:
    """A dictionary may list words that no row uses, so the rows are looked at if any word is new."""
    words, indices = _encoded(array, source)
    return [] if known.issuperset(words) else [words[each] for each in np.flatnonzero(np.bincount(indices))]


class _Decoder:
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
            words, indices = _encoded(batch[name], self.source)
            columns[name] = np.array([known.get(word, NO_NODE) for word in words], np.int32).take(indices)
        for name in ("seq", "size", "value", "retry_of", "cause", "weight"):
            if name in batch.schema.names and batch[name].null_count < batch.num_rows:
                columns[name] = self.optional(name, batch[name])
        rows = make_rows(self.times(batch["time"]), self.codes("event", batch["event"], EVENTS), **columns)
        self.check(rows)
        self.offset += batch.num_rows
        return rows

    def refuse(self, bad: np.ndarray, cause: Callable[[int], str]) -> None:
        if bad.any():
            first = int(bad.argmax())
            raise InputError(self.source, cause(first), self.place(self.offset + first))

    def codes(self, name: str, array: pa.Array, known: Mapping[str, int]) -> np.ndarray:
        words, indices = _encoded(array, self.source)
        codes = np.array([known.get(word.strip().lower(), _UNKNOWN) for word in words], np.int8).take(indices)
        choices = ", ".join(word for word in known if word)
        self.refuse(
            codes == _UNKNOWN, lambda row: f"{name} {quoted(words[indices[row]])} is none of {choices}"
        )
        return codes

    def times(self, array: pa.Array) -> np.ndarray:
        if array.null_count:
            self.refuse(array.is_null().to_numpy(zero_copy_only=False), lambda _: "time is missing")
        array = _plain(array)
        if not _is_clock(array.type):
            return _to_numpy(array, np.float64("nan"))
        ticks = _to_numpy(array, np.int64(0))
        return (ticks - self.origin) / _TICKS_PER_SECOND[array.type.unit]

    def optional(self, name: str, array: pa.Array) -> np.ndarray:
        if name == "cause":
            return self.codes(name, array, {**CAUSES, "": Cause.NONE})
        array, absent = _plain(array), ABSENT[name]
        if absent.dtype != np.int64 or pa.types.is_integer(array.type):
            return _to_numpy(array, absent)
        values = _to_numpy(array, np.float64("nan"))
        given = ~np.isnan(values)
        whole = (values == np.rint(values)) & (np.abs(values) <= 2**53)
        self.refuse(given & ~whole, lambda row: f"{name} {values[row]} is not an integer")
        return np.where(given, values, NO_SEQ).astype(np.int64)

    def check(self, rows: Rows) -> None:
        event, most = rows.event, limits.MAGNITUDE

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


def _plain(array: pa.Array) -> pa.Array:
    """The array with fixed-width numbers as its storage."""
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    return array.cast(pa.float64(), safe=False) if pa.types.is_decimal(array.type) else array
