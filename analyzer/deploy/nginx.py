"""The advice as locations of a `server` block, which pass to the upstream `app`."""

from collections import defaultdict
from collections.abc import Iterator

from analyzer.deploy.plan import (
    SERVER_ERRORS,
    Config,
    Plan,
    Rule,
    as_text,
    cannot_wait,
    comment,
    milliseconds,
    option_notes,
    same_settings,
    sort_rules,
)

_LONGEST_CONNECT = 75.0
_FIRST_SIGNAL = 460
"""A location cannot match a method. It hands one on as an error page, with a status that is unused."""


def write(plan: Plan) -> Config:
    matched, rest, notes = sort_rules(plan, "nginx")
    by_path: dict[str, list[Rule]] = defaultdict(list)
    for rule in matched:
        assert rule.route
        match = f"= {rule.route.path}" if rule.route.exact else f"~ ^{rule.route.pattern(decoded=True)}$"
        by_path[match].append(rule)
    lines = [line for number, one in enumerate(by_path.items(), 1) for line in _locations(number, *one)]
    lines += _location("/", _directives(rest))
    notes += [*_traps([*matched, rest]), *option_notes(plan.options, "nginx")]
    head = comment([plan.promise, "For a server block, with an upstream named app.", *notes])
    return Config("\n".join([*head, *lines, ""]), tuple(notes))


def _locations(number: int, match: str, rules: list[Rule]) -> Iterator[str]:
    """The location's own settings also serve methods that the log lacks, so they resend no POST."""
    main = min(rules, key=lambda rule: (bool(rule.route and rule.route.method), rule.unsafe))
    others = {
        rule.route.method: rule
        for rule in rules
        if rule.route
        and rule.route.method
        and (not same_settings(rule, main) or (rule.unsafe and rule.retries and not main.unsafe))
    }
    turns = []
    for status, method in enumerate(others, _FIRST_SIGNAL):
        turns += [
            f"error_page {status} = @{method.lower()}_{number};",
            f"if ($request_method = {method}) {{ return {status}; }}",
        ]
    yield from comment([", ".join(as_text(rule.name) for rule in rules)])
    yield from _location(match, [*turns, *_directives(main)])
    for method, rule in others.items():
        yield from _location(f"@{method.lower()}_{number}", _directives(rule))


def _location(match: str, directives: list[str]) -> list[str]:
    return [f"location {match} {{", *(f"    {line}" for line in directives), "}"]


def _directives(rule: Rule) -> list[str]:
    lines, causes = ["proxy_pass http://app;"], ["error"]
    if rule.timeout is not None:
        lines.append(f"proxy_connect_timeout {milliseconds(min(rule.timeout, _LONGEST_CONNECT))}ms;")
        lines.append(f"proxy_read_timeout {milliseconds(rule.timeout)}ms;")
    causes += ["timeout"] * rule.resends_timeouts
    causes += [f"http_{status}" for status in SERVER_ERRORS] * rule.resends_errors
    causes += ["non_idempotent"] * (rule.unsafe and rule.retries > 0)
    lines.append(f"proxy_next_upstream {' '.join(causes)};")
    lines.append(f"proxy_next_upstream_tries {max(1 + rule.retries, 2)};")
    if rule.retries and rule.deadline:
        lines.append(f"proxy_next_upstream_timeout {milliseconds(rule.deadline)}ms;")
    return lines


def _traps(rules: list[Rule]) -> Iterator[str]:
    yield (
        "proxy_read_timeout is between two reads, so an answer that trickles can take longer. With the "
        "default max_fails=1, one timeout takes a server out for 10 s; the prediction is for max_fails=0."
    )
    if not all(rule.retries for rule in rules):
        yield "Where the advice is one attempt, the second try is only for a connection that fails."
    if (most := 1 + max(rule.retries for rule in rules)) > 1:
        yield f"Tries count the first, and each goes to another server: {most} tries need {most} servers."
    if any(rule.retries and rule.deadline for rule in rules):
        yield "nginx has no deadline: proxy_next_upstream_timeout only stops new tries."
    if any(rule.unsafe and rule.retries for rule in rules):
        yield "non_idempotent keeps the retries that the log shows for a POST or PATCH."
    yield from cannot_wait(rules, "nginx")
