"""nginx's access log: by its `log_format`, as JSON, or as the combined format with more fields after it."""

import re
from collections import Counter
from dataclasses import replace

import polars as pl

from analyzer.importers.logs.description import (
    CACHED,
    FAILED,
    INCOMPLETE,
    SERVER_SIDE,
    Field,
    Format,
    given,
    has_keys,
    reply,
)
from analyzer.importers.logs.readers import JsonLines, Pattern
from analyzer.importers.options import ReadOptions
from analyzer.importers.tables.sheet import Sheet
from analyzer.support.errors import InputError

_RECORD = (
    'add msec=$msec rt=$request_time ua="$upstream_addr" us="$upstream_status" urt="$upstream_response_time" '
    "to the log_format"
)
_ASK = "pass the log's log_format with --log-format"
_CLOCKS = ("msec", "time_iso8601", "time_local", "time", "timestamp", "@timestamp", "ts")
_LISTS = ("upstream_response_time", "upstream_status", "upstream_addr")
_HEADER_TIME, _LENGTH = "upstream_header_time", "upstream_response_length"
_KNOWN = ("msec", "request_time", "upstream_cache_status", _HEADER_TIME, *_LISTS)
_COMBINED = '[$time_local] "$request" $status $body_bytes_sent'
_SIGNATURE = (
    r'^.{0,500}?\[\d\d/[A-Za-z]{3}/\d{4}:[\d:]{8} [+-]\d{4}\] "(?:[^"\\\n]|\\.)*" \d{3} '
    r"[\d-]+(?!.*\dms\s*$)(.*)"
)
_INGRESS = (
    ' "$http_referer" "$http_user_agent" $request_length $request_time [$proxy_upstream_name] '
    "[$proxy_alternative_upstream_name] $upstream_addr $upstream_response_length "
    "$upstream_response_time $upstream_status"
)
"""How ingress-nginx, of Kubernetes, goes on."""
_SHORT = {
    "rt": "request_time",
    "urt": _LISTS[0],
    "upstream_time": _LISTS[0],
    "uht": _HEADER_TIME,
    "cs": "upstream_cache_status",
    "cache": "upstream_cache_status",
    "us": _LISTS[1],
    "ua": _LISTS[2],
    "upstream": _LISTS[2],
}
_QUOTED = r'"(?:[^"\\]|\\.)*"'
_LIST = r'[^ ,"]+(?:(?:, | : )[^ ,"]+)*'
_SECONDS = r"\d{1,6}\.\d{3}"
_TELLING = 0.005
"""Seconds. Shorter times are too coarse to be told apart."""
_SHAPES = {
    "time_local": r"\d\d/[A-Za-z]{3}/[\d:]+ [+-]\d{4}",
    "time_iso8601": r"[\d-]{10}T[\d:]{8}[+-][\d:]{5}",
    "msec": r"\d+\.\d+",
    "request_time": r"\d+\.\d+",
    "status": r"\d{3}",
}


def _pattern(log_format: str) -> str:
    """A variable runs up to the letter that follows it, unless we know its shape."""
    pieces = re.split(r"\$(?:\{(\w+)\}|(\w+))", log_format, flags=re.A)
    pattern, seen = _escaped(pieces[0]), set()
    for braced, bare, after in zip(pieces[1::3], pieces[2::3], pieces[3::3], strict=True):
        name, stop = braced or bare, after[:1]
        shape = f"[^{_escaped(stop)}]*" if stop else "[^ ]*"
        if stop == '"':
            shape = r'(?:[^"\\]|\\.)*'
        elif name.startswith("upstream_") and stop in ("", " ", ",", ":"):
            shape = _LIST
        elif name == "request" or name.startswith("http_"):
            shape = ".*?"
        group = f"?P<{name}>" if name not in seen and not name[0].isdigit() else "?:"
        pattern += f"({group}{_SHAPES.get(name, shape)}){_escaped(after)}"
        seen.add(name)
    return pattern


def _escaped(text: str) -> str:
    return pl.escape_regex(text)


def _as_in_the_file(log_format: str) -> str:
    """The directive may be pasted whole, with its name and its quotes."""
    if directive := re.fullmatch(
        r"(?s)\s*(?:log_format\s+\S+\s+(?:escape=\w+\s+)?)?((?:'[^']*'\s*)+);?\s*", log_format
    ):
        log_format = "".join(re.findall("'([^']*)'", directive[1]))
    return log_format.strip().replace("\\t", "\t").replace('\\"', '"')


def _unnamed(value: str, earlier: list[str]) -> str:
    """The variable of a field with no key, by its shape and by those before it."""
    shapes = {"msec": r"\d{10}\.\d{3}", "request_time": _SECONDS}
    if "request_time" in earlier:
        shapes |= {_LISTS[2]: r"(?:[\d.]{7,15}|\[[\da-f:]+\]):\d+|unix:\S+", _LISTS[1]: r"[1-5]\d\d"}
    first = re.split(", | : ", value)[0]
    return next(
        (name for name, shape in shapes.items() if name not in earlier and re.fullmatch(shape, first)), ""
    )


def _upstream_time(values: list[str], names: list[str]) -> int | None:
    """Of the unnamed times after the request's, the last that fills most of it. Others are of connecting."""
    times = {
        at: sum(map(float, re.findall(_SECONDS, value)))
        for at, value in enumerate(values)
        if names[at] in ("", "request_time")
        and re.fullmatch(rf"{_SECONDS}(?:(?:, | : )(?:{_SECONDS}|-))*", value)
    }
    whole = times.pop(names.index("request_time"), 0.0)
    if len(times) == 1 and _LISTS[1] in names and _LISTS[2] in names:
        return next(iter(times))
    filling = (at for at, time in times.items() if _TELLING <= time <= whole + _TELLING and 2 * time > whole)
    return max(filling, default=None)


def _guess(tail: str) -> tuple[str, str]:
    """The format of what follows the size in one line, and what was assumed."""
    if re.match(rf" {_QUOTED} {_QUOTED}" + r" \d+ \d+\.\d{3} \[[^\]]*\] \[[^\]]*\] ", tail):
        return _INGRESS, ""
    fields, bare, words = re.findall(rf" (\w+[=:])?({_QUOTED}|{_LIST})", tail), list[str](), []
    values = ["" if key else value.strip('"') for key, value in fields]
    for value in values:
        bare.append(_unnamed(value, bare))
    if "request_time" in bare and (at := _upstream_time(values, bare)):
        bare[at] = _LISTS[0]
    for (key, value), unnamed in zip(fields, bare, strict=True):
        name, quote = unnamed or _SHORT.get(key[:-1], key[:-1]), '"' * value.startswith('"')
        name = name if name in _KNOWN else "other" if quote else "upstream_other"
        words.append(f" {key}{quote}${name}{quote}")
    while words and "other" in words[-1]:
        words.pop()
    guessed = "request_time" in bare and not {*_LISTS} <= {*bare}
    last = tail.rstrip(' "').endswith(tuple("0123456789")) and len(re.findall(r"\d\.\d{3}\b", tail)) == 1
    which = "the last field" if last else "the first field with three decimals"
    return "".join(words), f"{which} is read as $request_time; if it is not, {_ASK}" if guessed else ""


def _adapt(form: Format, head: str, options: ReadOptions, source: object) -> Format:
    assumed = ""
    if zone := re.search(r":\d\d ?([+-])([01]\d):?([0-5]\d)[\]\"]", head):  # $msec has none.
        form = replace(
            form, metadata={"utc_offset": int(f"{zone[1]}1") * (int(zone[2]) * 3600 + int(zone[3]) * 60)}
        )
    if options.log_format:
        log_format = _as_in_the_file(options.log_format)
    elif isinstance(form.reader, JsonLines):
        return form
    else:
        guesses = Counter(_guess(tail[:2000]) for tail in re.findall(_SIGNATURE, head[: 2**16], re.M)[:100])
        if not guesses:
            raise InputError(source, f"its lines are not in nginx's combined format; {_ASK}")
        # A line that went to no upstream has dashes, which show nothing.
        common = [guess for guess, count in guesses.most_common() if count >= guesses.total() / 10]
        tail, assumed = max(
            common or guesses, key=lambda guess: sum(f"${name}" in guess[0] for name in _KNOWN)
        )
        log_format = _COMBINED + tail
    names = set(re.findall(r"\$\{?(\w+)", log_format))
    if names.isdisjoint(("request_time", _LISTS[0])) or names.isdisjoint(_CLOCKS):
        lacks = "when each request ended" if names.isdisjoint(_CLOCKS) else "how long each request took"
        if options.log_format:
            raise InputError(
                source,
                f"it has no variable for {lacks}; {_RECORD}. In a shell, put it in single quotes",
                "--log-format",
            )
        raise InputError(
            source,
            f"this is an access log of nginx or Apache, but no field shows {lacks}; {_RECORD}, or if "
            f"one does, {_ASK}",
        )
    if_empty = (
        f"no line fits "
        f"{'the format that --log-format gives' if options.log_format else f'its first lines; {_ASK}'}"
    )
    reader = Pattern(_pattern(log_format))
    return replace(
        form, name="nginx access log", reader=reader, warnings=(assumed,) * bool(assumed), if_empty=if_empty
    )


def _attempts(lines: pl.DataFrame, sheet: Sheet) -> pl.DataFrame:
    """A row for each upstream that was tried. They are laid end to end from the request's start."""
    times = pl.col(_LISTS[0])
    several = times.str.contains("[,:]").fill_null(False)
    if (tried := lines.filter(several)).is_empty():
        return lines
    listed = (*_LISTS, _HEADER_TIME, _LENGTH)
    tried = tried.with_columns(
        pl.col(listed).str.replace_all(" : ", ", ").str.split(", "), marks=times.str.extract_all("[,:]")
    )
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


_WELL_FORMED = pl.col("request").str.contains("^[A-Z]+ [/h*]")
_REQUEST = pl.when(_WELL_FORMED).then("request").str.split_exact(" ", 1)
_UPSTREAM, _FINAL = pl.col(_LISTS[1]), pl.col("status")
_TEXT = Format(
    key="nginx",
    name="nginx access log",
    signature=_SIGNATURE,
    reader=Pattern(""),
    columns={
        "end": Field(pl.coalesce(_CLOCKS)),
        "latency": Field(pl.coalesce(given(_LISTS[0]), given("request_time")), "s"),
        "status": Field(
            pl.when(
                (_UPSTREAM == "504") & (given(_HEADER_TIME).is_not_null() | (given(_LENGTH) != "0"))
                | (_UPSTREAM == "408")
            )
            .then(reply(_UPSTREAM))
            .when(
                _UPSTREAM.str.contains(r"^[1-5]\d\d$") & ~_FINAL.is_in(["408", "499", "504"]).fill_null(False)
            )
            .then(_UPSTREAM)
            .otherwise(_FINAL)
        ),
        "size": Field(pl.coalesce("body_bytes_sent", "bytes_sent")),
        "method": Field(pl.coalesce(_REQUEST.struct[0], given("request_method"), given("method"))),
        "endpoint": Field(pl.coalesce(_REQUEST.struct[1], *map(given, ("request_uri", "uri", "path")))),
        "server": Field(_LISTS[2]),
        "request_id": Field("nginx_request"),
        "attempt": Field("nginx_attempt"),
    },
    left_out={
        INCOMPLETE: ((_FINAL == "408") & _UPSTREAM.ne_missing("408")) | ((_FINAL == "400") & ~_WELL_FORMED),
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
    record=_RECORD,
)
FORMATS = (
    _TEXT,
    replace(
        _TEXT,
        name="nginx JSON",
        signature=has_keys(
            r"upstream_(?:status|addr|response_time)|body_bytes_sent|time_local|time_iso8601|msec|remote_addr",
            "|".join(_CLOCKS),
        )
        + r'[\s\S]*?"(?:request_time|upstream_response_time)"\s*:\s*"?\d{1,5}\.\d{1,3}\b',
        reader=JsonLines(),
    ),
)
