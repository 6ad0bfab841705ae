"""The access log of Apache's HTTP server, with the time that each request took."""

from dataclasses import replace

import numpy as np
import polars as pl

from analyzer.importers.logs import layouts
from analyzer.importers.logs.cells import FAILED, INCOMPLETE, first_of
from analyzer.importers.logs.description import SERVER_SIDE, Field, Format
from analyzer.importers.logs.readers import Pattern
from analyzer.importers.tables.sheet import Sheet
from analyzer.importers.tables.timing import units_in_order

_CODE = pl.col("status")
_SECONDS_OF_NGINX = r'[ \t](?:\w+[=:])?"?\d+\.\d{3}(?:[ \t",]|$)'
_LEAST_MICROSECONDS = 50_000
"""Numbers that never reach this may as well be milliseconds, or the sizes of requests."""


def _guess(sample: layouts.Sample) -> tuple[dict[int, str], str]:
    """Apache stamps a request's start and writes its line at its end, so the order shows the time taken."""
    clocks = np.array([clock.split(":") for clock in sample.clocks], float)
    starts = np.unwrap(clocks @ (3600, 60, 1), period=86400)
    sent = np.array([size if size.isdigit() else 0 for size in sample.sizes], float)
    whole = {at: np.array(row, float) for at, row in sample.unknown.items() if all(map(str.isdecimal, row))}
    # %O is the size and the headers, which hardly vary, and %I comes before it.
    sizes = {at for at in whole if min(extra := whole[at] - sent) > 0 and 2 * len(set(extra)) < len(sent)}
    for at in sorted(whole.keys() - sizes - {at - 1 for at in sizes}, reverse=True):
        units = units_in_order(starts, whole[at], slack=1.0, units=("us", "ms", "s"))
        if "us" not in units or whole[at].max() >= _LEAST_MICROSECONDS:
            assumed = f"a number after the size is read as the time taken, in {units[0]}"
            return {at: f"taken_{units[0]}"}, assumed
    return {}, ""


def _adapt(form: Format, head: str, file: Sheet) -> Format:
    layout = layouts.layout_of(head, file, _guess)
    start = layout.require(("time_local", "time"), "when each request came", file)
    taken = layout.require(("taken_us", "taken_ms", "taken_s"), "how long each request took", file)
    times = {"start": Field(start), "latency": Field(taken, taken.removeprefix("taken_"))}
    return replace(layout.applied_to(form), columns={**times, **form.columns})


FORMATS = (
    Format(
        key="apache",
        name="Apache access log",
        signature=rf"\A(?![\s\S]*{_SECONDS_OF_NGINX})[\s\S]*?(?:{layouts.COMBINED}|{layouts.LTSV})",
        reader=Pattern(""),
        # ProxyTimeout gives a 502, as a reset does. The lengths tell the two apart.
        columns={"status": Field(first_of((_CODE == "502", FAILED), _CODE)), **layouts.COMMON_COLUMNS},
        left_out={INCOMPLETE: (_CODE == "408") | ((_CODE == "400") & ~layouts.WELL_FORMED)},
        adapt=_adapt,
        blind_spots=("Apache's own retries have no lines.", SERVER_SIDE),
        record=layouts.APACHE_STEP,
    ),
)
