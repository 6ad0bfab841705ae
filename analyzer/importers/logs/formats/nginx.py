"""nginx's access log: by its `log_format`, as JSON, or as the combined format with more fields after it."""

import re
from collections import Counter
from dataclasses import replace

import polars as pl

from analyzer.importers.logs.description import SERVER_SIDE, Field, Format, given, has_keys
from analyzer.importers.logs.readers import JsonLines, Pattern
from analyzer.importers.options import ReadOptions
from analyzer.importers.tables.sheet import Sheet
from analyzer.support.errors import InputError

_RECORD = (
    'add $msec $request_time "$upstream_addr" "$upstream_status" "$upstream_response_time" to the log_format'
)
_ASK = "pass the log's log_format with --log-format"
_CLOCKS = ("msec", "time_iso8601", "time_local", "time", "timestamp", "@timestamp", "ts")
_LISTS = ("upstream_response_time", "upstream_status", "upstream_addr")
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
    "us": _LISTS[1],
    "ua": _LISTS[2],
    "upstream": _LISTS[2],
}
_QUOTED = r'"(?:[^"\\]|\\.)*"'
_LIST = r'[^ ,"]+(?:(?:, | : )[^ ,"]+)*'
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


def _guess(tail: str) -> tuple[str, str]:
    """The format of what follows the size in one line, and what was assumed."""
    if re.match(rf" {_QUOTED} {_QUOTED}" + r" \d+ \d+\.\d{3} \[[^\]]*\] \[[^\]]*\] ", tail):
        return _INGRESS, ""
    words, bare = [], list[str]()
    for key, value in re.findall(rf" (\w+[=:])?({_QUOTED}|{_LIST})", tail):
        name, quote = _SHORT.get(key[:-1], key[:-1]), '"' * value.startswith('"')
        if not key and re.fullmatch(r'"?\d{10}\.\d{3}"?', value):
            name = "msec"
        elif not key and len(bare) < 2 and re.fullmatch(r'"?\d{1,6}\.\d{3}((, | : )[\d.]+)*"?', value):
            bare.append(name := ("request_time", _LISTS[0])[len(bare)])
        name = name if name in ("msec", "request_time", *_LISTS) else "other" if quote else "upstream_other"
        words.append(f" {key}{quote}${name}{quote}")
    while words and "other" in words[-1]:
        words.pop()
    if len(bare) > 1:  # The second is often, but not always, the upstream's time. The first is enough.
        words = words[: next(at for at, word in enumerate(words) if _LISTS[0] in word)]
    last = tail.rstrip(' "').endswith(tuple("0123456789")) and len(re.findall(r"\d\.\d{3}\b", tail)) == 1
    which = "the last field" if last else "the first field with three decimals"
    return "".join(words), f"{which} is read as $request_time; if it is not, {_ASK}" if bare else ""


def _adapt(form: Format, head: str, options: ReadOptions, source: object) -> Format:
    assumed = ""
    if options.log_format:
        log_format = _as_in_the_file(options.log_format)
    elif isinstance(form.reader, JsonLines):
        return form
    else:
        guesses = Counter(_guess(tail[:2000]) for tail in re.findall(_SIGNATURE, head[: 2**16], re.M)[:100])
        if not guesses:
            raise InputError(source, f"its lines are not in nginx's combined format; {_ASK}")
        (tail, assumed), _ = guesses.most_common(1)[0]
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
    own, final = given("request_time"), pl.col("status")
    several = times.str.contains(", | : ").fill_null(False)
    if not (tried := lines.filter(several)).is_empty():
        lists = {name: pl.col(name).str.replace_all(" : ", ", ").str.split(", ") for name in _LISTS}
        tried = tried.with_columns(**lists).with_columns(number=pl.int_ranges(times.list.len()))
        tried = tried.with_columns(last=times.list.len() - 1).explode("number")
        tried = tried.with_columns(pl.col(_LISTS).list.get("number", null_on_oob=True))
        spent = times.cast(pl.Float64, strict=False).fill_null(0)
        whole = pl.max_horizontal(own.cast(pl.Float64, strict=False), spent.sum().over("line"))
        last = pl.col("number") == pl.col("last")
        tried = tried.with_columns(
            times.replace("-", "0"),
            # With no status, an attempt that was followed by another can only have failed.
            status=pl.when(last).then(final).otherwise(pl.lit("failed")),
            shift=spent.cum_sum().over("line") - whole,
            nginx_request=pl.concat_str("line", pl.coalesce(_CLOCKS)),
            nginx_attempt=(pl.col("number") + 1).cast(pl.String),
        )
        lines = pl.concat(
            [lines.filter(~several), tried.drop("number", "last")], how="diagonal_relaxed"
        ).sort("line", maintain_order=True)
    return lines


_REQUEST = pl.when(pl.col("request").str.contains("^[A-Z]+ [/h]")).then("request")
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
                _UPSTREAM.str.contains(r"^[1-5]\d\d$") & ~_FINAL.is_in(["408", "499", "504"]).fill_null(False)
            )
            .then(_UPSTREAM)
            .otherwise(_FINAL)
        ),
        "size": Field(pl.coalesce("body_bytes_sent", "bytes_sent")),
        "method": Field(given("request_method").fill_null(given("method"))),
        "endpoint": Field(pl.coalesce(_REQUEST, *map(given, ("request_uri", "uri", "path")))),
        "server": Field(_LISTS[2]),
        "request_id": Field("nginx_request"),
        "attempt": Field("nginx_attempt"),
    },
    reshape=_attempts,
    needs=(*_LISTS, *_CLOCKS, "request_time", "status"),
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
