"""The advice in no tool's terms, which each tool's writer takes, and what the writers share."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from textwrap import TextWrapper
from typing import Literal, NamedTuple

from analyzer.deploy.routes import Route, route_of
from analyzer.support.units import plural, show_duration

UNSAFE = ("POST", "PATCH", "LOCK", "CONNECT")
"""Methods whose second sending may do the work twice."""
SERVER_ERRORS = (500, 502, 503, 504)
ENVOY_WAIT = 0.025
"""Its default before a first retry. The longest wait grows as 1, 3, 7 and then 10 times that."""
_WIDTH, _LONGEST_NAME = 100, 80


@dataclass(frozen=True)
class Rule:
    """What to set for one client, endpoint or edge."""

    name: str
    timeout: float | None
    """Of one attempt. None leaves it as it is."""
    attempts: int
    """The first included."""
    retry_timeouts: bool = True
    retry_errors: bool = False
    retry_wait: float | None = None
    deadline: float | None = None
    edge: tuple[str, str] | None = None
    """The caller and the callee."""

    @property
    def route(self) -> Route | None:
        return None if self.edge else route_of(self.name)

    @property
    def retries(self) -> int:
        """How often a request that reached a server may be sent again."""
        return self.attempts - 1 if self.retry_timeouts or self.retry_errors else 0

    @property
    def resends_timeouts(self) -> bool:
        return self.retries > 0 and self.retry_timeouts

    @property
    def resends_errors(self) -> bool:
        return self.retries > 0 and self.retry_errors

    @property
    def unsafe(self) -> bool:
        return self.route is not None and self.route.method in UNSAFE

    @property
    def overall(self) -> float | None:
        """The longest that a request needs, with Envoy's waits, or its deadline if that is sooner."""
        if self.timeout is None:
            return self.deadline
        wait = max(self.retry_wait or 0.0, ENVOY_WAIT)
        waits = sum(wait * min(2 ** (retry + 1) - 1, 10) for retry in range(self.retries))
        return min(self.timeout * (1 + self.retries) + waits, self.deadline or math.inf)

    def __str__(self) -> str:
        timeout = "its timeout as it is" if self.timeout is None else show_duration(self.timeout)
        return f"{as_text(self.name)} ({timeout}, {plural(1 + self.retries, 'attempt')})"


class Option(NamedTuple):
    """A further change, which the advice does not count on. `value` is a share, seconds or a count."""

    kind: Literal["budget", "hedge", "cancel", "workers"]
    name: str | None
    value: float


@dataclass(frozen=True)
class Plan:
    rules: Sequence[Rule]
    options: Sequence[Option] = ()
    promise: str = ""
    notes: Sequence[str] = ()
    """Those that hold for any tool."""


class Config(NamedTuple):
    text: str
    notes: tuple[str, ...]
    """What the tool cannot express, and its traps."""


class Sorted(NamedTuple):
    matched: list[Rule]
    """The most specific first."""
    rest: Rule
    """For all other requests."""
    notes: list[str]


def sort_rules(plan: Plan, tool: str, knows_edges: bool = False) -> Sorted:
    """Other requests get the longest timeout and the fewest attempts, to cut no work short and add none."""
    rules = plan.rules
    matched = [rule for rule in rules if rule.route or (rule.edge and knows_edges)]
    matched.sort(key=lambda rule: rule.route.order if rule.route else ())
    unmatched = [rule for rule in rules if rule not in matched]
    safe = [rule for rule in rules if not rule.unsafe]
    rest, notes = most_careful(unmatched or rules), list(plan.notes)
    if not unmatched and safe:
        rest = replace(most_careful(safe), timeout=rest.timeout, deadline=rest.deadline)
    if differing := [rule for rule in unmatched if not same_settings(rule, rest)]:
        notes.append(
            f"{tool} cannot tell some names apart, since they are no paths. They get the longest timeout and "
            "the fewest attempts among them, which is not what was predicted. Give these a match of their "
            f"own, or set them in the caller: {', '.join(map(str, differing))}."
        )
    return Sorted(matched, rest, notes)


def most_careful(rules: Sequence[Rule]) -> Rule:
    def longest(values: list[float | None]) -> float | None:
        """A limit that is left as it is may be of any length."""
        return None if None in values else max(filter(None, values), default=None)

    return Rule(
        name="all other requests",
        timeout=longest([rule.timeout for rule in rules]),
        attempts=1 + min(rule.retries for rule in rules),
        retry_timeouts=all(rule.retry_timeouts for rule in rules),
        retry_errors=all(rule.retry_errors for rule in rules),
        retry_wait=max(rule.retry_wait or 0.0 for rule in rules),
        deadline=longest([rule.deadline for rule in rules]),
    )


def same_settings(first: Rule, second: Rule) -> bool:
    return len({(r.timeout, r.retries, r.resends_timeouts, r.resends_errors) for r in (first, second)}) == 1


def cannot_wait(rules: Sequence[Rule], tool: str) -> Iterator[str]:
    """Waits of a few milliseconds are what any retry takes."""
    if (wait := max((rule.retry_wait or 0.0 for rule in rules if rule.retries), default=0.0)) >= 0.01:
        yield (
            f"{tool} cannot wait before a retry, and the prediction waits up to {show_duration(wait)} before "
            "the first. whatif --retry-wait 0 shows what that changes."
        )


def option_notes(options: Sequence[Option], tool: str, **ways: str) -> Iterator[str]:
    """`ways` says how the tool sets each kind that it has. It may use {percent}, {share} and {seconds}."""
    for kind, name, value in options:
        whose = f" for {as_text(name)}" if name else ""
        what = {
            "budget": f"a retry budget of {100 * value:g}%{whose}",
            "hedge": f"a hedge after {show_duration(value)}{whose}",
            "cancel": f"stopping work whose caller has left{whose}",
            "workers": f"{value:g} workers{whose}",
        }[kind]
        way = f"{tool} has none" if kind in ("budget", "hedge") else "that is set in the service"
        values = {"percent": f"{100 * value:g}", "share": f"{value:g}", "seconds": seconds(value)}
        yield f"An option that is not applied here is {what}: {ways.get(kind, way).format(**values)}."


def as_text(name: str) -> str:
    """In quotes and in ASCII on one line, so that it cannot end a comment."""
    return ascii(name if len(name) <= _LONGEST_NAME else name[:_LONGEST_NAME] + "...")


def comment(paragraphs: Iterable[str]) -> list[str]:
    safe = (re.sub(r"[^ -~]", "?", text) for text in paragraphs if text)
    lines = TextWrapper(_WIDTH, initial_indent="# ", subsequent_indent="#   ", break_on_hyphens=False)
    return [line for text in safe for line in lines.wrap(text)]


def milliseconds(value: float) -> int:
    """Rounded up, since 0 means no limit to most tools. Their counters hold 31 bits."""
    return min(max(math.ceil(round(1000 * value, 6)), 1), 2**31 - 2)


def seconds(value: float) -> str:
    """A duration of protobuf's JSON."""
    return f"{milliseconds(value) / 1000:.3f}".rstrip("0").rstrip(".") + "s"
