"""HAProxy's HTTP log."""

import polars as pl

from analyzer.importers.logs.description import (
    CLIENT_LEFT,
    SERVER_SIDE,
    TIMED_OUT,
    Field,
    Format,
    Refusal,
    failure,
)
from analyzer.importers.logs.readers import Pattern

_RECORD = "set mode http and option httplog"
_START = (
    r"\[(?P<date>\d\d/[A-Za-z]{3}/\d{4}:[\d:.]+)\] (?P<frontend>[^ ]+) (?P<backend>[^ /]+)/(?P<server>[^ ]+) "
)
_LINE = (
    _START
    + r"(?:-?\d+/){4}\+?(?P<total>-?\d+) (?P<status>-?\d+) \+?(?P<bytes>\d+) [^ ]+ [^ ]+ (?P<state>[^ ]{4}) "
    + r'(?:(?:\d+/){4}\+?(?P<retries>\d+) \d+/\d+ (?:\{[^}]*\} )*"(?P<method>[A-Z]+) (?P<path>[^ "]+))?'
)
_STATE, _CODE = pl.col("state"), pl.col("status")

FORMATS = (
    Format(
        key="haproxy",
        name="HAProxy HTTP log",
        signature=_LINE,
        reader=Pattern(
            _LINE,
            others=r"\b(?:Proxy [^ ]+ (?:started|stopped)|Server [^ ]+ is |\[(?:NOTICE|WARNING|ALERT)\])",
        ),
        columns={
            "start": Field("date"),
            "latency": Field("total", "ms"),
            "status": Field(
                pl.when(_STATE.str.contains("^[sc]"))
                .then(TIMED_OUT)
                .when(_STATE.str.contains("^C[QCHD]"))
                .then(CLIENT_LEFT)
                .when(_STATE.str.contains("^[CSPRIDUK]"))
                .then(failure(_CODE))
                .otherwise(_CODE)
            ),
            "size": Field("bytes"),
            "method": Field("method"),
            "endpoint": Field("path"),
            "client": Field("backend"),
            "server": Field(pl.when(~pl.col("server").str.starts_with("<")).then("server")),
        },
        blind_spots=(
            "HAProxy's own retries are only counted, so a line spans all the attempts of its request.",
            SERVER_SIDE,
        ),
        record=_RECORD,
    ),
    Refusal(
        "HAProxy's TCP log",
        _START + r"(?:-?\d+/){2}\+?\d+ \+?\d+ [^ ]{2} ",
        f"it shows connections and not requests; {_RECORD}",
    ),
)
