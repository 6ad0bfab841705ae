"""All the formats, and which of them a file is in."""

import importlib
import pkgutil
import re
from functools import cache

from analyzer.importers.logs import formats
from analyzer.importers.logs.description import Format, Refusal
from analyzer.importers.tables.sheet import Sheet
from analyzer.importers.tables.text import top_lines
from analyzer.support.errors import InputError, quoted

_SPANS = ("otlp", "jaeger", "zipkin", "spans")
SPAN_KEYS = tuple(key + only for key in _SPANS for only in ("", "-server", "-all"))
_TABLES = ("table", "csv", "tsv", "jsonl")
_ALIASES = {"istio": "envoy", "jtl": "jmeter", "iis": "w3c", "cloudfront": "w3c", "ltsv": "nginx"}
_MAGIC_BYTES = 512


@cache
def descriptions() -> tuple[Format | Refusal, ...]:
    names = sorted(module.name for module in pkgutil.iter_modules(formats.__path__))
    modules = (importlib.import_module(f"{formats.__name__}.{name}") for name in names)
    return tuple(description for module in modules for description in module.FORMATS)


def keys() -> list[str]:
    """For `--format`."""
    tools = dict.fromkeys(each.key for each in descriptions() if isinstance(each, Format))
    return [*tools, *SPAN_KEYS, _TABLES[0]]


def recognise(head: str | bytes, key: str = "") -> Format | Refusal | None:
    """What a file's start shows it to be, among the formats of one `key` if that is given."""
    top = head[:_MAGIC_BYTES] if isinstance(head, bytes) else "\n".join(top_lines(head))
    for each in sorted(descriptions(), key=lambda each: isinstance(each, Refusal)):
        wanted = not key or (isinstance(each, Format) and each.key == key)
        if wanted and type(each.signature) is type(top) and re.search(each.signature, top, re.M):  # type: ignore[arg-type]
            return each
    return None


def choose(head: str, file: Sheet) -> Format | None:
    """The format, fitted to this file, or None for a table."""
    options, key = file.options, (file.options.format or "").lower()
    key = _ALIASES.get(key, key)
    if options.log_format:
        server = "apache" if "%" in options.log_format and "$" not in options.log_format else "nginx"
        if key not in ("", server):
            cause = f"it describes a log of {server}, but --format says {quoted(key)}"
            raise InputError(file.name, cause, "--log-format")
        key = server
    if key in _TABLES:
        return None
    found = recognise(head, key)
    if key and not found:
        if not (named := [each for each in descriptions() if isinstance(each, Format) and each.key == key]):
            raise InputError(file.name, f"{quoted(key)} is none of {', '.join(keys())}", "--format")
        found = next((each for each in named if re.match(each.reader.start, head.lstrip())), named[0])
    if isinstance(found, Format):
        return found.adapt(found, head, file) if found.adapt else found
    if found and not options.columns:
        raise found.error(file.name)
    return None
