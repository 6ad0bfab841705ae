"""The advice as a gRPC service config, with the deadlines that each call is to be given.

A service config has a `timeout` too, but in Python it fires 1 to 2 s early, so that a short one fails every
call (grpc#34547). The deadlines therefore stand under a key that gRPC ignores.
"""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from analyzer.common.tools import ABILITIES, LONGEST_OVER_FIRST_WAIT, WAIT_GROWTH
from analyzer.deploy.rules import Rule, seconds

OPTIONS = {
    "budget": "retryThrottling with maxTokens 10 and tokenRatio {share}",
    "hedge": "hedgingPolicy with hedgingDelay {seconds} in place of retryPolicy, where your library has it",
}
PITFALLS = (
    "gRPC does not read callDeadlines: give each call its deadline in your code, as in "
    "stub.Get(request, timeout=2). A timeout in the service config would fire 1 to 2 s early in Python.",
    "A deadline covers all attempts, so gRPC never retries a slow call. The prediction is for that.",
)


def service_config(rules: Mapping[str, Rule]) -> dict[str, Any]:
    """Return the service config of one channel, from the rule of each name."""
    # gRPC refuses a config that names a method twice. The fewest attempts come last, and win.
    by_attempts = sorted(rules.values(), key=lambda rule: -rule.retries)
    by_method = {method: rule for rule in by_attempts for method in rule.rpcs or [()]}
    return {
        "methodConfig": list(_retry_policies(by_method)),
        "callDeadlines": {name: seconds(rule.timeout) for name, rule in rules.items() if rule.timeout},
    }


def as_json(document: Mapping[str, Any]) -> str:
    return json.dumps(document, indent=2) + "\n"


def _retry_policies(by_method: Mapping[Any, Rule]) -> Iterator[dict[str, Any]]:
    for method, rule in by_method.items():
        if rule.retries:
            wait = rule.retry_wait or ABILITIES["grpc"].retry_wait
            yield {
                "name": [dict(zip(("service", "method"), method, strict=False))],
                "retryPolicy": {
                    "maxAttempts": rule.attempts,
                    "initialBackoff": seconds(wait),
                    "maxBackoff": seconds(LONGEST_OVER_FIRST_WAIT * wait),
                    "backoffMultiplier": WAIT_GROWTH,
                    "retryableStatusCodes": ["UNAVAILABLE"],
                },
            }
