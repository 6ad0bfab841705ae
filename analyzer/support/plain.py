"""The plain values that results are made of, and their form in JSON. What does not apply is None."""

import math
from dataclasses import fields, is_dataclass
from typing import Any, Literal

Level = Literal["trusted", "caution", "unsupported"]
LEVELS: tuple[Level, ...] = ("trusted", "caution", "unsupported")
Numbers = tuple[float | None, ...]


def numbers(array: Any) -> Numbers:
    """Return a NumPy vector as plain floats, with None for what is not finite. Adding 0.0 removes -0.0."""
    return tuple(value + 0.0 if math.isfinite(value) else None for value in array.tolist())


def as_json(value: Any) -> Any:
    """Return the value as lists and dictionaries. Dataclass fields with `repr=False` are left out."""
    if isinstance(value, tuple | list):
        nested = bool(value) and not isinstance(value[0], int | float | str | None)
        return [as_json(item) for item in value] if nested else list(value)
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if is_dataclass(value):
        return {field.name: as_json(getattr(value, field.name)) for field in fields(value) if field.repr}
    return value
