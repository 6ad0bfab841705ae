"""The advice as a gRPC service config."""

import json
import re
from collections import defaultdict
from typing import Any

from analyzer.deploy.plan import (
    ENVOY_WAIT,
    Config,
    Plan,
    Rule,
    as_text,
    most_careful,
    option_notes,
    same_settings,
    seconds,
)

_METHOD = re.compile(r"(?:POST /|/)?((?:\w+\.)*[A-Z]\w*)[/.]([A-Za-z]\w*)", re.A)
_MOST_ATTEMPTS = 5


def write(plan: Plan) -> Config:
    groups: dict[tuple[str, ...], list[Rule]] = defaultdict(list)
    for rule in plan.rules:
        method = None if rule.edge else _METHOD.fullmatch(rule.name)
        groups[method.groups() if method else (as_text(rule.edge[1])[1:-1],) if rule.edge else ()].append(
            rule
        )
    merged = {name: most_careful(rules) for name, rules in groups.items()}
    notes = list(plan.notes)
    if lost := [rule for name in groups for rule in groups[name] if not same_settings(rule, merged[name])]:
        notes.append(
            "A service config tells only services and methods apart. Names that share an entry get the "
            "longest timeout and the fewest attempts among them, which is not what was predicted. Set these "
            f"in their own callers: {', '.join(map(str, lost))}."
        )
    if any(rule.edge for rule in plan.rules):
        notes.append("Put each callee's gRPC service, such as shop.Orders, in place of its name.")
    if slow := [rule for rule in plan.rules if rule.resends_timeouts]:
        notes.append(
            "gRPC has no timeout for one attempt and never retries a slow call, so timeout is the time for "
            "all attempts, which is not what was predicted. To get the advice, retry in the caller with a "
            f"deadline on each call: {', '.join(map(str, slow))}."
        )
    if any(rule.retries >= _MOST_ATTEMPTS for rule in merged.values()):
        notes.append(f"gRPC makes at most {_MOST_ATTEMPTS} attempts.")
    notes += option_notes(
        plan.options,
        "gRPC",
        budget="retryThrottling with maxTokens 10 and tokenRatio {share}",
        hedge="hedgingPolicy with hedgingDelay {seconds} in place of retryPolicy, where your library has it",
    )
    entries = [_entry(name, rule) for name, rule in merged.items()]
    return Config(json.dumps({"methodConfig": entries}, indent=2) + "\n", tuple(notes))


def _entry(name: tuple[str, ...], rule: Rule) -> dict[str, Any]:
    entry: dict[str, Any] = {"name": [dict(zip(("service", "method"), name, strict=False))]}
    if limit := rule.overall if rule.resends_timeouts else rule.timeout:
        entry["timeout"] = seconds(limit)
    if rule.retries:
        wait = rule.retry_wait or ENVOY_WAIT
        entry["retryPolicy"] = {
            "maxAttempts": min(rule.attempts, _MOST_ATTEMPTS),
            "initialBackoff": seconds(wait),
            "maxBackoff": seconds(10 * wait),
            "backoffMultiplier": 2,
            "retryableStatusCodes": ["UNAVAILABLE"],
        }
    return entry
