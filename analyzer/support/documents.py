"""Small JSON and TOML documents: parsed within limits, and checked against the shipped JSON Schemas."""

import json
import math
import tomllib
from functools import cache
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from analyzer.support import limits
from analyzer.support.errors import InputError, quoted
from analyzer.support.files import read_head

FORMAT = 1
"""The format version of the JSON reports, and of stored files that use no later feature."""
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
"""Logs have too few words to tell one code page from another, so only the commonest is a candidate."""


@cache
def schema(name: str) -> dict[str, Any]:
    """Return a schema of `schemas/`. A wheel has that folder inside the package, and a checkout beside it."""
    package = Path(__file__).parent.parent
    folder = package / "schemas" if (package / "schemas").is_dir() else package.parent / "schemas"
    return json.loads((folder / f"{name}.schema.json").read_text(encoding="utf-8"))


def read_text(path: Path) -> str:
    return decode(read_head(path, limits.METADATA_BYTES + 1), path)


def decode(data: bytes, source: object, place: str | None = None) -> str:
    """Return the text of a document in UTF-8 or UTF-16."""
    if len(data) > limits.METADATA_BYTES:
        raise InputError(source, f"larger than the limit of {limits.METADATA_BYTES >> 20} MiB", place)
    if (text := from_bytes(data, cp_isolation=["utf_8", "utf_16"]).best()) is None:
        raise InputError(source, "it is not UTF-8 text", place)
    return str(text)


def encoding_of(start: bytes) -> str | None:
    """Return the encoding of a file that starts with these bytes, or None if they are not text."""
    # Stop after an ASCII byte, since a character that is cut in two would rule out the right encoding.
    ends = range(len(start) // 4 * 4, 0, -4)
    end = next((end for end in ends if start[end - 1] < 0x80), len(start))
    text = from_bytes(start[:end], cp_isolation=_ENCODINGS).best()
    return None if text is None else text.encoding


def parse(text: str, language: str, source: object, place: str | None = None) -> Any:
    """Parse `text` as "JSON" or "TOML"."""
    too_deep = InputError(source, f"nested deeper than the limit of {limits.NESTING} levels", place)
    try:
        document = json.loads(text) if language == "JSON" else tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(source, f"not valid {language}: {error}", place) from None
    level = [document]
    for _ in range(limits.NESTING + 1):
        level = [
            child
            for item in level
            if isinstance(item, dict | list)
            for child in (item.values() if isinstance(item, dict) else item)
        ]
    if level:
        raise too_deep
    return document


def validate(document: Any, name: str, source: object, place: str | None = None) -> None:
    """Raise an InputError if the document is of a later format version, or breaks the schema `name`."""
    import jsonschema  # Slow to import, and most traces carry no metadata.
    from referencing import Registry, Resource

    def load_reference(file: str) -> Resource[Any]:
        return Resource.from_contents(schema(file.removesuffix(".schema.json")))

    version = document.get("format") if isinstance(document, dict) else None
    versions = schema(name)["properties"]["format"]
    latest = versions.get("const") or max(versions["enum"])
    if isinstance(version, int) and version > latest:
        cause = f"format version {version} is later than version {latest}, which this release reads"
        raise InputError(source, f"{cause}; upgrade ipa-analyzer", place)
    registry: Registry[Any] = Registry(retrieve=load_reference)  # type: ignore[call-arg]
    errors = jsonschema.Draft202012Validator(schema(name), registry=registry).iter_errors(document)
    if (error := jsonschema.exceptions.best_match(errors)) is not None:
        cause = error.message.replace(repr(error.instance), quoted(error.instance))
        if error.validator == "pattern" and "description" in error.schema:
            cause = f"{quoted(error.instance)} is not valid. {error.schema['description']}"
        raise InputError(source, cause, _place(place, list(error.absolute_path)))
    _refuse_extreme_numbers(document, source, place, [])


def _refuse_extreme_numbers(item: Any, source: object, place: str | None, keys: list[Any]) -> None:
    """JSON Schema's bounds let NaN through."""
    if isinstance(item, dict | list):
        for key, child in item.items() if isinstance(item, dict) else enumerate(item):
            _refuse_extreme_numbers(child, source, place, [*keys, key])
    elif isinstance(item, int | float) and (abs(item) > limits.MAGNITUDE or math.isnan(item)):
        cause = f"{quoted(item)} is not a finite number of at most {limits.MAGNITUDE:g}"
        raise InputError(source, cause, _place(place, keys))


def _place(place: str | None, keys: list[Any]) -> str:
    """Return a path such as `rules[2].trace`, in which lists count from 1."""
    path = "".join(f"[{key + 1}]" if isinstance(key, int) else f".{key}" for key in keys).removeprefix(".")
    return " ".join(part for part in (place, path) if part)
