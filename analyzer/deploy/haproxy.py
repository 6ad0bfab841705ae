"""The advice as lines of a backend, for HAProxy 2.4 and later."""

from collections.abc import Iterator, Sequence

from analyzer.deploy.rules import SERVER_ERRORS, UNSAFE, Rule, Syntax, as_lines, milliseconds

_KEEP_TUNNELS = "http-request set-timeout tunnel 1h if { be_tunnel_timeout eq 0 }"
"""Without a timeout for tunnels, `timeout server` closes idle WebSockets. The user's own is left as it is."""


def _retries(rule: Rule, resent: Sequence[str]) -> Iterator[str]:
    """Yield the lines on retries. `resent` are the unsafe methods that may be sent again."""
    if rule.attempts is None:
        return
    causes = ["conn-failure"]
    if rule.retry_timeouts:
        causes.append("response-timeout")
    if rule.retry_errors:
        causes += ["empty-response", *map(str, SERVER_ERRORS)]
    if rule.retries:
        yield f"retries {rule.retries}"
    yield f"retry-on {' '.join(causes)}"
    if rule.retries:
        spared = " ".join(method for method in UNSAFE if method not in resent)
        yield f"http-request disable-l7-retry if {{ method {spared} }}"


def _backend(rule: Rule, resent: Sequence[str] = ()) -> str:
    timeout = (
        [] if rule.timeout is None else [f"timeout server {milliseconds(rule.timeout)}ms", _KEEP_TUNNELS]
    )
    return as_lines([*timeout, *_retries(rule, resent)])


def _own_backend(rule: Rule) -> str:
    return _backend(rule, (*rule.unsafe_methods, *(["POST"] if rule.rpcs else [])))


def _endpoint(rule: Rule, server: Rule | None) -> str:
    """Return an endpoint's lines. A backend has one count of retries, so another count needs its own."""
    shares_retries = server is not None and (
        rule.retries == 0 or (rule.retries == server.retries and not (rule.unsafe_methods or rule.rpcs))
    )
    if not shares_retries:
        return "# In a backend that serves nothing else:\n" + _own_backend(rule)
    assert server is not None
    lines = []
    if rule.timeout not in (None, server.timeout):
        lines.append(f"http-request set-timeout server {milliseconds(rule.timeout or 0)}ms if YOUR_ACL")
    if server.retries and rule.attempts == 1:
        lines.append("http-request disable-l7-retry if YOUR_ACL")
    return as_lines(lines)


def _pitfalls(rules: Sequence[Rule]) -> Iterator[str]:
    yield (
        "timeout server measures silence, so an answer that trickles can take longer. The wait in HAProxy's "
        "own queue comes on top. Unless you have a timeout tunnel, WebSockets get an hour."
    )
    if any(rule.retries for rule in rules):
        yield "retries leaves out the first try."
    if any(rule.attempts == 1 for rule in rules):
        yield "With conn-failure alone, only a connection that fails is tried again."


SYNTAX = Syntax(
    server_place="In your backend, in place of any lines that set the same",
    server_lines=_backend,
    endpoint_place="For {names}, which you pick out by method and path",
    endpoint_lines=_endpoint,
    edge_place="In the backend through which {caller} reaches {callee}",
    edge_lines=_own_backend,
    pitfalls=_pitfalls,
)
