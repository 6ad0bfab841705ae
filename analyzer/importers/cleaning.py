"""Takes secrets out of a trace's names, whichever importer read it."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from analyzer.support.secrets import without_secrets
from analyzer.trace.trace import Trace

_NAMES_IN_TRACE = ("nodes", "servers", "endpoints")
_NAMES_IN_SPANS = ("services", "operations", "addresses")


def with_clean_names(trace: Trace) -> Trace:
    """Return the trace with `without_secrets` applied to each name. Names that differed still do."""
    spans = trace.spans
    groups = [getattr(trace, field) for field in _NAMES_IN_TRACE]
    groups += [getattr(spans, field) for field in _NAMES_IN_SPANS if spans]
    if not (new_names := _new_names(name for group in groups for name in group)):
        return trace

    def renamed(owner: object, fields: Iterable[str]) -> dict[str, Any]:
        return {field: tuple(new_names.get(name, name) for name in getattr(owner, field)) for field in fields}

    trace = replace(trace, metadata=_with_names(trace.metadata, new_names), **renamed(trace, _NAMES_IN_TRACE))
    return replace(trace, spans=spans and replace(spans, **renamed(spans, _NAMES_IN_SPANS)))


def _new_names(names: Iterable[str]) -> dict[str, str]:
    """Return a new name for each that holds a secret. Those that come out alike are numbered."""
    clean = {name: without_secrets(name) for name in dict.fromkeys(names)}
    uses = Counter(name for name, new in clean.items() if name == new)
    new_names = {}
    for name, new in clean.items():
        if new != name:
            uses[new] += 1
            new_names[name] = new if uses[new] == 1 else f"{new} ({uses[new]})"
    return new_names


def _with_names(value: Any, new_names: Mapping[str, str]) -> Any:
    """Return metadata with the new names in its keys and values."""
    if isinstance(value, dict):
        return {new_names.get(key, key): _with_names(part, new_names) for key, part in value.items()}
    if isinstance(value, list):
        return [_with_names(part, new_names) for part in value]
    return new_names.get(value, value) if isinstance(value, str) else value
