"""Writes the schemas of the JSON reports from the dataclasses of the results, and their fields' docstrings.

python docs/make_schemas.py
"""

import ast
import dataclasses
import inspect
import json
import types
import typing
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

from analyzer.importers.convert import Conversion
from analyzer.results.analysis import Analysis
from analyzer.results.checks import CheckReport
from analyzer.results.comparison import Comparison
from analyzer.results.pooled import Pooled
from analyzer.results.prediction import Tuning, WhatIf
from analyzer.support.documents import FORMAT

REPORTS = {
    "analyze": Analysis,
    "whatif": WhatIf,
    "tune": Tuning,
    "compare": Comparison,
    "check": CheckReport,
    "convert": Conversion,
    "pooled": Pooled,
}
ABOUT = (
    "Lists follow nodes. Times are seconds, goodput is bytes per second of trace, and derivatives are per "
    "second of timeout. Later releases may add keys."
)
PLAIN = {bool: "boolean", int: "integer", float: "number", str: "string", type(None): "null"}
Schema = dict[str, Any]


def descriptions(kind: type) -> dict[str, str]:
    """Return the docstring of each field of a dataclass that has one."""
    bodies = (
        ast.parse(inspect.getsource(base)).body[0].body
        for base in kind.__mro__
        if dataclasses.is_dataclass(base)
    )
    return {
        field.target.id: " ".join(text.value.value.split())
        for body in bodies
        for field, text in pairwise(body)
        if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
    }


def of_class(kind: type, definitions: Schema) -> Schema:
    about = descriptions(kind)
    fields = [field for field in dataclasses.fields(kind) if field.repr]
    properties = {
        field.name: of_type(field.type, definitions)
        | ({"description": about[field.name]} if field.name in about else {})
        for field in fields
    }
    summary = (
        {} if kind.__doc__.startswith(kind.__name__) else {"description": " ".join(kind.__doc__.split())}
    )
    return summary | {"type": "object", "required": list(properties), "properties": properties}


def of_type(kind: Any, definitions: Schema) -> Schema:
    """Return the schema of a type, and add the dataclasses that it refers to to `definitions`."""
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if dataclasses.is_dataclass(kind):
        if kind.__name__ not in definitions:
            definitions[kind.__name__] = of_class(kind, definitions)
        return {"$ref": f"#/$defs/{kind.__name__}"}
    if origin in (types.UnionType, typing.Union):
        options = [of_type(part, definitions) for part in parts]
        return (
            {"type": [option["type"] for option in options]}
            if all(part in PLAIN for part in parts)
            else {"anyOf": options}
        )
    if origin is typing.Literal:
        return {"enum": list(parts)}
    if origin is tuple:
        return {"type": "array", "items": of_type(parts[0], definitions)}
    if origin in (dict, Mapping):
        return {"type": "object", "additionalProperties": of_type(parts[1], definitions)}
    return {} if kind is Any else {"type": PLAIN[kind]}


def laid_out(value: Any, indent: str = "", name: str = "") -> str:
    """Return JSON with one line for each property."""
    if not isinstance(value, dict) or not (name in ("properties", "$defs") or "properties" in value):
        return json.dumps(value)
    lines = (
        f"{indent}  {json.dumps(key)}: {laid_out(item, indent + '  ', key)}" for key, item in value.items()
    )
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def schema_of(name: str) -> Schema:
    definitions: Schema = {}
    report = of_class(REPORTS[name], definitions)
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": f"The {name} report, version {FORMAT}",
        "description": ABOUT,
        "type": "object",
        "required": ["format", *report["required"]],
        "properties": {"format": {"const": FORMAT}, **report["properties"]},
    } | ({"$defs": definitions} if definitions else {})


if __name__ == "__main__":
    for report in REPORTS:
        (Path(__file__).parent.parent / "schemas" / f"{report}-report.schema.json").write_text(
            laid_out(schema_of(report)) + "\n"
        )
