"""What a NAME in a flag stands for."""

from collections.abc import Sequence
from difflib import get_close_matches
from fnmatch import fnmatchcase

from analyzer.support.errors import InputError, quoted

_COMPARED = 5000


def named(pattern: str, known: Sequence[str], flag: str, source: object, noun: str = "node") -> list[int]:
    """The places in `known` of a NAME: the name itself, or else all that it matches as a glob."""
    found = [at for at, name in enumerate(known) if name == pattern]
    found = found or [at for at, name in enumerate(known) if fnmatchcase(name, pattern)]
    if not found:
        distinct = list(dict.fromkeys(known))
        holding = [name for name in distinct if pattern.strip("*").casefold() in name.casefold()]
        near = holding[:5] or get_close_matches(pattern, distinct[:_COMPARED], 5)
        hint = f"the nearest are {quoted(near, 300)}" if near else f"it has {quoted(distinct, 200)}"
        raise InputError(
            source, f"no {noun} is named {quoted(pattern)}; {hint if known else 'it has none'}", flag
        )
    return found
