"""The advice as keys of Envoy's virtual hosts and routes, and of Istio's, which become such routes."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import yaml

from analyzer.common.tools import ABILITIES, LONGEST_OVER_FIRST_WAIT, WAIT_GROWTH
from analyzer.deploy.rules import SERVER_ERRORS, UNSAFE, Rule, Syntax, seconds
from analyzer.results.advice import ConfigPart

Keys = dict[str, Any]
_DEFAULT_WAIT = ABILITIES["envoy"].retry_wait
_LONGEST_DEFAULT_WAIT = 1.5 * _DEFAULT_WAIT
"""A wait that was measured in a log is taken for the default up to this length."""
_NEVER_SENT = ("connect-failure", "refused-stream")
_SLACK = 0.1
"""Seconds that the limit on all tries leaves for connecting, which no try's own timer counts."""


def _as_yaml(keys: Keys) -> str:
    return str(yaml.safe_dump(keys, sort_keys=False))


def _causes(rule: Rule, statuses: Sequence[str]) -> str:
    """Return `retry_on`. A try that times out counts as a reset. gRPC's errors come with the status 200."""
    causes = [*_NEVER_SENT]
    if rule.retry_timeouts:
        causes.append("reset")
    if rule.retry_errors:
        causes += statuses
    if rule.retries and (rule.rpcs or rule.any_rpc):
        causes.append("unavailable")
    return ",".join(causes)


def _wait(rule: Rule) -> str | None:
    """Return the first wait between tries, or None if it is close to Envoy's default."""
    return seconds(rule.retry_wait) if rule.retry_wait > _LONGEST_DEFAULT_WAIT else None


def _all_tries(rule: Rule) -> Keys:
    """Return the route's timeout: room for every try and wait, or today's deadline if that is sooner."""
    if rule.timeout is None or rule.attempts is None:
        return {}
    if not rule.retries:
        return {"timeout": seconds(rule.timeout)}
    factors = (min(WAIT_GROWTH**retry, LONGEST_OVER_FIRST_WAIT) for retry in range(rule.retries))
    waits = max(rule.retry_wait, _DEFAULT_WAIT) * sum(factors)
    needed = rule.attempts * rule.timeout + waits + _SLACK
    return {"timeout": seconds(min(needed, rule.deadline or math.inf))}


def _retriable_requests(rule: Rule) -> list[Keys]:
    """Return the headers of which a request needs one to be retried. Every gRPC call is a POST."""
    spared = "|".join(method for method in UNSAFE if method not in rule.unsafe_methods)
    headers: list[Keys] = [
        {"name": ":method", "string_match": {"safe_regex": {"regex": spared}}, "invert_match": True},
        *(
            {"name": ":path", "string_match": {"exact": f"/{service}/{method}"}}
            for service, method in rule.rpcs
        ),
    ]
    if rule.any_rpc:
        headers.append({"name": "content-type", "string_match": {"prefix": "application/grpc"}})
    return headers


def _retry_policy(rule: Rule) -> Keys:
    policy: Keys = {}
    if rule.timeout is not None:
        policy["per_try_timeout"] = seconds(rule.timeout)
    if rule.attempts is not None:
        policy["num_retries"] = max(rule.retries, 1)
        policy["retry_on"] = _causes(rule, ["retriable-status-codes"])
    if rule.retry_errors:
        policy["retriable_status_codes"] = list(SERVER_ERRORS)
    if wait := _wait(rule):
        policy["retry_back_off"] = {"base_interval": wait}
    if rule.retries:
        policy["retriable_request_headers"] = _retriable_requests(rule)
    return {"retry_policy": policy}


def _envoy_host(rule: Rule) -> str:
    return _as_yaml(_retry_policy(rule))


def _envoy_route(rule: Rule, server: Rule | None = None) -> str:
    return _as_yaml(_all_tries(rule) | _retry_policy(rule))


def _envoy_elsewhere(server: Rule | None, rules: Sequence[Rule]) -> Iterator[ConfigPart]:
    if server and (limit := _all_tries(server)):
        place = (
            "A route's own timeout covers all tries, and is 15 s by default. Where it is shorter, raise it to"
        )
        yield ConfigPart((), place, _as_yaml(limit))
    if limits := [rule.most_retrying for rule in rules if rule.most_retrying]:
        place = "The prediction is for clusters that retry this many requests at once. Envoy's default is 3"
        yield ConfigPart(
            (), place, _as_yaml({"circuit_breakers": {"thresholds": [{"max_retries": min(limits)}]}})
        )


def _istio_entry(rule: Rule, server: Rule | None = None) -> str:
    retries: Keys = {}
    if rule.timeout is not None:
        retries["perTryTimeout"] = seconds(rule.timeout)
    if rule.attempts is not None:
        retries["attempts"] = max(rule.retries, 1)
        retries["retryOn"] = _causes(rule, [str(status) for status in SERVER_ERRORS])
    if wait := _wait(rule):
        retries["backoff"] = wait
    return _as_yaml(_all_tries(rule) | {"retries": retries})


def _pitfalls(rules: Sequence[Rule], count: str) -> Iterator[str]:
    if any(rule.retries for rule in rules):
        yield f"{count} leaves out the first try."
    if any(rule.attempts == 1 for rule in rules):
        yield "With connect-failure and refused-stream alone, a request that reached a server is tried once."


def _envoy_pitfalls(rules: Sequence[Rule]) -> Iterator[str]:
    yield "A route that has a retry_policy of its own takes nothing from its virtual host's."
    yield from _pitfalls(rules, "num_retries")


def _istio_pitfalls(rules: Sequence[Rule]) -> Iterator[str]:
    yield "Add these to the VirtualService that you have: a second one for the same host conflicts with it."
    yield from _pitfalls(rules, "attempts")
    if any(rule.retries for rule in rules):
        yield "An entry's retries apply to every method that it serves, POST too."
    if any(map(_wait, rules)):
        yield "backoff needs Istio 1.26."


ENVOY = Syntax(
    server_place="In your virtual host, beside its domains",
    server_lines=_envoy_host,
    endpoint_place="Beside the cluster of the route that already serves {names}, and no other method or path",
    endpoint_lines=_envoy_route,
    edge_place="In the Envoy of {caller}, beside the cluster of the route to {callee}",
    edge_lines=_envoy_route,
    other_parts=_envoy_elsewhere,
    pitfalls=_envoy_pitfalls,
    options={
        "budget": "the cluster's circuit_breakers.thresholds.retry_budget.budget_percent.value: {percent}, "
        "which counts requests in progress, not their rate",
        "hedge": "per_try_timeout: {seconds} and hedge_policy.hedge_on_per_try_timeout: true",
    },
    separator="---",
)
ISTIO = Syntax(
    server_place="In each entry of your VirtualService's http that serves no WebSocket or stream",
    server_lines=_istio_entry,
    endpoint_place="In the entry of http that already serves {names}, and no other method or path",
    endpoint_lines=_istio_entry,
    edge_place="In the VirtualService of {callee}, in the entry of http that serves {caller} alone",
    edge_lines=_istio_entry,
    pitfalls=_istio_pitfalls,
    options={"budget": "trafficPolicy.retryBudget.percent: {percent} in a DestinationRule"},
    separator="---",
)
