"""Expressions that formats share: how an attempt ended, and why a record is no request."""

import polars as pl

from analyzer.importers.tables.statuses import HTTP_CLIENT_LEFT, HTTP_TIMEOUTS, says_timeout

# What a format may give as a `status`, besides those of HTTP.
ANSWERED = pl.lit("ok")
TIMED_OUT = pl.lit("timeout")
CLIENT_LEFT = pl.lit("client left")
FAILED = pl.lit("failed")

# Reasons to leave a record out.
INCOMPLETE = "requests that never arrived whole"
CACHED = "answers from a cache"


def unless_dash(name: str) -> pl.Expr:
    """Return a field, with null for the dash that stands for no value."""
    return pl.when(pl.col(name) != "-").then(name)


def is_true(name: str) -> pl.Expr:
    return pl.col(name).str.to_lowercase().is_in(["true", "1", "yes", "wahr", "vrai"])


def is_websocket(status: pl.Expr, method: pl.Expr) -> pl.Expr:
    """Return whether a record is of a WebSocket, however it ended. Over HTTP/2 one starts with CONNECT."""
    return (status == "101") | ((method == "CONNECT") & (status == "200"))


def first_case(*cases: tuple[pl.Expr, pl.Expr] | pl.Expr) -> pl.Expr:
    """Return the value of the first (test, value) whose test holds. The last case is a value with no test."""
    case = cases[0]
    return (
        pl.when(case[0]).then(case[1]).otherwise(first_case(*cases[1:])) if isinstance(case, tuple) else case
    )


def relayed_status(status: pl.Expr) -> pl.Expr:
    """Mark an HTTP status as somebody else's, so that a 504 tells of their timer and not of this log's."""
    is_timeout = status.is_in([str(code) for code in (*HTTP_TIMEOUTS, *HTTP_CLIENT_LEFT)])
    return first_case((is_timeout, "failed " + status), status)


def failure_status(status: pl.Expr, message: pl.Expr | None = None) -> pl.Expr:
    """Return the status of an attempt that did not succeed: its reply's, or else what `message` says."""
    without_reply = FAILED if message is None else first_case((says_timeout(message), TIMED_OUT), FAILED)
    return first_case((status.str.contains(r"^[45]\d\d$"), relayed_status(status)), without_reply)
