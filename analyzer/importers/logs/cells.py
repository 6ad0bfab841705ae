"""What formats have in common: how an attempt ended, and which records are no requests."""

import polars as pl

from analyzer.importers.tables.outcomes import says_timeout

ANSWERED, TIMED_OUT, CLIENT_LEFT, FAILED = map(pl.lit, ("ok", "timeout", "client left", "failed"))
"""What a format may give as a `status`, besides HTTP's."""

INCOMPLETE = "requests that never arrived whole"
CACHED = "answers from a cache"


def given(name: str) -> pl.Expr:
    """A field, with null for the dash that stands for none."""
    return pl.when(pl.col(name) != "-").then(name)


def is_true(name: str) -> pl.Expr:
    return pl.col(name).str.to_lowercase().is_in(["true", "1", "yes", "wahr", "vrai"])


def is_tunnel(status: pl.Expr, method: pl.Expr) -> pl.Expr:
    """A WebSocket, however it ended. Over HTTP/2 it starts with CONNECT."""
    return (status == "101") | ((method == "CONNECT") & (status == "200"))


def first_of(*cases: tuple[pl.Expr, pl.Expr] | pl.Expr) -> pl.Expr:
    """The value of the first pair whose test holds. The last case has no test."""
    case = cases[0]
    return pl.when(case[0]).then(case[1]).otherwise(first_of(*cases[1:])) if isinstance(case, tuple) else case


def reply(status: pl.Expr) -> pl.Expr:
    """An HTTP status that somebody else sent, so that a 504 tells of their timer and not of this log's."""
    return first_of((status.is_in(["408", "460", "499", "504", "524"]), "failed " + status), status)


def failure(status: pl.Expr, message: pl.Expr | None = None) -> pl.Expr:
    """For an attempt that did not succeed: the reply that it got, or else what the error's `message` says."""
    unanswered = FAILED if message is None else first_of((says_timeout(message), TIMED_OUT), FAILED)
    return first_of((status.str.contains(r"^[45]\d\d$"), reply(status)), unanswered)
