"""The advice in a form that is the same for every tool, and what the tools' syntaxes share."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from analyzer.common.tools import method_and_path, rpc_of
from analyzer.results.advice import ConfigPart, Setting

UNSAFE = ("POST", "PATCH", "LOCK", "CONNECT")
"""Methods that are not idempotent: sending one again may do its work twice."""
SERVER_ERRORS = (500, 502, 503, 504)
_LONGEST_NAME = 80


@dataclass(frozen=True, kw_only=True)
class Rule:
    """What to set for one client, endpoint or edge, or for a whole server."""

    timeout: float | None
    """The timeout of one attempt. None leaves it as it is."""
    attempts: int | None
    """The limit on attempts, the first included. None leaves retries as they are."""
    retry_timeouts: bool = False
    retry_errors: bool = False
    retry_wait: float = 0.0
    most_retrying: int | None = None
    deadline: float | None = None
    """Today's limit across all attempts."""
    unsafe_methods: tuple[str, ...] = ()
    """The `UNSAFE` methods that it does retry, since the log shows that they are retried today."""
    rpcs: tuple[tuple[str, str], ...] = ()
    """The gRPC services and methods that it is for."""
    any_rpc: bool = False
    """Whether it retries all gRPC calls: the log names no methods, and its requests are retried today."""

    @property
    def retries(self) -> int:
        """How often a request that reached a server may be sent again."""
        return (self.attempts or 1) - 1

    @property
    def sets_anything(self) -> bool:
        return bool(self.timeout or self.attempts)


def rule_of(setting: Setting, operations: Iterable[str], has_errors: bool) -> Rule:
    """Return the rule for requests to these `operations`. It retries errors only if the log has some."""
    operations = tuple(operations)
    retry_errors = setting.retry_errors and has_errors
    rpcs = tuple(dict.fromkeys(filter(None, map(rpc_of, operations))))
    if setting.attempts == 1 or not (setting.retry_timeouts or retry_errors):
        attempts = 1 if setting.attempts_known else None
        return Rule(timeout=setting.timeout, attempts=attempts, deadline=setting.deadline, rpcs=rpcs)
    if not setting.attempts_known:
        return Rule(timeout=setting.timeout, attempts=None, deadline=setting.deadline, rpcs=rpcs)
    methods = {method_and_path(name)[0] for name in operations if not rpc_of(name)}
    return Rule(
        timeout=setting.timeout,
        attempts=setting.attempts,
        retry_timeouts=setting.retry_timeouts,
        retry_errors=retry_errors,
        retry_wait=setting.retry_wait or 0.0,
        most_retrying=setting.most_retrying,
        deadline=setting.deadline,
        unsafe_methods=tuple(method for method in UNSAFE if method in methods),
        rpcs=rpcs,
    )


@dataclass(frozen=True, kw_only=True)
class Syntax:
    """How one proxy is told its timeouts and retries. A place may hold {names}, {caller} and {callee}."""

    server_place: str
    server_lines: Callable[[Rule], str]
    endpoint_place: str
    endpoint_lines: Callable[[Rule, Rule | None], str]
    """Takes the endpoint's rule, and the server's if there is one."""
    edge_place: str
    edge_lines: Callable[[Rule], str]
    other_parts: Callable[[Rule | None, Sequence[Rule]], Iterable[ConfigPart]] = lambda server, rules: ()
    """Takes the server's rule and all rules, and gives the lines that they need elsewhere in the config."""
    pitfalls: Callable[[Sequence[Rule]], Iterable[str]]
    options: Mapping[str, str] = field(default_factory=dict)
    """How it sets each kind of option that it has. The text may hold {percent}, {share} and {seconds}."""
    separator: str | None = None
    """Parts that are not to be pasted as they stand are comments, unless this line can set them apart."""


def as_text(name: str) -> str:
    """Return the name in quotes and in ASCII on one line, so that it cannot end a comment."""
    return ascii(name if len(name) <= _LONGEST_NAME else name[:_LONGEST_NAME] + "...")


def as_lines(lines: Iterable[str]) -> str:
    return "".join(f"{line}\n" for line in lines)


def milliseconds(value: float) -> int:
    """Return whole milliseconds. They fit 31 bits, and are never 0, which means no limit to most tools."""
    return min(max(math.ceil(round(1000 * value, 6)), 1), 2**31 - 2)


def seconds(value: float) -> str:
    """Return a duration as protobuf's JSON writes it."""
    return f"{milliseconds(value) / 1000:.3f}".rstrip("0").rstrip(".") + "s"
