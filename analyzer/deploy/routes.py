"""From an endpoint's name to a match on its path. Whatever the name holds, a pattern is plain ASCII with no
quote, space, brace or #, so it is one word in every tool's syntax."""

import re
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes

_NAME = re.compile(r"(?:([A-Z]{3,10}) )?(/.*)", re.S)
_WILDCARD = re.compile(r"(\{[^{}/]+\}|<[\w:]+>|(?<=/):\w+(?=/|$)|(?<=/)\*\*?(?=/|$))")
_PLAIN = re.compile(r"[A-Za-z0-9/_.~-]+")
_LOGGED_BYTE = re.compile(r"\\x([0-9A-Fa-f]{2})")
"""How nginx writes a quote, a backslash or a byte outside ASCII in its log."""


class Route(NamedTuple):
    method: str | None
    path: str

    @property
    def exact(self) -> bool:
        """Whether the path can stand as it is."""
        return bool(_PLAIN.fullmatch(self.path))

    @property
    def order(self) -> tuple[object, ...]:
        """A word comes before an id in its place, and a method before any method."""
        segments = [(part == "**", bool(_WILDCARD.search("/" + part))) for part in self.path.split("/")]
        return segments, self.path, self.method is None, self.method

    def pattern(self, decoded: bool = False) -> str:
        """For the whole path. nginx matches it `decoded`, and the others as it was sent."""
        parts = _WILDCARD.split(self.path)
        return "".join(
            (".*" if part == "**" else "[^/]+") if number % 2 else _literal(part, decoded)
            for number, part in enumerate(parts)
        )


def route_of(name: str) -> Route | None:
    return Route(found[1], found[2]) if (found := _NAME.fullmatch(name)) else None


def _literal(text: str, decoded: bool) -> str:
    raw = _LOGGED_BYTE.sub(r"%\1", text).encode(errors="replace")
    sent = unquote_to_bytes(raw) if decoded else quote(raw, bytes(range(33, 127))).encode()
    return "".join(
        "[.]" if letter == "." else letter if _PLAIN.fullmatch(letter) else f"\\x{ord(letter):02x}"
        for letter in sent.decode("latin-1")
    )
