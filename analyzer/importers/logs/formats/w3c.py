"""The W3C's extended log format, as IIS and CloudFront write it. A comment names the fields."""

import re
from dataclasses import replace

import polars as pl

from analyzer.importers.logs.cells import CACHED, CLIENT_LEFT, TIMED_OUT, first_case, unless_dash
from analyzer.importers.logs.description import SERVER_SIDE, LogFormat
from analyzer.importers.logs.readers import LinePattern
from analyzer.importers.tables.chunk import InputFile
from analyzer.support.errors import InputError

_FIELDS = r"^#Fields: *(.*\S)"
_HTTP_STATUS = pl.col("sc_status")
_WINDOWS_ERROR = pl.col("sc_win32_status")
_STATUS = first_case(
    (_WINDOWS_ERROR.is_in(["258", "1460", "12002"]), TIMED_OUT),  # A wait, or ARR's request, timed out.
    (_WINDOWS_ERROR.is_in(["64", "995", "1236"]) | (_HTTP_STATUS == "000"), CLIENT_LEFT),
    _HTTP_STATUS,
)


def _adapt(log_format: LogFormat, head: str, file: InputFile) -> LogFormat:
    """Find the fields, and the unit of time-taken: seconds in the standard, and milliseconds in IIS."""
    if len(layouts := set(re.findall(_FIELDS, head, re.M))) != 1:
        raise InputError(file.name, "it needs lines #Fields: that agree; split it where they change")
    names = [re.sub(r"\W", "_", name.lower(), flags=re.A) for name in layouts.pop().split()]
    pattern = "^" + "[ \t]".join(rf'(?P<{name}>"[^"]*"|[^ \t#][^ \t]*)' for name in names) + "[ \t]*$"
    unit = "ms" if "sc_win32_status" in names or not re.search(r"(?m)^[^#].*\s\d+\.\d{3}\s", head) else "s"
    return replace(log_format, reader=LinePattern(pattern), units={"latency": unit})


FORMATS = (
    LogFormat(
        key="w3c",
        name="W3C log of IIS or CloudFront",
        signature=_FIELDS,
        reader=LinePattern(""),
        columns={
            "end": pl.concat_str("date", "time", separator=" "),
            "status": _STATUS,
            "size": "sc_bytes",
            "method": unless_dash("cs_method"),
            "endpoint": pl.coalesce(unless_dash("cs_uri_stem"), unless_dash("cs_uri")),
            "latency": "time_taken",
        },
        left_out={CACHED: pl.col("x_edge_result_type") == "Hit"},
        adapt=_adapt,
        blind_spots=("The server's own retries have no lines.", SERVER_SIDE),
        how_to_record="log the fields date, time, sc-status and time-taken",
    ),
)
