"""A tool's log as the sheets of a table of requests."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import polars as pl

from analyzer.importers.logs.description import Field, Format
from analyzer.importers.tables import scales
from analyzer.importers.tables.layout import ENDINGS, OUTCOMES, SAME_ROLE, Column, Layout, flagged_column
from analyzer.importers.tables.sheet import Sheet, in_sheets
from analyzer.support.errors import InputError, quoted

_TIMES = ("start", "end", "latency")


def read_log(
    form: Format, read: Callable[[Sequence[str]], Iterator[pl.DataFrame]], file: Sheet, whole: bool
) -> Iterator[Sheet]:
    """`read` gives the records' `line`, and as text those of the wanted fields that the file has."""
    fields, flagged = _with_flags(form, file)
    roots = {role: each.cells.meta.root_names() for role, each in fields.items()}
    tests = [test for test in (form.keep, *form.left_out.values()) if test is not None]
    kept = [name for test in tests for name in test.meta.root_names()]
    wanted = list(dict.fromkeys([*(name for names in roots.values() for name in names), *kept, *form.needs]))
    headers = {role: names[0] if names else role for role, names in roots.items()}
    optional = ("grpc_status", "tries")
    columns = {
        role: Column(0, headers[role], fields[role].unit, optional=role in optional) for role in fields
    }
    if form.shared_ids and "request_id" in columns and "attempt" not in columns:
        columns["request_id"] = columns["request_id"]._replace(vague=True)
    ending = "reply" if "reply" in file.options.columns else "gave_up"
    if_empty = form.if_empty or f"it was read as {form.name}, but holds no request; {form.record}"
    file.layout = Layout(False, columns, ending, True, form.key, form.shared_ids, if_empty, form.backoff)
    file.metadata.update(form.metadata, source_format=form.name, blind_spots=list(form.blind_spots))
    for warning in form.warnings:
        file.notes.add(warning)
    if file.options.time_unit and flagged.isdisjoint((*_TIMES, "timeout")):
        file.notes.add(f"--time-unit changed nothing, since the units of {form.name} are known")

    def frames() -> Iterator[pl.DataFrame]:
        for frame in read(wanted):
            blank = pl.Series([None], dtype=pl.String).new_from_index(0, len(frame))
            frame = frame.hstack([blank.alias(name) for name in wanted if name not in frame])
            yield frame if form.keep is None else frame.filter(form.keep)

    for sheet in in_sheets(frames(), file, whole):
        for reason, test in form.left_out.items() if len(sheet.cells) else ():
            sheet.cells = sheet.without(sheet.cells, sheet.cells.select(test).to_series(), reason)
        if len(frame := sheet.cells):
            frame = form.reshape(frame, sheet) if form.reshape else frame
            cells = {role: fields[role].cells for role in columns}
            added = {"shift", "before", "stays"}.intersection(frame.columns)
            sheet.cells = frame.with_columns(**cells).select("line", *cells, *added)
            _name_columns(sheet, frame, roots)
            _refuse_empty(sheet, form, flagged)
        yield sheet


def _with_flags(form: Format, file: Sheet) -> tuple[dict[str, Field], set[str]]:
    """`--column` beats the format, role by role."""
    flags = {
        SAME_ROLE[role] if role in ("time", "node") else role: theirs
        for role, theirs in file.options.columns.items()
        if role not in (*ENDINGS, "event", "seq", "value", "retry_of", "cause")
    }
    fields = {role: each for role, each in form.columns.items() if role not in flags}
    flags = {role: theirs for role, theirs in flags.items() if theirs not in ("", "-")}
    if flags.keys() & {"timed_out", "ok"} and "timed_out" not in flags:
        fields = {role: each for role, each in fields.items() if role not in OUTCOMES}
    units = {each.source: each.unit for each in form.columns.values() if isinstance(each.source, str)}
    for role, theirs in flags.items():
        name, _, unit = theirs.rpartition(":")
        name = name if name and unit.lower() in scales.OF_ROLE.get(role, ()) else theirs
        if name == "line" or name.startswith("^") or name == "*":
            raise InputError(file.name, f"{quoted(name)} is no field of {form.name}", "--column")
        fields[role] = Field(name, flagged_column(role, theirs, [name], file.name).unit or units.get(name))
    if all(role in fields for role in _TIMES):  # Two are enough, and those of the flags stay.
        spare = next((role for role in _TIMES if role not in flags), None)
        fields = {role: each for role, each in fields.items() if role != spare}
    if sum(role in fields for role in _TIMES) < 2:
        raise InputError(file.name, "a request needs two of a start, an end and a latency", "--column")
    return fields, set(flags)


def _name_columns(sheet: Sheet, frame: pl.DataFrame, roots: dict[str, list[str]]) -> None:
    """Where a role may come from several fields, messages name the first that the file has."""
    columns = dict(sheet.layout.columns)
    for role in columns.keys() & roots.keys():
        filled = (name for name in roots[role] if frame[name].null_count() < len(frame))
        columns[role] = columns[role]._replace(header=next(filled, columns[role].header))
    sheet.layout = replace(sheet.layout, columns=columns)


def _refuse_empty(sheet: Sheet, form: Format, flagged: set[str]) -> None:
    for role, column in sheet.layout.columns.items():
        if sheet.whole and len(sheet.cells) == sheet.cells[role].null_count() > 0:
            header = quoted(column.header)
            if role in flagged and role not in OUTCOMES:
                cause = f"no request of this {form.name} has a field {header}"
                raise InputError(sheet.name, cause, "--column")
            if role in _TIMES:
                cause = f"it was read as {form.name}, but no request has {header}; {form.record}"
                raise InputError(sheet.name, f"{cause}, or pass --format table")
    if sheet.whole and sheet.has("status") and sheet.cells["status"].null_count() == len(sheet.cells) > 0:
        columns = {role: column for role, column in sheet.layout.columns.items() if role != "status"}
        sheet.layout = replace(sheet.layout, columns=columns)
        if not any(role in columns for role in OUTCOMES):
            sheet.metadata["timeouts_shown"] = False
            sheet.notes.add(f"it has no status, so it cannot show whether any timer fired; {form.record}")
