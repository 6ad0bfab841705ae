"""Turns the fields of a tool's log into the chunks of a table of requests."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace

import polars as pl

from analyzer.importers.logs.description import LogFormat
from analyzer.importers.tables.chunk import Chunk, InputFile, in_chunks
from analyzer.importers.tables.layout import NO_COLUMN, TableColumn, TableLayout, split_flag_value
from analyzer.importers.tables.roles import OUTCOME_ROLES, REQUEST_ROLES, SYNONYMS, unit_in_header
from analyzer.support.errors import InputError, quoted

ReadFields = Callable[[Sequence[str]], Iterator[pl.DataFrame]]
"""Yields each record's `line`, and as text those of the wanted fields that the file has."""

_TIME_ROLES = ("start", "end", "latency")
_ADDED_BY_RESHAPE = ("shift", "before_last_try", "same_server")
_LOCAL_REPLIES = "requests that the proxy answered itself"
_IS_NO_TROUBLE = r"^(?:[23]\d\d|4(?:0[0-7]|1\d|2[0-8]|3\d|44|5\d|9[0-8]))$"
"""All statuses but those of a timeout, a rate limit, a client that left, and a server's error."""


def read_log(log_format: LogFormat, read: ReadFields, file: InputFile, single_chunk: bool) -> Iterator[Chunk]:
    local_reply = _local_reply(log_format)
    log_format, flagged = _with_column_flags(log_format, file)
    cells = {role: _as_expression(source) for role, source in log_format.columns.items()}
    fields_of = {role: expression.meta.root_names() for role, expression in cells.items()}
    needed = [*cells.values(), log_format.is_request, *log_format.left_out.values(), local_reply]
    wanted = [
        name for expression in needed if expression is not None for name in expression.meta.root_names()
    ]
    wanted = list(dict.fromkeys([*wanted, *log_format.reshape_fields]))
    file.layout = _layout(log_format, fields_of, file)
    file.metadata.update(
        log_format.metadata, source_format=log_format.name, blind_spots=list(log_format.blind_spots)
    )
    for warning in log_format.warnings:
        file.notes.warn(warning)
    if file.options.time_unit and flagged.isdisjoint((*_TIME_ROLES, "timeout")):
        file.notes.warn(f"--time-unit changed nothing, since the units of {log_format.name} are known")

    def requests() -> Iterator[pl.DataFrame]:
        for frame in read(wanted):
            blank = pl.Series([None], dtype=pl.String).new_from_index(0, len(frame))
            frame = frame.hstack([blank.alias(name) for name in wanted if name not in frame])
            yield frame if log_format.is_request is None else frame.filter(log_format.is_request)

    for chunk in in_chunks(requests(), file, single_chunk):
        records = chunk.cells
        for reason, test in log_format.left_out.items() if len(records) else ():
            records = chunk.without_rows(records, records.select(test).to_series(), reason)
        if len(records) and local_reply is not None and _has_upstream(records, log_format, chunk):
            records = chunk.without_rows(records, records.select(local_reply).to_series(), _LOCAL_REPLIES)
        chunk.cells = records
        if len(records):
            records = log_format.reshape(records, chunk) if log_format.reshape else records
            added = [name for name in _ADDED_BY_RESHAPE if name in records]
            chunk.cells = records.with_columns(**cells).select("line", *cells, *added)
            _name_columns_by_filled_fields(chunk, records, fields_of)
            if chunk.is_whole_file and len(records):
                _check_empty_columns(chunk, log_format, flagged)
        yield chunk


def _as_expression(source: str | pl.Expr) -> pl.Expr:
    return pl.col(source) if isinstance(source, str) else source


def _local_reply(log_format: LogFormat) -> pl.Expr | None:
    """Return which records the proxy answered itself, as with a static file or a redirect.

    Those never load the upstream. What the proxy refused or let time out stays, as its client went without.
    """
    if log_format.upstream is None:
        return None
    return log_format.upstream.is_null() & _as_expression(log_format.columns["status"]).str.contains(
        _IS_NO_TROUBLE
    )


def _has_upstream(records: pl.DataFrame, log_format: LogFormat, chunk: Chunk) -> bool:
    """Return whether the file shows any upstream. If it has none, the proxy itself is the server."""
    known = chunk.facts.decisions.get("has upstream")
    return known or chunk.decide("has upstream", records.select(log_format.upstream).to_series().count() > 0)


def _with_column_flags(log_format: LogFormat, file: InputFile) -> tuple[LogFormat, set[str]]:
    """Return the format with the fields that --column names in place of its own, and the roles of those."""
    flags = {
        role if role in REQUEST_ROLES else SYNONYMS.get(role, ""): value
        for role, value in file.options.columns.items()
    }
    columns = {role: source for role, source in log_format.columns.items() if role not in flags}
    flags = {role: value for role, value in flags.items() if role and value not in NO_COLUMN}
    if "ok" in flags and "timed_out" not in flags:
        columns = {role: source for role, source in columns.items() if role not in OUTCOME_ROLES}
    units = {role: unit for role, unit in log_format.units.items() if role in columns}
    sources = {role: source for role, source in log_format.columns.items() if isinstance(source, str)}
    unit_of_field = {source: log_format.units.get(role) for role, source in sources.items()}
    for role, value in flags.items():
        name, unit = split_flag_value(value, role)
        if name in ("line", "*") or name.startswith("^"):  # These mean something else to us or to polars.
            raise InputError(file.name, f"{quoted(name)} is no field of {log_format.name}", "--column")
        columns[role] = name
        if unit := unit or unit_in_header(name, role) or unit_of_field.get(name):
            units[role] = unit
    if all(role in columns for role in _TIME_ROLES):  # Two are enough, and those of the flags stay.
        columns.pop(next((role for role in _TIME_ROLES if role not in flags), ""), None)
    if sum(role in columns for role in _TIME_ROLES) < 2:
        raise InputError(file.name, "a request needs two of a start, an end and a latency", "--column")
    return replace(log_format, columns=columns, units=units), set(flags)


def _layout(log_format: LogFormat, fields_of: dict[str, list[str]], file: InputFile) -> TableLayout:
    ids_are_vague = log_format.ids_repeat and "attempt" not in fields_of
    columns = {
        role: TableColumn(
            position=0,
            header=fields[0] if fields else role,
            unit=log_format.units.get(role),
            vague=role == "request_id" and ids_are_vague,
            optional=role in ("grpc_status", "tries"),
        )
        for role, fields in fields_of.items()
    }
    no_request = f"it was read as {log_format.name}, but holds no request; {log_format.how_to_record}"
    return TableLayout(
        columns=columns,
        end_meaning="reply" if "reply" in file.options.columns else "gave_up",
        is_tool_log=True,
        default_client=log_format.key,
        ids_repeat=log_format.ids_repeat,
        message_if_empty=log_format.message_if_empty or no_request,
        backoff=log_format.backoff,
    )


def _name_columns_by_filled_fields(
    chunk: Chunk, records: pl.DataFrame, fields_of: dict[str, list[str]]
) -> None:
    """Where a role may come from several fields, let messages name the first that the file has."""
    columns = {}
    for role, column in chunk.layout.columns.items():
        filled = (name for name in fields_of[role] if records[name].null_count() < len(records))
        columns[role] = column._replace(header=next(filled, column.header))
    chunk.layout = replace(chunk.layout, columns=columns)


def _check_empty_columns(chunk: Chunk, log_format: LogFormat, flagged: Collection[str]) -> None:
    """Refuse a log that lacks its times, or a field that a flag names. Warn if it lacks its statuses."""
    columns = dict(chunk.layout.columns)
    for role in (role for role in columns if not chunk.has_values(role)):
        header = quoted(columns[role].header)
        if role in flagged and role not in OUTCOME_ROLES:
            raise InputError(
                chunk.name, f"no request of this {log_format.name} has a field {header}", "--column"
            )
        if role in _TIME_ROLES:
            cause = (
                f"it was read as {log_format.name}, but no request has {header}; {log_format.how_to_record}"
            )
            raise InputError(chunk.name, f"{cause}, or pass --format table")
    if chunk.has("status") and not chunk.has_values("status"):
        del columns["status"]
        chunk.layout = replace(chunk.layout, columns=columns)
        if not any(map(chunk.has, OUTCOME_ROLES)):
            chunk.metadata["timeouts_shown"] = False
            chunk.notes.warn(
                f"it has no status, so it cannot show whether any timer fired; {log_format.how_to_record}"
            )
