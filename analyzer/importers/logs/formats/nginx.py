"""nginx's access log: as text in any layout, or as JSON."""

import re
from dataclasses import replace
from statistics import mean

import polars as pl

from analyzer.importers.logs import access_lines
from analyzer.importers.logs.cells import CACHED, FAILED, INCOMPLETE, first_case, relayed_status, unless_dash
from analyzer.importers.logs.description import SERVER_SIDE, LogFormat, has_keys
from analyzer.importers.logs.readers import JsonLines, LinePattern
from analyzer.importers.tables.chunk import Chunk, InputFile
from analyzer.importers.tables.dates import offset_seconds

_TIMESTAMPS = ("msec", "time_iso8601", "time_local", "time", "timestamp", "@timestamp", "ts")
# These five are lists, with an item for each upstream that was tried.
_TIMES = "upstream_response_time"
_STATUSES = "upstream_status"
_ADDRESSES = "upstream_addr"
_HEADER_TIMES = "upstream_header_time"
_LENGTHS = "upstream_response_length"
_LISTS = (_TIMES, _STATUSES, _ADDRESSES, _HEADER_TIMES, _LENGTHS)
_SAME_STATUS_SHARE = 0.8
"""In at least this share of the lines, the last upstream's status is the client's too."""

_UPSTREAM_STATUS = pl.col(_STATUSES)
_CLIENT_STATUS = pl.col("status")
_UPSTREAM_REPLIED = unless_dash(_HEADER_TIMES).is_not_null() | (unless_dash(_LENGTHS) != "0")
_IS_RELAYED = ((_UPSTREAM_STATUS == "504") & _UPSTREAM_REPLIED) | (_UPSTREAM_STATUS == "408")
_TIMED_OUT = _CLIENT_STATUS.is_in(["408", "499", "504"]).fill_null(False)
_STATUS = first_case(
    (_IS_RELAYED, relayed_status(_UPSTREAM_STATUS)),
    (_UPSTREAM_STATUS.str.contains(r"^[1-5]\d\d$") & ~_TIMED_OUT, _UPSTREAM_STATUS),
    _CLIENT_STATUS,
)


def _guess_variables(lines: access_lines.FirstLines) -> tuple[dict[int, str], str]:
    def lists_of(item: str) -> list[int]:
        """Return the positions of the fields that have such an item for each upstream, or a dash for none."""
        fits = re.compile(rf"(?:(?:{item}|-)(?:, | : |$))+").fullmatch
        return [
            place for place, cells in lines.unnamed.items() if all(map(fits, cells)) and set(cells) != {"-"}
        ]

    def follows_status(place: int) -> bool:
        pairs = zip(lines.unnamed[place], lines.statuses, strict=True)
        return mean(cell.endswith(status) for cell, status in pairs if cell != "-") >= _SAME_STATUS_SHARE

    addresses = lists_of(r"(?:[\d.]{7,15}|\[[\da-f:]+\]):\d+|unix:[^ ,]+")
    statuses = list(filter(follows_status, lists_of(r"[1-5]\d\d")))
    times = [] if {"request_time", _TIMES}.intersection(lines.named) else lists_of(r"\d{1,6}\.\d{3}")
    texts = {place: " ".join(lines.unnamed[place]) for place in times}
    totals = {place: sum(map(float, re.findall(r"[\d.]+", text))) for place, text in texts.items()}
    # No part of a request takes longer than the whole, and the upstream's response is the longest part.
    times.sort(key=totals.__getitem__, reverse=True)
    whole = [place for place in times if not re.search("[-,:]", texts[place])][:1]
    parts = [place for place in times if place not in whole]
    if len(parts) > 1 or not (addresses and statuses):
        parts = [place for place in parts if 2 * totals[place] > totals[times[0]]]
    candidates = {"msec": lists_of(r"\d{10}\.\d{3}"), "request_time": whole}
    candidates |= {_TIMES: parts, _STATUSES: statuses, _ADDRESSES: addresses}
    variables = {places[0]: name for name, places in candidates.items() if places and name not in lines.named}
    if not whole or (parts and statuses):
        return variables, ""
    chosen = "last field" if whole == [len(lines.named) - 1] else "longest time"
    return variables, f"the {chosen} is read as $request_time"


def _adapt(log_format: LogFormat, head: str, file: InputFile) -> LogFormat:
    """Find the layout of text. Take the time zone from any stamp that has one, since $msec has none."""
    if zone := re.search(r":\d\d ?([+-])([01]\d):?([0-5]\d)[\]\"\t]", head):
        log_format = replace(log_format, metadata={"utc_offset": offset_seconds(*zone.groups())})
    if isinstance(log_format.reader, JsonLines) and not file.options.log_format:
        return log_format
    layout = access_lines.find_line_layout(head, file, _guess_variables)
    layout.require(_TIMESTAMPS, "when each request ended", file)
    layout.require(("request_time", _TIMES), "how long each request took", file)
    return replace(layout.applied_to(log_format), name="nginx access log")


def _split_upstreams(lines: pl.DataFrame, chunk: Chunk) -> pl.DataFrame:
    """Return a row for each upstream that was tried. They are laid end to end from the request's start."""
    times = pl.col(_TIMES)
    has_several = times.str.contains("[,:]").fill_null(False)
    if (tries := lines.filter(has_several)).is_empty():
        return lines
    items = pl.col(_LISTS).str.replace_all(" : ", ", ").str.split(", ")
    tries = tries.with_columns(items, separator=times.str.extract_all("[,:]"))
    tries = tries.with_columns(number=pl.int_ranges(times.list.len())).explode("number")
    tries = tries.with_columns(pl.col(*_LISTS, "separator").list.get("number", null_on_oob=True))
    tries = tries.with_columns(seconds=times.cast(pl.Float64, strict=False).fill_null(0))
    seconds = pl.col("seconds")
    total = pl.max_horizontal(
        unless_dash("request_time").cast(pl.Float64, strict=False), seconds.sum().over("line")
    )
    # A colon marks an internal redirect. After an answer, the same attempt goes on. After an error, nginx
    # fetches the error's page, which is no attempt unless the client got an answer from it.
    redirects = (pl.col("separator") == ":").fill_null(False)
    answered = _UPSTREAM_STATUS.str.contains("^[123]").fill_null(False)
    goes_on = redirects & answered
    follows_error = (redirects & ~answered).shift(fill_value=False) & (pl.col("number") > 0)
    is_error_page = (follows_error.cum_sum().over("line") > 0) & (_CLIENT_STATUS >= "400").fill_null(False)
    tries = (
        tries.with_columns(
            shift=seconds.cum_sum().over("line") - total, run=(~goes_on.shift(fill_value=False)).cum_sum()
        )
        .filter(~is_error_page)
        .with_columns(seconds.sum().over("run"))
        .filter(~goes_on)
        .with_columns(
            seconds.round(6).cast(pl.String).alias(_TIMES),
            # With no status, an attempt that was followed by another can only have failed.
            status=pl.when(pl.col("line").is_last_distinct()).then(_CLIENT_STATUS).otherwise(FAILED),
            nginx_request=pl.concat_str("line", pl.coalesce(_TIMESTAMPS)),
            nginx_attempt=pl.col("line").cum_count().over("line").cast(pl.String),
        )
        .drop("number", "separator", "seconds", "run")
    )
    return pl.concat([lines.filter(~has_several), tries], how="diagonal_relaxed").sort(
        "line", maintain_order=True
    )


_TEXT = LogFormat(
    key="nginx",
    name="nginx access log",
    signature=f"{access_lines.COMBINED}|{access_lines.LTSV}",
    reader=LinePattern(""),
    columns={
        "end": pl.coalesce(_TIMESTAMPS),
        "latency": pl.coalesce(unless_dash(_TIMES), unless_dash("request_time")),
        "status": _STATUS,
        **access_lines.COMMON_COLUMNS,
        "server": _ADDRESSES,
        "request_id": "nginx_request",
        "attempt": "nginx_attempt",
    },
    units={"latency": "s"},
    left_out={
        INCOMPLETE: ((_CLIENT_STATUS == "408") & _UPSTREAM_STATUS.ne_missing("408"))
        | ((_CLIENT_STATUS == "400") & ~access_lines.IS_WELL_FORMED),
        CACHED: pl.col("upstream_cache_status").is_in(["HIT", "UPDATING"]),
    },
    upstream=pl.coalesce(map(unless_dash, (_ADDRESSES, _STATUSES, _TIMES))),
    reshape=_split_upstreams,
    reshape_fields=(*_LISTS, *_TIMESTAMPS, "request_time", "status"),
    adapt=_adapt,
    blind_spots=(
        "nginx's own retries show only if the log has $upstream_response_time and $upstream_status.",
        "A timeout in the middle of a response keeps the status 200.",
        SERVER_SIDE,
    ),
    how_to_record=access_lines.NGINX_ADVICE,
)
_TYPICAL_KEYS = (
    "upstream_(?:status|addr|response_time)|body_bytes_sent|time_local|time_iso8601|msec|remote_addr"
)
_HAS_SECONDS = r'[\s\S]*?"(?:request_time|upstream_response_time)"\s*:\s*"?\d{1,5}\.\d{1,3}\b'
_JSON = replace(
    _TEXT,
    name="nginx JSON",
    signature=has_keys(_TYPICAL_KEYS, "|".join(_TIMESTAMPS)) + _HAS_SECONDS,
    reader=JsonLines(),
)
FORMATS = (_TEXT, _JSON)
