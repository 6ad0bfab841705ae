"""All the formats, and which of them a file is in."""

import importlib
import pkgutil
import re
from functools import cache

from analyzer.importers.logs import formats
from analyzer.importers.logs.description import Format, Refusal
from analyzer.importers.options import ReadOptions
from analyzer.importers.spans.telling import KEYS as SPAN_KEYS
from analyzer.support.errors import InputError, quoted

_TABLES = ("table", "csv", "tsv", "jsonl")
_ALIASES = {"istio": "envoy", "jtl": "jmeter"}
_SEARCHED_LINES, _LINE_LETTERS = 200, 2**16


@cache
def descriptions() -> tuple[Format | Refusal, ...]:
    names = sorted(module.name for module in pkgutil.iter_modules(formats.__path__))
    return tuple(
        each for name in names for each in importlib.import_module(f"{formats.__name__}.{name}").FORMATS
    )


def keys() -> list[str]:
    return [
        *dict.fromkeys(each.key for each in descriptions() if isinstance(each, Format)),
        *SPAN_KEYS,
        _TABLES[0],
    ]


def refuse_binary(head: bytes, source: object) -> None:
    for each in descriptions():
        if (
            isinstance(each, Refusal)
            and isinstance(each.signature, bytes)
            and re.match(each.signature, head[:512])
        ):
            raise _refused(each, source)


def choose(head: str, options: ReadOptions, source: object) -> Format | None:
    """None for a table."""
    key = (options.format or ("nginx" if options.log_format else "")).lower()
    key = _ALIASES.get(key, key)
    if options.log_format and key != "nginx":
        raise InputError(
            source, f"it describes a log of nginx, but --format says {quoted(key)}", "--log-format"
        )
    if key in _TABLES:
        return None
    candidates = [each for each in descriptions() if isinstance(each, Format) and key in ("", each.key)]
    if not candidates:
        raise InputError(source, f"{quoted(key)} is none of {', '.join(keys())}", "--format")
    top = "\n".join(line[:_LINE_LETTERS] for line in head.split("\n", _SEARCHED_LINES)[:_SEARCHED_LINES])
    found = next(
        (each for each in candidates if each.signature and re.search(each.signature, top, re.M)), None
    )
    if key:
        fitting = (each for each in candidates if re.match(each.reader.start, top.lstrip()))
        found = found or next(fitting, candidates[0])
    if found:
        return found.adapt(found, head, options, source) if found.adapt else found
    for each in descriptions() if not options.columns else ():
        if (
            isinstance(each, Refusal)
            and isinstance(each.signature, str)
            and re.search(each.signature, top, re.M)
        ):
            raise _refused(each, source)
    return None


def _refused(refusal: Refusal, source: object) -> InputError:
    return InputError(source, f"this is {refusal.name}, which is not read: {refusal.why}")
