"""How each attempt ended, from a flag, a status, a code or an error message."""

import re
from collections.abc import Callable
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import polars as pl

from analyzer.importers.tables.layout import OUTCOMES, words_of
from analyzer.importers.tables.numbers import MISSING
from analyzer.importers.tables.sheet import Sheet
from analyzer.importers.tables.words import as_text, keyword, read_codes


class Said(IntEnum):
    """What one cell says. Where several columns speak of one attempt, the lowest holds."""

    TIMED_OUT = 0
    """A flag or a word, which leaves open whether the row's end is a reply that came late."""
    GAVE_UP = 1
    CLIENT_LEFT = 2
    CANCELLED = 3
    """A failure, unless it proves to have had a twin."""
    PASSED_ON = 4
    """A reply that tells of somebody else's timeout."""
    DENIED = 5
    """A reply that finds fault with the request itself, as a 404 does. A retry would get the same."""
    REFUSED = 6
    """Any other reply that is no answer."""
    BROKE = 7
    """An error's message, which may be that of a timer in words that we do not know."""
    FAILED = 8
    NO_STATUS = 9
    NOT_OK = 10
    ANSWERED = 11
    NO_ERROR = 12
    UNKNOWN = 13


class Doubt(IntEnum):
    """Why an attempt's length may yet change how it ended."""

    NONE = 0
    WORD = 1
    """It failed, by a word such as `error`. A log that has timeouts too has told the two apart."""
    MESSAGE = 2
    WHOSE_TIMER = 3
    """A proxy's 504."""


class Outcomes(NamedTuple):
    timed_out: pl.Series
    failed: pl.Series
    unknown: pl.Series
    cancelled: pl.Series
    doubt: pl.Series
    upgraded: pl.Series
    """The row is of a WebSocket's whole connection."""
    denied: pl.Series


_YES = {"true", "t", "yes", "y", "1", "x", "wahr", "vrai", "verdadero", "vero", "ja", "oui", "sí", "✓"}
_NO = {"false", "f", "no", "n", "0", "falsch", "faux", "falso", "nein", "non"}
_TIMED_OUT = r"time[ds]?[ _-]?out|deadline[ _-]?(?:was )?(?:exceeded|expired)|^(?:expired|etime)$"
_ANSWERED = "ok|okay|success(ful)?|succeeded|done|completed?|ack(ed)?|answered|replied|pass(ed)?|no_?error"
_DENIED = re.compile(
    r"denied|invalid|not_?found|unauth|forbidden|unimplemented|already_?exists|out_?of_?range|bad_?request|"
    r"precondition|^nxdomain$"
)
_REFUSED = re.compile(
    r"unavailable|reject|exhausted|data_?loss|throttl|overload|too_?many|bad_?gateway|"
    r"^(internal|shed|busy|[6-9]\d\d|failed_\d+)$"
)
_FAILED = re.compile(
    r"err|fail|refused|reset|abort|exception|unreach|^(unknown|ko|eof)$|"
    r"^e(conn|host|net|pipe|again|ai_|addr|proto|acces|perm|mfile|nobufs)"
)
_UNANSWERED = re.compile(r"lost|dropped|pending|in_?flight")
_PREFIX = re.compile(r"^(grpc\.)?(status_?code|codes?|status)[._]|^http_?(?=\d)")
_HTTP = re.compile(r"([1-5]\d\d)(_.*)?")
_HTTP_ENDINGS = {"408": Said.GAVE_UP, "504": Said.GAVE_UP, "524": Said.GAVE_UP}
_HTTP_ENDINGS |= {"460": Said.CLIENT_LEFT, "499": Said.CLIENT_LEFT}
_HTTP_ENDINGS |= dict.fromkeys(("409", "423", "425", "429"), Said.REFUSED)  # These pass with time.
_GRPC_DENIED = {"3", "5", "6", "7", "9", "11", "12", "16"}
_TIMEOUT_CODES = {"gRPC": ("4",), "curl": ("28",), "errno": ("110", "60", "10060")}
"""ETIMEDOUT is 110 on Linux, 60 on macOS and 10060 on Windows."""
_LAST_GRPC_CODE = 16


def says_timeout(message: pl.Expr) -> pl.Expr:
    """Whether an error's words tell of a timeout. Those in a URL, a host's name or a setting do not."""
    words = message.str.to_lowercase().str.replace_all(
        r"""[/?][^\s"']*|[\w.-]*time-?out[\w.-]*(?:=|:\d+\b)|host='[^']*'|lookup \S+""", " "
    )
    return words.str.contains(_TIMED_OUT).fill_null(False)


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
    if sheet.settle("timeout is a flag", bool(words <= _YES | _NO and words - {"1"})):
        columns["timed_out"] = columns.pop("timeout")
        sheet.layout, sheet.cells = (
            replace(sheet.layout, columns=columns),
            sheet.cells.rename({"timeout": "timed_out"}),
        )


def read_outcomes(sheet: Sheet) -> Outcomes | None:
    """None if no column says."""
    words = {role: _words(sheet, role) for role in OUTCOMES if sheet.has(role) and role != "error"}
    said = {role: _column(sheet, role, *each) for role, each in words.items()}
    said |= {"error": _errors(sheet)} if sheet.has("error") else {}
    if not sheet.layout.tool:
        empty = [role for role in said if sheet.cells[role].null_count() == len(sheet.cells)]
        sheet.settled["outcomes"] = sheet.settled.get("outcomes") or len(empty) < len(said)
        if sheet.whole:
            said = {role: cells for role, cells in said.items() if role not in empty}
    if not said:
        return None
    strongest = _strongest(sheet, said)
    statuses = [words[role] for role in ("status", "grpc_status") if role in words]
    for status in sheet.options.answered:
        if (chosen := _among(statuses, _spelled(status), len(strongest))).any():
            strongest[chosen] = Said.ANSWERED
            sheet.settled[f"has {status}"] = True
    counts = np.bincount(strongest, minlength=len(Said))
    only_ok = list(said) == ["ok"] or set(said) == {"ok", "status"}
    presumed = (strongest == Said.NOT_OK) & (list(said) == ["ok"])
    if only_ok and "status" in said:  # No status came, and the attempt was not a success.
        presumed = (strongest == Said.NO_STATUS) & (said["ok"] == Said.NOT_OK)
    better = "if a column says so better, name it with --column timed_out=NAME"
    if presumed.any():
        sheet.warn(pl.Series(presumed), "ok", f"is read as a timeout; {better}")
    for meaning, text in (
        (
            Said.CLIENT_LEFT,
            "shows a client that left. That is read as a timeout, but it may have had another reason",
        ),
        (
            Said.PASSED_ON,
            "tells of a timer further on, as of a proxy or its server. That is read as a failure, since a "
            "longer timeout here would not change it; to tune that timer, analyse its owner's log",
        ),
        (
            Said.NO_STATUS,
            "shows that no reply came. That is read as a failure, unless many end at one length, but may be "
            f"a timeout; {better}",
        ),
    ):
        for role in said if counts[meaning] else ():
            sheet.warn(pl.Series((strongest == meaning) & (said[role] == meaning) & ~presumed), role, text)
    if counts[Said.TIMED_OUT] or presumed.any():
        sheet.settled["ends may be replies"] = True
    timed_out = (strongest <= Said.CLIENT_LEFT) | presumed
    unknown = strongest == Said.UNKNOWN
    if "timed_out" in said and counts[Said.UNKNOWN]:  # A flag that is only ever set leaves other rows empty.
        unknown &= sheet.settle("the flag says no", bool((said["timed_out"] == Said.ANSWERED).any()))
    failed = (strongest < Said.ANSWERED) & ~timed_out
    doubts = np.zeros(len(Said), np.int8)
    doubts[[Said.CANCELLED, Said.BROKE, Said.NO_STATUS]] = Doubt.MESSAGE
    doubts[Said.FAILED] = Doubt.MESSAGE if sheet.layout.tool else Doubt.WORD
    doubt = doubts.take(strongest)
    if sheet.layout.tool:
        doubt[_among(statuses, "504", len(doubt)) & timed_out] = Doubt.WHOSE_TIMER
    upgraded = _among(statuses, "101(_.*)?", len(doubt))
    cancelled, denied = strongest == Said.CANCELLED, strongest == Said.DENIED
    return Outcomes(*map(pl.Series, (timed_out, failed, unknown, cancelled, doubt, upgraded, denied)))


def _among(columns: list[tuple[list[str], np.ndarray]], pattern: str, rows: int) -> np.ndarray:
    found = np.zeros(rows, bool)
    for words, codes in columns:
        if any(fits := [bool(re.fullmatch(pattern, _PREFIX.sub("", word))) for word in words]):
            found |= np.array(fits).take(codes)
    return found


def _spelled(status: str | int) -> str:
    """A pattern for a status of --answered: 404, 4xx, or NOT_FOUND, which is also NotFound."""
    word = keyword(str(status)).replace("_", "")
    if re.fullmatch(r"\d[\dx]{0,2}", word):
        return rf"(failed_)?{word.replace('x', '[0-9]')}(_.*)?"
    return "_?".join(map(re.escape, word))


def _words(sheet: Sheet, role: str) -> tuple[list[str], np.ndarray]:
    cells, codes = read_codes(sheet, role)
    return [keyword(cell) for cell in cells], codes


def _strongest(sheet: Sheet, said: dict[str, np.ndarray]) -> np.ndarray:
    strongest = np.minimum.reduce(list(said.values()))
    if "timed_out" in said and len(said) > 1:  # The client's own flag knows whether its timer fired.
        ended = (strongest <= Said.NO_STATUS) & ~np.isin(strongest, (Said.CANCELLED, Said.DENIED))
        strongest[(said["timed_out"] == Said.ANSWERED) & ended] = Said.REFUSED
    return strongest


def _column(sheet: Sheet, role: str, words: list[str], codes: np.ndarray) -> np.ndarray:
    # Beside a column that decides, a word that we do not know is no reason to refuse, nor a number to guess.
    column = sheet.layout.columns[role]
    aside = column.optional or (role != "timed_out" and sheet.has("timed_out"))
    if column.optional and role == "status" and not any(map(_HTTP.fullmatch, words)):
        words = ["" if _is_code(word) else word for word in words]
    meaning: Callable[[str], Said | None] = _flag if role == "timed_out" else _success
    wanted = f"is neither true nor false; if the column holds statuses, pass {sheet.flag('status', role)}"
    if role in ("status", "grpc_status"):
        meaning, kind = _status, _kind_of_code(sheet, role, words)
        wanted = (
            "is no known status, such as ok, timeout or 200; for a column of true and false, pass "
            f"{sheet.flag('timed_out', role)} or {sheet.flag('ok', role)}; for one of errors' messages, "
            f"{sheet.flag('error', role)}; and to ignore it, --column {role}=-"
        )
    else:
        kind = None
    meanings = [_code(word, kind) if kind and _is_code(word) else meaning(word) for word in words]
    for status in sheet.options.answered if meaning is _status else ():
        meanings = [
            Said.ANSWERED if re.fullmatch(_spelled(status), word) else found
            for word, found in zip(words, meanings, strict=True)
        ]
    if None in meanings and not aside:
        sheet.refuse(pl.Series(np.array([found is None for found in meanings])[codes]), role, wanted)
    return np.array([Said.UNKNOWN if found is None else found for found in meanings], np.int8).take(codes)


def _errors(sheet: Sheet) -> np.ndarray:
    """Messages may all differ, so only the short ones are looked at one by one."""
    text = as_text(sheet, "error")
    said, given = np.full(len(text), Said.NO_ERROR, np.int8), text.is_not_null().arg_true()
    text = text.gather(given)
    distinct = text.unique()
    timeouts = distinct.filter(distinct.to_frame().select(says_timeout(pl.first())).to_series())
    short = distinct.filter(
        distinct.str.contains(rf"(?i)^(?:.{{0,6}}|{_ANSWERED}|no error|\d{{3}} [a-z ]+)$")
    )
    words = {cell: keyword(cell) for cell in short}
    kind = _kind_of_code(sheet, "error", list(words.values()))
    known = dict.fromkeys(distinct.filter(distinct.str.contains("(?i)cancel")), Said.CANCELLED)
    known |= dict.fromkeys(timeouts, Said.GAVE_UP)
    for cell, word in words.items():
        if not word or word in _NO or re.fullmatch(rf"{_ANSWERED}|0+|[123]\d\d_.*|[23]\d\d|<nil>", word):
            known[cell] = Said.NO_ERROR
        elif kind and word.lstrip("-").isdigit() and (kind == "errno" or _is_code(word)):
            known[cell] = _code(word.lstrip("-"), kind)
        elif _HTTP.fullmatch(word):
            known[cell] = _http(word[:3])
    meanings = (
        text.replace_strict(
            list(known),
            [int(each) for each in known.values()],
            default=int(Said.BROKE),
            return_dtype=pl.Int8,
        )
        if known
        else pl.repeat(int(Said.BROKE), len(text), eager=True)
    )
    said[given.to_numpy()] = meanings.to_numpy()
    return said


def _is_code(word: str) -> bool:
    return word.isascii() and word.isdigit() and len(word) < 3


def _kind_of_code(sheet: Sheet, role: str, words: list[str]) -> str | None:
    """Whose codes the small numbers of a column are, by its name or else by the numbers."""
    name = "".join(words_of(sheet.layout.columns[role].header))
    codes = {
        int(word)
        for word in words
        if _is_code(word) or ("errno" in name and re.fullmatch("-?[0-9]{1,5}", word))
    }
    http = "http" in name or any(_HTTP.fullmatch(word) for word in words)
    if role == "grpc_status" or "grpc" in name:
        kind = "gRPC"
    elif "curl" in name or "exit" in name:
        kind = "curl"
    elif "errno" in name:
        kind = "errno"
    elif not codes - {0} and (role == "error" or http or not codes or sheet.layout.tool):
        kind = None
    elif 28 in codes or role == "error":
        kind = "curl" if 28 in codes or 4 not in codes or max(codes) > _LAST_GRPC_CODE else "gRPC"
    else:  # A column of 0 and 1 may be a flag, either way round.
        kind = "gRPC" if 0 in codes and codes != {0, 1} and max(codes) <= _LAST_GRPC_CODE else None
    if codes - {0} or (codes and role != "error"):
        sheet.settle(f"codes of {role}", kind)
        if kind and not sheet.layout.tool:
            sheet.notes.add(
                f"the numbers in column {sheet.layout.columns[role].header[:60]!r} are read as {kind}'s "
                f"codes: 0 "
                f"is an answer, {_TIMEOUT_CODES[kind][0]} a timeout, and any other a failure"
            )
    return kind


def _code(word: str, kind: str) -> Said:
    if (word, kind) == ("1", "gRPC"):
        return Said.CANCELLED
    if kind == "gRPC" and word in _GRPC_DENIED:
        return Said.DENIED
    return Said.GAVE_UP if word in _TIMEOUT_CODES[kind] else Said.REFUSED if int(word) else Said.ANSWERED


def _http(status: str) -> Said:
    return _HTTP_ENDINGS.get(status) or {"4": Said.DENIED, "5": Said.REFUSED}.get(status[0], Said.ANSWERED)


def _flag(word: str) -> Said | None:
    if word in _YES or word in ("timeout", "timed_out", "timedout"):
        return Said.TIMED_OUT
    return Said.ANSWERED if word in _NO or re.fullmatch(_ANSWERED, word) else None if word else Said.UNKNOWN


def _success(word: str) -> Said | None:
    return Said.ANSWERED if word in _YES else Said.NOT_OK if word in _NO else None if word else Said.UNKNOWN


def _status(word: str) -> Said | None:
    word = _PREFIX.sub("", word)
    if code := _HTTP.fullmatch(word):
        return _http(code[1])
    if word in ("0", "00", "000", "-1"):  # What load generators write where no reply came.
        return Said.NO_STATUS
    if word == "client_left":
        return Said.CLIENT_LEFT
    if re.search(_TIMED_OUT, word):
        if word.startswith(("no_", "not_")):
            return None
        return Said.TIMED_OUT if re.fullmatch(r"time[ds]?_?out|expired", word) else Said.GAVE_UP
    if re.fullmatch(_ANSWERED, word) or _UNANSWERED.fullmatch(word):
        return Said.ANSWERED
    if "cancel" in word:
        return Said.CANCELLED
    if word in ("failed_408", "failed_504", "failed_524"):
        return Said.PASSED_ON
    if _DENIED.search(word):
        return Said.DENIED
    if _REFUSED.search(word):
        return Said.REFUSED
    return Said.FAILED if _FAILED.search(word) else None if word else Said.UNKNOWN
