"""nginx's access log: as text in any layout, or as JSON."""

import re
from dataclasses import replace
from statistics import mean

import polars as pl

from analyzer.importers.logs import layouts
from analyzer.importers.logs.cells import CACHED, FAILED, INCOMPLETE, first_of, given, reply
from analyzer.importers.logs.description import SERVER_SIDE, Field, Format, has_keys
from analyzer.importers.logs.readers import JsonLines, Pattern
from analyzer.importers.tables.sheet import Sheet

_CLOCKS = ("msec", "time_iso8601", "time_local", "time", "timestamp", "@timestamp", "ts")
_LISTS = ("upstream_response_time", "upstream_status", "upstream_addr")
_HEADER_TIME, _LENGTH = "upstream_header_time", "upstream_response_length"
_MOSTLY = 0.8
"""The share of lines in which the last upstream's status is the client's too."""


def _guess(sample: layouts.Sample) -> tuple[dict[int, str], str]:
    def shaped(item: str) -> list[int]:
        """The fields that have such an item for each upstream, or a dash for none."""
        fits = re.compile(rf"(?:(?:{item}|-)(?:, | : |$))+").fullmatch
        return [at for at, cells in sample.unknown.items() if all(map(fits, cells)) and set(cells) != {"-"}]

    def is_status(at: int) -> bool:
        pairs = zip(sample.unknown[at], sample.statuses, strict=True)
        return mean(cell.endswith(status) for cell, status in pairs if cell != "-") >= _MOSTLY

    addresses = shaped(r"(?:[\d.]{7,15}|\[[\da-f:]+\]):\d+|unix:[^ ,]+")
    statuses = list(filter(is_status, shaped(r"[1-5]\d\d")))
    # No part of a request takes longer than the whole, and the upstream's response is the longest part.
    joined = {at: " ".join(sample.unknown[at]) for at in shaped(r"\d{1,6}\.\d{3}")}
    totals = {at: sum(map(float, re.findall(r"[\d.]+", cells))) for at, cells in joined.items()}
    times = sorted(totals, key=totals.__getitem__, reverse=True)
    times = times if {"request_time", _LISTS[0]}.isdisjoint(sample.named) else []
    whole = [at for at in times if not re.search("[-,:]", joined[at])][:1]
    parts = [at for at in times if at not in whole]
    if len(parts) > 1 or not (addresses and statuses):
        parts = [at for at in parts if 2 * totals[at] > totals[times[0]]]
    places = {"msec": shaped(r"\d{10}\.\d{3}"), "request_time": whole}
    places |= zip(_LISTS, (parts, statuses, addresses), strict=True)
    which = "last field" if whole == [len(sample.named) - 1] else "longest time"
    assumed = f"the {which} is read as $request_time" if whole and not (parts and statuses) else ""
    return {found[0]: name for name, found in places.items() if found and name not in sample.named}, assumed


def _adapt(form: Format, head: str, file: Sheet) -> Format:
    """$msec has no time zone, so that of another stamp is kept. A text's layout gives its pattern."""
    if zone := re.search(r":\d\d ?([+-])([01]\d):?([0-5]\d)[\]\"\t]", head):
        offset = int(f"{zone[1]}1") * (int(zone[2]) * 3600 + int(zone[3]) * 60)
        form = replace(form, metadata={"utc_offset": offset})
    if isinstance(form.reader, JsonLines) and not file.options.log_format:
        return form
    layout = layouts.layout_of(head, file, _guess)
    layout.require(_CLOCKS, "when each request ended", file)
    layout.require(("request_time", _LISTS[0]), "how long each request took", file)
    return replace(layout.applied_to(form), name="nginx access log")


def _attempts(lines: pl.DataFrame, sheet: Sheet) -> pl.DataFrame:
    """A row for each upstream that was tried. They are laid end to end from the request's start."""
    times = pl.col(_LISTS[0])
    several = times.str.contains("[,:]").fill_null(False)
    if (tried := lines.filter(several)).is_empty():
        return lines
    listed = (*_LISTS, _HEADER_TIME, _LENGTH)
    split = pl.col(listed).str.replace_all(" : ", ", ").str.split(", ")
    tried = tried.with_columns(split, marks=times.str.extract_all("[,:]"))
    tried = tried.with_columns(number=pl.int_ranges(times.list.len())).explode("number")
    tried = tried.with_columns(pl.col(*listed, "marks").list.get("number", null_on_oob=True))
    tried = tried.with_columns(
        spent=times.cast(pl.Float64, strict=False).fill_null(0),
        answered=_UPSTREAM.str.contains("^[123]").fill_null(False),
    )
    spent, answered = pl.col("spent"), pl.col("answered")
    whole = pl.max_horizontal(given("request_time").cast(pl.Float64, strict=False), spent.sum().over("line"))
    # A colon marks an internal redirect. After an answer the same attempt goes on, and after an error it
    # fetches the error's page, unless the client got an answer.
    goes_on = (pl.col("marks") == ":").fill_null(False) & answered
    page = ((pl.col("marks").shift() == ":") & ~answered.shift() & (pl.col("number") > 0)).fill_null(False)
    tried = (
        tried.with_columns(
            shift=spent.cum_sum().over("line") - whole, part=(~goes_on.shift(fill_value=False)).cum_sum()
        )
        .filter(~((page.cum_sum().over("line") > 0) & (_FINAL >= "400").fill_null(False)))
        .with_columns(spent.sum().over("part"))
        .filter(~goes_on)
        .with_columns(
            spent.round(6).cast(pl.String).alias(_LISTS[0]),
            # With no status, an attempt that was followed by another can only have failed.
            status=pl.when(pl.col("line").is_last_distinct()).then(_FINAL).otherwise(FAILED),
            nginx_request=pl.concat_str("line", pl.coalesce(_CLOCKS)),
            nginx_attempt=pl.col("line").cum_count().over("line").cast(pl.String),
        )
    )
    both = [lines.filter(~several), tried.drop("number", "marks", "spent", "answered", "part")]
    return pl.concat(both, how="diagonal_relaxed").sort("line", maintain_order=True)


_UPSTREAM, _FINAL = pl.col(_LISTS[1]), pl.col("status")
_SENT_A_REPLY = given(_HEADER_TIME).is_not_null() | (given(_LENGTH) != "0")
_PASSED_ON = ((_UPSTREAM == "504") & _SENT_A_REPLY) | (_UPSTREAM == "408")
_TIMED_OUT = _FINAL.is_in(["408", "499", "504"]).fill_null(False)
_UPSTREAM_DECIDES = _UPSTREAM.str.contains(r"^[1-5]\d\d$") & ~_TIMED_OUT
_TEXT = Format(
    key="nginx",
    name="nginx access log",
    signature=f"{layouts.COMBINED}|{layouts.LTSV}",
    reader=Pattern(""),
    columns={
        "end": Field(pl.coalesce(_CLOCKS)),
        "latency": Field(pl.coalesce(given(_LISTS[0]), given("request_time")), "s"),
        "status": Field(first_of((_PASSED_ON, reply(_UPSTREAM)), (_UPSTREAM_DECIDES, _UPSTREAM), _FINAL)),
        **layouts.COMMON_COLUMNS,
        "server": Field(_LISTS[2]),
        "request_id": Field("nginx_request"),
        "attempt": Field("nginx_attempt"),
    },
    left_out={
        INCOMPLETE: ((_FINAL == "408") & _UPSTREAM.ne_missing("408"))
        | ((_FINAL == "400") & ~layouts.WELL_FORMED),
        CACHED: pl.col("upstream_cache_status").is_in(["HIT", "UPDATING"]),
    },
    reshape=_attempts,
    needs=(*_LISTS, _HEADER_TIME, _LENGTH, *_CLOCKS, "request_time", "status"),
    adapt=_adapt,
    blind_spots=(
        "nginx's own retries show only if the log has $upstream_response_time and $upstream_status.",
        "A timeout in the middle of a response keeps the status 200.",
        SERVER_SIDE,
    ),
    record=layouts.NGINX_STEP,
)
_KEYS = "upstream_(?:status|addr|response_time)|body_bytes_sent|time_local|time_iso8601|msec|remote_addr"
_SECONDS = r'[\s\S]*?"(?:request_time|upstream_response_time)"\s*:\s*"?\d{1,5}\.\d{1,3}\b'
_JSON = replace(
    _TEXT, name="nginx JSON", signature=has_keys(_KEYS, "|".join(_CLOCKS)) + _SECONDS, reader=JsonLines()
)
FORMATS = (_TEXT, _JSON)
