"""The W3C's extended log format, as IIS and CloudFront write it. A comment names the fields."""

import re
from dataclasses import replace

import polars as pl

from analyzer.importers.logs.cells import CACHED, CLIENT_LEFT, TIMED_OUT, first_of, given
from analyzer.importers.logs.description import SERVER_SIDE, Field, Format
from analyzer.importers.logs.readers import Pattern
from analyzer.importers.tables.sheet import Sheet
from analyzer.support.errors import InputError

_FIELDS = r"^#Fields: *(.*\S)"
_CODE, _WINDOWS_ERROR = pl.col("sc_status"), pl.col("sc_win32_status")
_STATUS = first_of(
    (_WINDOWS_ERROR.is_in(["258", "1460", "12002"]), TIMED_OUT),  # Of a wait, and of ARR's request.
    (_WINDOWS_ERROR.is_in(["64", "995", "1236"]) | (_CODE == "000"), CLIENT_LEFT),
    _CODE,
)


def _adapt(form: Format, head: str, file: Sheet) -> Format:
    """The standard counts seconds, with a fraction. IIS counts milliseconds."""
    if len(layouts := set(re.findall(_FIELDS, head, re.M))) != 1:
        raise InputError(file.name, "it needs lines #Fields: that agree; split it where they change")
    names = [re.sub(r"\W", "_", name.lower(), flags=re.A) for name in layouts.pop().split()]
    pattern = "^" + "[ \t]".join(rf'(?P<{name}>"[^"]*"|[^ \t#][^ \t]*)' for name in names) + "[ \t]*$"
    unit = "ms" if "sc_win32_status" in names or not re.search(r"(?m)^[^#].*\s\d+\.\d{3}\s", head) else "s"
    columns = {**form.columns, "latency": Field("time_taken", unit)}
    return replace(form, reader=Pattern(pattern), columns=columns)


FORMATS = (
    Format(
        key="w3c",
        name="W3C log of IIS or CloudFront",
        signature=_FIELDS,
        reader=Pattern(""),
        columns={
            "end": Field(pl.concat_str("date", "time", separator=" ")),
            "status": Field(_STATUS),
            "size": Field("sc_bytes"),
            "method": Field(given("cs_method")),
            "endpoint": Field(pl.coalesce(given("cs_uri_stem"), given("cs_uri"))),
        },
        left_out={CACHED: pl.col("x_edge_result_type") == "Hit"},
        adapt=_adapt,
        blind_spots=("The server's own retries have no lines.", SERVER_SIDE),
        record="log the fields date, time, sc-status and time-taken",
    ),
)
