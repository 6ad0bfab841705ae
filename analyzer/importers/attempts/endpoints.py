"""Names a log's endpoints. Some ids in paths show only in the whole log, by how many of them it has."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase

import numpy as np
import polars as pl

from analyzer.importers.attempts.routes import Route, fits_template, looks_like_id, parse_route, route_name
from analyzer.support import limits
from analyzer.support.secrets import ID

POOLED = "(other)"
_ROUTES_PER_REVIEW = 20_000
"""Ids are looked for whenever so many new routes have come, and at the end of the log."""
_MOST_ROUTES = 4 * _ROUTES_PER_REVIEW
_ROWS_FOR_KERNEL = 50_000
"""From so many rows on, grouping them by a compiled loop repays the time to load it."""

# The words at one position of a path are ids if there are over `_SOME_WORDS`, and a fifth of the requests has
# a word that no other has; or if there are over `_MANY_WORDS`, and half as many do not cover nine tenths.
_SOME_WORDS = 20
_SINGLETON_SHARE = 0.2
_MANY_WORDS = 100
_COVERED_SHARE = 0.9
# Among such ids, a word with this share of the requests is a route after all, as in /users/me.
_ROUTE_SHARE = 0.2
_ROUTE_SHARE_AT_ROOT = 0.01
_FEWEST_USES = 3
"""A route has at least so many requests. A token in a link is used once or twice."""
_BEFORE_TOKEN = re.compile(
    r"(?i)(?:.*[_-])?(?:token|(?:api)?key|secret|otp|code|session|(?:web)?hook|invit(?:e|ation)|reset|verify|"
    r"confirm|activate|unsubscribe|magic|share)s?(?:[_-].*)?"
)
"""A segment that a token is likely to follow, however short it is and however much like a word."""


class EndpointNamer:
    """Gives each route a number as the rows come, and each number its name at the end."""

    def __init__(self, templates: Sequence[str] = (), wanted: Sequence[str] = ()) -> None:
        """`templates` are those of --route. Names that match a pattern of `wanted` are pooled last."""
        self._templates = [parse_route("", template, mask_ids=False) for template in templates]
        self.unused_templates = dict(zip(self._templates, templates, strict=True))
        self._wanted = wanted
        self._numbers: dict[Route, int] = {}
        self._requests: Counter[Route] = Counter()
        self._words_among_ids: dict[Route, set[str]] = {}
        """For each start of a path that an id follows, the words there that are no ids."""
        self._reviewed_routes = 0

    def number(self, targets: pl.Series, methods: pl.Series) -> pl.Series:
        """Return each row's number, which is -1 where it has neither a target nor a method."""
        rows = pl.DataFrame({"method": methods, "target": targets.fill_null("")})
        if len(rows) > _ROWS_FOR_KERNEL:
            from analyzer.importers.attempts.path_groups import (
                group_paths,  # It imports numba, which is slow.
            )

            names_an_id = any(looks_like_id(word) for template in self._templates for word in template[1:])
            groups, firsts = group_paths(rows["target"], methods.hash().to_numpy(), mask_ids=not names_an_id)
        else:
            _, firsts, groups = np.unique(rows.hash_rows().to_numpy(), return_index=True, return_inverse=True)
        sizes = np.bincount(groups).tolist()
        routes = [self._route(method or "", target) for method, target in rows[firsts].iter_rows()]
        if len(self._numbers) + len(set(routes)) > _ROUTES_PER_REVIEW + self._reviewed_routes:
            self._find_ids([*self._requests.items(), *zip(routes, sizes, strict=True)])
            routes = list(map(self._mask_found_ids, routes))
            self._reviewed_routes = min(len(self._numbers), _ROUTES_PER_REVIEW)
        return pl.Series(np.array(list(map(self._count, routes, sizes)), np.int32).take(groups))

    def names(self) -> tuple[list[str], int]:
        """Return the name of each number, and how many names were pooled as `POOLED`."""
        self._find_ids(self._requests.items())
        names = [route_name(self._mask_found_ids(route)) for route in self._numbers]
        requests: Counter[str] = Counter()
        for route, name in zip(self._numbers, names, strict=True):
            requests[name] += self._requests[route]
        if len(requests) <= limits.ENDPOINTS:
            return names, 0
        wanted = {
            name for name in requests for glob in self._wanted if name == glob or fnmatchcase(name, glob)
        }
        ranked = sorted(requests, key=lambda name: (name not in wanted, -requests[name], name))
        kept = {name for name in ranked[: limits.ENDPOINTS - 1] if requests[name] > 1 or name in wanted}
        return [name if name in kept else POOLED for name in names], len(requests) - len(kept)

    def _count(self, route: Route, requests: int) -> int:
        """Count the requests, and return their route's number."""
        if route == ("",):
            return -1
        if route not in self._numbers and len(self._numbers) >= _MOST_ROUTES:
            route = (POOLED,)
        self._requests[route] += requests
        return self._numbers.setdefault(route, len(self._numbers))

    def _route(self, method: str, target: str) -> Route:
        literal = parse_route(method, target, mask_ids=False) if self._templates else ()
        for template in self._templates:
            if fits_template(literal, template):
                self.unused_templates.pop(template, None)
                return (f"{literal[0]} {route_name(('', *template[1:]))}".strip(),)
        return self._mask_found_ids(parse_route(method, target))

    def _mask_found_ids(self, route: Route) -> Route:
        for depth in range(1, len(route)) if self._words_among_ids else ():
            words = self._words_among_ids.get(route[1:depth])
            if words is not None and route[depth] not in words:
                route = (*route[:depth], ID, *route[depth + 1 :])
        return route

    def _find_ids(self, requests: Iterable[tuple[Route, int]]) -> None:
        """Find the positions in paths at which words are ids, from the left."""
        paths = [(self._mask_found_ids(route), count) for route, count in requests]
        depth = 1
        while paths := [(route, count) for route, count in paths if len(route) > depth]:
            words_after: dict[Route, Counter[str]] = defaultdict(Counter)
            for route, count in paths:
                if route[depth] != ID and route[1:depth] not in self._words_among_ids:
                    words_after[route[1:depth]][route[depth]] += count
            found = {start: _route_words(start, words) for start, words in words_after.items()}
            if new := {start: words for start, words in found.items() if words is not None}:
                self._words_among_ids |= new
                paths = [(self._mask_found_ids(route), count) for route, count in paths]
            depth += 1


def _route_words(start: Route, words: Counter[str]) -> set[str] | None:
    """Return those of the words after the start of a path that are no ids, or None if none of them is one."""
    counts = sorted(words.values(), reverse=True)
    has_long_tail = len(counts) > _MANY_WORDS and sum(counts[: _MANY_WORDS // 2]) < _COVERED_SHARE * sum(
        counts
    )
    has_singletons = len(counts) > _SOME_WORDS and counts.count(1) >= _SINGLETON_SHARE * sum(counts)
    if has_long_tail or has_singletons:
        fewest = max((_ROUTE_SHARE if start else _ROUTE_SHARE_AT_ROOT) * sum(counts), _FEWEST_USES)
    elif start and counts[-1] < _FEWEST_USES and _BEFORE_TOKEN.fullmatch(start[-1]):
        fewest = _FEWEST_USES
    else:
        return None
    return {"", *(word for word, count in words.items() if count >= fewest)}
