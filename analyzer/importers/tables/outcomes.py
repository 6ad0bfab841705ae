"""How each attempt of a chunk ended, from all the columns that speak of it."""

import re
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import polars as pl

from analyzer.importers.tables import statuses
from analyzer.importers.tables.categorical import as_text, keyword, read_distinct_keywords
from analyzer.importers.tables.chunk import Chunk
from analyzer.importers.tables.numbers import MISSING
from analyzer.importers.tables.roles import OUTCOME_ROLES, plain_name
from analyzer.importers.tables.statuses import FALSE_WORDS, HTTP_STATUS, TRUE_WORDS, CellOutcome

_STATUS_ROLES = ("status", "grpc_status")
_LAST_GRPC_CODE = 16
_NAME_THE_FLAG = "if a column says so better, name it with --column timed_out=NAME"
_WARNINGS = {
    CellOutcome.CLIENT_LEFT: (
        "shows a client that left. That is read as a timeout, but it may have had another reason"
    ),
    CellOutcome.RELAYED_TIMEOUT: (
        "tells of a timer further on, as of a proxy or its server. That is read as a failure, since a "
        "longer timeout here would not change it; to tune that timer, analyse its owner's log"
    ),
    CellOutcome.NO_STATUS: (
        "shows that no reply came. That is read as a failure, unless many end at one length, but may be "
        f"a timeout; {_NAME_THE_FLAG}"
    ),
}


class Ambiguity(IntEnum):
    """Why an attempt's latency may yet change how it is taken to have ended."""

    NONE = 0
    FAILURE_WORD = 1
    """A word such as `error` may hide a timeout, unless the log has other words for timeouts."""
    ERROR_MESSAGE = 2
    """A message in words that we do not know may be that of a timeout."""
    PROXY_504 = 3
    """The proxy's own timer may have fired, or it may have relayed its server's 504."""


class AttemptOutcomes(NamedTuple):
    timed_out: pl.Series
    failed: pl.Series
    cancelled: pl.Series
    denied: pl.Series
    """Whether it failed with a client error."""
    ambiguity: pl.Series
    unknown: pl.Series
    is_websocket: pl.Series


def reinterpret_timeout_column(chunk: Chunk) -> None:
    """Make a column named timeout the flag `timed_out`, if it holds only yes and no, or 0 and 1."""
    if not chunk.has("timeout") or chunk.has("timed_out") or "timeout" in chunk.options.columns:
        return
    columns = dict(chunk.layout.columns)
    cells = chunk.cells["timeout"]
    if columns["timeout"].unit or cells.dtype.is_temporal():
        return
    distinct = cells.drop_nulls().unique().head(20).cast(pl.String).str.to_lowercase()
    words = {word.removesuffix(".0") for word in distinct} - set(MISSING)
    # A column of nothing but 1 is a timer of one second.
    if chunk.decide("timeout is a flag", words <= TRUE_WORDS | FALSE_WORDS and bool(words - {"1"})):
        columns["timed_out"] = columns.pop("timeout")
        chunk.layout = replace(chunk.layout, columns=columns)
        chunk.cells = chunk.cells.rename({"timeout": "timed_out"})


def read_outcomes(chunk: Chunk) -> AttemptOutcomes | None:
    """Return how each attempt ended, or None if no column says."""
    keywords = {
        role: read_distinct_keywords(chunk, role)
        for role in OUTCOME_ROLES
        if chunk.has(role) and role != "error"
    }
    by_role = {role: _read_keyword_column(chunk, role, *column) for role, column in keywords.items()}
    if chunk.has("error"):
        by_role["error"] = _read_error_column(chunk)
    if not chunk.layout.is_tool_log:
        chunk.facts.shows_outcomes |= any(map(chunk.has_values, by_role))
        if chunk.is_whole_file:
            by_role = {role: outcomes for role, outcomes in by_role.items() if chunk.has_values(role)}
    if not by_role:
        return None

    def has_status(pattern: str) -> np.ndarray:
        found = np.zeros(len(chunk.cells), bool)
        for words, indices in (keywords[role] for role in _STATUS_ROLES if role in keywords):
            if any(
                fits := [bool(re.fullmatch(pattern, statuses.STATUS_PREFIX.sub("", word))) for word in words]
            ):
                found |= np.array(fits).take(indices)
        return found

    outcome = _combine_columns(by_role)
    for status in chunk.options.answered:
        if (accepted := has_status(_answered_pattern(status))).any():
            outcome[accepted] = CellOutcome.ANSWERED
            chunk.facts.answered_statuses.add(status)
    presumed = _presumed_timeouts(outcome, by_role)
    _warn_of_doubtful(chunk, outcome, by_role, presumed)
    chunk.facts.ends_may_be_replies |= bool(presumed.any() or (outcome == CellOutcome.TIMED_OUT).any())
    timed_out = (outcome <= CellOutcome.CLIENT_LEFT) | presumed
    unknown = outcome == CellOutcome.UNKNOWN
    if "timed_out" in by_role and unknown.any():  # A flag that is only ever set leaves other rows empty.
        unknown &= chunk.decide(
            "the flag says no", bool((by_role["timed_out"] == CellOutcome.ANSWERED).any())
        )

    ambiguities = np.zeros(len(CellOutcome), np.int8)
    ambiguities[[CellOutcome.CANCELLED, CellOutcome.ERROR_MESSAGE, CellOutcome.NO_STATUS]] = (
        Ambiguity.ERROR_MESSAGE
    )
    ambiguities[CellOutcome.FAILED] = (
        Ambiguity.ERROR_MESSAGE if chunk.layout.is_tool_log else Ambiguity.FAILURE_WORD
    )
    ambiguity = ambiguities.take(outcome)
    if chunk.layout.is_tool_log:
        ambiguity[has_status("504") & timed_out] = Ambiguity.PROXY_504
    return AttemptOutcomes(
        timed_out=pl.Series(timed_out),
        failed=pl.Series((outcome < CellOutcome.ANSWERED) & ~timed_out),
        cancelled=pl.Series(outcome == CellOutcome.CANCELLED),
        denied=pl.Series(outcome == CellOutcome.CLIENT_ERROR),
        ambiguity=pl.Series(ambiguity),
        unknown=pl.Series(unknown),
        is_websocket=pl.Series(has_status("101(_.*)?")),
    )


def _combine_columns(by_role: dict[str, np.ndarray]) -> np.ndarray:
    """Return each row's lowest outcome. A false `timed_out` beats all, as the client knows its own timer."""
    outcome = np.minimum.reduce(list(by_role.values()))
    if "timed_out" in by_role and len(by_role) > 1:
        is_specific = np.isin(outcome, (CellOutcome.CANCELLED, CellOutcome.CLIENT_ERROR))
        may_be_timeout = (outcome <= CellOutcome.NO_STATUS) & ~is_specific
        outcome[(by_role["timed_out"] == CellOutcome.ANSWERED) & may_be_timeout] = CellOutcome.REJECTED
    return outcome


def _presumed_timeouts(outcome: np.ndarray, by_role: dict[str, np.ndarray]) -> np.ndarray:
    """Return the rows that were no success and got no status, in a table that says nothing more."""
    if by_role.keys() == {"ok"}:
        return outcome == CellOutcome.NOT_OK
    if by_role.keys() == {"ok", "status"}:
        return (outcome == CellOutcome.NO_STATUS) & (by_role["ok"] == CellOutcome.NOT_OK)
    return np.zeros(len(outcome), bool)


def _warn_of_doubtful(
    chunk: Chunk, outcome: np.ndarray, by_role: dict[str, np.ndarray], presumed: np.ndarray
) -> None:
    if presumed.any():
        chunk.warn(pl.Series(presumed), "ok", f"is read as a timeout; {_NAME_THE_FLAG}")
    for doubtful, text in _WARNINGS.items():
        if (rows := (outcome == int(doubtful)) & ~presumed).any():
            for role, outcomes in by_role.items():
                chunk.warn(pl.Series(rows & (outcomes == doubtful)), role, text)


def _answered_pattern(status: str | int) -> str:
    """Return a pattern for a status of --answered: 404, 4xx, or NOT_FOUND, which is also NotFound."""
    word = keyword(str(status)).replace("_", "")
    if re.fullmatch(r"\d[\dx]{0,2}", word):
        return rf"(failed_)?{word.replace('x', '[0-9]')}(_.*)?"
    return "_?".join(map(re.escape, word))


def _read_keyword_column(chunk: Chunk, role: str, words: list[str], indices: np.ndarray) -> np.ndarray:
    """Return each row's outcome, from the column's distinct words and each row's index among them."""
    optional = chunk.layout.columns[role].optional
    if role in _STATUS_ROLES:
        if optional and role == "status" and not any(map(HTTP_STATUS.fullmatch, words)):
            words = [
                "" if _is_code(word) else word for word in words
            ]  # Another column decides: do not guess.
        outcomes = _read_statuses(chunk, role, words)
        cause = (
            "is no known status, such as ok, timeout or 200; for a column of true and false, pass "
            f"{chunk.column_flag('timed_out', role)} or {chunk.column_flag('ok', role)}; for one of errors' "
            f"messages, {chunk.column_flag('error', role)}; and to ignore it, --column {role}=-"
        )
    else:
        outcomes = list(
            map(statuses.of_timeout_flag if role == "timed_out" else statuses.of_success_flag, words)
        )
        flag = chunk.column_flag("status", role)
        cause = f"is neither true nor false; if the column holds statuses, pass {flag}"
    another_decides = optional or (role != "timed_out" and chunk.has("timed_out"))
    if None in outcomes and not another_decides:
        chunk.refuse(pl.Series(np.array([outcome is None for outcome in outcomes])[indices]), role, cause)
    known = [CellOutcome.UNKNOWN if outcome is None else outcome for outcome in outcomes]
    return np.array(known, np.int8).take(indices)


def _read_statuses(chunk: Chunk, role: str, words: list[str]) -> list[CellOutcome | None]:
    kind = _kind_of_codes(chunk, role, words)
    accepted = list(map(_answered_pattern, chunk.options.answered))

    def outcome_of(word: str) -> CellOutcome | None:
        if any(re.fullmatch(pattern, word) for pattern in accepted):
            return CellOutcome.ANSWERED
        return statuses.of_code(int(word), kind) if kind and _is_code(word) else statuses.of_status(word)

    return list(map(outcome_of, words))


def _read_error_column(chunk: Chunk) -> np.ndarray:
    """Return each row's outcome. Messages may all differ, so only the short ones are looked at in Python."""
    text = as_text(chunk, "error")
    messages = text.drop_nulls()
    distinct = messages.unique()
    known = dict.fromkeys(distinct.filter(distinct.str.contains("(?i)cancel")), CellOutcome.CANCELLED)
    timeouts = distinct.to_frame().filter(statuses.says_timeout(pl.first())).to_series()
    known |= dict.fromkeys(timeouts, CellOutcome.GAVE_UP)
    is_short = distinct.str.contains(
        rf"(?i)^(?:.{{0,6}}|{statuses.ANSWERED_WORDS}|no error|\d{{3}} [a-z ]+)$"
    )
    words = {cell: keyword(cell) for cell in distinct.filter(is_short)}
    kind = _kind_of_codes(chunk, "error", list(words.values()))
    for cell, word in words.items():
        if word in FALSE_WORDS or re.fullmatch(
            rf"{statuses.ANSWERED_WORDS}|0*|[123]\d\d_.*|[23]\d\d|<nil>", word
        ):
            known[cell] = CellOutcome.NO_ERROR
        elif kind and (_is_code(word) or (kind == "errno" and re.fullmatch("-?[0-9]+", word))):
            known[cell] = statuses.of_code(abs(int(word)), kind)
        elif http := HTTP_STATUS.fullmatch(word):
            known[cell] = statuses.of_http_status(int(http[1]))
    outcomes = np.full(len(text), CellOutcome.NO_ERROR, np.int8)
    outcomes[text.is_not_null().to_numpy()] = messages.replace_strict(
        pl.Series(list(known), dtype=pl.String),
        pl.Series(list(map(int, known.values())), dtype=pl.Int8),
        default=int(CellOutcome.ERROR_MESSAGE),
    ).to_numpy()
    return outcomes


def _is_code(word: str) -> bool:
    return word.isascii() and word.isdigit() and len(word) < 3


def _kind_of_codes(chunk: Chunk, role: str, words: list[str]) -> str | None:
    """Return whose codes the small numbers of a column are, by its header or else by the numbers."""
    header = chunk.layout.columns[role].header
    name = plain_name(header)
    codes = {
        int(word) for word in words if re.fullmatch("-?[0-9]{1,5}" if "errno" in name else "[0-9]{1,2}", word)
    }
    is_http = "http" in name or any(map(HTTP_STATUS.fullmatch, words))
    zero_means_nothing = role == "error" or is_http or chunk.layout.is_tool_log
    fits_grpc = max(codes, default=0) <= _LAST_GRPC_CODE
    kind: str | None
    if role == "grpc_status" or "grpc" in name:
        kind = "gRPC"
    elif "curl" in name or "exit" in name:
        kind = "curl"
    elif "errno" in name:
        kind = "errno"
    elif not codes or (codes == {0} and zero_means_nothing):
        kind = None
    elif codes.intersection(statuses.TIMEOUT_CODES["curl"]):
        kind = "curl"
    elif role == "error":
        kind = "gRPC" if fits_grpc and codes.intersection(statuses.TIMEOUT_CODES["gRPC"]) else "curl"
    else:  # A column of 0 and 1 may be a flag, either way round.
        kind = "gRPC" if fits_grpc and 0 in codes and codes != {0, 1} else None
    if codes - {0} or (codes and role != "error"):
        chunk.decide(f"codes of {role}", kind)
        if kind and not chunk.layout.is_tool_log:
            chunk.notes.warn(
                f"the numbers in column {header[:60]!r} are read as {kind}'s codes: 0 is an answer, "
                f"{statuses.TIMEOUT_CODES[kind][0]} a timeout, and any other a failure"
            )
    return kind
