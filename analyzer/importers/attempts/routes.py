"""The route of one request, from its path or label: `GET /orders/7?full=1` is `GET /orders/{id}`."""

import re
import unicodedata

from analyzer.importers.tables.categorical import INVISIBLE
from analyzer.support.secrets import ID, without_secrets

Route = tuple[str, ...]
"""The method or "", and then the segments of the path. A label that is no path is a route of one part."""

_LONGEST_NAME = 200
_METHOD_AND_PATH = re.compile(
    r"(?s)(?:([A-Z]{3,10}) +)?(?:[A-Za-z][A-Za-z0-9+]*://[^/?#\s]*|(?=/))([^?#;]*?)(?:[?#;].*| HTTP/\S+)?"
)
_HTTP_METHOD = re.compile(r"\b(?:GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS|CONNECT|TRACE)\b")
_PATH_IN_LABEL = re.compile(r"(?<= )/\S+")
"""As in `Step 2: GET /orders/7`."""
_EXTENSION = re.compile(r"(?<=.)\.[a-z][a-z0-9]{1,4}$")
_ID_FORMS = (
    r"\d[\d.:,_T-]*Z?",  # A number or a date.
    r"(?=.*\d)[0-9a-f-]{8,}|[0-9a-f-]{20,}",  # A hash or a UUID.
    r".*\d{4}.*",  # A word with a long number in it.
    r".*(?:@|%40).*\..*",  # An email address.
    r"(?=(?:.*\d[a-z]){2})[\w=~+-]{12,}",  # A token.
    r"[a-z]+[_-]\d+",  # order-7
)
_ID = re.compile("|".join(_ID_FORMS), re.I)
_API_VERSION = re.compile(r"v\d+(?:p\d+)?(?:alpha|beta)\d*")
_SYLLABLE = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+")
_SHORTEST_TOKEN = 6
_FEWEST_SYLLABLES = 4
_MOST_SYLLABLE_LENGTH = 2.5
"""A random token changes between digits, lower case and upper case about every 2 characters, and a name such
as getUserById less often."""


def parse_route(method: str, target: str, mask_ids: bool = True) -> Route:
    # Secrets go before names are counted, so that names which differ only in a secret are one.
    target = without_secrets(unicodedata.normalize("NFC", target))
    if not target or not (match := _METHOD_AND_PATH.fullmatch(target)):
        label = _PATH_IN_LABEL.sub(lambda path: "/".join(map(_masked, path[0].split("/"))), target)
        return (label or _normalised(method),)
    segments = match[2].split("/")[1:] or [""]
    method = match[1] or _normalised(method).upper()
    if standard := _HTTP_METHOD.search(method):  # Whatever punctuation or markup an export left around it.
        method = standard[0]
    return (method, *(map(_masked, segments) if mask_ids else segments))


def route_name(route: Route) -> str:
    name = route[0] if len(route) == 1 else f"{route[0]} /{'/'.join(route[1:])}".lstrip()
    return name[:_LONGEST_NAME]


def fits_template(route: Route, template: Route) -> bool:
    """In a template, {name}, :name and * stand for a segment, and a last ** for all that follow."""
    if template[-1] == "**":
        template = template[:-1]
        route = route[: len(template)]
    if len(route) != len(template) or template[0] not in ("", route[0]):
        return False
    pairs = zip(route[1:], template[1:], strict=True)
    return all(segment == wanted or wanted.startswith(("{", ":", "*")) for segment, wanted in pairs)


def looks_like_id(segment: str) -> bool:
    if _ID.fullmatch(segment[:_LONGEST_NAME]):
        return True
    if len(segment) < _SHORTEST_TOKEN or not segment.isalnum() or _API_VERSION.fullmatch(segment):
        return False
    syllables = len(_SYLLABLE.findall(segment))
    return syllables >= _FEWEST_SYLLABLES and len(segment) <= _MOST_SYLLABLE_LENGTH * syllables


def _masked(segment: str) -> str:
    stem = segment if "@" in segment else _EXTENSION.sub("", segment)
    return ID + segment[len(stem) :] if ID in stem or looks_like_id(stem) else segment


def _normalised(method: str) -> str:
    return (
        method
        if method.isascii() and method.isalpha()
        else unicodedata.normalize("NFKC", INVISIBLE.sub("", method))
    )
