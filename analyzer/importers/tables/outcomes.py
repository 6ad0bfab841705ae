"""How each request ended, from a flag, a status or an error message."""

import re
from dataclasses import replace

import polars as pl

from analyzer.importers.tables.layout import OUTCOMES
from analyzer.importers.tables.numbers import MISSING
from analyzer.importers.tables.sheet import Sheet
from analyzer.importers.tables.words import means, read_keywords

_YES = {"true", "t", "yes", "y", "1", "x", "wahr", "vrai", "verdadero", "vero", "ja", "oui", "sí", "✓"}
_NO = {"false", "f", "no", "n", "0", "falsch", "faux", "falso", "nein", "non"}
_TIMED_OUT = re.compile(r"time[ds]?_?out|deadline_?exceeded|^expired$")
_ANSWERED = re.compile(r"ok|okay|success(ful)?|succeeded|done|completed?|ack(ed)?|answered|replied|pass(ed)?")
_FAILED = re.compile(r"err|fail|refused|reset|abort|cancel|unavailable|denied|reject|exception")
_UNANSWERED = re.compile(r"lost|dropped|pending|in_?flight")
_HTTP = re.compile(r"([1-5]\d\d)(_.*)?")
_HTTP_TIMEOUTS = ("408", "460", "499", "504", "524")
_PRECEDENCE = pl.Enum(["timed_out", "gateway_timeout", "failed", "answered", "not_ok", "no_error", "unknown"])
"""Where several columns speak of one request, the earliest of these holds."""


def settle_timeout_column(sheet: Sheet) -> None:
    """A column called timeout that holds only yes and no, or 0 and 1, is the flag and not the timer."""
    columns = dict(sheet.layout.columns)
    if "timeout" not in columns or "timed_out" in columns or "timeout" in sheet.options.columns:
        return
    cells = sheet.cells["timeout"]
    if columns["timeout"].unit or cells.dtype.is_temporal():
        return
    distinct = cells.drop_nulls().unique().head(20).cast(pl.String).str.to_lowercase()
    words = {word.removesuffix(".0") for word in distinct} - set(MISSING)
    if words <= _YES | _NO and words - {"1"}:
        columns["timed_out"] = columns.pop("timeout")
        sheet.layout, sheet.cells = (
            replace(sheet.layout, columns=columns),
            sheet.cells.rename({"timeout": "timed_out"}),
        )


def read_outcomes(sheet: Sheet) -> pl.DataFrame | None:
    """`timed_out` (null, and counted as skipped, if unknown) and `failed`. None if no column says."""
    roles = ["timed_out"] if sheet.has("timed_out") else [role for role in OUTCOMES if sheet.has(role)]
    if not roles:
        return None
    said = pl.DataFrame({role: _outcomes(sheet, role).cast(_PRECEDENCE) for role in roles})
    strongest = said.select(pl.min_horizontal(pl.all().to_physical())).to_series()
    outcomes = pl.Series(_PRECEDENCE.categories, dtype=_PRECEDENCE).gather(strongest)
    for role in roles:
        presumed = means(outcomes, "gateway_timeout", "not_ok") & (said[role] == outcomes)
        text = "is read as a timeout; if a column says so better, name it with --column timed_out=NAME"
        sheet.warn(presumed, role, text)
    # A flag that is only ever set leaves the other rows empty.
    sparse = roles == ["timed_out"] and not means(outcomes, "answered").any()
    unknown, failed = means(outcomes, "unknown") & (not sparse), means(outcomes, "failed")
    sheet.skip(unknown, roles[0], "requests with no outcome")
    timed_out = means(outcomes, "timed_out", "gateway_timeout", "not_ok").set(unknown, None)
    return pl.DataFrame({"timed_out": timed_out, "failed": failed})


def _outcomes(sheet: Sheet, role: str) -> pl.Series:
    if role != "status":
        wanted = f"is neither true nor false; if the column holds statuses, pass {sheet.flag('status', role)}"
        return read_keywords(sheet, role, {"timed_out": _flag, "error": _error, "ok": _success}[role], wanted)
    wanted = (
        "is no known status, such as ok, timeout or 200; for a column of true and false, pass "
        f"{sheet.flag('timed_out', role)} or {sheet.flag('ok', role)}, and to ignore it, --column status=-"
    )
    # Load generators write the code 0 where no reply came, and give the reason in another column.
    explained = sheet.has("error") or sheet.has("ok")
    return read_keywords(sheet, role, lambda word: _status(word.lstrip("0") if explained else word), wanted)


def _flag(word: str) -> str | None:
    if word in _YES or word in ("timeout", "timed_out", "timedout"):
        return "timed_out"
    return "answered" if word in _NO or _ANSWERED.fullmatch(word) else None if word else "unknown"


def _success(word: str) -> str | None:
    return "answered" if word in _YES else "not_ok" if word in _NO else None if word else "unknown"


def _status(word: str) -> str | None:
    if code := _HTTP.fullmatch(word):
        return "gateway_timeout" if code[1] in _HTTP_TIMEOUTS else "failed" if code[1] >= "4" else "answered"
    if _TIMED_OUT.search(word):
        return None if word.startswith(("no_", "not_")) else "timed_out"
    if _ANSWERED.fullmatch(word) or _UNANSWERED.fullmatch(word):
        return "answered"
    return "failed" if _FAILED.search(word) else None if word else "unknown"


def _error(word: str) -> str:
    return "timed_out" if _TIMED_OUT.search(word) else "no_error" if not word or word in _NO else "failed"
