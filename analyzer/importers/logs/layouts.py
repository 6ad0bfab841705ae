"""The layout of a line of nginx or Apache: as --log-format gives it, or as the first lines show it.

A layout is written with nginx's $variables. Apache's directives and LTSV's labels are translated into them.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from analyzer.importers.logs.cells import given
from analyzer.importers.logs.description import Field, Format
from analyzer.importers.logs.readers import Pattern
from analyzer.importers.tables.sheet import Sheet
from analyzer.support.errors import InputError

_QUOTED, _LIST = r'"(?:[^"\\\n]|\\.)*"', r'[^ ,"]+(?:(?:, | : )[^ ,"]+)*'
_STAMP = r"\[\d\d/[A-Za-z]{3}/\d{4}:([\d:]{8}) [+-]\d{4}\]"
COMBINED = rf'^.{{0,500}}?{_STAMP} {_QUOTED} (\d{{3}}) ([\d-]+)(?!.*" \d+ \S+ \S+ \d+ms\s*$)(.*)'
"""A line's time of day, status, size and tail. Traefik's line, which ends in milliseconds, is none."""
LTSV = r"^(?=(?:.*\t)?time:)(?=(?:.*\t)?status:\d{3}\b)(?:[\w.-]+:[^\t\n]*\t){3}.*"
NGINX_STEP = (
    'add msec=$msec rt=$request_time ua="$upstream_addr" us="$upstream_status" urt="$upstream_response_time" '
    "to the log_format"
)
APACHE_STEP = "add %D to the end of the LogFormat"
WELL_FORMED = pl.col("request").str.contains("^[A-Z]+ [/h*]")
_REQUEST = pl.when(WELL_FORMED).then("request").str.split_exact(" ", 1)
COMMON_COLUMNS = {
    "size": Field(pl.coalesce("body_bytes_sent", "bytes_sent")),
    "method": Field(pl.coalesce(_REQUEST.struct[0], given("request_method"), given("method"))),
    "endpoint": Field(pl.coalesce(_REQUEST.struct[1], *map(given, ("request_uri", "uri", "path")))),
}

_ASK = "pass the log's layout with --log-format"
_ERROR_LOG = r"\d{4}/\d\d/\d\d [\d:]{8} \[[a-z]+\] "
"""In a container, nginx writes both of its logs to one stream."""
_START = '[$time_local] "$request" $status $body_bytes_sent'
_INGRESS = (
    ' "$http_referer" "$http_user_agent" $request_length $request_time [$proxy_upstream_name] {}'
    "$upstream_addr $upstream_response_length $upstream_response_time $upstream_status"
)
"""The tail of ingress-nginx, of Kubernetes. Its version 0.25 added a field at the braces."""
_KEYS = {
    "request_time": "rt reqtime",
    "upstream_response_time": "urt upstream_time apptime",
    "upstream_header_time": "uht",
    "upstream_cache_status": "cs cache",
    "upstream_status": "us",
    "upstream_addr": "ua upstream",
    "taken_us": "reqtime_microsec",
}
"""What people write before each variable, besides its name."""
_BY_KEY = {key: name for name, keys in _KEYS.items() for key in (name, *keys.split())}
_BY_LABEL = _BY_KEY | {"req": "request", "size": "bytes_sent", "ua": "http_user_agent"}
_BY_DIRECTIVE = {"r": "request", "s": "status", "m": "method", "U": "uri", "D": "taken_us", "T": "taken_s"}
_BY_DIRECTIVE |= {"b": "bytes_sent", "O": "bytes_sent", "{us}T": "taken_us", "{ms}T": "taken_ms"}
_SHAPES = {
    "time_local": r"\d\d/[A-Za-z]{3}/[\d:]+ [+-]\d{4}",
    "time_iso8601": r"[\d-]{10}T[\d:]{8}[+-][\d:]{5}",
    "msec": r"\d+\.\d+",
    "request_time": r"\d+\.\d+",
    "status": r"\d{3}",
}


class Sample(NamedTuple):
    """The first lines of a log in the combined format, column by column."""

    clocks: list[str]
    statuses: list[str]
    sizes: list[str]
    unknown: dict[int, list[str]]
    """The fields of the tail that no key names, by their place."""
    named: list[str]
    """For each place, the variable that its key names, if any."""


Guess = Callable[[Sample], tuple[dict[int, str], str]]
"""Gives the variables of those unknown fields whose values show one, and what is assumed in that."""


class LineLayout(NamedTuple):
    text: str
    assumed: str = ""

    def require(self, variables: Collection[str], what: str, file: Sheet) -> str:
        """The first of these variables that the layout has. Without any, it does not show `what`."""
        if found := [name for name in variables if re.search(rf"\$\{{?{name}\b", self.text)]:
            return found[0]
        steps = f"in nginx, {NGINX_STEP}; in Apache, {APACHE_STEP}"
        if file.options.log_format:
            cause = f"it has no variable for {what}; {steps}. In a shell, put it in single quotes"
            raise InputError(file.name, cause, "--log-format")
        cause = f"this is an access log of nginx or Apache, but no field shows {what}"
        raise InputError(file.name, f"{cause}; {steps}; or if one does, {_ASK}")

    def applied_to(self, form: Format) -> Format:
        """A variable runs up to the letter that follows it, unless we know its shape."""
        pieces = re.split(r"\$(?:\{(\w+)\}|(\w+))", self.text, flags=re.A)
        pattern, seen = pl.escape_regex(pieces[0]), set()
        for braced, bare, after in zip(pieces[1::3], pieces[2::3], pieces[3::3], strict=True):
            name, stop = braced or bare, after[:1]
            shape = f"[^{pl.escape_regex(stop or ' ')}]*"
            if stop == '"':
                shape = r'(?:[^"\\]|\\.)*'
            elif name.startswith("upstream_") and stop in ("", " ", ",", ":"):
                shape = _LIST
            elif stop != "\t" and (name == "request" or name.startswith("http_")):
                shape = ".*?"
            group = f"?P<{name}>" if name not in seen and not name[0].isdigit() else "?:"
            pattern += f"({group}{_SHAPES.get(name, shape)}){pl.escape_regex(after)}"
            seen.add(name)
        warnings = (f"{self.assumed}; if it is not, {_ASK}",) if self.assumed else ()
        if_empty = f"no line fits the layout; {_ASK}, as it stands in the server's configuration"
        return replace(form, reader=Pattern(pattern, _ERROR_LOG), warnings=warnings, if_empty=if_empty)


def layout_of(head: str, file: Sheet, guess: Guess) -> LineLayout:
    if file.options.log_format:
        return LineLayout(_as_configured(file.options.log_format))
    if line := re.search(LTSV, head, re.M):
        labels = [field.partition(":")[0] for field in line[0].split("\t")]
        names = {label: _BY_LABEL.get(label, re.sub(r"\W", "_", label)) for label in labels}
        return LineLayout("\t".join(f"{label}:${names[label]}" for label in labels))
    if not (lines := re.findall(COMBINED, head, re.M)):
        raise InputError(file.name, f"its lines are not in the combined format of nginx and Apache; {_ASK}")
    ingress = re.match(rf" {_QUOTED} {_QUOTED} \d+ \d+\.\d{{3}} \[[^\]]*\] (\[[^\]]*\] )?", lines[0][-1])
    if ingress:
        return LineLayout(_START + _INGRESS.format("[$other] " if ingress[1] else ""))
    return _guessed(lines, guess)


def _as_configured(layout: str) -> str:
    """The directive may be pasted whole, with its name and its quotes."""
    nginx = re.fullmatch(r"\s*(?:log_format\s+\S+\s+(?:escape=\w+\s+)?)?((?:'[^']*'\s*)+);?\s*", layout)
    layout = "".join(re.findall("'([^']*)'", nginx[1])) if nginx else layout.strip()
    if "$" not in layout:
        layout = re.sub(r'^LogFormat\s+"(.*)"[\s\w-]*$', r"\1", layout).replace("%t", "[$time_local]")
        directive = r"%[<>]?((?:\{[^}]*\})?[a-zA-Z])"
        layout = re.sub(directive, lambda found: f"${{{_BY_DIRECTIVE.get(found[1], 'other')}}}", layout)
    return layout.strip().replace("\\t", "\t").replace('\\"', '"')


def _guessed(lines: list[tuple[str, ...]], guess: Guess) -> LineLayout:
    """The combined format, with the tail that most of these lines have."""
    field = re.compile(rf" (\w+[=:]|\d+/(?=\d+\b))?({_QUOTED}|{_LIST})")  # The second key is of %T/%D.
    split = [(*start, field.findall(tail[:2000])) for *start, tail in lines]
    width = Counter(len(line[-1]) for line in split).most_common(1)[0][0]
    alike = [line for line in split if len(line[-1]) == width]
    clocks, statuses, sizes, tails = map(list, zip(*alike, strict=True))
    named = [_BY_KEY.get(key[:-1], "") for key, _ in tails[0]]
    unknown = {at: [tail[at][1].strip('"') for tail in tails] for at in range(width) if not named[at]}
    guessed, assumed = guess(Sample(clocks, statuses, sizes, unknown, named))
    layout = _START
    for at in range(max([-1, *guessed, *(at for at in range(width) if named[at])]) + 1):
        key, quote = re.sub(r"\d+/", "${other}/", tails[0][at][0]), '"' * tails[0][at][1].startswith('"')
        layout += f" {key}{quote}${named[at] or guessed.get(at, 'upstream_other')}{quote}"
    return LineLayout(layout, assumed)
