"""Removes secrets from every name and message that comes from a user's file."""

import re

ID = "{id}"
"""Stands for an id or a token."""
CREDENTIALS = r"://(?:[^/@\s:\[]*:\d*[^\d/@\s?#][^@\s]*@)?(?:[^/\s?]*@)?"
"""A URL's user and password, which may hold a slash. polars can take this pattern too."""

_LONGEST = 4000
"""Longer text is cut, to bound the time that the patterns take."""
_SECRET_KEY = r"token|secret|passw(?:or)?d|pwd|api.?key|signature|credential"
_REMOVALS = [
    (re.compile(pattern, re.I), kept)
    for pattern, kept in (
        (CREDENTIALS, "://"),
        (r"""(?<![^\s'"])[a-z][\w.+-]*+:(?!//)[^\s@'"]+@""", ""),  # The same with no scheme.
        (r"""(/[^\s/?'"]*+)\?[^\s'"]+""", r"\1"),  # A path's query.
        (r"""(?<=[\w/}])(?:[?#;&][^\s='"]*+=|%3F[\w-]*+(?:=|%3D))[^\s'"]*""", ""),  # Any other parameters.
        (rf"""((?:{_SECRET_KEY})(?:=|": ?")|bearer )[^\s'"]+""", r"\1"),
    )
]
_SQL = re.compile(
    r"""\W*(?:select\s+[\d'"]|select\s.*\bfrom\s|(?:insert|replace|merge)\s+into\s|update\s+\S+\s+set\s|"""
    r"delete\s+from\s|with\s+\w+\s+as\s*\(|(?:select|call)\s+[\w.]+\(|exec(?:ute)?\s.*'|"
    r"(?:create|alter)\s+(?:user|role)\s)",
    re.I | re.S,
)
_SQL_LITERAL = re.compile(
    r"""'(?:[^'\\]|\\.|'')*+'?|\$\$.*?(?:\$\$|$)|/\*.*?(?:\*/|$)|(?<![\w$."`])\d[\w.]*|"""
    r"""(?:(?<==)|(?<== )|(?<=like ))"[^"]*"(?!\.)|(?<=\bvalues)\s*\(.*""",
    re.I | re.S,
)
_LONG_WORDS = re.compile(r"[\w+~-]{16,}+=*+(?:\.[\w+~-]{16,}+=*+)*", re.A)
"""One, or several with dots between them, as in a JSON web token."""
_PIECE = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+")
_SHORT_PIECES, _VERY_SHORT_PIECES = 3.2, 2.7
"""The mean length of the pieces of a name in camel case is about 5, and that of a random token about 2."""
_FEWEST_PIECES = 4
"""With fewer, their mean length says nothing."""
_MANY_CAPITALS = 0.3
"""About half of the letters of a random token are capitals, and a fifth of a name in camel case."""
_MANY_LETTERS = 20
"""With fewer letters, a name with an acronym may look as random as a token."""
_FEW_VOWELS, _VERY_FEW_VOWELS = 0.3, 0.2
"""About 0.4 of the letters of words are vowels, and 0.2 of random ones."""


def without_secrets(text: str) -> str:
    """Return the text `without_passwords`, and with `ID` in place of each random token."""
    text = without_passwords(text)
    return _LONG_WORDS.sub(lambda words: ID if any(map(_is_random, words[0].split("."))) else words[0], text)


def without_passwords(text: str) -> str:
    """Return the text without passwords, queries and SQL literals. Names that differ only in those merge."""
    text = text[:_LONGEST]
    if _SQL.match(text):
        text = _SQL_LITERAL.sub("?", text)
    for pattern, kept in _REMOVALS:
        text = pattern.sub(kept, text)
    return text


def _is_random(word: str) -> bool:
    """Whether a long word looks like a key or a token, and not like GetProductsByID or the name of a pod."""
    letters = re.sub("[^A-Za-z]", "", word)
    if letters.islower() or letters.isupper():
        return any(map(_is_random_in_one_case, re.findall(r"[a-z\d]{20,}", word.lower())))
    pieces = _PIECE.findall(word)
    if not letters or len(pieces) < _FEWEST_PIECES:
        return False
    piece_length = sum(map(len, pieces)) / len(pieces)
    has_many_capitals = sum(map(str.isupper, letters)) / len(letters) >= _MANY_CAPITALS
    is_unpronounceable = any(re.fullmatch(r"[A-Z]?[^\dA-Zaeiouy]{3,}", piece) for piece in pieces)
    if len(letters) >= _MANY_LETTERS:
        is_unpronounceable |= _vowel_share(letters) < _FEW_VOWELS or piece_length < _SHORT_PIECES
    return piece_length < _VERY_SHORT_PIECES or (has_many_capitals and is_unpronounceable)


def _is_random_in_one_case(run: str) -> bool:
    mixes_digits = len(re.findall(r"\d[a-z]", run)) >= 3
    has_consonant_run = bool(re.search(r"[^aeiouy\d]{7}", run))
    return mixes_digits or has_consonant_run or _vowel_share(run) < _VERY_FEW_VOWELS


def _vowel_share(word: str) -> float:
    return len(re.findall("[aeiou]", word.lower())) / len(word)
