"""Names for endpoints, from paths and labels: `GET /orders/7?full=1` is `GET /orders/{id}`."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase

import numpy as np
import polars as pl

from analyzer.support import limits
from analyzer.support.secrets import ID, without_secrets

POOLED = "(other)"
_MOST_KNOWN = 20_000
"""Distinct names that are kept until the end of the log."""
_LONGEST = 200
_MANY_ROWS = 50_000
_PATH = re.compile(
    r"(?s)(?:([A-Z]{3,10}) +)?(?:[A-Za-z][A-Za-z0-9+]*://[^/?#\s]*|(?=/))([^?#;]*?)(?:[?#;].*| HTTP/\S+)?"
)
_ID = re.compile(
    r"\d[\d.:,_T-]*Z?|(?=.*\d)[0-9a-f-]{8,}|[0-9a-f-]{20,}|.*\d{4}.*|.*(?:@|%40).*\..*|"
    r"(?=(?:.*\d[a-z]){2})[\w=~+-]{12,}|[a-z]+[_-]\d+",
    re.I,
)
"""A number or a date, a hash or a UUID, a long number in a word, an address, a token, and order-7."""
_IN_A_LABEL = re.compile(r"(?<= )/\S+")
"""A path within a label, as in `Step 2: GET /orders/7`."""
_EXTENSION = re.compile(r"(?<=.)\.[a-z][a-z0-9]{1,4}$")
_FEW, _UNSEEN, _MANY, _COVERED = 20, 0.2, 100, 0.9
"""Words in one place of a path are ids too if they are over `_FEW` and that share of the requests has a word
of its own, or if they are over `_MANY` and half as many do not cover that share."""
_OWN_SHARE, _OWN_SHARE_AT_ROOT = 0.2, 0.01
"""Among such ids, a word with this share of the requests is a route, as in /users/me."""

Route = tuple[str, ...]
"""The method or nothing, and the segments of the path. A label is a route of one part."""


class Endpoints:
    """Numbers what it is shown, and at the end gives each number its name."""

    def __init__(self, templates: Sequence[str] = (), wanted: Sequence[str] = ()) -> None:
        """`templates` name routes that are not found alone. What is `wanted` is pooled last."""
        self._templates, self._wanted = [_route("", each, False) for each in templates], wanted
        self.unused = dict(zip(self._templates, templates, strict=True))
        self._numbers: dict[Route, int] = {}
        self._counts: Counter[int] = Counter()
        self._ids: dict[Route, set[str]] = {}
        """For each start of a path that an id follows, the words there that are no ids."""
        self._learned_at = 0

    def number(self, targets: pl.Series, methods: pl.Series) -> pl.Series:
        """-1 where a row has neither."""
        rows = pl.DataFrame({"method": methods, "target": targets.fill_null("")})
        if len(rows) > _MANY_ROWS:
            from analyzer.importers.attempts.paths import group_paths  # It imports numba, which is slow.

            ids = not any(_ID.fullmatch(word) for template in self._templates for word in template[1:])
            groups, firsts = group_paths(rows["target"], methods.hash().to_numpy(), ids)
        else:
            _, firsts, groups = np.unique(rows.hash_rows().to_numpy(), return_index=True, return_inverse=True)
        sizes = np.bincount(groups)
        routes = [self._route(method or "", text) for method, text in rows[firsts].iter_rows()]
        if len(self._numbers) + len(set(routes)) > _MOST_KNOWN + self._learned_at:
            self._learn([*self._seen(), *zip(routes, sizes.tolist(), strict=True)])
            routes = [self._general(route) for route in routes]
            self._learned_at = min(len(self._numbers), _MOST_KNOWN)
        found = [self._number(route, int(size)) for route, size in zip(routes, sizes, strict=True)]
        return pl.Series(np.array(found, np.int32).take(groups))

    def names(self) -> tuple[list[str], int]:
        """The name of each number, and how many names were pooled."""
        self._learn(self._seen())
        names = [_shown(self._general(route)) for route in self._numbers]
        counts: Counter[str] = Counter()
        for number, name in enumerate(names):
            counts[name] += self._counts[number]
        if len(counts) <= limits.ENDPOINTS:
            return names, 0
        wanted = {name for name in counts for each in self._wanted if name == each or fnmatchcase(name, each)}
        ranked = sorted(counts, key=lambda name: (name not in wanted, -counts[name], name))
        kept = {name for name in ranked[: limits.ENDPOINTS - 1] if counts[name] > 1 or name in wanted}
        return [name if name in kept else POOLED for name in names], len(counts) - len(kept)

    def _seen(self) -> list[tuple[Route, int]]:
        return [(route, self._counts[number]) for route, number in self._numbers.items()]

    def _number(self, route: Route, count: int) -> int:
        if route == ("",):
            return -1
        if route not in self._numbers and len(self._numbers) >= 4 * _MOST_KNOWN:
            route = (POOLED,)
        number = self._numbers.setdefault(route, len(self._numbers))
        self._counts[number] += count
        return number

    def _route(self, method: str, text: str) -> Route:
        literal = _route(method, text, False) if self._templates else ()
        for template in self._templates:
            if _fits(literal, template):
                self.unused.pop(template, None)
                return (" ".join(filter(None, [literal[0], _shown(("", *template[1:]))])),)
        return self._general(_route(method, text))

    def _general(self, route: Route) -> Route:
        for at in range(1, len(route)) if self._ids else ():
            if route[at] not in self._ids.get(route[1:at], route[at : at + 1]):
                route = (*route[:at], ID, *route[at + 1 :])
        return route

    def _learn(self, seen: Iterable[tuple[Route, int]]) -> None:
        """Find the places where words are ids, from the left."""
        paths, at = [(self._general(route), count) for route, count in seen], 0
        while paths := [(route, count) for route, count in paths if len(route) > at + 1]:
            at += 1
            words: dict[Route, Counter[str]] = defaultdict(Counter)
            for route, count in paths:
                if route[at] != ID:
                    words[route[1:at]][route[at]] += count
            found = {
                start: each for start, each in words.items() if start not in self._ids and _are_ids(each)
            }
            for start, counts in found.items():
                least = max((_OWN_SHARE if start else _OWN_SHARE_AT_ROOT) * counts.total(), 3)
                self._ids[start] = {"", *(word for word, count in counts.items() if count >= least)}
            paths = [(self._general(route), count) for route, count in paths] if found else paths


def _are_ids(words: Counter[str]) -> bool:
    counts = sorted(words.values(), reverse=True)
    if len(counts) > _MANY and sum(counts[: _MANY // 2]) < _COVERED * sum(counts):
        return True
    return len(counts) > _FEW and counts.count(1) >= _UNSEEN * sum(counts)


def _route(method: str, text: str, collapse: bool = True) -> Route:
    # Before names are counted, so that those which differ only in a secret or in a letter's form are one.
    text = without_secrets(unicodedata.normalize("NFC", text))
    if not text or not (path := _PATH.fullmatch(text)):
        return (_IN_A_LABEL.sub(_without_ids, text) or method,)
    segments = path[2].split("/")[1:] or [""]
    return (path[1] or method.upper(), *(map(_collapsed, segments) if collapse else segments))


def _without_ids(path: re.Match[str]) -> str:
    return "/".join(map(_collapsed, path[0].split("/")))


def _collapsed(segment: str) -> str:
    stem = _EXTENSION.sub("", segment) if "@" not in segment else segment
    return ID + segment[len(stem) :] if ID in stem or _ID.fullmatch(stem[:_LONGEST]) else segment


def _fits(route: Route, template: Route) -> bool:
    """In a template {name}, :name and * stand for a segment, and a last ** for all that follow."""
    if template[-1] == "**":
        route, template = route[: len(template) - 1], template[:-1]
    return (
        len(route) == len(template)
        and template[0] in ("", route[0])
        and all(b == a or b[:1] in ("{", ":", "*") for a, b in zip(route[1:], template[1:], strict=True))
    )


def _shown(route: Route) -> str:
    name = route[0] if len(route) == 1 else f"{route[0]} /{'/'.join(route[1:])}".lstrip()
    return name[:_LONGEST]
