"""The access log of Apache's HTTP server, with the time that each request took."""

from dataclasses import replace

import numpy as np
import polars as pl

from analyzer.importers.logs import access_lines
from analyzer.importers.logs.cells import FAILED, INCOMPLETE, first_case
from analyzer.importers.logs.description import SERVER_SIDE, LogFormat
from analyzer.importers.logs.readers import LinePattern
from analyzer.importers.tables.chunk import InputFile
from analyzer.importers.tables.request_times import units_that_order_ends

_HTTP_STATUS = pl.col("status")
_SECONDS_OF_NGINX = r'[ \t](?:\w+[=:])?"?\d+\.\d{3}(?:[ \t",]|$)'
_LEAST_MICROSECONDS = 50_000
"""Numbers that never reach this may as well be milliseconds, or the sizes of requests."""


def _guess_variables(lines: access_lines.FirstLines) -> tuple[dict[int, str], str]:
    """Find the time taken. Apache stamps a request's start and writes at its end, so the order shows it."""
    clocks = np.array([time.split(":") for time in lines.times_of_day], float)
    starts = np.unwrap(clocks @ (3600, 60, 1), period=86400)
    body_sizes = np.array([size if size.isdigit() else 0 for size in lines.sizes], float)
    integers = {
        place: np.array(cells, float)
        for place, cells in lines.unnamed.items()
        if all(map(str.isdecimal, cells))
    }

    def is_bytes_sent(place: int) -> bool:
        """%O is the body's size and that of the headers, which hardly varies. %I comes before it."""
        headers = integers[place] - body_sizes
        return min(headers) > 0 and 2 * len(set(headers)) < len(headers)

    sizes = {size for place in filter(is_bytes_sent, integers) for size in (place - 1, place)}
    for place in sorted(integers.keys() - sizes, reverse=True):
        units = units_that_order_ends(starts, integers[place], slack=1.0, among=("us", "ms", "s"))
        if "us" not in units or integers[place].max() >= _LEAST_MICROSECONDS:
            return {
                place: f"taken_{units[0]}"
            }, f"a number after the size is read as the time taken, in {units[0]}"
    return {}, ""


def _adapt(log_format: LogFormat, head: str, file: InputFile) -> LogFormat:
    layout = access_lines.find_line_layout(head, file, _guess_variables)
    start = layout.require(("time_local", "time"), "when each request came", file)
    taken = layout.require(("taken_us", "taken_ms", "taken_s"), "how long each request took", file)
    columns = {"start": start, "latency": taken, **log_format.columns}
    return replace(
        layout.applied_to(log_format), columns=columns, units={"latency": taken.removeprefix("taken_")}
    )


FORMATS = (
    LogFormat(
        key="apache",
        name="Apache access log",
        signature=rf"\A(?![\s\S]*{_SECONDS_OF_NGINX})[\s\S]*?(?:{access_lines.COMBINED}|{access_lines.LTSV})",
        reader=LinePattern(""),
        # ProxyTimeout gives a 502, as a reset does. Their latencies tell the two apart.
        columns={
            "status": first_case((_HTTP_STATUS == "502", FAILED), _HTTP_STATUS),
            **access_lines.COMMON_COLUMNS,
        },
        left_out={
            INCOMPLETE: (_HTTP_STATUS == "408") | ((_HTTP_STATUS == "400") & ~access_lines.IS_WELL_FORMED)
        },
        adapt=_adapt,
        blind_spots=("Apache's own retries have no lines.", SERVER_SIDE),
        how_to_record=access_lines.APACHE_ADVICE,
    ),
)
