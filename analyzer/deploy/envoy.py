"""The advice as Envoy's routes, and as Istio's VirtualServices, which become such routes."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import yaml

from analyzer.deploy.plan import (
    ENVOY_WAIT,
    SERVER_ERRORS,
    UNSAFE,
    Config,
    Plan,
    Rule,
    as_text,
    comment,
    option_notes,
    seconds,
    sort_rules,
)

Table = dict[str, Any]
_TYPE = "type.googleapis.com/envoy.extensions.filters."
_SHORT_PATTERN = 50
"""Longer patterns may pass Envoy's default limit on the size of a compiled one."""
_NEVER_SENT = "connect-failure,refused-stream"
_LABEL = re.compile(r"[a-z0-9]([a-z0-9.-]{0,61}[a-z0-9])?")


def write_envoy(plan: Plan) -> Config:
    matched, rest, notes = sort_rules(plan, "Envoy", knows_edges=True)
    routes = [_envoy_route(rule) for rule in (*matched, rest)]
    manager = {
        "@type": _TYPE + "network.http_connection_manager.v3.HttpConnectionManager",
        "stat_prefix": "app",
        "http_filters": [{"name": "router", "typed_config": {"@type": _TYPE + "http.router.v3.Router"}}],
        "route_config": {"virtual_hosts": [{"name": "app", "domains": ["*"], "routes": routes}]},
    }
    hosts = [{"lb_endpoints": [{"endpoint": _address(8080)}]}]
    whole: Table = {
        "static_resources": {
            "clusters": [{"name": "app", "load_assignment": {"cluster_name": "app", "endpoints": hosts}}],
            "listeners": [
                _address(10000)
                | {"filter_chains": [{"filters": [{"name": "http", "typed_config": manager}]}]}
            ],
        }
    }
    longest = max((len(rule.route.pattern()) for rule in matched if rule.route), default=0)
    if longest > _SHORT_PATTERN:
        limit = {"re2.max_program_size.error_level": 10 * longest}
        whole["layered_runtime"] = {"layers": [{"name": "patterns", "static_layer": limit}]}
        notes.append("Some paths are long, so copy layered_runtime too.")
    if any(rule.edge for rule in matched):
        notes.append(
            "An edge is matched by its callee as the host, and by its caller in x-envoy-downstream-service-"
            "cluster. In the caller's own Envoy, drop that header's match. Name each callee's cluster."
        )
    if any(rule.retries for rule in (*matched, rest)):
        notes.append(
            "A cluster allows 3 retries at once unless circuit_breakers.thresholds.max_retries says "
            "otherwise. Keep yours as it was while the log was recorded."
        )
    notes += _traps([*matched, rest], "num_retries")
    notes += option_notes(
        plan.options,
        "Envoy",
        budget="the cluster's circuit_breakers.thresholds.retry_budget.budget_percent.value: {percent}, "
        "which counts requests in progress, not their rate",
        hedge="per_try_timeout: {seconds} and hedge_policy.hedge_on_per_try_timeout: true",
    )
    about = (
        "Copy the routes into your virtual host. The rest is only there to make a file that Envoy accepts."
    )
    return _config([plan.promise, about], notes, [whole])


def _address(port: int) -> Table:
    return {"address": {"socket_address": {"address": "127.0.0.1", "port_value": port}}}


def _envoy_route(rule: Rule) -> Table:
    match: Table = {"prefix": "/"}
    headers = []
    if route := rule.route:
        match = {"path": route.path} if route.exact else {"safe_regex": {"regex": route.pattern()}}
        headers += [_header(":method", exact=route.method)] if route.method else []
    if rule.edge:
        caller, callee = map(_dns_name, rule.edge)
        headers.append(_header(":authority", safe_regex={"regex": callee.replace(".", "[.]") + "([.:].*)?"}))
        headers.append(_header("x-envoy-downstream-service-cluster", exact=caller))
    action: Table = {"cluster": "app"} | _overall(rule)
    if causes := _causes(rule):
        policy: Table = {"retry_on": causes, "num_retries": max(rule.retries, 1)}
        if rule.retries and rule.timeout is not None:
            policy["per_try_timeout"] = seconds(rule.timeout)
        if causes.endswith("codes"):
            policy["retriable_status_codes"] = list(SERVER_ERRORS)
        if wait := _wait(rule):
            policy["retry_back_off"] = {"base_interval": wait}
        if _any_method(rule):
            unsafe = _header(":method", safe_regex={"regex": "|".join(UNSAFE)})
            policy["retriable_request_headers"] = [unsafe | {"invert_match": True}]
        action["retry_policy"] = policy
    name = as_text(rule.name)[1:-1]
    return {"name": name, "match": match | ({"headers": headers} if headers else {}), "route": action}


def _header(name: str, **match: object) -> Table:
    return {"name": name, "string_match": match}


def write_istio(plan: Plan) -> Config:
    matched, rest, notes = sort_rules(plan, "Istio", knows_edges=True)
    by_host: dict[str, list[Rule]] = defaultdict(list)
    for rule in matched:
        by_host[_dns_name(rule.edge[1]) if rule.edge else "app"].append(rule)
    if any(rule.edge for rule in matched):
        about = "A VirtualService for each callee. A caller is told by its label app."
        if odd := sorted({name for rule in matched for name in rule.edge or () if _dns_name(name) != name}):
            notes.append(f"Put in the hosts and labels of these by hand: {', '.join(map(as_text, odd))}.")
    else:
        about = "Put your service's host in place of app."
        by_host["app"].append(rest)
    services = [
        {
            "apiVersion": "networking.istio.io/v1",
            "kind": "VirtualService",
            "metadata": {"name": host},
            "spec": {"hosts": [host], "http": [*_istio_routes(host, rules)]},
        }
        for host, rules in by_host.items()
    ]
    notes += _traps([rule for rules in by_host.values() for rule in rules], "attempts")
    notes += option_notes(
        plan.options, "Istio", budget="trafficPolicy.retryBudget.percent: {percent} in a DestinationRule"
    )
    return _config([plan.promise, about], notes, services)


def _istio_routes(host: str, rules: list[Rule]) -> Iterator[Table]:
    def entry(match: Table) -> Table:
        return ({"match": [match]} if match else {}) | {"route": [{"destination": {"host": host}}]}

    for rule in rules:
        match: Table = {"sourceLabels": {"app": _dns_name(rule.edge[0])}} if rule.edge else {}
        if route := rule.route:
            match["uri"] = {"exact": route.path} if route.exact else {"regex": route.pattern()}
            match |= {"method": {"exact": route.method}} if route.method else {}
        if _any_method(rule):
            once = {"timeout": seconds(rule.timeout)} if rule.timeout else {}
            yield entry(match | {"method": {"regex": "|".join(UNSAFE)}}) | once | {"retries": {"attempts": 0}}
        retries: Table = {"attempts": 0}
        if causes := _causes(rule):
            causes = causes.replace("retriable-status-codes", ",".join(map(str, SERVER_ERRORS)))
            retries = {"attempts": max(rule.retries, 1), "retryOn": causes}
            retries |= {"perTryTimeout": seconds(rule.timeout)} if rule.retries and rule.timeout else {}
            retries |= {"backoff": wait} if (wait := _wait(rule)) else {}
        yield entry(match) | _overall(rule) | {"retries": retries}
    if rules[-1].edge:  # Without a last route, other callers would get a 404.
        yield entry({})


def _any_method(rule: Rule) -> bool:
    """Whether its retries would reach a POST that the log does not show."""
    return rule.retries > 0 and not rule.edge and not (rule.route and rule.route.method)


def _causes(rule: Rule) -> str:
    """A timeout of one try counts as a reset, and 5xx includes resets."""
    if rule.unsafe and not rule.retries:
        return ""
    if rule.resends_errors:
        return _NEVER_SENT + (",5xx" if rule.retry_timeouts else ",retriable-status-codes")
    return _NEVER_SENT + ",reset" * rule.resends_timeouts


def _wait(rule: Rule) -> str | None:
    """None if it is about Envoy's default."""
    wait = rule.retry_wait or 0.0
    return seconds(wait) if rule.retries and wait > 1.5 * ENVOY_WAIT else None


def _overall(rule: Rule) -> Table:
    return {} if rule.overall is None else {"timeout": seconds(rule.overall)}


def _dns_name(name: str) -> str:
    return (
        name if _LABEL.fullmatch(name) else re.sub(r"[^a-z0-9]+", "-", name.lower())[:63].strip("-") or "app"
    )


def _traps(rules: list[Rule], count: str) -> Iterator[str]:
    yield f"{count} leaves out the first try, and timeout covers all tries and waits."
    if any(not rule.retries and not rule.unsafe for rule in rules):
        yield "Where the advice is one attempt, the retry is only for a request that never reached a server."
    if any(rule.edge and rule.retries for rule in rules):
        yield "An edge's retries apply to every method."


class _Dumper(yaml.SafeDumper):
    """Envoy and Kubernetes would read a bare y or 1e3 as no text, so all but plain words get quotes."""

    def represent_text(self, text: str) -> yaml.ScalarNode:
        plain = re.fullmatch(r"[A-Za-z/][\w./,-]+|[\d.]+s", text, re.A)
        return self.represent_scalar("tag:yaml.org,2002:str", text, None if plain else '"')


_Dumper.add_representer(str, _Dumper.represent_text)


def _config(head: list[str], notes: list[str], documents: list[Table]) -> Config:
    body = yaml.dump_all(documents, Dumper=_Dumper, sort_keys=False, width=2**20)
    return Config("\n".join([*comment([*head, *notes]), body]), tuple(notes))
