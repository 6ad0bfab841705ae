"""The advice as lines of a backend, for HAProxy 2.4 and later."""

from collections.abc import Iterator

from analyzer.deploy.plan import (
    SERVER_ERRORS,
    UNSAFE,
    Config,
    Plan,
    Rule,
    as_text,
    cannot_wait,
    comment,
    milliseconds,
    option_notes,
    sort_rules,
)


def write(plan: Plan) -> Config:
    matched, rest, notes = sort_rules(plan, "HAProxy")
    rules = [*matched, rest]
    retried = [rule for rule in rules if rule.retries]
    causes = ["conn-failure"]
    causes += ["response-timeout"] * any(rule.resends_timeouts for rule in retried)
    causes += [*map(str, SERVER_ERRORS)] * bool(retried and all(rule.retry_errors for rule in retried))
    on_timeouts = "response-timeout" in causes

    def resent(rule: Rule) -> bool:
        return len(causes) > 1 and (rule.resends_timeouts if on_timeouts else rule.resends_errors)

    retries = min((rule.retries for rule in rules if resent(rule)), default=1)
    lines = ["mode http"]
    if rest.timeout is not None:
        lines += [f"timeout {kind} {milliseconds(rest.timeout)}ms" for kind in ("connect", "server")]
    lines += [f"retries {retries}", f"retry-on {' '.join(causes)}", "option redispatch 1"]
    if len(causes) > 1 and resent(rest):
        lines.append(f"http-request set-var(txn.resend) bool(1) unless {{ method {' '.join(UNSAFE)} }}")
    for rule in reversed(matched):  # The last rule that matches wins.
        lines += comment([as_text(rule.name)])
        if rule.timeout is not None:
            lines.append(f"http-request set-timeout server {milliseconds(rule.timeout)}ms if {_match(rule)}")
        if len(causes) > 1:
            match = _match(rule, resent(rule))
            lines.append(f"http-request set-var(txn.resend) bool({resent(rule):d}) if {match}")
    if len(causes) > 1:
        lines.append("http-request disable-l7-retry unless { var(txn.resend) -m bool }")
    if cut := [
        rule
        for rule in retried
        if not resent(rule) or rule.retries > retries or (rule.retry_errors and "500" not in causes)
    ]:
        names = ", ".join(map(str, cut))
        notes.append(f"A backend has one count and one list of causes, so these get fewer retries: {names}.")
    notes += [*_traps(rules), *option_notes(plan.options, "HAProxy")]
    head = comment([plan.promise, "For a backend.", *notes])
    return Config("".join(f"    {line}\n" for line in [*head, *lines]), tuple(notes))


def _match(rule: Rule, only_safe: bool = False) -> str:
    route = rule.route
    assert route
    path = f"{{ path {route.path} }}" if route.exact else f"{{ path_reg '^{route.pattern()}$' }}"
    if route.method:
        return f"{{ method {route.method} }} {path}"
    return f"!{{ method {' '.join(UNSAFE)} }} {path}" if only_safe else path


def _traps(rules: list[Rule]) -> Iterator[str]:
    yield (
        "retries leaves out the first try. Where the advice is one attempt, only a connection that fails is "
        "tried again. timeout server measures silence, so an answer that trickles can take longer, and the "
        "time in HAProxy's own queue is limited by timeout queue, which defaults to timeout connect."
    )
    if any(rule.retries and rule.deadline for rule in rules):
        yield "HAProxy has no deadline across attempts."
    yield from cannot_wait(rules, "HAProxy")
