"""Lists the formats of logs, and finds the one that a file is in."""

import importlib
import pkgutil
import re
from functools import cache

from analyzer.importers.logs import formats
from analyzer.importers.logs.description import LogFormat, UnreadFormat
from analyzer.importers.tables.chunk import InputFile
from analyzer.importers.tables.text import top_lines
from analyzer.support.errors import InputError, quoted

SPAN_KEYS = tuple(
    key + kind for key in ("otlp", "jaeger", "zipkin", "spans") for kind in ("", "-server", "-all")
)
_TABLE_KEYS = ("table", "csv", "tsv", "jsonl")
_ALIASES = {"istio": "envoy", "jtl": "jmeter", "iis": "w3c", "cloudfront": "w3c", "ltsv": "nginx"}
_MAGIC_BYTES = 512


@cache
def _descriptions() -> tuple[LogFormat | UnreadFormat, ...]:
    names = sorted(module.name for module in pkgutil.iter_modules(formats.__path__))
    modules = (importlib.import_module(f"{formats.__name__}.{name}") for name in names)
    return tuple(description for module in modules for description in module.FORMATS)


def _readable(key: str = "") -> list[LogFormat]:
    return [found for found in _descriptions() if isinstance(found, LogFormat) and key in ("", found.key)]


def format_keys() -> list[str]:
    """Return the values that --format takes for text."""
    return [*dict.fromkeys(log_format.key for log_format in _readable()), *SPAN_KEYS, _TABLE_KEYS[0]]


def recognise(head: str | bytes, key: str = "") -> LogFormat | UnreadFormat | None:
    """Return the first format whose signature a file's start has. With a `key`, only that tool's count."""
    top = head[:_MAGIC_BYTES] if isinstance(head, bytes) else "\n".join(top_lines(head))
    unread = [found for found in _descriptions() if isinstance(found, UnreadFormat) and not key]
    candidates: list[LogFormat | UnreadFormat] = [*_readable(key), *unread]
    for candidate in candidates:
        if type(candidate.signature) is type(top) and re.search(candidate.signature, top, re.M):  # type: ignore[arg-type]
            return candidate
    return None


def choose(head: str, file: InputFile) -> LogFormat | None:
    """Return the file's format, adapted to it. None means that the file is a plain table."""
    options = file.options
    key = (options.format or "").lower()
    key = _ALIASES.get(key, key)
    if options.log_format:
        server = "apache" if "%" in options.log_format and "$" not in options.log_format else "nginx"
        if key not in ("", server):
            cause = f"it describes a log of {server}, but --format says {quoted(key)}"
            raise InputError(file.name, cause, "--log-format")
        key = server
    if key in _TABLE_KEYS:
        return None
    found = recognise(head, key)
    if key and not found:
        if not (of_tool := _readable(key)):
            raise InputError(file.name, f"{quoted(key)} is none of {', '.join(format_keys())}", "--format")
        fitting = (candidate for candidate in of_tool if re.match(candidate.reader.text_start, head.lstrip()))
        found = next(fitting, of_tool[0])
    if isinstance(found, LogFormat):
        return found.adapt(found, head, file) if found.adapt else found
    if found and not options.columns:
        raise found.error(file.name)
    return None
