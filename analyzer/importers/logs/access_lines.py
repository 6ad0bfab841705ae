"""The layout of a line of nginx or Apache: as --log-format gives it, or as the first lines show it.

A layout is written with nginx's $variables. Apache's directives and LTSV's labels are translated into them.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from analyzer.importers.logs.cells import unless_dash
from analyzer.importers.logs.description import LogFormat
from analyzer.importers.logs.readers import LinePattern
from analyzer.importers.tables.chunk import InputFile
from analyzer.support.errors import InputError

_QUOTED = r'"(?:[^"\\\n]|\\.)*"'
_UPSTREAM_LIST = r'[^ ,"]+(?:(?:, | : )[^ ,"]+)*'
_STAMP = r"\[\d\d/[A-Za-z]{3}/\d{4}:([\d:]{8}) [+-]\d{4}\]"
COMBINED = rf'^.{{0,500}}?{_STAMP} {_QUOTED} (\d{{3}}) ([\d-]+)(?!.*" \d+ \S+ \S+ \d+ms\s*$)(.*)'
"""Its groups are the time of day, status, size and tail. Traefik's line, which ends in ms, does not fit."""
LTSV = r"^(?=(?:.*\t)?time:)(?=(?:.*\t)?status:\d{3}\b)(?:[\w.-]+:[^\t\n]*\t){3}.*"
NGINX_ADVICE = (
    'add msec=$msec rt=$request_time ua="$upstream_addr" us="$upstream_status" urt="$upstream_response_time" '
    "to the log_format"
)
APACHE_ADVICE = "add %D to the end of the LogFormat"
IS_WELL_FORMED = pl.col("request").str.contains("^[A-Z]+ [/h*]")
_METHOD_AND_PATH = pl.when(IS_WELL_FORMED).then("request").str.split_exact(" ", 1)
COMMON_COLUMNS = {
    "size": pl.coalesce("body_bytes_sent", "bytes_sent"),
    "method": pl.coalesce(_METHOD_AND_PATH.struct[0], unless_dash("request_method"), unless_dash("method")),
    "endpoint": pl.coalesce(_METHOD_AND_PATH.struct[1], *map(unless_dash, ("request_uri", "uri", "path"))),
}

_PASS_LAYOUT = "pass the log's layout with --log-format"
_LONGEST_TAIL = 2000
_TAIL_FIELD = re.compile(rf" (\w+[=:]|\d+/(?=\d+\b))?({_QUOTED}|{_UPSTREAM_LIST})")
"""Its groups are a key, if there is one, and a value. In Apache's %T/%D, the first number counts as a key."""
_ERROR_LOG = r"\d{4}/\d\d/\d\d [\d:]{8} \[[a-z]+\] "
"""In a container, nginx writes both of its logs to one stream."""
_COMBINED_START = '[$time_local] "$request" $status $body_bytes_sent'
_INGRESS_TAIL = (
    ' "$http_referer" "$http_user_agent" $request_length $request_time [$proxy_upstream_name] {}'
    "$upstream_addr $upstream_response_length $upstream_response_time $upstream_status"
)
"""The tail of ingress-nginx, of Kubernetes. Its version 0.25 added a field at the braces."""
_ABBREVIATIONS = {
    "request_time": "rt reqtime",
    "upstream_response_time": "urt upstream_time apptime",
    "upstream_header_time": "uht",
    "upstream_cache_status": "cs cache",
    "upstream_status": "us",
    "upstream_addr": "ua upstream",
    "taken_us": "reqtime_microsec",
}
"""The keys that people write before each variable, besides its name."""
_BY_KEY = {key: name for name, keys in _ABBREVIATIONS.items() for key in (name, *keys.split())}
_BY_LABEL = _BY_KEY | {"req": "request", "size": "bytes_sent", "ua": "http_user_agent"}
_BY_DIRECTIVE = {"r": "request", "s": "status", "m": "method", "U": "uri", "D": "taken_us", "T": "taken_s"}
_BY_DIRECTIVE |= {"b": "bytes_sent", "O": "bytes_sent", "{us}T": "taken_us", "{ms}T": "taken_ms"}
_KNOWN_PATTERNS = {
    "time_local": r"\d\d/[A-Za-z]{3}/[\d:]+ [+-]\d{4}",
    "time_iso8601": r"[\d-]{10}T[\d:]{8}[+-][\d:]{5}",
    "msec": r"\d+\.\d+",
    "request_time": r"\d+\.\d+",
    "status": r"\d{3}",
}


class FirstLines(NamedTuple):
    """The first lines of a log in the combined format, column by column."""

    times_of_day: list[str]
    statuses: list[str]
    sizes: list[str]
    unnamed: dict[int, list[str]]
    """The values of each field of the tail that no key names, by its position."""
    named: list[str]
    """For each position in the tail, the variable that its key names, or an empty string."""


GuessVariables = Callable[[FirstLines], tuple[dict[int, str], str]]
"""Returns the variable of each unnamed field whose values show one, and a sentence on what that assumes."""


class LineLayout(NamedTuple):
    text: str
    assumption: str = ""

    def require(self, variables: Collection[str], meaning: str, file: InputFile) -> str:
        """Return the first of these variables that the layout has. Refuse it if it has none."""
        if found := [name for name in variables if re.search(rf"\$\{{?{name}\b", self.text)]:
            return found[0]
        advice = f"in nginx, {NGINX_ADVICE}; in Apache, {APACHE_ADVICE}"
        if file.options.log_format:
            cause = f"it has no variable for {meaning}; {advice}. In a shell, put it in single quotes"
            raise InputError(file.name, cause, "--log-format")
        cause = f"this is an access log of nginx or Apache, but no field shows {meaning}"
        raise InputError(file.name, f"{cause}; {advice}; or if one does, {_PASS_LAYOUT}")

    def applied_to(self, log_format: LogFormat) -> LogFormat:
        """Return the format with a reader for this layout, whose fields are named after its variables."""
        pieces = re.split(r"\$(?:\{(\w+)\}|(\w+))", self.text, flags=re.A)
        pattern = pl.escape_regex(pieces[0])
        seen = set()
        for braced, bare, literal in zip(pieces[1::3], pieces[2::3], pieces[3::3], strict=True):
            name = braced or bare
            group = f"?P<{name}>" if name not in seen and not name[0].isdigit() else "?:"
            pattern += f"({group}{_variable_pattern(name, literal[:1])}){pl.escape_regex(literal)}"
            seen.add(name)
        return replace(
            log_format,
            reader=LinePattern(pattern, other_lines=_ERROR_LOG),
            warnings=(f"{self.assumption}; if it is not, {_PASS_LAYOUT}",) if self.assumption else (),
            message_if_empty=(
                f"no line fits the layout; {_PASS_LAYOUT}, as it stands in the server's configuration"
            ),
        )


def find_line_layout(head: str, file: InputFile, guess: GuessVariables) -> LineLayout:
    if file.options.log_format:
        return LineLayout(_from_configuration(file.options.log_format))
    if line := re.search(LTSV, head, re.M):
        labels = [field.partition(":")[0] for field in line[0].split("\t")]
        names = {label: _BY_LABEL.get(label, re.sub(r"\W", "_", label)) for label in labels}
        return LineLayout("\t".join(f"{label}:${names[label]}" for label in labels))
    if not (lines := re.findall(COMBINED, head, re.M)):
        raise InputError(
            file.name, f"its lines are not in the combined format of nginx and Apache; {_PASS_LAYOUT}"
        )
    if ingress := re.match(rf" {_QUOTED} {_QUOTED} \d+ \d+\.\d{{3}} \[[^\]]*\] (\[[^\]]*\] )?", lines[0][-1]):
        return LineLayout(_COMBINED_START + _INGRESS_TAIL.format("[$other] " if ingress[1] else ""))
    return _guess_layout(lines, guess)


def _variable_pattern(name: str, next_character: str) -> str:
    """Return the pattern of a variable's values. Most run up to the character that follows in the layout."""
    if name in _KNOWN_PATTERNS:
        return _KNOWN_PATTERNS[name]
    if next_character == '"':
        return r'(?:[^"\\]|\\.)*'
    if name.startswith("upstream_") and next_character in ("", " ", ",", ":"):
        return _UPSTREAM_LIST
    if next_character != "\t" and (name == "request" or name.startswith("http_")):
        return ".*?"
    return f"[^{pl.escape_regex(next_character or ' ')}]*"


def _from_configuration(layout: str) -> str:
    """Return the layout in --log-format, which may be a whole directive with its name and its quotes."""
    nginx = re.fullmatch(r"\s*(?:log_format\s+\S+\s+(?:escape=\w+\s+)?)?((?:'[^']*'\s*)+);?\s*", layout)
    layout = "".join(re.findall("'([^']*)'", nginx[1])) if nginx else layout.strip()
    if "$" not in layout:
        layout = re.sub(r'^LogFormat\s+"(.*)"[\s\w-]*$', r"\1", layout).replace("%t", "[$time_local]")
        directive = r"%[<>]?((?:\{[^}]*\})?[a-zA-Z])"
        layout = re.sub(directive, lambda found: f"${{{_BY_DIRECTIVE.get(found[1], 'other')}}}", layout)
    return layout.strip().replace("\\t", "\t").replace('\\"', '"')


def _guess_layout(lines: list[tuple[str, ...]], guess: GuessVariables) -> LineLayout:
    """Return the combined format with the tail that most of these lines have, up to its last useful field."""
    split = [(*start, _TAIL_FIELD.findall(tail[:_LONGEST_TAIL])) for *start, tail in lines]
    width = Counter(len(line[-1]) for line in split).most_common(1)[0][0]
    times, statuses, sizes, tails = map(
        list, zip(*(line for line in split if len(line[-1]) == width), strict=True)
    )
    named = [_BY_KEY.get(key[:-1], "") for key, _ in tails[0]]
    unnamed = {
        place: [tail[place][1].strip('"') for tail in tails] for place in range(width) if not named[place]
    }
    guessed, assumption = guess(FirstLines(times, statuses, sizes, unnamed, named))
    variables = guessed | {place: name for place, name in enumerate(named) if name}
    layout = _COMBINED_START
    for place, (key, value) in enumerate(tails[0][: max(variables, default=-1) + 1]):
        quote = '"' if value.startswith('"') else ""
        key = re.sub(r"\d+/", "${other}/", key)
        layout += f" {key}{quote}${variables.get(place, 'upstream_other')}{quote}"
    return LineLayout(layout, assumption)
