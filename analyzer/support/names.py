"""What a NAME in a flag stands for."""

from collections.abc import Sequence
from difflib import get_close_matches
from fnmatch import fnmatchcase

from analyzer.support.errors import InputError, quoted

_MOST_COMPARED = 5000
"""Names that are searched for a near match, which is slow."""
_MOST_SUGGESTED = 5


def named(pattern: str, known: Sequence[str], flag: str, source: object, noun: str = "node") -> list[int]:
    """Return the indices in `known` of the name itself, or else of all that it matches as a glob."""
    matches = [index for index, name in enumerate(known) if name == pattern]
    matches = matches or [index for index, name in enumerate(known) if fnmatchcase(name, pattern)]
    if not matches:
        raise InputError(source, f"no {noun} is named {quoted(pattern)}; {_suggestion(pattern, known)}", flag)
    return matches


def _suggestion(pattern: str, known: Sequence[str]) -> str:
    if not known:
        return "it has none"
    distinct = list(dict.fromkeys(known))
    nearest = [name for name in distinct if pattern.strip("*").casefold() in name.casefold()]
    nearest = nearest or get_close_matches(pattern, distinct[:_MOST_COMPARED], _MOST_SUGGESTED)
    if nearest:
        return f"the nearest are {quoted(nearest[:_MOST_SUGGESTED], 300)}"
    return f"it has {quoted(distinct, 200)}"
